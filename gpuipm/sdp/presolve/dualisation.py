"""Exchanging the primal and the dual, where inequalities far outnumber the entries of X.

That is so for relaxations with cutting planes. An inequality is a constraint with a slack variable
of its own, A_i(X) + a_i s_i = b_i. Once the slacks are taken as defined by these, the unknowns are
the other entries of X. They become the new y, so the new Hessian has only their number as its
order. The blocks stay as they are, with X and S exchanged; equalities become free variables.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpuipm.arrays import Array, count_up
from gpuipm.sdp.data.columns import Columns
from gpuipm.sdp.data.entries import COST, Entries
from gpuipm.sdp.data.form import Form, Solution
from gpuipm.sdp.data.layout import CallerLayout
from gpuipm.sdp.presolve.reduction import Reduction, scalar_entries

#: With fewer constraints a Hessian is cheap. With more, the new one must be this share as large.
_MANY, _SHARE = 300, 0.5


@dataclass(frozen=True)
class Dualisation(Reduction):
    """A ray of X in `problem` is a ray of y in the original, and the reverse."""

    problem: Form
    #: The slacks' entries and their places in a flat vector, and the constraints that have none.
    slacks: Entries
    places: Array
    equalities: Array

    @classmethod
    def find(cls, form: Form) -> "Dualisation | None":
        """None unless it pays."""
        m, is_plain = len(form.b), not len(form.columns) and form.quadratic is None
        scalars, squares = (
            sum(abs(n) for n in form.sizes if n <= 1),
            sum(n * n for n in form.sizes if n > 1),
        )
        if m < _MANY or not is_plain or squares > m or scalars < (1 - _SHARE) * m:
            return None
        form = replace(form, entries=(entries := form.all_entries()), stacks={})
        layout = CallerLayout(form.sizes)
        at, index = scalar_entries(form, layout)
        at = at[(np.bincount(index)[index] == 1) & (entries.matrix[at] != COST)]
        slacks = entries[at[np.unique(entries.matrix[at], return_index=True)[1]]]
        equalities = np.setdiff1d(np.arange(m), slacks.matrix)
        unknowns = _unknowns(layout, layout.indices(slacks)[0])
        if not len(unknowns) or len(unknowns) + len(equalities) > _SHARE * m:
            return None

        unknown = np.full(layout.length, -1)
        unknown[layout.positions(np, *layout.indices(unknowns))] = unknowns.matrix
        own = unknown[layout.positions(np, *layout.indices(entries))]
        entries, own = entries[own >= 0], own[own >= 0]
        slack_of = np.full(m + 1, -1)
        slack_of[slacks.matrix] = np.arange(len(slacks))
        is_cost, has_slack = entries.matrix == COST, slack_of[entries.matrix] >= 0

        def on_slacks(matrix: Array, values: Array, those: Entries) -> Entries:
            moved = Entries(matrix, those.block, those.row, those.column, -values / those.value)
            return moved[values != 0]

        bounded = entries[has_slack]
        parts = [
            unknowns,
            on_slacks(own[has_slack], bounded.weight, slacks[slack_of[bounded.matrix]]),
            on_slacks(np.full(len(slacks), COST), form.b[slacks.matrix], slacks),
        ]
        is_equal = ~(is_cost | has_slack)
        free = np.searchsorted(equalities, entries.matrix[is_equal])
        problem = Form(
            form.sizes,
            Entries.join(np, parts),
            -1.0 * np.bincount(own[is_cost], entries.weight[is_cost], len(unknowns)),
            Columns(form.b[equalities], own[is_equal], free, entries.weight[is_equal]),
            offset=-form.offset,
        )
        return cls(problem, slacks, layout.positions(np, *layout.indices(slacks)), equalities)

    def restore(self, point: Solution, *, ray: bool) -> Solution:
        y, none = np.empty(len(self.slacks) + len(self.equalities)), np.zeros(0)
        y[self.slacks.matrix] = point.X[self.places] / self.slacks.value
        y[self.equalities] = -point.x
        return Solution(point.S, none, y, point.X, none)


def _unknowns(layout: CallerLayout, slack_indices: Array) -> Entries:
    """A matrix of ones at each position of the upper triangles, and at its mirror image."""
    is_matrix = np.array(layout.sizes)[layout.block] > 0
    counts = np.where(is_matrix, layout.column + 1, 1)
    counts[slack_indices] = 0
    block, column = np.repeat(layout.block, counts), np.repeat(layout.column, counts)
    return Entries(
        np.arange(len(block)), block, column - count_up(counts), column, np.ones(len(block))
    )
