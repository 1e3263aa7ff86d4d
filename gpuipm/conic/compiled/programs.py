"""Programs that share a pattern, as the engine takes them and the certificate reads them."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.arrays import Array, array_module, stable_order, sum_by, to_host, to_module
from gpuipm.conic.certificate.rounding import may_hold_rounding, rounding_rows
from gpuipm.conic.cones import RowLayout
from gpuipm.conic.program import Given
from gpuipm.conic.rotated import Rotations
from gpuipm.engine.pattern import Entries, Pattern
from gpuipm.engine.run import Engine, Values, may_suit


class _Adder:
    """Adds entries into their slots. It takes a column for each program, and gives a row."""

    def __init__(self, slots: Array, length: int) -> None:
        self._slots, self._length = slots, length

    def __call__(self, terms: Array) -> Array:
        xp, count, length = array_module(terms), terms.shape[1], self._length
        if not terms.size:
            return xp.zeros((count, length))
        if xp is np and count > 1:
            return (self._matrix @ terms).T
        keys = (
            self._slots
            if xp is np
            else to_module(xp, self._slots)[:, None] + length * xp.arange(count)
        )
        return sum_by(keys.reshape(-1), terms.reshape(-1), count * length).reshape(count, length)

    @cached_property
    def _matrix(self) -> Any:
        count = len(self._slots)
        return scipy.sparse.csc_array(
            (np.ones(count), self._slots, np.arange(count + 1)), (self._length, count)
        )


class Places:
    """The row and the column of each stored entry of a SciPy matrix in CSR or CSC form."""

    def __init__(self, matrix: Any, shape: tuple[int, int]) -> None:
        self.shape, self._key = shape, _key_of(matrix)
        self._template = None if matrix is None else matrix.copy()
        self.row = self.column = np.zeros(0, np.int64)
        if matrix is not None:
            major = np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))
            pair = major, matrix.indices.astype(np.int64)
            self.row, self.column = pair if matrix.format == "csr" else pair[::-1]
        self.by_row, self.by_column = _Adder(self.row, shape[0]), _Adder(self.column, shape[1])

    @cached_property
    def row_counts(self) -> Array:
        """How many entries each row stores."""
        return np.bincount(self.row, minlength=self.shape[0])

    def are_those_of(self, matrix: Any) -> bool:
        """Whether a matrix stores the same entries, in the same order."""
        return self._key == _key_of(matrix)

    def matrix(self, values: Array) -> Any:
        """With these values, on the host."""
        return with_values(self._template, to_host(values))

    @cached_property
    def mirror(self) -> Array | None:
        """The place of each entry's mirror image, if every one has that."""
        keys, others = (
            i * self.shape[0] + j for i, j in ((self.row, self.column), (self.column, self.row))
        )
        order = stable_order(keys)
        mirror = order[np.searchsorted(keys, others, sorter=order) % max(1, len(keys))]
        return mirror if (keys[mirror] == others).all() else None


def with_values(pattern: Any, values: Array) -> Any:
    """A SciPy matrix that shares this one's indices; or None for None."""
    if pattern is None:
        return None
    matrix = copy.copy(pattern)
    matrix.data = values
    return matrix


def _key_of(matrix: Any) -> tuple[Any, ...] | None:
    if matrix is None:
        return None
    return matrix.format, matrix.shape, matrix.indptr.tobytes(), matrix.indices.tobytes()


class Analysed:
    """The pattern of a program; and its engine, if it is small enough for one."""

    def __init__(self, given: Given, *, lanes: int = 1, only_tiny: bool = False) -> None:
        (m, n), self.layout, self.engine = given.A.shape, RowLayout(given.cones), None
        self.A, self.P = Places(given.A, (m, n)), Places(given.P, (n, n))
        if (
            may_suit(given.cones, m + n, given.entries, lanes, only_tiny)
            and self.P.mirror is not None
        ):
            A, P = (Entries.of(own.row, own.column) for own in (self.A, self.P))
            self.engine = Engine.of(Pattern(n, given.cones, A, P), lanes=lanes, only_tiny=only_tiny)

    @cached_property
    def rotations(self) -> Rotations:
        """The second-order cones that may stand for rotated ones."""
        return Rotations(self.layout, self.A.row, self.A.column)

    def fits(self, given: Given) -> bool:
        """Whether another program has this pattern."""
        is_alike = self.A.are_those_of(given.A) and self.P.are_those_of(given.P)
        return is_alike and given.cones == self.layout.cones


def values_of(given: Given) -> Values:
    """One program's, copied."""
    P = () if given.P is None else given.P.data
    return Values.of_one(given.q, given.b, given.A.data, P, given.offset)


class Programs:
    """Their arrays live on one back end, with a row for each program or one for them all."""

    def __init__(self, analysed: Analysed, values: Values) -> None:
        """Each P is replaced by its symmetric part."""
        mirror = analysed.P.mirror
        assert mirror is not None
        mirrored = values.P.take(to_module(array_module(values.P), mirror), axis=1)
        self.analysed, self.values = analysed, values._replace(P=(values.P + mirrored) / 2)
        self.layout, self.q, self.b, self.offset = (
            analysed.layout,
            values.q,
            values.b,
            values.offset[:, 0],
        )

    @property
    def rotations(self) -> Rotations:
        """As the pattern's."""
        return self.analysed.rotations

    def entries_at(self, places: Array) -> Array:
        """These of A's stored entries."""
        return self.values.A.take(to_module(array_module(self.values.A), places), axis=1)

    def without_rounding(self) -> tuple["Programs", Array | None]:
        """With zeros in the rows that hold only rounding; and a mask of those, if there are any."""
        if not may_hold_rounding(self.values.A) or not (rows := rounding_rows(self)).any():
            return self, None
        xp, values = array_module(rows), self.values
        A = xp.where(rows.take(to_module(xp, self.analysed.A.row), axis=1), 0.0, values.A)
        cleaned = values._replace(A=xp.ascontiguousarray(A), b=xp.where(rows, 0.0, values.b))
        return Programs(self.analysed, cleaned), rows

    @cached_property
    def _entries(self) -> tuple[Array, Array]:
        """Those of A and of P, with a column for each program."""
        xp = array_module(self.values.A)
        return xp.ascontiguousarray(self.values.A.T), xp.ascontiguousarray(self.values.P.T)

    def times(self, x: Array) -> tuple[Array, Array]:
        """A x and |A| |x|."""
        return _products(self.analysed.A.by_row, self._entries[0], x, self.analysed.A.column)

    def adjoint(self, z: Array) -> tuple[Array, Array]:
        """A'z and |A|'|z|."""
        return _products(self.analysed.A.by_column, self._entries[0], z, self.analysed.A.row)

    def curvature(self, x: Array) -> tuple[Array, Array]:
        """P x and |P| |x|."""
        return _products(self.analysed.P.by_row, self._entries[1], x, self.analysed.P.column)

    def coefficients(self) -> tuple[Array, Array]:
        """The sum of the coefficients' sizes in each row, and in each column of A and P."""
        A, P, has_bound = self.analysed.A, self.analysed.P, self.b < np.inf
        bounded = sizes = abs(self._entries[0])
        if not has_bound.all():
            bounded = sizes * has_bound.T.take(to_module(array_module(sizes), A.row), axis=0)
        return A.by_row(sizes), A.by_column(bounded) + P.by_row(abs(self._entries[1]))


def _products(add: _Adder, entries: Array, v: Array, places: Array) -> tuple[Array, Array]:
    xp = array_module(v)
    terms = xp.ascontiguousarray(v.T).take(to_module(xp, places), axis=0)
    terms *= entries
    return add(terms), add(xp.abs(terms, out=terms))
