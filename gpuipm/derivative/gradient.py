"""A loss's gradients in the data, and the verdict on whether they exist."""

from typing import Any

import numpy as np

from gpuipm.arrays import array_module, to_host, to_module
from gpuipm.backend import Array, Backend
from gpuipm.backend.selection import home_of, run_on
from gpuipm.conic.compiled.programs import Places
from gpuipm.conic.result import ConeGradient
from gpuipm.derivative.following import Following, Task
from gpuipm.engine.path import ADJOINT_AIM, EXACT, EXACT_ADJOINT, Report
from gpuipm.engine.run import Followed
from gpuipm.progress import Monitor, StopReason

#: The error that the point is brought to. Above the second it is no solution of these data.
AIM, _NO_SOLUTION = 1e-7, 1e-2
#: The matrix counts as singular if it magnifies an arbitrary vector by this much.
_SINGULAR = 1e6
#: The adjoint does not exist if it leaves this residual, or has this size.
_MISSED, _UNBOUNDED = 1e-4, 1e8
#: The gradients in A and P are formed this many entries at a time, so that they stay in the cache.
_ENTRIES_AT_A_TIME = 2**15


def gradient_of(task: Task, varying: frozenset[str], request: str | None) -> ConeGradient:
    """The values that are named in `varying` get a row for each problem, and the others the sum."""

    def find(backend: Backend) -> Followed:
        adjoints = _Adjoints(backend, task)
        if adjoints.run(Monitor()) is StopReason.INTERRUPTED:
            raise KeyboardInterrupt
        return adjoints.found

    found = run_on(task.choose_backend(request), find)
    xp, status = array_module(found.x), _statuses(task, Report(*to_host(found.report).T))
    if not (counts := (status == "differentiable") | (status == "kink")).all():
        found = Followed(*(xp.where(to_module(xp, counts[:, None]), own, 0.0) for own in found))
    (x, z, u, w, _), analysed = found, task.analysed
    minus_u, half_x = -u, x / 2
    return ConeGradient(
        status=status,
        q=minus_u if "q" in varying else minus_u.sum(axis=0),
        b=w if "b" in varying else w.sum(axis=0),
        A=_outer_products(analysed.A, (z, minus_u), (-w, x), "A" in varying),
        P=_outer_products(analysed.P, (minus_u, half_x), (half_x, minus_u), "P" in varying),
    )


class _Adjoints(Following):
    def __init__(self, backend: Backend, task: Task) -> None:
        super().__init__(backend, task)
        self._home, (m, n) = home_of(task.source.home), task.analysed.A.shape
        self._home.require_memory(16 * self.count * (n + m), "the gradients")
        widths = n, m, n, m, len(Report._fields)
        self.found = Followed(*(self._home.xp.zeros((self.count, width)) for width in widths))

    def keep(self, part: slice, found: Followed, program: Any) -> Array:
        for whole, own in zip(self.found, found, strict=True):
            whole[part] = self._home.put(own)
        report = Report(*to_host(found.report).T)
        aim = ADJOINT_AIM if self.task.start.aim > EXACT else EXACT_ADJOINT
        return report.is_settled & (report.adjoint_error <= 10 * aim)


def _statuses(task: Task, report: Report) -> Array:
    """Each test fails on a NaN."""
    status = np.full(len(report.error), "kink", object)
    is_regular = (report.clearance >= 1) & (report.probe_size <= _SINGULAR)
    is_smooth = report.is_settled & (is_regular | bool(task.start.smoothing))
    status[is_smooth] = "differentiable"
    status[~((report.adjoint_error <= _MISSED) & (report.adjoint_size <= _UNBOUNDED))] = "undefined"
    status[~(task.is_solved & (report.error <= _NO_SOLUTION))] = "unsolved"
    return status


def _outer_products(
    places: Places, first: tuple[Array, Array], second: tuple[Array, Array], is_each: bool
) -> Array:
    """The entries of a b' + c d' at these places, for each problem's pairs (a, b) and (c, d)."""
    (a, b), (c, d), xp, entries = first, second, array_module(first[0]), len(places.row)
    row, column = to_module(xp, places.row), to_module(xp, places.column)
    (home := home_of(a)).require_memory(8 * entries * len(a) * is_each, "the gradients")
    at_a_time = home.workspace_bytes() // 32 if home.has_dear_calls else _ENTRIES_AT_A_TIME
    out, step = xp.zeros((len(a), entries) if is_each else entries), at_a_time // (entries + 1) + 1
    for start in range(0, len(a) * bool(entries), step):
        part = slice(start, start + step)
        block = a[part].take(row, axis=1) * b[part].take(column, axis=1)
        block += c[part].take(row, axis=1) * d[part].take(column, axis=1)
        if is_each:
            out[part] = block
        else:
            out += block.sum(axis=0)
    return out
