"""Whether P is symmetric and positive semidefinite, but for the rounding of its own entries.

The tests are made in the units where P's diagonal is one, so that no entry excuses another. If
each entry has been rounded by a share d of itself, adding d times each row's absolute sum to the
diagonal undoes the harm.
"""

from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.algebra import is_definite
from gpuipm.arrays import Array, array_module, distinct, to_module
from gpuipm.backend import CPU
from gpuipm.errors import InputError
from gpuipm.inputs import asymmetry_error
from gpuipm.sparse.lu import SymmetricLU

#: The rounding of six digits, which files often hold; and that of any other entries, which may
#: have been through float32.
_SIX_DIGITS, _SEVEN_DIGITS = 5e-6, 5e-7
#: A number below both of these, the second times P's largest entry, may be all rounding.
_DUST, _DUST_SHARE = 1e-9, 1e-13
#: CVXPY accepts eigenvalues of -1e-10, and a model may multiply them.
_MODELS_DUST = 1e-9
#: P is factorised as a dense matrix up to this order, or from this fill.
_DENSE_ORDER, _DENSE_FILL = 300, 0.05
_ADVICE = "so the objective is not convex"


def check_quadratic(P: Any, asymmetry: float, *, is_vouched_for: bool = False) -> None:
    """Raise InputError unless a CSR or CSC matrix passes. This share of `asymmetry` is rounding.

    A modelling tool's P `is_vouched_for`. It may also have been multiplied, which hides its digits.
    """
    n, sizes = P.shape[0], abs(P.data)
    if np.array_equal(P.indices, np.arange(n).repeat(np.diff(P.indptr))) and (P.data >= 0).all():
        return
    largest = sizes.max()
    dust = _MODELS_DUST * max(1.0, largest) if is_vouched_for else _dust(np, largest)
    diagonal = P.diagonal() + dust
    if (diagonal < 0).any():
        i = int(diagonal.argmin())
        raise InputError(f"P is not positive semidefinite: P[{i}, {i}] is {P[i, i]}, {_ADVICE}")
    roots, skew = np.sqrt(diagonal), (P - P.T).tocoo()
    if (is_wrong := abs(skew.data) > dust + asymmetry * roots[skew.row] * roots[skew.col]).any():
        k = int((abs(skew.data) * is_wrong).argmax())
        raise asymmetry_error("P", int(skew.row[k]), int(skew.col[k]), skew.data[k])
    if not largest or (abs(P).sum(axis=1) <= 2 * P.diagonal()).all():
        return  # It is diagonally dominant.
    used = np.flatnonzero(np.diff(P.indptr))
    units = scipy.sparse.diags_array(1 / roots[used])
    scaled = units @ (P[used][:, used] + dust * scipy.sparse.eye_array(len(used))) @ units
    rounding = _SIX_DIGITS if is_vouched_for or _have_six_digits(sizes) else _SEVEN_DIGITS
    if not _is_definite(scaled + scipy.sparse.diags_array(rounding * abs(scaled).sum(axis=1))):
        raise InputError(f"P is not positive semidefinite: it has a negative eigenvalue, {_ADVICE}")


def are_convex(
    row: Array, column: Array, mirror: Array | None, P: Array, asymmetry: float
) -> Array:
    """For rows of entries at these places: which plainly pass. `check_quadratic` decides the rest.

    `mirror` has the place of each entry's mirror image, if every one has that.
    """
    xp, on_diagonal = array_module(P), row == column
    coupled = distinct(row[~on_diagonal])
    if mirror is None or (order := len(coupled)) > _DENSE_ORDER:
        return xp.zeros(len(P), dtype=bool)

    def entries(chosen: Array) -> Array:
        return P.take(to_module(xp, np.flatnonzero(chosen)), axis=1)

    holds = xp.ones(len(P), dtype=bool)
    if on_diagonal.any():
        holds &= (entries(on_diagonal) >= 0).all(axis=1)
    if not order:
        return holds
    inside, dense = np.isin(row, coupled), xp.zeros((len(P), order * order))
    i, j = (np.searchsorted(coupled, side[inside]) for side in (row, column))
    dense[:, to_module(xp, i * order + j)] = entries(inside)
    dense[:, :: order + 1] += _dust(xp, abs(P).max(axis=1))[:, None] + 1e-100
    units = xp.maximum(dense[:, :: order + 1], 1e-100) ** -0.5
    dense = dense.reshape(-1, order, order) * units[:, :, None] * units[:, None]
    holds &= abs(dense - dense.swapaxes(1, 2)).max(axis=(1, 2)) <= asymmetry
    dense += xp.eye(order) * (_SEVEN_DIGITS * xp.minimum(abs(dense).sum(axis=2), order))[:, :, None]
    if xp is np and CPU.cholesky(dense) is not None:
        return holds
    return holds & (xp.linalg.eigvalsh(dense)[:, 0] > 0)


def _dust(xp: Any, largest: Any) -> Any:
    return xp.minimum(_DUST, _DUST_SHARE * largest)


def _have_six_digits(sizes: Array) -> bool:
    sizes = sizes[sizes > 1e-290]
    digits = sizes / 10 ** (np.floor(np.log10(sizes)) - 5)
    return bool((abs(digits - np.rint(digits)) < 1e-6).all())


def _is_definite(matrix: Any) -> bool:
    n = matrix.shape[0]
    if n <= _DENSE_ORDER or matrix.nnz >= _DENSE_FILL * n * n:
        return is_definite(matrix.toarray())
    try:
        return SymmetricLU(matrix, pivoting=0.0).is_definite
    except RuntimeError:  # It is singular.
        return False
