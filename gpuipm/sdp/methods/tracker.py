"""Keeping the best that a method has seen, and deciding when it is finished or stuck."""

import math
from dataclasses import dataclass

from gpuipm.progress import Monitor, Progress, StopReason
from gpuipm.sdp.certificate import NEAR_OPTIMAL_TOL, RAY_TOL
from gpuipm.sdp.model.measures import Measures
from gpuipm.sdp.model.model import Point
from gpuipm.sdp.result import SDPIteration

#: A ray this exact ends the solve. A feasible problem with a huge solution also shows rough
#: rays on the way, so one that only meets RAY_TOL is used only if nothing better comes.
_CONCLUSIVE_RAY = 1e-12
#: A method has stalled after this many iterations, far from the optimum or near it, in which
#: nothing fell to this share. One that has almost met the tolerance gets the longer wait too.
_PATIENCE, _NEAR_PATIENCE, _PROGRESS = 8, 4, 0.8


@dataclass(frozen=True)
class Outcome:
    """What a method offers for certification, on the back end."""

    stop_reason: StopReason
    point: Point | None
    #: Points whose y, or whose X and free variables, may prove infeasibility.
    y_ray: Point | None = None
    X_ray: Point | None = None
    #: Where the method had got to, which shows any variable that was running away.
    last: Point | None = None


def record_of(
    monitor: Monitor[SDPIteration], method: str, measures: Measures, steps: tuple[float, float]
) -> SDPIteration:
    """The history's next record."""
    return SDPIteration(
        iteration=len(monitor.history),
        method=method,
        objective=measures.objective,
        dual_objective=measures.dual_objective,
        primal_error=measures.primal_error,
        dual_error=measures.dual_error,
        gap_error=measures.gap_error,
        primal_step=steps[0],
        dual_step=steps[1],
        seconds=monitor.seconds,
    )


class Tracker:
    """Sees every iterate of one method."""

    def __init__(self, monitor: Monitor[SDPIteration], tol: float) -> None:
        self._monitor, self._tol = monitor, tol
        self._best: tuple[Point, Measures] | None = None
        self._y_ray: tuple[float, Point | None] = (RAY_TOL, None)
        self._X_ray: tuple[float, Point | None] = (RAY_TOL, None)
        self._last: Point | None = None
        self._progress = Progress(_PROGRESS)

    def offer(self, point: Point, measures: Measures) -> bool:
        """Consider a point with X and S definite. Returns whether the problem is now settled."""
        self._last = point if math.isfinite(measures.error) else self._last
        if self._best is None or self._rank(measures) < self._rank(self._best[1]):
            self._best = point, measures
        if measures.y_ray_error < self._y_ray[0]:
            self._y_ray = measures.y_ray_error, point
        if measures.X_ray_error < self._X_ray[0]:
            self._X_ray = measures.X_ray_error, point
        return measures.error <= self._tol or self._has_conclusive_ray

    def observe(
        self, point: Point, measures: Measures, steps: tuple[float, float]
    ) -> StopReason | None:
        """Offer and record a primal-dual iterate, and return any reason to stop at it."""
        settled = self.offer(point, measures)
        limit = self._monitor.report(record_of(self._monitor, "primal-dual", measures, steps))
        if settled:
            return StopReason.CONVERGED
        return limit or (StopReason.STALLED if self._is_stuck(measures) else None)

    def outcome(self, reason: StopReason) -> Outcome:
        """The best iterate, and any rays that deserve to be checked before it."""
        point, error = (self._best[0], self._best[1].error) if self._best else (None, math.inf)
        last_resort = reason is StopReason.STALLED and error > NEAR_OPTIMAL_TOL
        if error > self._tol and (self._has_conclusive_ray or last_resort):
            return Outcome(reason, point, self._y_ray[1], self._X_ray[1], self._last)
        return Outcome(reason, point, last=self._last)

    @property
    def _has_conclusive_ray(self) -> bool:
        return min(self._y_ray[0], self._X_ray[0]) <= _CONCLUSIVE_RAY

    def _rank(self, measures: Measures) -> tuple[float, float]:
        return max(measures.dimacs_error, self._tol), measures.error

    def _is_stuck(self, measures: Measures) -> bool:
        # Far from the optimum the relative gap stays near one, however fast its parts fall.
        far = self._best is None or self._best[1].error > NEAR_OPTIMAL_TOL
        parts = (measures.primal_error, measures.dual_error, measures.complementarity)
        values = [measures.error, measures.y_ray_error, measures.X_ray_error]
        values += [max(part, self._tol) if far else math.inf for part in parts]
        if not math.isfinite(measures.error + measures.complementarity):
            return True
        almost = self._best is not None and self._best[1].error <= 2 * self._tol
        patience = _PATIENCE if far or almost else _NEAR_PATIENCE
        return self._progress.idle_after(*values) >= patience
