"""Judging what a method offers, both while it runs and when it has ended."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from gpuipm import deadline
from gpuipm.progress import Monitor
from gpuipm.sdp.certificate import Checker, Verdict
from gpuipm.sdp.data.form import Solution
from gpuipm.sdp.methods.tracker import Outcome
from gpuipm.sdp.model.model import Point
from gpuipm.sdp.options import Options
from gpuipm.sdp.result import SDPIteration

#: A reviewer makes rays exact, and judges them itself. It is shown them from this error down.
_ROUGHEST_RAY = 1e-3


@dataclass
class Referee:
    """Maps a method's points back to the caller's problem, and has them checked there."""

    checker: Checker
    options: Options
    #: From a point; and from an outcome, its ray of y and its ray of X.
    solution: Callable[[Point | None], Solution]
    rays: Callable[[Outcome], tuple[Solution | None, Solution | None]]
    #: The last proof, after the point that it is of, so that it need not be found twice.
    _proof: tuple[object, Verdict] | None = None

    @contextlib.contextmanager
    def serving(self, monitor: Monitor[SDPIteration]) -> Iterator[None]:
        """Meanwhile, a method goes on until this accepts its answer."""
        monitor.referee = self._excess
        monitor.roughest_ray = _ROUGHEST_RAY if self.options.reviewer else None
        try:
            yield
        finally:
            monitor.referee = monitor.roughest_ray = None

    def verdict(self, outcome: Outcome) -> Verdict:
        """The first of the outcome's offers that holds; or else the errors of its point."""
        verdict = self._on_rays(outcome) or self._on_point(outcome.point)
        if verdict.errors:
            return verdict
        own = self.checker.solution(verdict.point, 0.0, by_own_terms=False)
        return replace(own, status=verdict.status, error=verdict.error, answer=verdict.answer)

    def _excess(self, outcome: Outcome) -> float:
        if outcome.point is None:
            return 0.0 if self._on_rays(outcome) else math.inf
        verdict = self._on_point(outcome.point)
        return 0.0 if verdict.is_proof else verdict.error / self.options.tol

    def _on_rays(self, outcome: Outcome) -> Verdict | None:
        if not (ray := outcome.y_ray or outcome.X_ray):
            return None
        if self._proof and self._proof[0] is ray and self._proof[1].is_ray:
            return self._proof[1]
        with deadline.lifted():
            y_ray, X_ray = self.rays(outcome)
        for pair in ((y_ray, None), (None, X_ray)):
            verdict = (self.checker.as_ray if self.options.reviewer else self.checker.first_ray)(
                *pair
            )
            if verdict and (verdict := self.options.review(verdict)).is_ray:
                self._proof = ray, verdict
                return verdict
        return None

    @deadline.lifted()
    def _on_point(self, point: Point | None) -> Verdict:
        if self._proof and self._proof[0] is point and not self._proof[1].is_ray:
            return self._proof[1]
        solution = self.solution(point)
        if self.options.reviewer:
            verdict = self.options.review(self.checker.unjudged(solution))
        else:
            verdict = self.checker.solution(solution, self.options.tol)
        self._proof = (point, verdict) if verdict.is_proof else None
        return verdict
