"""Rescaling constraints that are so large or small that their squares would leave float64."""

from dataclasses import dataclass, replace

import numpy as np

from gpuipm.arrays import Array
from gpuipm.sdp.data.entries import COST
from gpuipm.sdp.data.form import Form, Solution
from gpuipm.sdp.data.scales import Scales
from gpuipm.sdp.presolve.reduction import Reduction

#: The Hessian holds squares of the data, times the iterate's own range.
_EXTREME = 1e50


@dataclass(frozen=True)
class UnitRows(Reduction):
    """Each constraint is multiplied by a power of two, which brings its norm near one."""

    problem: Form
    factors: Array

    @classmethod
    def find(cls, form: Form, scales: Scales) -> "UnitRows | None":
        """None unless some constraint is extreme."""
        if form.quadratic is not None or (abs(np.log(scales.rows)) < np.log(_EXTREME)).all():
            return None
        factors = 2.0 ** -np.round(np.log2(scales.rows)).clip(-1000, 1000)
        entries, columns = form.entries, form.columns
        of_entries = np.append(1.0, factors)[entries.matrix - COST]
        problem = replace(
            form,
            entries=replace(entries, value=entries.value * of_entries),
            columns=replace(columns, value=columns.value * factors[columns.row]),
            stacks={k: stack * factors[:, None, None] for k, stack in form.stacks.items()},
            b=form.b * factors,
        )
        return cls(problem, factors)

    def restore(self, point: Solution, *, ray: bool) -> Solution:
        return replace(point, y=point.y * self.factors)
