"""GMRES, which finds the least residual among the combinations of r, M r, M M r and so on."""

import math
from collections.abc import Callable

import numpy as np

from gpuipm import deadline, lazy
from gpuipm.arrays import to_host
from gpuipm.backend import Array, Backend

_linalg = lazy.module("scipy.linalg")

#: The most vectors, which is fewer where they would not fit in so many workspaces.
_MOST_VECTORS, _WORKSPACES = 1500, 4
#: It has stalled once so many steps leave this share of the residual.
_PATIENCE, _STALLED = 150, 0.97
#: A vector that orthogonalising cuts to less than this share is orthogonalised again.
_MUCH_CANCELLED = 0.1


def gmres(
    backend: Backend, times: Callable[[Array], Array], rhs: Array, share: float
) -> tuple[Array, float]:
    """A y with times(y) = rhs to within this share of its norm; and the share that was reached."""
    if not 0 < (size := backend.norms(rhs)[0]) < math.inf:
        return rhs, size
    most = min(_MOST_VECTORS, max(2, _WORKSPACES * backend.workspace_bytes() // rhs.nbytes))
    basis, columns, left = backend.xp.empty((most + 1, len(rhs))), [], [1.0]
    # The residual's direction in the basis: the unit vector that is orthogonal to every column.
    basis[0], normal = rhs / size, np.ones(1)
    for k in range(most):
        deadline.check()
        column = _extend(backend, basis[: k + 2], times(basis[k]))
        along, beyond = normal @ column[:-1], column[-1]
        if not (length := math.hypot(along, beyond)) > 0:
            break
        columns.append(column)
        normal = np.append(-beyond * normal, along) / length
        left.append(abs(normal[0]))
        if left[-1] <= share or (k >= _PATIENCE and left[-1] > _STALLED * left[-_PATIENCE]):
            break
    weights = size * _least_squares(columns)
    return backend.matmul(basis[: len(columns)].T, backend.put(weights)), left[-1]


def _least_squares(columns: list[Array]) -> Array:
    """The combination that is nearest to (1, 0, 0, ...). Each column is longer than the last."""
    if not columns:
        return np.zeros(0)
    H = np.zeros((len(columns) + 1, len(columns)))
    for k, column in enumerate(columns):
        H[: k + 2, k] = column
    target, R = _linalg.qr_multiply(H, np.eye(1, len(H))[0])
    return _linalg.solve_triangular(R, target)


def _extend(backend: Backend, basis: Array, new: Array) -> Array:
    """Make the last row the part of `new` that the others lack. Returns its coordinates."""
    known, parts = basis[:-1], np.zeros(len(basis) - 1)
    for _ in range(2):
        along = backend.matmul(known, new)
        new = new - backend.matmul(known.T, along)
        parts += (found := to_host(along))
        if (length := backend.norms(new)[0]) > _MUCH_CANCELLED * math.sqrt(found @ found):
            break
    basis[-1] = new / (length or 1.0)
    return np.append(parts, length)
