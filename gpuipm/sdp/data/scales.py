"""The sizes of a problem's data, against which errors are measured."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuipm.arrays import Array, array_module, sum_by
from gpuipm.sdp.data.entries import COST
from gpuipm.sdp.data.form import Form

#: Entries squared at a time, so that no temporary is the size of the input.
_CHUNK_ENTRIES = 2**18
#: Norms beyond the root of this, either way, are found again in this unit.
_HUGE = 2.0**700


@dataclass(frozen=True)
class Scales:
    """Norms of b, C and the A_i."""

    max_b: float
    max_c: float
    norm_c: float
    #: The Frobenius norm of each constraint, or 1 for an empty one.
    rows: Array
    largest_row: float
    #: max |b_i| / |A_i|. No feasible X is smaller.
    least_x: float
    #: The same of P, over that of the constraint: what makes P y comparable with A'y.
    quadratic_rows: Array

    @classmethod
    def of(cls, problem: Form) -> "Scales":
        """Measure a problem, where its data lives."""
        xp, entries, P = array_module(problem.b), problem.entries, problem.quadratic
        columns, norms = problem.columns.on(xp), _norms(problem)
        rows = xp.where(norms[1:] > 0, norms[1:], 1.0)
        return cls(
            max_b=_largest(problem.b),
            max_c=max(_largest(entries.value[entries.matrix == COST]), _largest(columns.cost)),
            norm_c=float(norms[0]),
            rows=rows,
            largest_row=_largest(rows) or 1.0,
            least_x=_largest(problem.b / rows),
            quadratic_rows=rows if P is None else xp.maximum(abs(P).sum(axis=1), 1e-300) / rows,
        )

    @cached_property
    def units(self) -> Array:
        """For each constraint, the residual that counts as an error of one by some measure."""
        return array_module(self.rows).minimum(self.rows * (self.least_x or 1.0), 1 + self.max_b)


def _norms(problem: Form) -> Array:
    """The Frobenius norms of C and of each constraint, even where their squares leave float64."""
    xp = array_module(problem.b)
    with np.errstate(over="ignore", under="ignore"):
        norms = xp.sqrt(_squares(problem, 1.0))
        for unit, is_lost in ((_HUGE, norms > _HUGE**0.5), (1 / _HUGE, norms < _HUGE**-0.5)):
            if is_lost.any():
                norms = xp.where(is_lost, unit * xp.sqrt(_squares(problem, unit)), norms)
    return norms


def _squares(problem: Form, unit: float) -> Array:
    xp, entries, count = array_module(problem.b), problem.entries, len(problem.b) + 1
    columns = problem.columns.on(xp)
    sums = sum_by(entries.matrix - COST, entries.weight / unit * (entries.value / unit), count)
    sums += sum_by(columns.row + 1, xp.square(columns.value / unit), count)
    sums[0] += xp.square(columns.cost / unit).sum()
    for stack in problem.stacks.values():
        if unit == 1 and xp is np:  # One pass, with no temporary.
            sums[1:] += np.einsum("jkl,jkl->j", stack, stack)
            continue
        step = max(1, _CHUNK_ENTRIES // stack[0].size)
        for start in range(0, len(stack), step):
            part = stack[start : start + step]
            squares = xp.square(part if unit == 1 else part / unit)
            sums[1 + start : 1 + start + step] += squares.sum(axis=(1, 2))
    return sums


def _largest(values: Array) -> float:
    return float(abs(values).max()) if len(values) else 0.0
