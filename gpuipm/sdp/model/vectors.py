"""The constraints on a group of cones whose points are vectors, and the group's share of H.

There Phi = diag(d)^2 + sum +-z z', with a few z for each cone. So the share is sum +-b b' over the
columns b of B = [A diag(d), A Z], whose pattern never changes. A short column adds the products of
its entries one by one. Long ones go through a dense Gram product; or, if they are few and H is
sparse, they are kept out of H, as a border of the Newton system.
"""

from dataclasses import dataclass

import numpy as np

from gpuipm.arrays import distinct, run_starts, stable_order
from gpuipm.arrays.structures import Csr
from gpuipm.backend import Array, Backend
from gpuipm.sdp.cones.base import Metric, VectorCone
from gpuipm.sdp.model.pattern import Hessian, lower_pairs

#: One product of two entries, with its share of setting up, in operations of a dense product.
_PAIR_COST = 200
#: Below this many operations a dense product is always used, and needs no compiled loop.
_NEGLIGIBLE_COST = 2e6
#: The products of entries that may be listed. Each takes 40 bytes.
_MOST_PAIRS = 3 * 10**7
#: A matrix with no more entries than this, or as full as this, is multiplied as a dense one.
_SMALL_MATRIX, _FULL = 2**14, 0.15
#: In a sparse system, columns may add this many entries to H for each entry that they have. Beyond
#: that the longest go in the border, where the ordering decides when to eliminate them.
_MOST_FILL = 5
#: Long columns go through a Gram product if they fill this share of their rows, and are many.
_DENSE_COLUMNS = 0.15


class LinearMap:
    """An m x n matrix from its entries on the host, to be multiplied on a back end."""

    def __init__(
        self, backend: Backend, rows: Array, columns: Array, values: Array, shape: tuple[int, int]
    ) -> None:
        self._backend, self._dense = backend, None
        if shape[0] * shape[1] <= max(_SMALL_MATRIX, len(values) / _FULL):
            dense = np.zeros(shape)
            dense[rows, columns] = values
            self._dense = backend.put(dense)
        else:
            self._forward = backend.put(Csr.from_triplets(rows, columns, values, shape[0]))
            self._backward = backend.put(Csr.from_triplets(columns, rows, values, shape[1]))

    def times(self, x: Array) -> Array:
        """A x."""
        if self._dense is None:
            return self._backend.sparse_matmul(self._forward, x)
        return self._backend.matmul(self._dense, x)

    def adjoint(self, y: Array) -> Array:
        """A'y."""
        if self._dense is None:
            return self._backend.sparse_matmul(self._backward, y)
        return self._backend.matmul(self._dense.T, y)


class Expansion:
    """The pattern of B on the host, with its entries in the order of their columns."""

    def __init__(self, cone: VectorCone, rows: Array, places: Array, values: Array, m: int) -> None:
        """The entries of A are in these `rows`, and at these `places` of the flattened stack."""
        order = stable_order(places)
        self.cone, self.m = cone, m
        self.A = rows[order], places[order], values[order]
        rows, places, values = self.A
        parts = [(rows, places, np.ones(len(rows)))] * cone.has_diagonal
        #: The entries in each run of like columns, and the signs of the runs that repeat it.
        self.segments: list[tuple[int, tuple[int, ...]]] = [(len(rows), (1,))] * cone.has_diagonal
        if cone.signs:
            keys, slot = np.unique(places % cone.count * m + rows, return_inverse=True)
            self.to_cones = Csr.from_triplets(slot, places, values, len(keys))
            self.segments.append((len(keys), cone.signs))
        for k, sign in enumerate(cone.signs):
            parts.append(
                (keys % m, keys // m + (cone.order + k) * cone.count, np.full(len(keys), sign))
            )
        #: For each entry of B: its row, its column counted without gaps, and that column's sign.
        self.row, column, self.sign = map(np.concatenate, zip(*parts, strict=True))
        self.column = np.cumsum(run_starts(column)) - 1
        self.lengths = np.bincount(self.column)
        #: Each column's place in the stack, with a row below that for each term of rank one.
        self.places = column[run_starts(column)]

    def split(self, *, sparse: bool) -> tuple[Array, Array]:
        """Masks of the columns that go through a Gram product, and of those in the border."""
        lengths, none = self.lengths, np.zeros(len(self.lengths), dtype=bool)
        if sparse:
            ascending = np.sort(lengths)
            fits = np.cumsum(ascending * (ascending + 1) / 2) <= _MOST_FILL * lengths.sum()
            long = none if fits.all() else lengths >= max(ascending[fits.argmin()], 2 * _MOST_FILL)
            count, rows = int(long.sum()), len(self.rows_of(long))
            is_dense = 2 * count >= rows and lengths[long].sum() >= _DENSE_COLUMNS * count * rows
            return (long, none) if is_dense else (none, long)
        used, pairs = len(self.rows_of(~none)), np.sort(lengths) ** 2 / 2
        if used**2 * len(lengths) <= _NEGLIGIBLE_COST:
            return ~none, none
        listed = pairs[np.cumsum(pairs) <= _MOST_PAIRS].max(initial=0)
        return lengths**2 / 2 > min(listed, used**2 / _PAIR_COST), none

    def dense_cost(self) -> float:
        """The operations of adding the share to a dense H."""
        gram = self.split(sparse=False)[0]
        pairs = float(np.square(self.lengths[~gram], dtype=float).sum()) / 2
        return len(self.rows_of(gram)) ** 2 * float(gram.sum()) + _PAIR_COST * pairs

    def rows_of(self, columns: Array) -> Array:
        """The rows that the columns in this mask have entries in."""
        return np.flatnonzero(np.bincount(self.row[columns[self.column]], minlength=self.m))


@dataclass(frozen=True)
class _Chunk:
    """Columns of one sign, as a dense matrix: which entries of B go where in it."""

    entries: Array
    places: Array
    width: int
    sign: float


class VectorConstraints:
    """As `Constraints`, for a vector cone."""

    dense, pattern, all_dense, has_plain_border = None, None, False, False

    def __init__(
        self, backend: Backend, B: Expansion, hessian: Hessian | None, first_border: int
    ) -> None:
        """The columns in the border are the unknowns from `first_border` on."""
        put, (rows, places, values), cone = backend.put, B.A, B.cone
        self._map = LinearMap(backend, rows, places, values, (B.m, cone.order * cone.count))
        if hessian is None:
            return
        self._diagonal = (put(places), put(values)) if cone.has_diagonal else None
        self._to_cones = put(B.to_cones) if cone.signs else None
        gram, border = B.split(sparse=hessian.is_sparse)

        # A cone's terms of rank one share a pattern, so their products are summed before they land.
        self._short, starts, offset = [], np.cumsum(B.lengths) - B.lengths, 0
        for count, signs in B.segments:
            own = ~(gram | border) & (starts >= offset) & (starts < offset + count)
            first, second = lower_pairs(starts[own], B.lengths[own])
            if len(first):
                positions = hessian.positions(B.row[first], B.row[second])
                add = backend.pair_adder(first - offset, second - offset, positions)
                self._short.append(
                    (slice(offset, offset + count * len(signs)), put(np.array(signs, float)), add)
                )
            offset += count * len(signs)

        outside = np.flatnonzero(border[B.column])
        unknown = first_border + (np.cumsum(border) - 1)[B.column[outside]]
        self._border = put(outside), put(hessian.positions(unknown, B.row[outside]))

        #: Whether the border holds entries of a cone whose Phi is diagonal.
        self.has_plain_border = bool(border.any()) and not cone.signs
        self._border_span = slice(first_border - B.m, first_border - B.m + int(border.sum()))
        self._border_places = put(B.places[border])

        self._rows = B.rows_of(gram)
        self._add_gram = hessian.clique_adder(backend, self._rows)
        self._chunks = list(map(put, self._plan_chunks(B, gram, backend.workspace_bytes())))

    def _plan_chunks(self, B: Expansion, gram: Array, room: int) -> list[_Chunk]:
        local, chunks = np.searchsorted(self._rows, B.row), []
        most = max(1, room // (8 * max(1, len(self._rows))))
        for sign in (1.0, -1.0):
            entries = np.flatnonzero(gram[B.column] & (B.sign == sign))
            chunk, column = np.divmod(np.cumsum(run_starts(B.column[entries])) - 1, most)
            for own in (chunk == k for k in distinct(chunk)):
                places = column[own] * len(self._rows) + local[entries[own]]
                chunks.append(_Chunk(entries[own], places, int(column[own][-1]) + 1, sign))
        return chunks

    def apply(self, backend: Backend, stack: Array, out: Array) -> None:
        """out += A x."""
        out += self._map.times(stack.reshape(-1))

    def adjoint(self, backend: Backend, y: Array, out: Array) -> None:
        """Write A'y into `out`."""
        out[...] = self._map.adjoint(y).reshape(out.shape)

    def multiply(self, backend: Backend, left: Array, M: Array, right: Array) -> Array:
        """L M R, for matrices of order one."""
        return left * M * right

    def as_solved(self, metric: Metric, image: Array, border: Array) -> None:
        """Replace entries of A'dy by what the unknowns of the `border` say that they are.

        The two differ by the solve's rounding, which Phi would multiply by up to 1 / delta.
        """
        places, roots = self._border_places, metric.terms.diagonal.reshape(-1)
        image.reshape(-1)[places] = border[self._border_span] / roots[places]

    def add_share(self, backend: Backend, out: Array, metric: Metric) -> None:
        """Add the share to the lower triangle of H, and write the border beside it."""
        xp, terms, parts = backend.xp, metric.terms, []
        if self._diagonal is not None:
            parts.append(terms.diagonal.reshape(-1)[self._diagonal[0]] * self._diagonal[1])
        if self._to_cones is not None:
            parts += [backend.sparse_matmul(self._to_cones, z.reshape(-1)) for z in terms.vectors]
        values, flat = parts[0] if len(parts) == 1 else xp.concatenate(parts), out.reshape(-1)
        for span, signs, add in self._short:
            add(flat, xp.ascontiguousarray(values[span].reshape(len(signs), -1).T), signs)
        if len(self._border[0]):
            flat[self._border[1]] = values[self._border[0]]
        if self._chunks:
            count = len(self._rows)
            share = out if out.shape == (count, count) else xp.zeros((count, count))
            for chunk in self._chunks:
                dense = xp.zeros(chunk.width * count)
                dense[chunk.places] = values[chunk.entries]
                backend.add_gram(share, dense.reshape(chunk.width, count).T, chunk.sign)
            if share is not out:
                self._add_gram(out, share)
