"""The matrix [[P, A'], [A, -inv(Phi)]], factorised as a sparse one, with a slight regularisation.

A large semidefinite cone would fill it, so the matrix K has gamma I in its place. What that leaves
out is a vector t on the cone's rows, which joins the unknowns:

    K y + t = r,    t = R (2 gamma y - t),

where R is the cone's reflection. Eliminating y leaves v - T R v = 2 gamma inv(K) r, for t = R v and
T = -2 gamma inv(K) - I. Both T and R have their eigenvalues between -1 and 1. GMRES solves that,
with a multiple tau of the identity standing in for T as the preconditioner. T is often such a
multiple apart from a term of low rank, as when the cone has few constraints or few variables.
"""

import math

import numpy as np
import scipy.sparse

from gpuipm.arrays import run_pointers, stable_order
from gpuipm.arrays.structures import Csr
from gpuipm.backend import Array, Backend
from gpuipm.conic.program import Program
from gpuipm.derivative.large.cones import Group, LargeMatrices
from gpuipm.derivative.large.gmres import gmres
from gpuipm.engine.path import PROBE_SIZE, REFINEMENTS, STRENGTH, probe
from gpuipm.sparse import symbolic

#: As in the engine: the shares for a pivot that is lost to rounding.
_LOST_PIVOT, _NEW_PIVOT = 1e-15, 1e-11
#: tau is kept this far from -1 and 1, where the preconditioner has no inverse.
_TAU_MARGIN = 1e-3


class Equations:
    """Vectors have x, then the rows, and then the unknowns that the cones add."""

    def __init__(self, backend: Backend, program: Program, groups: list[Group]) -> None:
        m, n = program.A.shape
        self._backend, self._groups, self._wanted = backend, groups, n + m
        signs = np.concatenate([np.ones(n), -np.ones(m), *(group.signs for group in groups)])
        P = scipy.sparse.coo_array((n, n)) if program.P is None else scipy.sparse.tril(program.P)
        pairs = [(P.row, P.col), (n + program.entry_rows, program.A.indices)]
        pairs += [(n + group.pairs[0], n + group.pairs[1]) for group in groups]
        first, second = (np.concatenate(side, dtype=np.int64) for side in zip(*pairs, strict=True))
        self._fixed = backend.put(np.append(P.data, program.A.data))

        # Both triangles, by rows, for products.
        off, size = np.flatnonzero(first != second), len(signs)
        rows, columns = np.append(first, second[off]), np.append(second, first[off])
        order = stable_order(rows)
        rows, columns = rows[order], columns[order]
        self._sources = backend.put(np.append(np.arange(len(first)), off)[order])
        self._pattern = backend.put(run_pointers(rows, size)), backend.put(columns.astype(np.int32))

        is_off = rows != columns
        graph = np.ones(is_off.sum(), bool), columns[is_off], run_pointers(rows[is_off], size)
        tree = symbolic.best_tree(scipy.sparse.csr_array(graph, (size, size)))
        backend.require_memory(12 * int(tree.counts.sum()), "the factor of the derivative")
        plan, own = symbolic.supernodes(tree, signs), np.arange(size)
        places = symbolic.Positions(plan)
        self._plan, self._places = backend.put(plan), backend.put(places(first, second))
        self._diagonal, self._shifts = backend.put(places(own, own)), backend.put(STRENGTH * signs)

        self._large = [group for group in groups if isinstance(group, LargeMatrices)]
        self._large_rows = backend.put(
            n + np.concatenate([own[:0], *(g.rows.ravel() for g in self._large)])
        )
        self._large_ends = np.cumsum([0, *(group.rows.size for group in self._large)]).tolist()
        #: A right-hand side with no pattern.
        self.probe = backend.put(probe(own[: n + m]) / PROBE_SIZE)

    def factorize(self, tilt: float = 1.0) -> None:
        """At the cones' last split. x is regularised `tilt` times more, and z as much less."""
        backend, xp = self._backend, self._backend.xp
        entries = xp.concatenate([self._fixed, *(group.entries for group in self._groups)])
        self._matrix = Csr(*self._pattern, entries[self._sources])
        self._factor = xp.zeros(self._plan.size)
        self._factor[self._places] = entries
        self._factor[self._diagonal] += xp.where(
            self._shifts > 0, self._shifts * tilt, self._shifts / tilt
        )
        backend.sparse_factorize(self._plan, self._factor, _LOST_PIVOT, _NEW_PIVOT)
        if self._large:
            self._gamma = -xp.concatenate([group.entries for group in self._large])
            self._choose_taus()

    def _choose_taus(self) -> None:
        """Each is the mean of T's diagonal on its cone, which one product estimates."""
        trial, self._operators, taus = self.probe[self._large_rows], [], []
        for group, v, image in zip(
            self._large, self._parts(trial), self._parts(self._T(trial)), strict=True
        ):
            tau = ((v * image).sum(axis=1) / (v * v).sum(axis=1)).clip(
                _TAU_MARGIN - 1, 1 - _TAU_MARGIN
            )
            R = group.reflection
            self._operators.append(group.operator(R / (1 - tau[:, None, None] * R)))
            taus.append((tau[:, None] + 0 * v).reshape(-1))
        self._tau = self._backend.xp.concatenate(taus)

    def _parts(self, v: Array) -> list[Array]:
        """A vector on the large cones' rows, with an array for each group."""
        ends = self._large_ends
        return [v[ends[k] : ends[k + 1]].reshape(g.rows.shape) for k, g in enumerate(self._large)]

    def _on_large_rows(self, t: Array) -> Array:
        whole = self._backend.xp.zeros(self._matrix.num_rows)
        whole[self._large_rows] = t
        return whole

    def _inverse(self, rhs: Array) -> Array:
        return self._backend.sparse_solve(self._plan, self._factor, rhs)

    def _T(self, t: Array) -> Array:
        return -2 * self._gamma * self._inverse(self._on_large_rows(t))[self._large_rows] - t

    def _t_of(self, v: Array) -> Array:
        """R inv(I - tau R) v."""
        parts = zip(self._operators, self._parts(v), strict=True)
        return self._backend.xp.concatenate([apply(part).reshape(-1) for apply, part in parts])

    def _preconditioned(self, v: Array) -> Array:
        t = self._t_of(v)
        return v - self._T(t) + self._tau * t

    def solve(self, rhs: Array, share: float) -> tuple[Array, float]:
        """Aims to leave this share of the right-hand side. Also returns the share that is left."""
        backend, xp = self._backend, self._backend.xp
        errors, y = xp.zeros(self._matrix.num_rows), xp.zeros(self._matrix.num_rows)
        errors[: self._wanted], size, left, missed = rhs, float(abs(rhs).max()) or 1.0, 1.0, 0.0
        for count in range(REFINEMENTS):
            change = self._inverse(errors)
            if self._large:
                start = 2 * self._gamma * change[self._large_rows]
                v, reached = gmres(backend, self._preconditioned, start, share / left)
                missed += reached * left
                errors -= self._on_large_rows(self._t_of(v))
                change = self._inverse(errors)
            y += change
            errors -= backend.sparse_matmul(self._matrix, change)
            left, before = float(abs(errors).max()) / size, left
            if not max(share, 10 * missed) < left < (before if count else math.inf) / 2:
                break
        error = max(left, missed)
        return y[: self._wanted], error if error < math.inf else math.inf
