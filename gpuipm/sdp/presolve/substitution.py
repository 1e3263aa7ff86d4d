"""Using equalities of one or two terms to take variables out. That never adds an entry."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm import lazy
from gpuipm.backend import CPU, Array
from gpuipm.sdp.data.columns import Columns
from gpuipm.sdp.data.entries import COST
from gpuipm.sdp.data.form import Form, Solution
from gpuipm.sdp.data.layout import CallerLayout
from gpuipm.sdp.data.maps import CallerMaps
from gpuipm.sdp.presolve.reduction import Reduction

_solvers = lazy.module("scipy.sparse.linalg")
#: A sum below this share of its terms' sizes is zero but for rounding.
_CANCELLED = 1e-14
#: Each round takes about a third of a chain, so this many are enough for any.
_ROUNDS = 60


def product(left: Any, right: Any) -> Any:
    """A product of sparse matrices, without the entries that cancel."""
    values = (left @ right).tocsr()
    values = values.multiply(abs(values) > _CANCELLED * (abs(left) @ abs(right))).tocsr()
    values.eliminate_zeros()
    values.sort_indices()
    return values


@dataclass(frozen=True)
class Elimination:
    """(1, v) = `basis` (1, w) for any w meets the equalities `used` of a system E (1, v) = 0."""

    basis: Any
    used: Array
    #: The variable that each of those took out; and the equalities that still say something.
    pivots: Array
    rest: Array

    @classmethod
    def of(cls, E: Any) -> "Elimination | None":
        """The first column of the sparse matrix E holds the constants. None if nothing goes."""
        rng, E = np.random.default_rng(0), scipy.sparse.csr_array(E)
        basis, names = scipy.sparse.eye_array(E.shape[1], format="csr"), np.arange(E.shape[1])
        used, pivots = [], []
        for _ in range(_ROUNDS):
            rows, pivot, step = _independent_round(E, rng)
            if not len(rows):
                break
            used.append(rows)
            pivots.append(names[pivot] - 1)
            E, basis, names = product(E, step), product(basis, step), np.delete(names, pivot)
        if not used:
            return None
        rest = np.diff(E.indptr) > 0
        rest[np.concatenate(used)] = False
        return cls(basis, np.concatenate(used), np.concatenate(pivots), np.flatnonzero(rest))

    def values(self, w: Array, *, ray: bool) -> Array:
        """v for this w. A ray has no constant."""
        return (self.basis @ np.append(float(not ray), w))[1:]

    def multipliers(self, E: Any, gradient: Array) -> Array:
        """z on the equalities used, such that E'z is this gradient on their pivots."""
        square = E.tocsr()[self.used][:, self.pivots + 1].T.tocsc()
        return _solvers.splu(square).solve(gradient[self.pivots])


def _independent_round(E: Any, rng: np.random.Generator) -> tuple[Array, Array, Any]:
    """Short rows of which none takes out a variable of another; their pivots, and the new basis."""
    terms, n = E[:, 1:], E.shape[1]
    rows = np.flatnonzero(np.isin(np.diff(terms.indptr), (1, 2)))
    if not len(rows):
        return rows, rows, None
    ends = np.stack([terms.indptr[rows], terms.indptr[rows + 1] - 1])
    variable, value = terms.indices[ends] + 1, terms.data[ends]
    # The larger coefficient is the pivot, so that no multiple grows; or else the rarer variable.
    degree = np.bincount(variable.ravel())[variable]
    swap = (abs(value[1]) > abs(value[0])) | (
        (abs(value[1]) == abs(value[0])) & (degree[1] <= degree[0])
    )
    (pivot, other), (on_pivot, on_other) = (
        np.where(swap, pair[::-1], pair) for pair in (variable, value)
    )
    other = np.where(ends[0] == ends[1], 0, other)

    rank, as_pivot, as_other = 1 + rng.random(len(rows)) + (other == 0), np.zeros(n), np.zeros(n)
    np.maximum.at(as_pivot, pivot, rank)
    is_first = rank == as_pivot[pivot]
    np.maximum.at(as_other, other[is_first], rank[is_first])
    chosen = is_first & (rank > as_pivot[other]) & (rank > as_other[pivot])
    rows, pivot, other, on_pivot = rows[chosen], pivot[chosen], other[chosen], on_pivot[chosen]

    kept = np.delete(np.arange(n), pivot)
    constants, multiples = E[rows][:, [0]].toarray().ravel(), on_other[chosen] * (other > 0)
    places = (
        np.concatenate([kept, pivot, pivot]),
        np.searchsorted(kept, np.concatenate([kept, other, 0 * other])),
    )
    values = np.concatenate([np.ones(len(kept)), -multiples / on_pivot, -constants / on_pivot])
    step = scipy.sparse.csr_array((values, places), shape=(n, len(kept)))
    step.eliminate_zeros()
    return rows, pivot, step


class Substitution(Reduction):
    """A free variable in one or two constraints fixes a y, or ties one y to another."""

    def __init__(self, original: Form, E: Any, found: Elimination) -> None:
        self._original, self._E, self._found = original, E, found
        columns, m, entries = original.columns, len(original.b), original.entries
        # Rows are (C, A_1, A_2, ...), which S = A'y - C combines by (-1, y).
        flip = scipy.sparse.diags_array(np.append(-1.0, np.ones(m)))
        mixing = (
            flip @ found.basis @ flip.tocsr()[: found.basis.shape[1], : found.basis.shape[1]]
        ).T.tocsr()
        layout = CallerLayout(original.sizes)
        _, first, slot = np.unique(layout.positions(np, *layout.indices(entries)), True, True)
        matrices = scipy.sparse.csr_array(
            (entries.value, (entries.matrix - COST, slot)), (m + 1, len(first))
        )
        mixed = product(mixing, matrices).tocoo()
        entries = replace(
            entries[first[mixed.col]], matrix=mixed.row.astype(np.int64) + COST, value=mixed.data
        )
        self._kept = np.append(np.arange(columns.coned), columns.coned + found.rest)
        stacked = product(mixing, columns.stacked(m)[:, self._kept])

        origin, T, P = (
            found.basis[1:, [0]].toarray().ravel(),
            found.basis[1:, 1:],
            original.quadratic,
        )
        pull = 0 * origin if P is None else P @ origin
        self.problem = replace(
            original,
            entries=entries,
            b=T.T @ (original.b + pull),
            columns=Columns.of(stacked, columns.lengths, columns.triples),
            quadratic=None if P is None else (T.T @ P @ T).tocsr(),
            offset=original.offset + float(CPU.dot(original.b + pull / 2, origin)),
        )

    @classmethod
    def find(cls, problem: Form) -> Reduction | None:
        """The reduction, if there is such a variable."""
        columns = problem.columns
        counts = np.bincount(columns.column, minlength=len(columns))[columns.coned :]
        if problem.stacks or not np.isin(counts, (1, 2)).any():
            return None
        E = columns.stacked(len(problem.b))[:, columns.coned :].T.tocsr()
        E.data[E.indices == 0] *= -1
        E.eliminate_zeros()
        found = Elimination.of(E)
        return None if found is None else cls(problem, E, found)

    def restore(self, point: Solution, *, ray: bool) -> Solution:
        form, found = self._original, self._found
        x, s = np.zeros((2, len(form.columns)))
        x[self._kept], s[self._kept], y = point.x, point.s, found.values(point.y, ray=ray)
        missing = -CallerMaps(form).apply(point.X, x)[1]
        if not ray:
            missing += form.b if form.quadratic is None else form.b + form.quadratic @ y
        x[form.columns.coned + found.used] = found.multipliers(self._E, missing)
        return Solution(point.X, x, y, point.S, s)
