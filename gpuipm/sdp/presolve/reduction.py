"""What presolve steps have in common: dropping rows and variables, and putting them back."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from gpuipm.backend import Array
from gpuipm.sdp.data.columns import Columns
from gpuipm.sdp.data.entries import COST, Entries
from gpuipm.sdp.data.form import Form, Solution
from gpuipm.sdp.data.layout import CallerLayout, Layout


class Reduction(ABC):
    """A smaller or better posed `problem`, and the way back to the one that it came from."""

    problem: Form

    @abstractmethod
    def restore(self, point: Solution, *, ray: bool) -> Solution:
        """Map back a point in the caller's layout. A ray solves the equations with b, C = 0."""


class Restriction(Reduction):
    """The problem without some constraints and some indices. What it lacks returns as zero."""

    def __init__(
        self,
        original: Form,
        *,
        drop_rows: Array,
        drop_indices: Array,
        entries: Entries | None = None,
        columns: Columns | None = None,
    ) -> None:
        """`entries` and `columns` replace the original's before anything is dropped."""
        entries = original.entries if entries is None else entries
        columns, P = original.columns if columns is None else columns, original.quadratic
        self._layout = layout = CallerLayout(original.sizes)
        self._keep_row = np.ones(len(original.b), dtype=bool)
        self._keep_row[drop_rows] = False
        keep = np.ones(len(layout.block), dtype=bool)
        keep[drop_indices] = False
        self._indices = np.flatnonzero(keep)

        orders = np.bincount(layout.block[keep], minlength=len(original.sizes))
        new_block = np.cumsum(orders > 0) - 1
        new_column = np.cumsum(keep) - 1 - (np.cumsum(orders) - orders)[layout.block]
        new_matrix = np.append(np.cumsum(self._keep_row) - 1, COST)
        rows, cols = layout.indices(entries)
        moved = Entries(
            new_matrix[entries.matrix],
            new_block[entries.block],
            new_column[rows],
            new_column[cols],
            entries.value,
        )
        self.problem = Form(
            tuple((orders * np.sign(original.sizes))[orders > 0].astype(np.int64).tolist()),
            moved[keep[rows] & keep[cols] & np.append(self._keep_row, True)[entries.matrix]],
            original.b[self._keep_row],
            columns.with_rows(np.where(self._keep_row, new_matrix[:-1], -1)),
            # Presolve drops nothing from a problem's dense blocks.
            {int(new_block[block]): stack for block, stack in original.stacks.items()},
            quadratic=None if P is None else P[self._keep_row][:, self._keep_row],
            offset=original.offset,
        )

    def restore(self, point: Solution, *, ray: bool) -> Solution:
        reduced = CallerLayout(self.problem.sizes)
        everything = reduced, np.arange(len(self._indices))
        X, S = copy_cones(point, reduced, everything, (self._layout, self._indices))
        y = np.zeros(len(self._keep_row))
        y[self._keep_row] = point.y
        return replace(point, X=X, y=y, S=S)


def copy_cones(
    point: Solution,
    cones: CallerLayout,
    source: tuple[CallerLayout, Array],
    target: tuple[CallerLayout, Array],
) -> tuple[Array, Array]:
    """X and S in another layout. Each layout comes with its index for each index of `cones`."""
    X, S = np.zeros(target[0].length), np.zeros(target[0].length)
    for group in Layout(cones, cones.cone).groups:
        old, new = (
            layout.stack_positions(np, at[group.members]) for layout, at in (source, target)
        )
        X[new], S[new] = point.X[old], point.S[old]
    return X, S


def scalar_entries(problem: Form, layout: CallerLayout) -> tuple[Array, Array]:
    """Which entries belong to non-negative scalar variables, and those variables' indices."""
    sizes = np.array(problem.sizes, dtype=np.int64)
    scalar = sizes <= 1
    scalar[list(problem.stacks)] = False
    places = np.flatnonzero(scalar[problem.entries.block])
    return places, layout.indices(problem.entries[places])[0]


def has_quadratic(problem: Form) -> Array:
    """A mask of the constraints that have a term in P y."""
    P = problem.quadratic
    return np.zeros(len(problem.b), dtype=bool) if P is None else P.diagonal() != 0
