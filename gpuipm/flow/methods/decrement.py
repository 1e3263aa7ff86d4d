"""One step of the thesis's methods: the potential decrement problem (2.3), by damped Newton.

For a step f on an edge with room u+ forwards and u- backwards, and u the smaller,

    minimise  sum -w+ log(1 - f / u+) - w- log(1 + f / u-)  -  (the rise in y) f  +  W |g(f)|_p,
    g(f) = -u (u+ log(1 - f / u+) + u- log(1 + f / u-)),

over conserved flows. The thesis fixes the step's value; fixing the rise in the sink's potential,
its multiplier, gives the same steps. The Hessian is a diagonal minus a matrix of rank one.
"""

import math
from dataclasses import dataclass

import numpy as np

from gpuipm.arrays import array_module
from gpuipm.backend import Array
from gpuipm.flow.methods.circuit import LEAST_CONDUCTANCE, Circuit

#: Coupling (2.1) is met to this error, times each edge's room.
_COUPLING_TOL = 1e-6
_MAX_NEWTON_STEPS, _MAX_HALVINGS = 40, 30
#: Each Laplacian solve need only cut its residual to this share, since Newton's method repeats.
_SOLVE_SHARE = 1e-3


@dataclass(frozen=True)
class Step:
    """Changes of the flow and the potentials, for this rise at the sink."""

    flow: Array
    y: Array
    rise: float


@dataclass(frozen=True)
class Decrement:
    """The problem at one point. `room` and `weights` have a forward and a backward row."""

    count: Array
    room: Array
    weights: Array
    W: float

    def congestion(self, f: Array) -> float:
        """The largest share of any room, forward or backward, that a step equals (2.2)."""
        return float((abs(f) / self.room).max())

    def added_weights(self, f: Array) -> Array:
        """Weight reduction: the least weights that pull as the norm's gradient z did."""
        xp, z = array_module(f), self._norm_terms(f)[0]
        return xp.stack([xp.maximum(z, 0.0), xp.maximum(-z, 0.0)]) * self._left(f)

    def spending(self, f: Array) -> float:
        """What `added_weights` adds to |w|_1."""
        return float((self.count * self.added_weights(f)).sum()) if self.W else 0.0

    def derivatives(self, f: Array) -> tuple[Array, Array, Array, Array | float]:
        """For each edge the slope and the diagonal curvature; and z and c of the term -c z z'."""
        left, (z, diagonal, c) = self._left(f), self._norm_terms(f)
        pull = self.weights / left
        return pull[0] - pull[1] + z, (pull / left).sum(axis=0) + diagonal, z, c

    def _left(self, f: Array) -> Array:
        return array_module(f).stack([self.room[0] - f, self.room[1] + f])

    def _norm_terms(self, f: Array) -> tuple[Array, Array, Array | float]:
        """The gradient z = r g' of W |g|_p, where r = W (g / |g|_p)^(p - 1), and its Hessian."""
        if not self.W:
            return 0 * f, 0 * f, 0.0
        xp, room, left = array_module(f), self.room, self._left(f)
        p, u = 2 * math.ceil(math.sqrt(math.log(2 * len(f)))), xp.minimum(room[0], room[1])
        g = -u * (room[0] * xp.log1p(-f / room[0]) + room[1] * xp.log1p(f / room[1]))
        slope = u * f * (1 / left).sum(axis=0)
        curvature = u * (room / left**2).sum(axis=0)
        top = xp.maximum(g.max(), 1e-300)
        share = xp.maximum(g, 0.0) / top
        power = share ** (p - 2)
        size = xp.maximum((self.count * power * share**2).sum(), 1.0) ** (1 / p)
        r_over_g = self.W * power / (size ** (p - 1) * top)
        diagonal = r_over_g * (g * curvature + (p - 1) * slope**2)
        return r_over_g * g * slope, diagonal, (p - 1) / (self.W * size * top)


def minimize(
    circuit: Circuit,
    problem: Decrement,
    flow: Array,
    y: Array,
    rise: float,
    guess: Step | None,
    allowed: float,
) -> Step | None:
    """The step from (flow, y), or None if Newton's method fails. `allowed` bounds the imbalance."""
    backend, count = circuit.backend, problem.count
    f, dy = 0 * flow, 0 * y
    if guess is not None:
        f, dy = guess.flow * (rise / guess.rise), guess.y * (rise / guess.rise)
    dy[-1] = rise
    room = backend.xp.minimum(problem.room[0], problem.room[1])
    for steps in range(_MAX_NEWTON_STEPS):
        slope, curvature, z, c = problem.derivatives(f)
        mismatch = -circuit.drop(y) - circuit.drop(dy) - slope
        error, imbalance = backend.floats(
            abs(mismatch * room).max(), abs(circuit.outflow(count * (flow + f))).sum()
        )
        if not math.isfinite(error):
            return None
        if error <= _COUPLING_TOL and imbalance <= allowed:
            return Step(f, dy, rise)

        # Without weights the curvature hardly changes within a step, so one hierarchy serves.
        close = steps > 0 and (not problem.W or error < 0.01)
        conductance = backend.xp.maximum(count / curvature, LEAST_CONDUCTANCE).astype(np.float32)
        circuit.set_conductances(conductance, are_close=close)
        df = mismatch / curvature
        change = circuit.balance(count * (flow + f + df), 0 * y, share=_SOLVE_SHARE)
        df += circuit.drop(change) / curvature
        if problem.W:  # Sherman and Morrison's formula, for the term of rank one.
            along = z / curvature
            response = circuit.balance(count * along, 0 * y, share=_SOLVE_SHARE**2)
            along += circuit.drop(response) / curvature
            multiple = c * backend.dot(count * z, df) / (1 - c * backend.dot(count * z, along))
            df, change = df + multiple * along, change + multiple * response
        dy = dy - change
        f = _damp(circuit, problem, f, df, -circuit.drop(y) - circuit.drop(dy), slope)
    return None


def _damp(
    circuit: Circuit, problem: Decrement, f: Array, df: Array, rises: Array, slope: Array
) -> Array:
    """Halve the step until it stays inside, and the objective is not rising steeply at its end."""

    def rate(slopes: Array) -> float:
        return float(circuit.backend.dot(problem.count * (slopes - rises), df))

    start = abs(rate(slope))
    for _ in range(_MAX_HALVINGS):
        inside = problem.congestion(f + df) < 0.9
        if inside and rate(problem.derivatives(f + df)[0]) <= start / 2 + 1e-14:
            break
        df, start = df / 2, start / 2
    return f + df
