"""Laying out the factor of the Newton system, on the host."""

import numpy as np
import scipy.sparse

from gpuipm.arrays import Array, count_up, distinct, run_pointers, stable_order
from gpuipm.engine.ldl.factor import Factor
from gpuipm.loops.compiled import tiered
from gpuipm.loops.teams import Workspace
from gpuipm.sparse import symbolic


class Ordering:
    """An order of elimination for a symmetric matrix, and the entries that its factor L has.

    L is stored by rows in that order, each row ending with its diagonal entry.
    """

    def __init__(self, size: int, first: Array, second: Array) -> None:
        """The matrix has a diagonal, and these other entries, in either triangle."""
        off = first != second
        keys = distinct(
            np.concatenate([first[off] * size + second[off], second[off] * size + first[off]])
        )
        rows, columns = np.divmod(keys, size)
        graph = np.ones(len(keys), bool), columns, run_pointers(rows, size)
        self._tree = symbolic.best_tree(scipy.sparse.csr_array(graph, (size, size)), dissect=False)
        #: The multiplications of one factorisation, and the entries of L.
        self.work, self.entries = self._tree.operations / 2, int(self._tree.counts.sum())

    def lay_out(self) -> None:
        """List the entries. This takes time and memory in proportion to them."""
        tree, size = self._tree, len(self._tree.order)
        self._step = np.argsort(tree.order)
        self._pointers, self._rows = symbolic.panel_rows(
            tree, np.arange(size), tree.parent, tree.counts
        )
        self._columns = np.repeat(np.arange(size), tree.counts)
        #: The entries are listed by columns. These are their places by rows, and the reverse.
        self._by_rows = stable_order(self._rows)
        self._places = np.empty(self.entries, np.int64)
        self._places[self._by_rows] = np.arange(self.entries)
        self._keys = (self._rows * size + self._columns)[self._by_rows]

    def places(self, first: Array, second: Array) -> Array:
        """Where these entries of the matrix lie in the factor."""
        i, j = self._step[first], self._step[second]
        return np.searchsorted(self._keys, np.maximum(i, j) * len(self._step) + np.minimum(i, j))

    def factor(self, signs: Array, workspace: Workspace) -> Factor:
        """`signs` are those of the unknowns' pivots."""
        tree, unknown, size = self._tree, self._tree.order, len(signs)
        level = symbolic.levels_of(tree.parent)
        nodes, levels = stable_order(level), int(level.max(initial=-1)) + 1
        lengths, row_pointers = (
            tree.counts[nodes] - 1,
            run_pointers(self._rows[self._by_rows], size),
        )
        below = np.repeat(self._pointers[nodes] + 1, lengths) + count_up(lengths)
        run_pointers_, runs = self._runs(nodes, row_pointers, len(below))
        return Factor(
            size=size, entries=self.entries, levels=levels,
            level_pointers=run_pointers(level[nodes], levels),
            unknown=unknown[nodes], signs=signs[unknown[nodes]],
            row_starts=row_pointers[nodes], diagonal=row_pointers[nodes + 1] - 1,
            column_of=unknown[self._columns[self._by_rows]],
            column_pointers=np.concatenate([[0], np.cumsum(lengths)]),
            place=self._places[below], row=unknown[self._rows[below]],
            column=unknown[self._columns[below]], run_pointers=run_pointers_, runs=runs,
            U=workspace.take(self.entries), L=workspace.take(self.entries),
            inverses=workspace.take(size),
        )  # fmt: skip

    def _runs(self, nodes: Array, row_pointers: Array, count: int) -> tuple[Array, Array]:
        """They are found twice: once to count them, and once to list them."""
        pointers, runs = np.zeros(count + 1, np.int64), np.empty(0, np.int32)
        layout = (
            self._pointers,
            self._rows,
            self._places,
            row_pointers,
            self._by_rows,
            self._columns,
        )
        found, left, right, owner = np.empty((4, len(nodes)), np.int64)
        _find_runs(nodes, *layout, found, left, right, owner, pointers, runs)
        np.cumsum(pointers, out=pointers)
        runs = np.empty(3 * pointers[-1], np.int32)
        _find_runs(nodes, *layout, found, left, right, owner, pointers, runs)
        return pointers, runs


@tiered
def _find_runs(
    nodes: Array, column_pointers: Array, rows: Array, places: Array, row_pointers: Array,
    by_rows: Array, columns: Array, found: Array, left_end: Array, right_end: Array, owner: Array,
    pointers: Array, runs: Array,
) -> None:  # fmt: skip
    """L_ij needs the product of rows i and j, over the columns k that both have an entry in.

    A *run* is some of those k whose entries lie side by side in both rows. With no room in `runs`,
    each entry's are counted into `pointers`.
    """
    done = 0
    for j in nodes:
        first, last = column_pointers[j] + 1, column_pointers[j + 1]
        for entry in range(first, last):
            owner[rows[entry]], found[rows[entry]], right_end[rows[entry]] = (
                done + entry - first,
                0,
                -1,
            )
        for right in range(row_pointers[j], row_pointers[j + 1] - 1):
            for entry in range(by_rows[right] + 1, column_pointers[columns[by_rows[right]] + 1]):
                i, left = rows[entry], places[entry]
                is_new = right_end[i] != right or left_end[i] != left
                found[i] += is_new
                left_end[i], right_end[i] = left + 1, right + 1
                if len(runs):
                    at = 3 * (pointers[owner[i]] + found[i] - 1)
                    if is_new:
                        runs[at], runs[at + 1] = left, right
                    runs[at + 2] = right + 1 - runs[at + 1]
        for entry in range(first, last):
            done += 1
            if not len(runs):
                pointers[done] = found[rows[entry]]
