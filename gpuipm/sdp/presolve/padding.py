"""Padding blocks to a few common orders, since each order is a group with an overhead of its own.

In every matrix, the pad's diagonal repeats one diagonal entry of its block. So the dual only
states one of its inequalities again, and the primal splits one entry of X into a sum.
"""

from dataclasses import replace

import numpy as np

from gpuipm.arrays import Array, count_up, distinct
from gpuipm.sdp.data.entries import Entries
from gpuipm.sdp.data.form import Form, Solution
from gpuipm.sdp.data.layout import CallerLayout
from gpuipm.sdp.presolve.grouping import TINY_TOTAL
from gpuipm.sdp.presolve.reduction import Reduction, copy_cones

#: One iteration's operations for a group's overhead, and for a small block over its order cubed.
_GROUP_COST, _BLOCK_COST = 4e7, 150
#: Padding can add a third to the iterations, so it must bring each below this share of its cost.
_WORTHWHILE = 0.6


class Padding(Reduction):
    """The problem with its blocks grown to `sizes`."""

    def __init__(self, original: Form, sizes: Array) -> None:
        own_sizes = np.array(original.sizes, dtype=np.int64)
        self._layout = layout = CallerLayout(original.sizes)
        self._padded = padded = CallerLayout(sizes.tolist())
        entries, extra = original.entries, sizes - own_sizes
        # Each block repeats the diagonal entry that the fewest matrices use.
        index, diagonal = layout.indices(entries)[0], entries.row == entries.column
        uses = np.bincount(index[diagonal], minlength=len(layout.block))
        repeated = np.lexsort((uses, layout.block))[layout.first_index]

        sources = np.flatnonzero(diagonal & (index == repeated[entries.block]))
        copies = entries[np.repeat(sources, extra[entries.block[sources]])]
        column = own_sizes[copies.block] + count_up(extra[entries.block[sources]])
        pads = Entries(copies.matrix, copies.block, column, column, copies.value)
        stacks = {
            k: _pad_stack(A, extra[k], layout.column[repeated[k]])
            for k, A in original.stacks.items()
        }
        entries = Entries.join(np, [entries, pads])
        self.problem = replace(
            original,
            sizes=tuple(padded.sizes),
            entries=entries,
            stacks=stacks,
            complex_blocks=frozenset(),
        )
        self._is_pad = padded.column >= abs(own_sizes)[padded.block]
        self._repeated = repeated[padded.block[self._is_pad]]

    @classmethod
    def find(cls, problem: Form) -> Reduction | None:
        """The reduction, if it saves time."""
        sizes = np.array(problem.sizes, dtype=np.int64)
        orders = distinct(sizes[sizes > 1])
        if len(orders) < 2 or (abs(sizes).sum() <= TINY_TOTAL and not problem.stacks):
            return None
        cubes, squares, pieces = _loads(problem, sizes, orders)
        targets, cost = _choose_targets(orders, cubes, squares)
        unpadded = ((cubes * orders + squares) * orders**2 + _GROUP_COST).sum()
        common = _GROUP_COST + min(len(problem.b) ** 3 / 3, (pieces**3.0).sum())
        if cost + common > _WORTHWHILE * (unpadded + common):
            return None
        sizes[sizes > 1] = targets[np.searchsorted(targets, sizes[sizes > 1])]
        return cls(problem, sizes)

    def restore(self, point: Solution, *, ray: bool) -> Solution:
        layout, padded = self._layout, self._padded
        own, pads = np.flatnonzero(~self._is_pad), np.flatnonzero(self._is_pad)
        X, S = copy_cones(point, layout, (padded, own), (layout, np.arange(len(own))))
        trace = point.X[padded.positions(np, pads, pads)]
        np.add.at(X, layout.positions(np, self._repeated, self._repeated), trace)
        return replace(point, X=X, S=S)


def _pad_stack(stack: Array, extra: int, repeated: int) -> Array:
    if not extra:
        return stack
    padded = np.pad(stack, [(0, 0), (0, extra), (0, extra)])
    pad = stack.shape[-1] + np.arange(extra)
    padded[:, pad, pad] = stack[:, repeated, repeated, None]
    return padded


def _loads(problem: Form, sizes: Array, orders: Array) -> tuple[Array, ...]:
    """For the blocks of each order: their cost at order T, as multiples of T^3 and of T^2.

    Last comes the number of constraints on each block.

    The Schur formula is taken to be the dense one, in proportion to the constraints' fill.
    """
    entries, k, m = problem.entries, len(sizes), len(problem.b)
    pieces = np.bincount(distinct(entries.matrix * k + entries.block) % k, minlength=k)
    full = np.bincount(entries.block, minlength=k) / np.maximum(sizes, 1) ** 2
    pieces[list(problem.stacks)], full[list(problem.stacks)] = m, m / 2
    cubes, squares, used = _BLOCK_COST + 8 * full, pieces * full, sizes > 1
    which = np.searchsorted(orders, sizes[used])
    return np.bincount(which, cubes[used]), np.bincount(which, squares[used]), pieces


def _choose_targets(orders: Array, cubes: Array, squares: Array) -> tuple[Array, float]:
    """The cheapest orders to keep, if the others grow to the next of those; and the cost."""
    cubes, squares = np.cumsum(np.append(0, cubes)), np.cumsum(np.append(0, squares))
    best, starts = np.zeros(len(orders) + 1), [0]
    for end, T in enumerate(orders.astype(np.float64), 1):
        run = (cubes[end] - cubes[:end]) * T**3 + (squares[end] - squares[:end]) * T**2
        costs = best[:end] + run
        best[end] = costs.min() + _GROUP_COST
        starts.append(int(costs.argmin()))
    ends = [len(orders)]
    while starts[ends[-1]]:
        ends.append(starts[ends[-1]])
    return orders[np.array(ends[::-1]) - 1], best[-1]
