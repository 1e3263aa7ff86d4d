"""The sizes of a problem's data, against which errors are measured."""

from dataclasses import dataclass
from functools import cached_property

from gpuipm.backend.arrays import Array, array_module, sum_by
from gpuipm.sdp.data.entries import COST
from gpuipm.sdp.data.form import Form

#: Entries squared at a time, so that no temporary is the size of the input.
_CHUNK_ENTRIES = 2**18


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
        xp, entries = array_module(problem.b), problem.entries
        squares = sum_by(entries.matrix - COST, entries.weight * entries.value, len(problem.b) + 1)
        columns, P = problem.columns.on(xp), problem.quadratic
        rows = squares[1:] + sum_by(columns.row, columns.value**2, len(problem.b))
        for stack in problem.stacks.values():
            step = max(1, _CHUNK_ENTRIES // stack[0].size)
            for start in range(0, len(stack), step):
                part = slice(start, start + step)
                rows[part] += xp.square(stack[part]).sum(axis=(1, 2))
        rows = xp.where(rows > 0, xp.sqrt(rows), 1.0)
        return cls(
            max_b=_largest(problem.b),
            max_c=max(_largest(entries.value[entries.matrix == COST]), _largest(columns.cost)),
            norm_c=float(squares[0] + xp.square(columns.cost).sum()) ** 0.5,
            rows=rows,
            largest_row=_largest(rows) or 1.0,
            least_x=_largest(problem.b / rows),
            quadratic_rows=rows if P is None else xp.maximum(abs(P).sum(axis=1), 1e-300) / rows,
        )

    @cached_property
    def units(self) -> Array:
        """For each constraint, the residual that counts as an error of one by some measure."""
        return array_module(self.rows).minimum(self.rows * (self.least_x or 1.0), 1 + self.max_b)


def _largest(values: Array) -> float:
    return float(abs(values).max()) if len(values) else 0.0
