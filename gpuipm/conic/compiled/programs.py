"""Programs that share a pattern, held as the engine takes them and as the certificate reads them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.backend.arrays import Array, array_module, stable_order, sum_by, to_host, to_module
from gpuipm.conic.cones import RowLayout
from gpuipm.conic.program import Given
from gpuipm.engine.pattern import Entries, Pattern
from gpuipm.engine.run import Engine, Values, may_suit


class Places:
    """The row and the column of each stored entry of a SciPy matrix in CSR or CSC form."""

    def __init__(self, matrix: Any, shape: tuple[int, int]) -> None:
        self.shape, self._key = shape, _key_of(matrix)
        self.row = self.column = np.zeros(0, np.int64)
        if matrix is not None:
            major = np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))
            pair = major, matrix.indices.astype(np.int64)
            self.row, self.column = pair if matrix.format == "csr" else pair[::-1]

    def are_those_of(self, matrix: Any) -> bool:
        """Whether a matrix stores the same entries, in the same order."""
        return self._key == _key_of(matrix)

    def matrix(self, values: Array) -> Any:
        """With these values, on the host."""
        return scipy.sparse.csr_array((to_host(values), (self.row, self.column)), self.shape)

    @cached_property
    def mirror(self) -> Array | None:
        """The place of each entry's mirror image, if every one has that."""
        keys, others = (
            i * self.shape[0] + j for i, j in ((self.row, self.column), (self.column, self.row))
        )
        order = stable_order(keys)
        mirror = order[np.searchsorted(keys, others, sorter=order) % max(1, len(keys))]
        return mirror if (keys[mirror] == others).all() else None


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

    def fits(self, given: Given) -> bool:
        """Whether another program has this pattern."""
        is_alike = self.A.are_those_of(given.A) and self.P.are_those_of(given.P)
        return is_alike and given.cones == self.layout.cones


@dataclass(frozen=True)
class Programs:
    """Their arrays live on one back end, with a row for each program or one for them all."""

    analysed: Analysed
    values: Values

    @classmethod
    def of(cls, analysed: Analysed, values: Values) -> "Programs":
        """Each P is replaced by its symmetric part."""
        mirror = analysed.P.mirror
        assert mirror is not None
        mirror = to_module(array_module(values.P), mirror)
        return cls(analysed, values._replace(P=(values.P + values.P.take(mirror, axis=1)) / 2))

    layout = property(lambda self: self.analysed.layout)
    q = property(lambda self: self.values.q)
    b = property(lambda self: self.values.b)
    offset = property(lambda self: self.values.offset[:, 0])

    def times(self, x: Array) -> tuple[Array, Array]:
        """A x and |A| |x|."""
        own = self.analysed.A
        return _products(own.row, own.column, self.values.A, x, own.shape[0])

    def adjoint(self, z: Array) -> tuple[Array, Array]:
        """A'z and |A|'|z|."""
        own = self.analysed.A
        return _products(own.column, own.row, self.values.A, z, own.shape[1])

    def curvature(self, x: Array) -> tuple[Array, Array]:
        """P x and |P| |x|."""
        own = self.analysed.P
        return _products(own.row, own.column, self.values.P, x, own.shape[0])

    def coefficients(self) -> tuple[Array, Array]:
        """The sum of the coefficients' sizes in each row, and in each column of A and P."""
        A, P, (m, n), xp = (
            self.analysed.A,
            self.analysed.P,
            self.analysed.A.shape,
            array_module(self.b),
        )
        sizes, has_bound = abs(self.values.A), self.b < np.inf
        bounded = sizes if has_bound.all() else sizes * has_bound.take(to_module(xp, A.row), axis=1)
        columns = _sums(A.column, n, bounded)[0] + _sums(P.row, n, abs(self.values.P))[0]
        return _sums(A.row, m, sizes)[0], columns


def _products(
    rows: Array, columns: Array, values: Array, v: Array, length: int
) -> tuple[Array, Array]:
    terms = values * v.take(to_module(array_module(v), columns), axis=1)
    signed, sizes = _sums(rows, length, terms, abs(terms))
    return signed, sizes


def _sums(slots: Array, length: int, *terms: Array) -> list[Array]:
    """For each row of each array, its entries added into their slots."""
    xp, count = array_module(*terms), len(terms[0])
    if not len(slots):
        return [xp.zeros((count, length)) for _ in terms]
    keys = to_module(xp, slots)
    keys = keys if count == 1 else (keys + length * xp.arange(count)[:, None]).reshape(-1)
    return [sum_by(keys, own.reshape(-1), count * length).reshape(count, length) for own in terms]
