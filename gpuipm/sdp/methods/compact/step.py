"""One predictor-corrector step, as `primal_dual.mehrotra` or `primal_dual.homogeneous` takes it.

In scaled terms, a direction for the target t, with the residuals weighted by w, has

    ds = Q'dy + w r_d,   dx = t - ds,   Q dx = w r_p.

The page of the homogeneous method explains theta and kappa. Mehrotra's method has theta = 0.
"""

import math
from typing import NamedTuple

from gpuipm.backend import Array
from gpuipm.backend.cpu.compiled import compiled, inner
from gpuipm.sdp.methods.compact import blocks as cones
from gpuipm.sdp.methods.compact import equations as normal
from gpuipm.sdp.methods.compact.blocks import Blocks
from gpuipm.sdp.methods.compact.equations import Equations
from gpuipm.sdp.methods.primal_dual.iterate import share_of_step
from gpuipm.sdp.methods.primal_dual.mehrotra import centring

#: A step that rounding takes outside the cones is shortened by this factor, this many times.
_RETREAT, _RETREATS = 0.7, 6
#: How many vectors of each length `Vectors` has to spare.
PACKED_SPARES, ROW_SPARES = 8, 5

_share_of_step, _centring = inner(share_of_step), inner(centring)


class Problem(NamedTuple):
    """The constraints' entries by rows, b and C; and every packed position, in order."""

    pointers: Array
    positions: Array
    values: Array
    b: Array
    C: Array
    everywhere: Array


class Vectors(NamedTuple):
    """The iterate, its residuals r_p = b - A(X) and R_d = A'y - C - S, and room."""

    X: Array
    S: Array
    y: Array
    primal: Array
    dual: Array
    packed: Array
    rows: Array


@inner
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inner
def _mix(out: Array, p: float, a: Array, q: float, b: Array) -> None:
    for i in range(len(out)):
        out[i] = p * a[i] + q * b[i]


@inner
def _subtract_image(problem: Problem, X: Array, out: Array) -> None:
    for i in range(len(out)):
        for e in range(problem.pointers[i], problem.pointers[i + 1]):
            out[i] -= problem.values[e] * X[problem.positions[e]]


@inner
def _add_adjoint(problem: Problem, y: Array, out: Array) -> None:
    for i in range(len(y)):
        for e in range(problem.pointers[i], problem.pointers[i + 1]):
            out[problem.positions[e]] += problem.values[e] * y[i]


@inner
def _longest(rate: float) -> float:
    return math.inf if rate >= 0 else -1 / rate


@compiled
def measure(problem: Problem, at: Vectors, weights: Array) -> tuple[float, ...]:
    """Find the residuals. Returns <C, X>, b'y, <X, S>, |R_d|, and |r_p| in three weightings."""
    X, S, y, primal, dual, _, rows = at
    _mix(primal, 1.0, problem.b, 0.0, problem.b)
    _subtract_image(problem, X, primal)
    _mix(dual, -1.0, problem.C, -1.0, S)
    _add_adjoint(problem, y, dual)
    squares = rows[0]
    for i in range(len(primal)):
        squares[i] = primal[i] ** 2
    return (
        _dot(problem.C, X), _dot(problem.b, y), _dot(X, S), math.sqrt(_dot(dual, dual)),
        math.sqrt(_dot(weights[0], squares)), math.sqrt(_dot(weights[1], squares)),
        math.sqrt(_dot(primal, primal)),
    )  # fmt: skip


@compiled
def rescale(blocks: Blocks, X: Array, S: Array) -> bool:
    """As `blocks.scale`, for a start."""
    return cones.scale(blocks, X, S)


@compiled
def prepare(problem: Problem, blocks: Blocks, equations: Equations, at: Vectors) -> int:
    """Scale the constraints and R_d, which goes in the first spare, and factorise."""
    for i in range(len(at.y)):
        own = slice(problem.pointers[i], problem.pointers[i + 1])
        cones.scaled(blocks, problem.positions[own], problem.values[own], equations.Q[i])
    cones.scaled(blocks, problem.everywhere, at.dual, at.packed[0])
    return normal.factorize(equations)


@compiled
def advance(
    problem: Problem,
    blocks: Blocks,
    equations: Equations,
    at: Vectors,
    kappa: float,
    least_sigma: float,
) -> tuple[float, float, float]:
    """After `measure`. A kappa of zero asks for Mehrotra's method.

    If the equations are ill-conditioned, a step leaves at least `least_sigma` of the residuals and
    of the gap.

    Returns the two steps, which are NaN if none could be taken, and the new kappa.
    """
    changes = prepare(problem, blocks, equations, at)
    if changes < 0:
        return math.nan, math.nan, kappa
    (X, S, y, primal, dual, packed, rows), (Q, factors, _) = at, equations
    r_d, v, ds, dx, dX, dS = packed[0], packed[1], packed[2], packed[3], packed[4], packed[5]
    spare, other, factor = packed[6], packed[7], factors[changes]
    price, for_residuals, for_v, dy, extra = rows[0], rows[1], rows[2], rows[3], rows[4]
    for place in range(len(v)):
        cone, row = blocks.places[place, 0], blocks.places[place, 1]
        v[place] = blocks.v[blocks.table[cone, 1] + row] if row == blocks.places[place, 2] else 0.0
        dX[place] = 0.0
    gap, degree = _dot(v, v), len(blocks.v)

    # A direction is a sum of three: for the residuals, for the target -v, and for the rest. Each
    # changes the embedding's last equation at a rate of its own.
    _mix(price, 1.0, primal, 0.0, primal)
    normal.to_last_basis(factors, changes, price)
    normal.project(Q, r_d, extra)
    _mix(for_residuals, -1.0, price, -1.0, extra)
    _mix(price, 1.0, price, -1.0, extra)
    normal.solve(factor, for_residuals)
    normal.project(Q, v, for_v)
    _mix(for_v, -1.0, for_v, 0.0, for_v)
    normal.solve(factor, for_v)
    residual_rate = _dot(price, for_residuals) - _dot(r_d, r_d) + kappa + gap
    v_rate = _dot(price, for_v) - _dot(r_d, v) - gap
    slope = residual_rate + 2 * (v_rate - kappa)

    theta = (kappa - residual_rate - v_rate) / slope if kappa else 0.0
    _mix(dy, 1 + theta, for_residuals, 1 + 2 * theta, for_v)
    normal.combine(Q, dy, ds)
    _mix(spare, 1 + theta, r_d, theta, v)
    _mix(ds, 1.0, ds, 1.0, spare)
    least, most = cones.rates(blocks, ds, -1.0)
    a, b = min(1.0, _longest(-1 - most)), min(1.0, _longest(least))
    reach = min(a, b, _longest(min(theta, -1 - theta)))
    sigma = max((1 - reach) ** 3 if kappa else 0.0, least_sigma if changes else 0.0)
    mu, X_dS = sigma * (gap + kappa) / (degree + (kappa > 0)), _dot(v, ds)
    if not kappa:
        mu = max(mu, _centring(gap, X_dS, -X_dS - _dot(ds, ds), a, b) / degree)

    cones.correct(blocks, ds, mu, dx)
    normal.project(Q, dx, dy)
    normal.solve(factor, dy)
    kappa_target = mu - kappa + theta * kappa * (1 + theta)
    rate = _dot(price, dy) + _dot(r_d, dx) + _dot(v, dx) + (1 - sigma) * residual_rate
    theta = -(kappa_target + rate) / slope if kappa else 0.0
    weight, d_kappa = 1 - sigma + theta, kappa_target - kappa * theta
    _mix(extra, weight, for_residuals, 2 * theta, for_v)
    _mix(dy, 1.0, dy, 1.0, extra)
    normal.combine(Q, dy, ds)
    _mix(ds, 1.0, ds, weight, r_d)
    _mix(spare, 2 * theta, v, 1.0, ds)
    _mix(dx, 1.0, dx, -1.0, spare)
    cones.add_unscaled(blocks, dx, dX, spare)

    # Near the optimum dX is the small difference of large terms. What its rounding leaves of the
    # equations is solved for once more.
    _mix(extra, weight, primal, 0.0, primal)
    _subtract_image(problem, dX, extra)
    normal.to_last_basis(factors, changes, extra)
    normal.solve(factor, extra)
    normal.combine(Q, extra, other)
    cones.add_unscaled(blocks, other, dX, spare)
    _mix(dx, 1.0, dx, 1.0, other)
    _mix(ds, 1.0, ds, -1.0, other)
    _mix(dy, 1.0, dy, -1.0, extra)
    normal.to_first_basis(factors, changes, dy)
    _mix(dS, weight, dual, 0.0, dual)
    _add_adjoint(problem, dy, dS)

    a, b = cones.rates(blocks, dx, math.inf)[0], cones.rates(blocks, ds, math.inf)[0]
    share = _share_of_step(reach)
    if not math.isfinite(_dot(dx, ds) + theta):
        return math.nan, math.nan, kappa
    if kappa:
        a = b = min(theta + min(a, b), theta, d_kappa / kappa)
    a, b = min(1.0, share * _longest(a)), min(1.0, share * _longest(b))
    for _ in range(_RETREATS):
        tau = 1 + a * theta
        _mix(spare, 1.0, X, a / tau, dX)
        _mix(other, 1.0, S, b / tau, dS)
        if cones.scale(blocks, spare, other):
            _mix(X, 1.0, spare, 0.0, spare)
            _mix(S, 1.0, other, 0.0, other)
            _mix(y, 1.0, y, b / tau, dy)
            return a, b, (kappa + a * d_kappa) / tau if kappa else 0.0
        a, b = _RETREAT * a, _RETREAT * b
    return math.nan, math.nan, kappa
