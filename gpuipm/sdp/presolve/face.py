"""Facial reduction by inspection: if A_i is semidefinite and b_i = 0, then A_i X = 0.

No feasible X is then definite, and an interior point method loses half its digits. The cure is
to solve on the face that is left. Going back, y_i is free of cost, and is raised until S is
semidefinite. Two shapes of A_i keep the data sparse: diagonal, and rank one.
"""

from dataclasses import replace

import numpy as np

from gpuipm.arrays import sum_by
from gpuipm.backend import CPU, Array
from gpuipm.sdp.data.entries import COST, RANK_ONE_TOL, Entries
from gpuipm.sdp.data.form import Form, Solution
from gpuipm.sdp.data.layout import CallerLayout, Layout
from gpuipm.sdp.data.maps import CallerMaps
from gpuipm.sdp.data.scales import Scales
from gpuipm.sdp.presolve.reduction import Reduction, Restriction, has_quadratic

#: y_i grows by this factor, at most this many times, until S is semidefinite.
_GROWTH, _MAX_GROWTHS = 8.0, 16
#: The index that is eliminated has at least this share of the largest coefficient.
_PIVOT_SHARE = 0.5
#: An elimination may make this many entries for each one that there was, or fill two blocks.
_MAX_FILL = 3
#: Rank-one candidates examined before giving up.
_MAX_CANDIDATES = 20


class Face(Reduction):
    """X is zero on some indices; or X a = 0, which gives one index in terms of the others."""

    def __init__(
        self,
        original: Form,
        rest: Restriction,
        direction: Array,
        tol: float,
        elimination: tuple[int, int, Array] | None = None,
    ) -> None:
        """sum direction_i A_i is semidefinite. (block, p, w) says that X e_p = X w there."""
        self._original, self._rest, self.problem = original, rest, rest.problem
        self._direction, self._tol, self._elimination = direction, tol, elimination

    @classmethod
    def find_diagonal(cls, problem: Form, tol: float) -> Reduction | None:
        """Drop each constraint that only says a sum of diagonal entries is zero, or 0 = 0."""
        entries, sign = problem.entries, _candidate_signs(problem)
        sign[entries.matrix[entries.row != entries.column]] = 0
        if not sign.any():
            return None
        indices, _ = CallerLayout(problem.sizes).indices(entries[sign[entries.matrix] != 0])
        rest = Restriction(problem, drop_rows=np.flatnonzero(sign), drop_indices=indices)
        return cls(problem, rest, sign[:-1], tol) if len(indices) else rest

    @classmethod
    def find_rank_one(cls, problem: Form, tol: float) -> Reduction | None:
        """Eliminate one constraint <a a', X> = 0."""
        entries, sign = problem.entries, _candidate_signs(problem)
        for i in np.flatnonzero(sign)[:_MAX_CANDIDATES]:
            own = entries[entries.matrix == i]
            if (a := _rank_one_factor(own, problem.sizes)) is None:
                continue
            block, others = int(own.block[0]), entries[entries.matrix != i]
            p = _choose_pivot(others[others.block == block], a)
            w = -a / a[p]
            w[p] = 0.0
            if (substituted := _substitute(others, block, p, w)) is None:
                continue
            index = CallerLayout(problem.sizes).first_index[block] + p
            rest = Restriction(problem, drop_rows=i, drop_indices=index, entries=substituted)
            return cls(
                problem, rest, sign[i] * (np.arange(len(problem.b)) == i), tol, (block, p, w)
            )
        return None

    def restore(self, point: Solution, *, ray: bool) -> Solution:
        point = self._rest.restore(point, ray=ray)
        maps, scales = CallerMaps(self._original), Scales.of(self._original)
        if self._elimination is not None:
            block, p, w = self._elimination
            X = maps.layout.view(point.X, block)
            X[p] = X[:, p] = CPU.matmul(X, w)
            X[p, p] = CPU.dot(X[p], w)

        direction = self._direction / scales.rows
        S, _ = maps.combine(point.y, cost=0.0 if ray else -1.0)
        lift, _ = maps.combine(direction, cost=0.0)
        size = float(abs(S).max())
        # The dual optimum may not be attained, and then only part of the tolerance will do.
        allowance = 1e-2 * self._tol * size if ray else 0.5 * self._tol * (scales.max_c or size)
        groups = Layout(maps.layout, maps.layout.cone).groups
        positions = [maps.layout.stack_positions(np, group.members) for group in groups]

        def suffices(t: float) -> bool:
            shifted = (S[at] + t * lift[at] + allowance * np.eye(at.shape[-1]) for at in positions)
            return all(CPU.cholesky(stack, overwrite=True) is not None for stack in shifted)

        # Rounding in S grows with t, so find it to a factor of two.
        t = next(filter(suffices, size * _GROWTH ** np.arange(_MAX_GROWTHS)), 0.0)
        if t > size:
            t = next(filter(suffices, (t / 4, t / 2)), t)
        return replace(point, y=point.y + t * direction, S=S + t * lift)


def _candidate_signs(problem: Form) -> Array:
    """The sign of each diagonal that has only one, where b_i = 0; and a last zero, for C."""
    entries, m = problem.entries, len(problem.b)
    sign = np.zeros(m + 1)
    if problem.stacks:
        return sign
    diagonal = entries[entries.row == entries.column]
    positive, negative = (np.zeros(m + 1, dtype=bool) for _ in range(2))
    positive[diagonal.matrix[diagonal.value > 0]] = True
    negative[diagonal.matrix[diagonal.value < 0]] = True
    empty = np.bincount(entries.matrix - COST, minlength=m + 1)[1:] == 0
    sign[:m] = 1.0 * (positive[:m] | empty) - negative[:m]
    sign[:m] *= (problem.b == 0) & ~has_quadratic(problem)
    sign[problem.columns.row] = 0
    return sign


def _rank_one_factor(entries: Entries, block_sizes: tuple[int, ...]) -> Array | None:
    """A multiple of a, if the entries are those of +-a a' in one block, and a has several."""
    if len(entries) < 3 or np.ptp(entries.block):
        return None
    first, a = entries.row.min(), np.zeros(abs(block_sizes[entries.block[0]]))
    top = entries[entries.row == first]
    a[top.column] = top.value
    if not a[first] or 2 * len(entries) != len(top) * (len(top) + 1):
        return None
    misfit = abs(a[entries.row] * (a[entries.column] / a[first]) - entries.value)
    return a if (misfit <= RANK_ONE_TOL * abs(entries.value)).all() else None


def _choose_pivot(entries: Entries, a: Array) -> int:
    """Of the indices with a large coefficient, the one whose elimination fills least."""
    n = len(a)
    weight = np.where(entries.row == entries.column, n, 1.0)
    fill = sum_by(entries.row, weight, n) + sum_by(entries.column, weight, n)
    return int(np.where(abs(a) >= _PIVOT_SHARE * abs(a).max(), fill, np.inf).argmin())


def _substitute(entries: Entries, block: int, p: int, w: Array) -> Entries | None:
    """Replace e_p by w in each matrix of one block, or return None if that fills too much."""
    n, support = len(w), np.flatnonzero(w)
    here = entries.block == block
    in_row, in_column = here & (entries.row == p), here & (entries.column == p)
    arm, corner = entries[in_row ^ in_column], entries[in_row & in_column]
    fill = len(arm) * len(support) + len(corner) * len(support) ** 2 // 2
    if fill > _MAX_FILL * len(entries) + n * n:
        return None

    # An entry (p, q) becomes w e_q' + e_q w', and an entry (p, p) becomes w w'.
    q = (arm.row + arm.column - p)[:, None]
    r, c = (support[side] for side in np.triu_indices(len(support)))
    kept = entries[here & ~in_row & ~in_column]
    keys = [
        ((kept.matrix - COST) * n + kept.row) * n + kept.column,
        ((arm.matrix[:, None] - COST) * n + np.minimum(q, support)) * n + np.maximum(q, support),
        ((corner.matrix[:, None] - COST) * n + r) * n + c,
    ]
    values = [
        kept.value,
        arm.value[:, None] * w[support] * (1 + (q == support)),
        corner.value[:, None] * (w[r] * w[c]),
    ]
    key, slot = np.unique(np.concatenate(keys, axis=None), return_inverse=True)
    terms = np.concatenate(values, axis=None)
    value = sum_by(slot, terms, len(key))
    new = Entries(key // (n * n) + COST, np.full(len(key), block), key // n % n, key % n, value)
    cancelled = abs(value) <= RANK_ONE_TOL * sum_by(slot, abs(terms), len(key))
    return Entries.join(np, [entries[~here], new[~cancelled]])
