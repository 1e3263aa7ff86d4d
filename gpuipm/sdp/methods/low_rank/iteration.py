"""Damped Newton steps on V, with columns added while S is indefinite and dropped as they vanish.

b'y always equals the objective. Raising y until S has a Cholesky factor makes it a bound, and the
rise is the gap.
"""

import math

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.progress import Monitor, StopReason
from gpuipm.sdp.certificate.factored import Factored, misfit, slack
from gpuipm.sdp.data.form import Form
from gpuipm.sdp.data.scales import Scales
from gpuipm.sdp.methods.low_rank.spectrum import Factoriser, lowest_pairs, principal
from gpuipm.sdp.methods.low_rank.spheres import Position, Spheres
from gpuipm.sdp.result import SDPIteration

#: The random vectors that search for negative eigenvalues, and the filter's first and last degree.
_SEARCHERS, _DEGREE, _HIGHEST_DEGREE = 8, 60, 4000
#: A column whose square is below this share of the longest one's is dropped.
_VANISHED = 1e-7
#: The spectrum is looked at each time that the gradient has fallen to this share.
_LOOK = 0.1
#: A solve has stalled after this many steps in which the gradient was never looked at.
_PATIENCE = 100
#: A step must gain this share of what was promised, or it is halved, at most this many times.
_ENOUGH, _MOST_CUTS = 0.3, 6
#: The damping, and the most conjugate gradient steps, of the step that follows a long one.
_STIFF, _SHORT = 0.01, 10
#: A factor that misses S by more than this share of its size has had a pivot fail.
_ROUNDING = 1e-12
#: The share of the tolerance that the gap may take.
_GAP_SHARE = 0.9


def solve_low_rank(
    form: Form, backend: Backend, monitor: Monitor[SDPIteration], tol: float, budget: float
) -> tuple[Factored, StopReason]:
    """The answer with its proof. The method stalls once `budget` products of S have been spent."""
    run, reason = _Run(form, backend, tol), None
    try:
        while reason is None:
            answer = run.step()
            reason = monitor.report(run.record(monitor))
            if answer is not None:
                return answer, StopReason.CONVERGED
            if reason is None and (run.idle > _PATIENCE or run.spheres.products > budget):
                reason = StopReason.STALLED
    except np.linalg.LinAlgError:
        reason = StopReason.STALLED
    except KeyboardInterrupt:
        reason = StopReason.INTERRUPTED
    shift = max(run.allowed_shift, 2 * run.deficit)
    while (answer := run.prove(shift)) is None:  # This ends once S is diagonally dominant.
        shift *= 4
    return answer, reason


def _first_rank(n: int) -> int:
    """A little above the rank that the relaxations of random graphs' cuts have."""
    return min(n, 2 + round(1.2 * n ** (1 / 3)))


class _Run:
    """The state between steps. `deficit` estimates minus the lowest eigenvalue of S."""

    def __init__(self, form: Form, backend: Backend, tol: float) -> None:
        self._form, self._tol, self._rng = form, tol, np.random.default_rng(0)
        self._largest_cost = Scales.of(form).max_c
        self.spheres = spheres = Spheres(form, backend)
        self._factoriser, n = Factoriser(spheres), spheres.n
        self._here = spheres.at(self._random(_first_rank(n)))
        self._unit = backend.floats(spheres.radii.sum())[0] / n
        self._damping, self._degree, self._next_look = 1.0, _DEGREE, _LOOK**2 * self._here.slope
        self.deficit, self.idle = self._unit, 0

    @property
    def allowed_shift(self) -> float:
        """The rise of each y_i that leaves the gap within the tolerance, in the data's size too."""
        size = min(1.0, self._unit or 1.0) + 2 * abs(self._here.value + self.spheres.constant)
        return _GAP_SHARE * self._tol * size / self.spheres.n

    def step(self) -> Factored | None:
        """One Newton step, and then perhaps a look at the spectrum, which may end the solve."""
        spheres, here, self.idle = self.spheres, self._here, self.idle + 1
        U = spheres.newton_step(here, self._damping)
        # The rise on a quadratic, and the rounding that hides it near the end.
        promise = -spheres.backend.floats(spheres.backend.dot(here.gradient, U))[0]
        noise = 1e-14 * self._unit * spheres.n
        self._damping *= 0.3
        for _ in range(_MOST_CUTS):
            there = spheres.at(principal(spheres, here.V + U, _VANISHED)[0])
            if there.slope > here.slope:
                # A long step along a bent valley leaves its floor, and a short one returns to it.
                there = spheres.at(there.V + spheres.newton_step(there, _STIFF, _SHORT))
            if there.value - here.value + noise >= _ENOUGH * promise:
                self._here = there
                break
            U, promise, self._damping = U / 2, promise / 2, 3 * self._damping
        return self._look() if self._here.slope <= self._next_look else None

    def prove(self, shift: float) -> Factored | None:
        """The answer with y raised by this much, if that makes S definite."""
        y = self._here.y + shift
        answer = Factored(*self.spheres.restore(self._here.V, y), self._factoriser.root(y))
        S = slack(self._form, answer.y)
        size = (abs(S).max() + self._largest_cost) * len(y) ** 0.5
        return answer if misfit(S, answer.root) <= _ROUNDING * size else None

    def record(self, monitor: Monitor[SDPIteration]) -> SDPIteration:
        """The gap is an estimate until it has been proved."""
        p, n = self._here.value + self.spheres.constant, self.spheres.n
        return SDPIteration(
            iteration=len(monitor.history),
            method="low-rank",
            objective=p,
            dual_objective=p + n * self.deficit,
            dual_error=self._here.slope / (n**0.5 * (self._unit or 1.0)),
            gap_error=n * self.deficit / (1 + 2 * abs(p)),
            dual_step=1.0,
            rank=self._here.V.shape[1],
            seconds=monitor.seconds,
        )

    def _look(self) -> Factored | None:
        """Add columns along any negative eigenvalues that the gradient does not account for."""
        spheres, here, self.idle = self.spheres, self._here, 0
        rank, allowed = here.V.shape[1], self.allowed_shift
        own, self._next_look = here.slope * (rank / spheres.n) ** 0.5, _LOOK * here.slope
        values, vectors = np.zeros(1), here.V
        if rank < spheres.n:
            searchers = self._random(min(_SEARCHERS, spheres.n - rank))
            values, vectors = lowest_pairs(spheres, here, searchers, self._degree)
        self.deficit = max(own, -values.min(initial=0.0))
        if count := int((values < -max(own, allowed / 2)).sum()):
            self._here = self._widened(vectors[:, :count], -values[0])
            self._next_look = max(self._next_look, _LOOK * self._here.slope)
        elif own <= 4 * allowed:
            if (answer := self.prove(allowed)) is not None:
                self.deficit = allowed
                return answer
            self._degree = min(3 * self._degree, _HIGHEST_DEGREE)
            self.idle = _PATIENCE + 1 if own < 1e-4 * allowed else 0
        return None

    def _widened(self, vectors: Array, depth: float) -> Position:
        """V with new columns, as long as they can be while the objective still rises."""
        spheres, best = self.spheres, self._here
        join, length = spheres.backend.xp.concatenate, math.sqrt(depth / self._unit)
        while (
            new := spheres.at(join([self._here.V, length * vectors], axis=1))
        ).value > best.value:
            best, length = new, 2 * length
        return best

    def _random(self, columns: int) -> Array:
        return self.spheres.backend.put(self._rng.standard_normal((self.spheres.n, columns)))
