"""Checking what is to be signed, and measuring a signing against it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.arrays import array_module, is_sparse, to_host
from gpuipm.backend import Array, Backend
from gpuipm.backend.costs import Work
from gpuipm.backend.selection import home_of
from gpuipm.discrepancy.family import Family, Matrices, SparseVectors, Vectors
from gpuipm.errors import InputError
from gpuipm.inputs import as_floats, as_numbers, finite_triplets, symmetric_stack, triplets
from gpuipm.memory import require_host_memory

#: A sparse matrix is made dense if it has at most this many entries, or is this full.
_SMALL, _FULL = 2**20, 0.2
#: Data further than this factor from 1 is rescaled, so that high powers of it do not overflow.
_EXTREME = 2.0**20
#: What the methods need for each row and each column of a sparse matrix.
_BYTES_PER_SIDE = 200


@dataclass(frozen=True)
class Problem:
    """A checked float64 matrix, stack or SciPy CSC matrix."""

    data: Any
    #: An empty array that lives where the input did.
    home: Array
    largest: float
    #: The caller's matrix, if it holds integers whose sums float64 would round.
    integers: Any = None

    @classmethod
    def of(cls, A: Any) -> "Problem":
        """Check the caller's A."""
        home = array_module(A).zeros(0)
        if isinstance(A, list | tuple) and any(map(is_sparse, A)):
            A = [as_numbers(matrix, f"A[{j}]") for j, matrix in enumerate(A)]
        if is_sparse(A) and len(A.shape) == 2 and math.prod(A.shape) > max(_SMALL, A.nnz / _FULL):
            require_host_memory(
                _BYTES_PER_SIDE * sum(A.shape), f"signing a matrix of shape {A.shape}"
            )
            data = _sparse(A)
            return cls._keeping(A, data, home, float(abs(data.data).max(initial=0)))
        data = given = as_numbers(A, "A")
        if data.ndim == 3 and data.shape[1] == data.shape[2]:
            data = symmetric_stack(data, "A[{}]")
        elif data.ndim == 2:
            data = as_floats(data, "A")
        else:
            raise InputError(
                f"A must be an (m, n) matrix, or an (n, d, d) stack of symmetric matrices, "
                f"not of shape {data.shape}"
            )
        largest = max(float(data.max()), -float(data.min())) if data.size else 0.0
        return cls._keeping(given, data, home, largest)

    @classmethod
    def _keeping(cls, given: Any, data: Any, home: Array, largest: float) -> "Problem":
        are_long = given.dtype.kind in "iu" and largest * data.shape[1] >= 2**53
        return cls(data, home, largest, given if are_long and data.ndim == 2 else None)

    @property
    def blur(self) -> float:
        """How far a discrepancy that a method saw can be from that of the caller's integers."""
        return 0.0 if self.integers is None else 2.0**-52 * self.n**2 * self.largest

    @property
    def is_whole(self) -> bool:
        """Whether this is a matrix of whole numbers, whose sums are exact."""
        if self.data.ndim == 3 or self.largest * self.n >= 2**53:
            return False
        values = self.data.data if is_sparse(self.data) else self.data.reshape(-1)
        parts = (values[i : i + _SMALL] for i in range(0, len(values), _SMALL))
        return all(bool((part == array_module(part).floor(part)).all()) for part in parts)

    @property
    def n(self) -> int:
        """The number of signs."""
        return self.data.shape[0 if self.data.ndim == 3 else 1]

    @property
    def work(self) -> Work:
        """Roughly that of one try of the default method, in which each step reads all the data."""
        steps = min(2000, 20 * self.n)
        return Work(calls=15 * steps, bytes=16.0 * steps * self.data.size)

    @property
    def unit(self) -> float:
        """What a family's numbers must be multiplied by to be the caller's."""
        ordinary = not self.largest or 1 / _EXTREME <= self.largest <= _EXTREME
        return 1.0 if ordinary else 2.0 ** (math.frexp(self.largest)[1] - 1)

    def family(self, backend: Backend) -> Family:
        """The data on a back end. It must not be all zero."""
        data = self.data if self.unit == 1 else self.data / self.unit
        if is_sparse(data):
            return SparseVectors(backend, data)
        return (Matrices if data.ndim == 3 else Vectors)(backend, backend.put(data))

    def discrepancy(self, signs: Array) -> float:
        """Measure host signs against the caller's data, by library calls alone."""
        if not self.largest:
            return 0.0
        if self.integers is not None:
            rows, columns, values = map(to_host, triplets(self.integers, "A"))
            sums = np.zeros(self.data.shape[0], object)
            np.add.at(sums, rows, values.astype(object) * signs.astype(np.int64)[columns])
            return float(abs(sums).max())
        if is_sparse(self.data):
            return float(abs(self.data @ signs).max())
        backend = home_of(self.data)
        x = backend.put(signs.astype(np.float64))
        if self.data.ndim == 2:
            return float(abs(backend.matmul(self.data, x)).max())
        total = backend.matmul(self.data.reshape(self.n, -1).T, x)
        return float(abs(backend.eigvalsh(total.reshape(1, *self.data.shape[1:]))).max())


def _sparse(A: Any) -> Any:
    rows, columns, values = map(to_host, finite_triplets(A, "A"))
    matrix = scipy.sparse.csc_array((values.astype(np.float64), (rows, columns)), shape=A.shape)
    matrix.eliminate_zeros()
    return matrix
