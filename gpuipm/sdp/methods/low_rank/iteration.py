"""Coordinate ascent on V, with columns added while S is indefinite and dropped as they vanish.

b'y always equals the objective. Raising y until S has a Cholesky factor makes it a bound, and the
rise is the gap.
"""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from gpuipm import deadline
from gpuipm.backend import Array, Backend
from gpuipm.progress import Monitor, StopReason, reason_for
from gpuipm.sdp.certificate import Verdict
from gpuipm.sdp.certificate.factored import Factored, misfit, slack
from gpuipm.sdp.data.form import Form
from gpuipm.sdp.data.scales import Scales
from gpuipm.sdp.methods.low_rank.spectrum import Factoriser, dominant_root, lowest_pairs, principal
from gpuipm.sdp.methods.low_rank.spheres import FEWEST_SWEEPS, Position, Spheres
from gpuipm.sdp.result import SDPIteration

#: The random vectors that search for negative eigenvalues, and the filter's first and last degree.
_SEARCHERS, _DEGREE, _HIGHEST_DEGREE = 8, 60, 4000
#: A column whose square is below this share of the longest one's is dropped. Each time that
#: columns have to be added, the share falls by the second factor, so that none comes and goes.
_VANISHED, _WARIER = 1e-5, 0.01
#: The spectrum is looked at each time that the gradient has fallen to this share.
_LOOK = 0.2
#: A proof is tried once the gradient accounts for at most this many times the allowed shift.
_NEAR = 16
#: After k sweeps omega is 2 - this / k. As with Nesterov's momentum, each mode of the error is
#: critically damped at some time, and the fast ones meanwhile fall like this power of 1 / k.
_FRICTION = 10
#: A step is this share of the sweeps so far, up to this many.
_GROWTH, _MOST = 0.15, 200
#: A solve has stalled if the gradient has not fallen while the sweeps grew by this factor.
_PATIENCE = 20
#: A factor that misses S by more than this share of its size has had a pivot fail.
_ROUNDING = 1e-12
#: The share of the tolerance that the gap may take.
_GAP_SHARE = 0.9
#: A refusal lowers the aim to no less than this share; and the next error must be below this one.
_FINEST, _BETTER = 1e-3, 0.9
#: Under a time limit, the ordering and the last proof may each take this share of what is left. The
#: proof is allowed time for this many factorisations.
_PROOF_SHARE, _LAST_PROOFS = 0.5, 2
#: So many doublings of a shift or a length span all the digits of a float.
_MOST_DOUBLINGS = 53


def solve_low_rank(
    form: Form,
    backend: Backend,
    monitor: Monitor[SDPIteration],
    tol: float,
    budget: float,
    review: Callable[[Factored], Verdict],
) -> tuple[Verdict, StopReason]:
    """The `review` of the answer. The method stalls once `budget` products of S have been spent.

    The review may measure the gap in other terms, so a refused answer is improved while that helps.
    """
    run, reason, refused = _Run(form, backend, tol), None, math.inf
    try:
        with deadline.set_by(lambda: monitor.seconds_left - run.seconds_kept):
            while reason is None:
                answer = run.step()
                reason = monitor.report(run.record(monitor))
                if answer is not None:
                    verdict = review(answer)
                    if verdict.is_proof or not verdict.error < _BETTER * refused:
                        return verdict, StopReason.CONVERGED
                    refused = verdict.error
                    run.aim_finer(max(_GAP_SHARE * tol / max(refused, tol), _FINEST))
                if reason is None and (run.is_stuck or run.spheres.products > budget):
                    reason = StopReason.STALLED
    except np.linalg.LinAlgError:
        reason = StopReason.STALLED
    except KeyboardInterrupt as stop:
        reason = reason_for(stop)
    if not monitor.history:
        monitor.report(run.record(monitor))
    return review(run.best_bound()), reason


def _first_rank(n: int) -> int:
    """A little above the rank that the relaxations of random graphs' cuts have."""
    return min(n, 2 + round(1.2 * n ** (1 / 3)))


def _factoriser_in_time(spheres: Spheres) -> Factoriser | None:
    """None if finding the factor's pattern takes more than its share of the time limit."""
    clock = deadline.clock()
    spared = (1 - _PROOF_SHARE) * clock() if math.isfinite(clock()) else 0.0
    try:
        with deadline.set_by(lambda: clock() - spared):
            return Factoriser(spheres)
    except deadline.OutOfTime:
        return None


class _Run:
    """The state between steps. `deficit` estimates minus the lowest eigenvalue of S."""

    def __init__(self, form: Form, backend: Backend, tol: float) -> None:
        self._form, self._tol, self._rng = form, tol, np.random.default_rng(0)
        self._largest_cost = Scales.of(form).max_c
        self.spheres = spheres = Spheres(form, backend)
        self._factoriser, n = _factoriser_in_time(spheres), spheres.n
        wanted = _LAST_PROOFS * self._factoriser.seconds if self._factoriser else math.inf
        #: What is kept back from the time limit for the last proof, if that can be afforded.
        self.seconds_kept = wanted if wanted < _PROOF_SHARE * deadline.seconds_left() else 0.0
        self._here = spheres.at(self._random(_first_rank(n)))
        self._unit = backend.floats(spheres.radii.sum())[0] / n
        self._degree, self._next_look = _DEGREE, _LOOK**3 * self._here.slope
        self._sweeps, self._deadline, self._vanished = 0, _PATIENCE * _MOST, _VANISHED
        self.deficit = self._unit

    @property
    def is_stuck(self) -> bool:
        """Whether more sweeps are unlikely to help."""
        return self._sweeps > self._deadline

    @property
    def allowed_shift(self) -> float:
        """The rise of each y_i that leaves the gap within the tolerance, in the data's size too."""
        size = min(1.0, self._unit or 1.0) + 2 * abs(self._here.value + self.spheres.constant)
        return _GAP_SHARE * self._tol * size / self.spheres.n

    def aim_finer(self, share: float) -> None:
        """Allow only this share of the gap. The point may be good enough, so look at it again."""
        self._tol, self._next_look = share * self._tol, math.inf

    def step(self) -> Factored | None:
        """Some sweeps, and then perhaps a look at the spectrum, which may end the solve."""
        spheres, count = self.spheres, min(max(int(_GROWTH * self._sweeps), FEWEST_SWEEPS), _MOST)
        self._sweeps += count
        V = spheres.ascend(self._here, count, 2 - _FRICTION / (self._sweeps + _FRICTION))
        self._here = spheres.at(principal(spheres, V, self._vanished)[0])
        return self._look() if self._here.slope <= self._next_look else None

    def prove(self, shift: float) -> Factored | None:
        """The answer with y raised by this much, if that makes S definite."""
        if self._factoriser is None:
            raise deadline.OutOfTime
        y = self._here.y + shift
        answer = Factored(*self.spheres.restore(self._here.V, y), self._factoriser.root(y))
        S = slack(self._form, answer.y)
        size = (abs(S).max() + self._largest_cost) * len(y) ** 0.5
        return answer if misfit(S, answer.root) <= _ROUNDING * size else None

    def best_bound(self) -> Factored:
        """The answer as it stands, with the least rise of y that there is time to prove."""
        spheres, shift = self.spheres, max(self.allowed_shift, 2 * self.deficit)
        with contextlib.suppress(deadline.OutOfTime):
            for _ in range(_MOST_DOUBLINGS // 2):
                if (answer := self.prove(shift)) is not None:
                    return answer
                deadline.check()
                shift *= 4
        return Factored(*spheres.restore(self._here.V, spheres.radii), dominant_root(spheres))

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
        spheres, here = self.spheres, self._here
        rank, allowed = here.V.shape[1], self.allowed_shift
        self._deadline = _PATIENCE * max(_MOST, self._sweeps)
        own, self._next_look = here.slope * (rank / spheres.n) ** 0.5, _LOOK * here.slope
        values, vectors = np.zeros(1), here.V
        if rank < spheres.n:
            searchers = self._random(min(_SEARCHERS, spheres.n - rank))
            values, vectors = lowest_pairs(spheres, here, searchers, self._degree)
        self.deficit = max(own, -values.min(initial=0.0))
        if count := int((values < -max(own, allowed / 2)).sum()):
            self._here = self._widened(vectors[:, :count], -values[0])
            self._next_look = max(self._next_look, _LOOK * self._here.slope)
            self._vanished *= _WARIER
        elif own <= _NEAR * allowed:
            if (answer := self.prove(allowed)) is not None:
                self.deficit = allowed
                return answer
            if own <= allowed:  # The search has missed a negative eigenvalue.
                self._degree = min(3 * self._degree, _HIGHEST_DEGREE)
            self._deadline *= own >= 1e-4 * allowed
        return None

    def _widened(self, vectors: Array, depth: float) -> Position:
        """V with new columns, as long as they can be while the objective still rises."""
        spheres, best = self.spheres, self._here
        join, length = spheres.backend.xp.concatenate, math.sqrt(depth / self._unit)
        for _ in range(_MOST_DOUBLINGS):
            new = spheres.at(join([self._here.V, length * vectors], axis=1))
            if not new.value > best.value:
                break
            best, length = new, 2 * length
            deadline.check()
        return best

    def _random(self, columns: int) -> Array:
        return self.spheres.backend.put(self._rng.standard_normal((self.spheres.n, columns)))
