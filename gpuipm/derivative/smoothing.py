"""Replacing solutions by checked points of the central path."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuipm import deadline
from gpuipm.arrays import array_module, to_host
from gpuipm.backend import Array, Backend
from gpuipm.backend.selection import home_of, run_on
from gpuipm.conic.certificate.points import centrality_errors, solution_errors
from gpuipm.conic.result import ConeBatchResult
from gpuipm.derivative.following import Following, Task
from gpuipm.engine.path import SETTLED, Report
from gpuipm.engine.run import Followed
from gpuipm.progress import Monitor, StopReason
from gpuipm.sdp.options import Options
from gpuipm.sdp.result import SDPStatus

#: The error that the point is brought to.
AIM = 1e-12
_NO_PATH = (
    "The problem has a solution, but no point of the central path was found. There is one only if "
    "some x meets every inequality strictly, and no variable can grow without end at no cost."
)


def smoothed(
    task: Task, solved: ConeBatchResult, options: Options, seconds: float
) -> ConeBatchResult:
    """With a smoothing of zero, a point that fails the check leaves the solution as it was.

    It takes at most these seconds, and overwrites the arrays of `solved`.
    """

    def move(backend: Backend) -> ConeBatchResult:
        points, monitor = (
            _Points(backend, task, solved, options.tol),
            Monitor[Any](time_limit=seconds),
        )
        with deadline.set_by(lambda: monitor.seconds_left):
            reason = points.run(monitor) if seconds else StopReason.TIME_LIMIT
        is_late = reason is StopReason.INTERRUPTED and monitor.out_of_time
        return points.result(StopReason.TIME_LIMIT if is_late else reason)

    return run_on(task.choose_backend(options.backend), move)


class _Points(Following):
    def __init__(self, backend: Backend, task: Task, solved: ConeBatchResult, tol: float) -> None:
        super().__init__(backend, task)
        self._solved, self._tol, self._home = solved, tol, home_of(task.source.home)
        self._is_tried, self._has_passed = np.zeros((2, self.count), bool)

    def keep(self, part: slice, found: Followed, program: Any) -> Array:
        xp, mu, solved = array_module(found.x), self.task.start.smoothing, self._solved
        is_finite = xp.isfinite(found.x.sum(axis=1) + found.z.sum(axis=1))
        x, z = (xp.where(is_finite[:, None], own, 0.0) for own in (found.x, found.z))
        if program.q.ndim == 1:
            x, z = x[0], z[0]
        errors, report = solution_errors(program, x, z), Report(*found.report.T)
        largest = errors.largest.reshape(-1, 3)
        last = centrality_errors(program, x, z, mu) if mu else largest[:, 2]
        passes = is_finite & (xp.maximum(largest[:, :2].max(axis=1), last) <= self._tol)
        # Where there is no path, the residuals still fall, but by steps whose decrement is one.
        passes &= report.decrement <= SETTLED if mu else ~errors.are_doubtful
        self._is_tried[part], self._has_passed[part] = True, to_host(passes)
        passes, new = self._home.put(passes), {"x": x, "z": z, "s": errors.s, "errors": largest}
        new |= {"objective": errors.objective, "dual_objective": errors.dual_objective}
        for name, value in new.items():
            old = getattr(solved, name)[part]
            value = self._home.put(xp.asarray(value)).reshape(old.shape)
            old[...] = self._home.xp.where(passes.reshape(-1, *[1] * (old.ndim - 1)), value, old)
        solved.iterations[part] += self._home.put(report.steps.astype(np.int64))
        return self._has_passed[part]

    def result(self, reason: StopReason) -> ConeBatchResult:
        solved, mu = self._solved, self.task.start.smoothing
        solved.status[self._has_passed] = SDPStatus.SMOOTHED if mu else SDPStatus.OPTIMAL
        for index in set(solved.notes) & set(np.flatnonzero(self._has_passed).tolist()):
            solved.notes[index] |= {"stop_reason": StopReason.CONVERGED, "diagnosis": ""}
        if not mu:
            return (
                replace(solved, stop_reason=reason) if reason is StopReason.INTERRUPTED else solved
            )
        for index in np.flatnonzero(self.task.is_solved & ~self._has_passed).tolist():
            stopped = {"stop_reason": reason, "diagnosis": "It was stopped before the smoothing."}
            failed = {"stop_reason": StopReason.STALLED, "diagnosis": _NO_PATH}
            note = failed if self._is_tried[index] else stopped
            solved.status[index] = SDPStatus.UNKNOWN
            solved.notes[index] = solved.notes.get(index, {}) | note
        return solved if reason is StopReason.CONVERGED else replace(solved, stop_reason=reason)
