"""Checking one block of the caller's matrices, and choosing how to keep it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuipm import inputs
from gpuipm.arrays import Array, array_module, is_sparse, on_device, sum_by, to_module
from gpuipm.errors import InputError
from gpuipm.sdp.data.columns import Columns
from gpuipm.sdp.data.entries import COST, Entries
from gpuipm.sdp.data.hermitian import embedded, is_complex

#: Constraints with at least this share of non-zeros take less room as one dense array.
_DENSE_FILL = 0.2


@dataclass(frozen=True)
class Block:
    """One checked block. A negative size marks a diagonal block, as in SDPA files."""

    size: int
    entries: Entries
    #: All m constraint matrices if they are dense. `entries` then holds only C.
    stack: Array | None = None
    #: Whether this is the real form of a complex block of half the order.
    is_complex: bool = False


def read_block(C: Any, A: Any, m: int, index: int, prefix: str) -> Block:
    """Check block number `index`. `prefix` goes before the names of its matrices in errors."""
    C = _matrix(C, f"{prefix}C")
    if len(C.shape) == 1 and C.shape[0]:
        return _diagonal_block(inputs.as_floats(C, f"{prefix}C"), A, m, index, prefix)
    if len(C.shape) != 2 or C.shape[0] != C.shape[1] or not C.shape[0]:
        raise InputError(
            f"{prefix}C must be a square matrix, or a vector for a diagonal block, "
            f"with at least one entry; its shape is {tuple(C.shape)}"
        )
    n = int(C.shape[0])
    matrices = _constraint_matrices(A, m, n, prefix)
    parts = matrices if isinstance(matrices, list) else [matrices]
    if not any(map(is_complex, [C, *parts])):
        return _symmetric_block(C, matrices, index, prefix)
    matrices = list(map(embedded, parts)) if isinstance(matrices, list) else embedded(matrices)
    try:
        return replace(_symmetric_block(embedded(C), matrices, index, prefix), is_complex=True)
    except InputError as error:  # Its indices are those of the real form.
        name = re.split(r"(\[\d+, \d+\])? is ", str(error))[0]
        fault = "Hermitian" if "symmetric" in str(error) else "finite"
        raise InputError(f"{name} is not {fault}") from None


def _symmetric_block(C: Any, matrices: Array | list[Any], index: int, prefix: str) -> Block:
    m, n = len(matrices), int(C.shape[0])
    cost = upper_entries([C], n, COST, index, lambda _: f"{prefix}C")
    if m and _count_nonzero(matrices) >= _DENSE_FILL * m * n * n:
        return Block(
            n, cost, inputs.symmetric_stack(_stacked(matrices, n, prefix), prefix + "A[{}]")
        )
    constraints = upper_entries(list(matrices), n, 0, index, lambda i: f"{prefix}A[{i}]")
    return Block(n, Entries.join(array_module(cost.value, constraints.value), [cost, constraints]))


def column_matrix(A: Any, m: int, n: int, name: str) -> Any:
    """Check the shape of the (m, n) coefficients of n scalar variables."""
    A = _matrix(A, name)
    if m == 0 and not is_sparse(A) and not A.size:
        return A.reshape(0, n)
    if tuple(A.shape) != (m, n):
        raise InputError(
            f"{name} must have shape ({m}, {n}), a row for each entry of b and a column for "
            f"each variable, not {tuple(A.shape)}"
        )
    return A


def _matrix(value: Any, name: str) -> Any:
    return value if is_sparse(value) else inputs.as_numbers(value, name, complex_too=True)


def read_columns(c: Array, A: Any, m: int, name: str) -> Columns:
    """Check the (m, n) coefficients of scalar variables whose costs are c."""
    xp, n = array_module(c, A), max(1, len(c))
    rows, columns, values = (
        to_module(xp, a) for a in inputs.finite_triplets(column_matrix(A, m, len(c), name), name)
    )
    keys, slots = xp.unique(rows * n + columns, return_inverse=True)
    summed = sum_by(slots, values.astype(np.float64), len(keys))
    keys = keys[summed != 0]
    return Columns(to_module(xp, c), keys // n, keys % n, summed[summed != 0])


def _diagonal_block(c: Array, A: Any, m: int, index: int, prefix: str) -> Block:
    own = read_columns(c, A, m, f"{prefix}A")
    xp = array_module(own.cost)
    used = xp.flatnonzero(own.cost)
    matrix, place = (
        xp.concatenate([xp.full(len(used), COST), own.row]),
        xp.concatenate([used, own.column]),
    )
    values = xp.concatenate([own.cost[used], own.value])
    return Block(-len(c), Entries(matrix, xp.full(len(place), index), place, place, values))


def _constraint_matrices(A: Any, m: int, n: int, prefix: str) -> Array | list[Any]:
    """A as one (m, n, n) array, or as a list of m matrices of the right shape."""
    name = f"{prefix}A"
    if is_sparse(A) and len(A.shape) == 3:
        A = [A[i] for i in range(A.shape[0])]
    if is_sparse(A) or on_device(A) or (isinstance(A, np.ndarray) and A.dtype.kind != "O"):
        if m == 0 and not A.size:
            return []
        if tuple(A.shape) != (m, n, n):
            raise InputError(
                f"{name} must hold one {n} x {n} matrix for each entry of b, so have shape "
                f"({m}, {n}, {n}), not {tuple(A.shape)}"
            )
        return inputs.as_numbers(A, name, complex_too=True)
    try:
        items = list(A)
    except TypeError:
        raise InputError(f"{name} must be an (m, n, n) array or a list of matrices") from None
    if len(items) != m:
        raise InputError(f"{name} has {len(items)} matrices, but b has {m} entries")
    matrices = [_matrix(item, f"{name}[{i}]") for i, item in enumerate(items)]
    for i, matrix in enumerate(matrices):
        if tuple(matrix.shape) != (n, n):
            raise InputError(f"{name}[{i}] has shape {tuple(matrix.shape)}, but C is {n} x {n}")
    return matrices


def _count_nonzero(matrices: Array | list[Any]) -> int:
    parts: list[Any] = matrices if isinstance(matrices, list) else [matrices]
    return sum(int(a.nnz if is_sparse(a) else array_module(a).count_nonzero(a)) for a in parts)


def _stacked(matrices: Array | list[Any], n: int, prefix: str) -> Array:
    if not isinstance(matrices, list):
        return matrices
    xp = array_module(*matrices)
    stack = xp.empty((len(matrices), n, n))
    for i, matrix in enumerate(matrices):
        # Checked one by one, so that each is held to the rounding of its own dtype.
        name = f"{prefix}A[{i}]"
        stack[i] = to_module(
            xp, inputs.symmetric_stack(inputs.as_numbers(matrix, name)[None], name)[0]
        )
    return stack


def upper_entries(
    matrices: Sequence[Any], n: int, first: int, index: int, name: Callable[[int], str]
) -> Entries:
    """Check that matrices are finite and symmetric. List them in block `index`, from `first`."""
    xp = array_module(*matrices)
    if not matrices:
        return Entries.join(xp, [])
    parts = [inputs.triplets(matrix, name(i)) for i, matrix in enumerate(matrices)]
    rows, columns, values = (
        xp.concatenate([to_module(xp, part[i]) for part in parts]) for i in range(3)
    )
    values = values.astype(np.float64, copy=False)
    ends = xp.asarray(np.cumsum([len(part[2]) for part in parts]))
    owner = xp.searchsorted(ends, xp.arange(len(values)), side="right")
    if not (finite := xp.isfinite(values)).all():
        faulty = int(owner[int(finite.argmin())])
        inputs.finite_triplets(matrices[faulty], name(faulty))

    keys = (owner * n + xp.minimum(rows, columns)) * n + xp.maximum(rows, columns)
    keys, slots = xp.unique(keys, return_inverse=True)
    mean = sum_by(slots, xp.where(rows == columns, values, values / 2), len(keys))
    skew = sum_by(slots, values * xp.sign(columns - rows), len(keys))
    entries = Entries(keys // (n * n), xp.full(len(keys), index), keys // n % n, keys % n, mean)
    if skew.any():
        allowed = [
            inputs.rounding_level(v.dtype) * float(abs(v).max()) if len(v) else 0.0
            for *_, v in parts
        ]
        wrong = abs(skew) > xp.asarray(np.array(allowed))[entries.matrix]
        if wrong.any():
            at = int(wrong.argmax())
            i, row, column = (int(a[at]) for a in (entries.matrix, entries.row, entries.column))
            raise inputs.asymmetry_error(name(i), row, column, float(skew[at]))
    entries.matrix[...] += first
    return entries[mean != 0]
