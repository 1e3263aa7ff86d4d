"""Keeping the best that a method has seen, and deciding when it is finished or stuck."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from gpuipm.progress import Monitor, Progress, StopReason
from gpuipm.sdp.certificate import NEAR_OPTIMAL_TOL, RAY_TOL
from gpuipm.sdp.model.measures import Measures
from gpuipm.sdp.model.model import Point
from gpuipm.sdp.result import SDPIteration

#: A ray this exact ends the solve. A feasible problem with a huge solution also shows rough
#: rays on the way, so one that only meets RAY_TOL is used only if nothing better comes.
_CONCLUSIVE_RAY = 1e-12
#: Rounding allows no smaller error.
_FINEST_AIM = 1e-15
#: After a ray has been refused, the next must have this share of its error.
_BETTER_RAY = 0.03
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


def excess(monitor: Monitor[SDPIteration], outcome: Outcome) -> float:
    """Zero if the certificate accepts an outcome; or else its error, over the tolerance."""
    return monitor.referee(outcome) if monitor.referee else 0.0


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

    def __init__(
        self,
        monitor: Monitor[SDPIteration],
        tol: float,
        finished: Callable[[Point], Point] = lambda point: point,
    ) -> None:
        """`finished` makes an answer of an iterate."""
        self._monitor, self._tol, self._finished = monitor, tol, finished
        #: The error to aim for: `tol`, or less once the certificate has refused such an answer.
        self.aim = tol
        self._best: tuple[Point, Measures] | None = None
        self._y_ray: tuple[float, Point | None] = (monitor.roughest_ray or RAY_TOL, None)
        self._X_ray: tuple[float, Point | None] = self._y_ray
        self._last: Point | None = None
        self._progress = Progress(_PROGRESS)
        #: Of the answers that met the method's own test: the least `excess`, and that answer.
        self._judged: tuple[float, Point | None] = (math.inf, None)
        #: The error below which a ray is next put to the certificate; and whether one has passed.
        self._ray_wanted, self._has_ray = monitor.roughest_ray or _CONCLUSIVE_RAY, False

    def offer(self, point: Point, measures: Measures) -> bool:
        """Consider a point with X and S definite. Returns whether the problem is now settled."""
        self._remember(point, measures)
        return self._settles(point, measures)

    def observe(
        self, point: Point, measures: Measures, steps: tuple[float, float]
    ) -> StopReason | None:
        """Offer and record a primal-dual iterate, and return any reason to stop at it."""
        self._remember(point, measures)
        limit = self._monitor.report(record_of(self._monitor, "primal-dual", measures, steps))
        if self._settles(point, measures):
            return StopReason.CONVERGED
        return limit or (StopReason.STALLED if self._is_stuck(measures) else None)

    def _remember(self, point: Point, measures: Measures) -> None:
        self._last = point if math.isfinite(measures.error) else self._last
        if self._best is None or self._rank(measures) < self._rank(self._best[1]):
            self._best = point, measures
        if measures.y_ray_error < self._y_ray[0]:
            self._y_ray = measures.y_ray_error, point
        if measures.X_ray_error < self._X_ray[0]:
            self._X_ray = measures.X_ray_error, point

    def _settles(self, point: Point, measures: Measures) -> bool:
        """The method's own measures say when to ask the certificate, which has the last word."""
        if measures.error <= self._tol:
            answer = self._finished(point)
            found = excess(self._monitor, Outcome(StopReason.CONVERGED, answer))
            self._judged = (found, answer) if found <= self._judged[0] else self._judged
            if not found:
                return True
            self.aim = min(self.aim, max(measures.error / found, _FINEST_AIM))
        errors = measures.y_ray_error, measures.X_ray_error
        y_ray, X_ray = (point if error <= self._ray_wanted else None for error in errors)
        if y_ray or X_ray:
            self._ray_wanted = _BETTER_RAY * min(errors)
            self._has_ray = not excess(
                self._monitor, Outcome(StopReason.CONVERGED, None, y_ray, X_ray)
            )
        if self._has_ray:
            self._y_ray, self._X_ray = (0.0, y_ray), (0.0, X_ray)
        return self._has_ray

    def outcome(self, reason: StopReason) -> Outcome:
        """The best iterate, and any rays that deserve to be checked before it."""
        best = self._best
        point, error = (self._finished(best[0]), best[1].error) if best else (None, math.inf)
        if self._judged[1] is not None:
            point, error = self._judged[1], self._judged[0] * self._tol
        if self._has_ray or (reason is StopReason.STALLED and error > NEAR_OPTIMAL_TOL):
            return Outcome(reason, point, self._y_ray[1], self._X_ray[1], self._last)
        return Outcome(reason, point, last=self._last)

    def _rank(self, measures: Measures) -> tuple[float, float]:
        return max(measures.dimacs_error, self._tol), measures.error

    def _is_stuck(self, measures: Measures) -> bool:
        # Far from the optimum the relative gap stays near one, however fast its parts fall.
        far = self._best is None or self._best[1].error > NEAR_OPTIMAL_TOL
        parts = (measures.primal_error, measures.dual_error, measures.complementarity)
        values = [measures.error, measures.y_ray_error, measures.X_ray_error, self._judged[0]]
        values += [max(part, self._tol) if far else math.inf for part in parts]
        if not math.isfinite(measures.error + measures.complementarity):
            return True
        almost = self._best is not None and self._best[1].error <= 2 * self._tol
        patience = _PATIENCE if far or almost else _NEAR_PATIENCE
        return self._progress.idle_after(*values) >= patience
