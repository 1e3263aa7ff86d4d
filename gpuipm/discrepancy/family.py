"""The things to be signed: columns of a matrix, or symmetric matrices.

The first is the diagonal case of the second, so the methods are written once. They see a signed
sum as its *image*, a row of numbers, and as the image's *spectrum*. Everything is batched: the
first axis of each argument counts signings.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuipm.arrays import distinct, to_host
from gpuipm.arrays.structures import Csr
from gpuipm.backend import Array, Backend, transposed
from gpuipm.backend.hessian import add_dense_hessian

#: Numbers handled at a time, so that no temporary is the size of the input.
_CHUNK_ENTRIES = 2**21
#: Matrices commute if one basis leaves no more than this share of any off its diagonal.
_COMMUTING = 1e-6


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues, and for matrices the eigenvectors. The discrepancy is max |values|."""

    values: Array
    basis: Any = None


class Family(ABC):
    """n vectors or matrices on a back end."""

    backend: Backend
    n: int
    #: The length of a spectrum, and the numbers that the whole family holds.
    rows: int
    size: int

    @abstractmethod
    def image(self, x: Array) -> Array:
        """sum x_j A_j."""

    @abstractmethod
    def pull_back(self, spectrum: Spectrum, weights: Array) -> Array:
        """The gradient in x of a sum over the spectrum whose terms have these derivatives."""

    @abstractmethod
    def restrict(self, columns: Array) -> tuple["Dense", Array | slice]:
        """Some members only, and the places of an image that they can change."""

    @abstractmethod
    def spread(self) -> float:
        """The standard deviation, for random signs, of the part of the spectrum that has most."""

    def spectrum(self, image: Array) -> Spectrum:
        """The image's eigendecomposition."""
        return Spectrum(image)

    def eigenvalues(self, image: Array) -> Array:
        """The image's eigenvalues alone."""
        return image

    def discrepancy(self, image: Array) -> Array:
        """The norm of each image."""
        return abs(self.eigenvalues(image)).max(axis=1)


class Dense(Family):
    """A family that the walk can work on directly."""

    #: The image of each member alone, as a row.
    members: Array

    @abstractmethod
    def hessian(self, spectrum: Spectrum, above: Array, below: Array) -> Array:
        """The Gram matrix of the S^(-1/2) A_j S^(-1/2), summed over the two slacks S.

        `above` and `below` are their eigenvalues. The result has shape (signings, n, n).
        """

    @abstractmethod
    def relative_change(self, spectrum: Spectrum, slack: Array, change: Array) -> Array:
        """The eigenvalues of S^(-1/2) D S^(-1/2), for the image D = `change`."""


class Vectors(Dense):
    """The columns of a dense matrix."""

    def __init__(self, backend: Backend, matrix: Array) -> None:
        self.backend, self.matrix, self.members = backend, matrix, matrix.T
        (self.rows, self.n), self.size = matrix.shape, matrix.size

    def image(self, x: Array) -> Array:
        return _rows_times(self.backend, x, self.matrix.T)

    def pull_back(self, spectrum: Spectrum, weights: Array) -> Array:
        return _rows_times(self.backend, weights, self.matrix)

    def restrict(self, columns: Array) -> tuple[Dense, Array | slice]:
        part = self.backend.xp.take(self.matrix, columns, axis=1)
        return Vectors(self.backend, part), slice(None)

    def spread(self) -> float:
        step = max(1, _CHUNK_ENTRIES // self.n)
        parts = (self.matrix[start : start + step] for start in range(0, self.rows, step))
        return max(float((part * part).sum(axis=1).max()) for part in parts) ** 0.5

    def hessian(self, spectrum: Spectrum, above: Array, below: Array) -> Array:
        backend = self.backend
        scaled = self.matrix * backend.xp.sqrt(above**-2 + below**-2)[:, :, None]
        if len(scaled) > 1:
            return backend.matmul(transposed(scaled), scaled)
        out = backend.xp.zeros((self.n, self.n))
        backend.add_gram(out, scaled[0].T)
        return _mirrored(backend, out[None])

    def relative_change(self, spectrum: Spectrum, slack: Array, change: Array) -> Array:
        return change / slack


class Matrices(Dense):
    """A stack of symmetric matrices. An image is a flattened matrix."""

    def __init__(self, backend: Backend, stack: Array) -> None:
        self.backend, self.stack = backend, stack
        (self.n, self.rows, _), self.size = stack.shape, stack.size
        self.members = stack.reshape(self.n, -1)

    def image(self, x: Array) -> Array:
        return _rows_times(self.backend, x, self.members)

    def spectrum(self, image: Array) -> Spectrum:
        return Spectrum(*self.backend.eigh(self._square(image)))

    def eigenvalues(self, image: Array) -> Array:
        return self.backend.eigvalsh(self._square(image))

    def pull_back(self, spectrum: Spectrum, weights: Array) -> Array:
        basis = spectrum.basis
        gradient = self.backend.matmul(basis * weights[:, None, :], transposed(basis))
        return _rows_times(self.backend, gradient.reshape(len(basis), -1), self.members.T)

    def restrict(self, columns: Array) -> tuple[Dense, Array | slice]:
        return Matrices(self.backend, self.stack[columns]), slice(None)

    def spread(self) -> float:
        squares = self.backend.xp.zeros((self.rows, self.rows))
        self.backend.add_gram(squares, self.stack.reshape(-1, self.rows).T)
        return max(0.0, float(self.backend.eigvalsh(squares[None]).max())) ** 0.5

    def hessian(self, spectrum: Spectrum, above: Array, below: Array) -> Array:
        backend = self.backend
        out = backend.xp.zeros((len(above), self.n, self.n))
        for slack in (above, below):
            roots = spectrum.basis * slack[:, None, :] ** -0.5
            for gram, root in zip(out, roots, strict=True):
                add_dense_hessian(backend, gram, self.stack[:, None], root[None])
        return _mirrored(backend, out)

    def relative_change(self, spectrum: Spectrum, slack: Array, change: Array) -> Array:
        root = spectrum.basis * slack[:, None, :] ** -0.5
        return self.backend.eigvalsh(self.backend.transform(root, self._square(change)))

    def diagonalized(self) -> Vectors | None:
        """If the matrices commute, their eigenvalues: the same problem, and a far cheaper one."""
        backend = self.backend
        weights = backend.put(np.random.default_rng(0).standard_normal((1, self.n)))
        basis, diagonals = self.spectrum(self.image(weights)).basis[0], []
        for matrix in self.stack:
            turned = backend.matmul(matrix, basis)
            diagonals.append((turned * basis).sum(axis=0))
            misfit, size = backend.norms(turned - basis * diagonals[-1], matrix)
            if misfit > _COMMUTING * size:
                return None
        return Vectors(backend, backend.xp.stack(diagonals, axis=1))

    def _square(self, image: Array) -> Array:
        return image.reshape(-1, self.rows, self.rows)


class SparseVectors(Family):
    """The columns of a large sparse matrix. `host` is that matrix in SciPy's CSC form."""

    def __init__(self, backend: Backend, matrix: Any) -> None:
        self.backend, self.host = backend, matrix
        (self.rows, self.n), self.size = matrix.shape, matrix.nnz
        self._by_row, self._by_column = (
            backend.put(Csr(form.indptr.astype(np.int64), form.indices, form.data))
            for form in (matrix.tocsr(), matrix)
        )

    def image(self, x: Array) -> Array:
        return self._each(self._by_row, x)

    def pull_back(self, spectrum: Spectrum, weights: Array) -> Array:
        return self._each(self._by_column, weights)

    def restrict(self, columns: Array) -> tuple[Dense, Array | slice]:
        part = self.host[:, to_host(columns)]
        rows = distinct(np.append(part.indices, 0).astype(np.int64))
        dense = self.backend.put(part[rows].toarray(order="C"))
        return Vectors(self.backend, dense), self.backend.put(rows)

    def spread(self) -> float:
        return float(np.bincount(self.host.indices, self.host.data**2).max()) ** 0.5

    def _each(self, matrix: Csr, rows: Array) -> Array:
        return self.backend.xp.stack([self.backend.sparse_matmul(matrix, row) for row in rows])


def _rows_times(backend: Backend, rows: Array, matrix: Array) -> Array:
    """rows @ matrix. One row goes as a vector, which BLAS multiplies without repacking."""
    return (
        backend.matmul(matrix.T, rows[0])[None] if len(rows) == 1 else backend.matmul(rows, matrix)
    )


def _mirrored(backend: Backend, lower: Array) -> Array:
    return lower + backend.xp.triu(transposed(lower), 1)
