"""Undoing what modelling tools do for formats with no equalities or no free variables.

Either trick leaves one side of the problem with no interior, which costs digits.
"""

from dataclasses import replace

import numpy as np

from gpuipm.arrays import Array, count_up, run_pointers, run_starts
from gpuipm.sdp.data.columns import Columns
from gpuipm.sdp.data.entries import COST
from gpuipm.sdp.data.form import Form, Solution
from gpuipm.sdp.data.layout import CallerLayout
from gpuipm.sdp.presolve.reduction import Reduction, Restriction, has_quadratic, scalar_entries

_NONE = np.zeros(0, dtype=np.int64)


class JoinedVariables(Reduction):
    """Non-negative variables with opposite columns and costs become one free u = x+ - x-."""

    def __init__(self, original: Form, layout: CallerLayout, plus: Array, minus: Array) -> None:
        places, index = scalar_entries(original, layout)
        column = np.full(len(layout.block), -1)
        column[plus] = np.arange(len(plus))
        entries = original.entries[places[column[index] >= 0]]
        column, is_cost, cost = (
            column[index][column[index] >= 0],
            entries.matrix == COST,
            np.zeros(len(plus)),
        )
        cost[column[is_cost]] = entries.value[is_cost]
        joined = Columns(cost, entries.matrix[~is_cost], column[~is_cost], entries.value[~is_cost])
        dropped, columns = np.append(plus, minus), Columns.join([original.columns, joined])
        self._rest = Restriction(original, drop_rows=_NONE, drop_indices=dropped, columns=columns)
        self.problem = self._rest.problem
        self._positions = layout.positions(np, dropped, dropped)

    @classmethod
    def find(cls, problem: Form) -> Reduction | None:
        """The reduction, if there is such a pair."""
        layout = CallerLayout(problem.sizes)
        places, index = scalar_entries(problem, layout)
        entries = problem.entries[places]
        plus, minus = _opposite_pairs(index, entries.matrix, entries.value)
        return cls(problem, layout, plus, minus) if len(plus) else None

    def restore(self, point: Solution, *, ray: bool) -> Solution:
        point = self._rest.restore(point, ray=ray)
        x, u = np.split(point.x, [len(point.x) - len(self._positions) // 2])
        point.X[self._positions] = np.maximum(np.append(u, -u), 0.0)
        return replace(point, x=x, s=point.s[: len(x)])


class JoinedInequalities(Reduction):
    """<A, X> + s = b and <A, X> - t = b, with slacks s and t, become <A, X> = b."""

    def __init__(self, original: Form, rows: Array, slacks: Array, coefficients: Array) -> None:
        """Each argument has shape (2, pairs)."""
        self._rest = Restriction(original, drop_rows=rows[1], drop_indices=slacks.ravel())
        self.problem = self._rest.problem
        self._rows, self._coefficients = rows, coefficients
        self._positions = CallerLayout(original.sizes).positions(np, slacks, slacks)

    @classmethod
    def find(cls, problem: Form) -> Reduction | None:
        """The reduction, if there is such a pair."""
        layout, entries, m = CallerLayout(problem.sizes), problem.entries, len(problem.b)
        places, index = scalar_entries(problem, layout)
        alone = (np.bincount(index)[index] == 1) & (entries.matrix[places] != COST)
        places, index = places[alone], index[alone]
        if problem.stacks or len(places) < 2:
            return None
        single = np.bincount(entries.matrix[places])[entries.matrix[places]] == 1
        places, index = places[single], index[single]
        # The extra last place is where the cost matrix's entries look, and find nothing.
        slack, coefficient = np.zeros(m + 1, dtype=np.int64), np.zeros(m + 1)
        slack[entries.matrix[places]] = index
        coefficient[entries.matrix[places]] = entries.value[places]

        others = np.delete(np.arange(len(entries)), places)
        columns, constant = problem.columns, np.flatnonzero(problem.b)
        owner = np.concatenate([entries.matrix[others], constant, columns.row])
        inside = layout.positions(np, *layout.indices(entries[others]))
        key = np.concatenate([inside, np.full(len(constant), -1), -2 - columns.column])
        value = np.concatenate([entries.value[others], problem.b[constant], columns.value])
        value *= np.sign(coefficient[owner]) * ~np.append(has_quadratic(problem), False)[owner]
        used = value != 0
        rows = np.array(_opposite_pairs(owner[used], key[used], value[used]))
        return cls(problem, rows, slack[rows], coefficient[rows]) if rows.size else None

    def restore(self, point: Solution, *, ray: bool) -> Solution:
        point = self._rest.restore(point, ray=ray)
        signs = np.sign(self._coefficients)
        net = signs[0] * point.y[self._rows[0]]
        point.y[self._rows] = signs * np.maximum([net, -net], 0.0)
        point.S[self._positions] = point.y[self._rows] * self._coefficients
        return point


def _opposite_pairs(owner: Array, key: Array, value: Array) -> tuple[Array, Array]:
    """Disjoint pairs of owners whose sparse vectors {key: value} are exactly opposite."""
    order = np.lexsort((key, owner))
    owner, key, value = owner[order], key[order], value[order]
    # Opposite vectors have opposite projections, to the last bit, so few need a closer look.
    projection = np.bincount(owner, value * np.sin(key + 0.5))
    pointers = run_pointers(owner, len(projection))
    found = np.flatnonzero(projection)
    found = found[np.lexsort((projection[found] > 0, abs(projection[found])))]
    # Among those of one size, the k-th negative one is tried with the k-th positive one.
    sizes, negative = np.cumsum(run_starts(abs(projection[found]))) - 1, projection[found] < 0
    at = np.flatnonzero(negative) + np.bincount(sizes, negative).astype(np.int64)[sizes[negative]]
    is_paired = np.append(sizes, -1)[at.clip(None, len(found))] == sizes[negative]
    pairs, lengths = (
        np.sort([found[negative][is_paired], found[at[is_paired]]], axis=0),
        np.diff(pointers),
    )
    pairs = pairs[:, lengths[pairs[0]] == lengths[pairs[1]]]
    counts = lengths[pairs[0]]
    a, b = np.repeat(pointers[pairs], counts, axis=1) + count_up(counts)
    wrong = (key[a] != key[b]) | (value[a] != -value[b])
    first, second = pairs[
        :, np.bincount(np.repeat(np.arange(len(counts)), counts), wrong, len(counts)) == 0
    ]
    return first, second
