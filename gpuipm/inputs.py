"""Turning what callers pass into checked arrays, wherever those live."""

import math
import re
from typing import Any

import numpy as np

from gpuipm import lazy
from gpuipm.arrays import (
    Array,
    array_module,
    devices_of,
    foreign_device,
    is_sparse,
    on_device,
    to_host,
)
from gpuipm.errors import InputError
from gpuipm.memory import require_host_memory


def is_networkx(value: object) -> bool:
    """Whether `value` is a NetworkX graph of any kind."""
    return hasattr(value, "is_multigraph")


def as_numbers(
    value: Any, name: str, *, complex_too: bool = False, is_batch: bool = False
) -> Array:
    """A dense array of real numbers, in its own dtype. Not a copy if `value` is one already.

    A view or a mapped file may be far larger than the memory. Only a batch is read in parts.
    """
    if is_sparse(value):
        require_host_memory(8 * math.prod(value.shape), f"{name}, as a dense array,")
        value = value.toarray()
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries: fill them first")
    refuse_unreadable_tensor(value, name)
    try:
        array = _as_array(value)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (BufferError, RuntimeError) as error:
        raise InputError(f"{name} cannot be read as an array: {error}") from None
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} is not a rectangular array of real numbers") from None
    if array.dtype.kind not in "biuf" + "c" * complex_too:
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    if not (is_batch or on_device(array)):
        require_host_memory(8 * array.size, f"{name}, in float64,")
    return array


def refuse_unreadable_tensor(value: Any, name: str) -> None:
    """Raise an error that names the cause, for another library's array that NumPy cannot hold."""
    if isinstance(value, list | tuple) and value and not isinstance(value[0], list | tuple):
        value = value[0]
    if isinstance(value, np.ndarray) or not hasattr(value, "__dlpack__"):
        return
    if "sparse" in str(getattr(value, "layout", "")):
        raise InputError(f"{name} is a sparse tensor: pass a SciPy sparse matrix, or .to_dense()")
    if narrow := re.search(r"bfloat16|float[468]_\w+", str(getattr(value, "dtype", ""))):
        raise InputError(f"{name} has the type {narrow[0]}, which NumPy lacks: convert to float32")
    if getattr(value, "requires_grad", False):
        raise InputError(f"{name} is a tensor that requires grad: pass .detach()")


def _as_array(value: Any) -> Array:
    if on_device(value):
        return value
    if foreign_device(value) is not None:
        return lazy.load("cupy").from_dlpack(value)
    if hasattr(value, "__dlpack__") and not hasattr(value, "__array__"):
        return np.from_dlpack(value)
    if isinstance(value, list | tuple) and devices_of(value):
        xp = lazy.load("cupy")
        return xp.stack([xp.asarray(_as_array(item)) for item in value])
    return np.asarray(value)


def as_floats(value: Any, name: str) -> Array:
    """A dense, C-ordered float64 array with no NaN or infinity."""
    array = as_numbers(value, name).astype(np.float64, order="C", copy=False)
    require_finite(array, name)
    return array


def require_finite(array: Array, name: str) -> None:
    """Raise an error that names the first NaN or infinity."""
    finite = array_module(array).isfinite(array)
    if not finite.all():
        place = np.unravel_index(int(finite.argmin()), array.shape)
        index = ", ".join(str(int(i)) for i in place)
        raise InputError(f"{name}[{index}] is {float(array[place])}: every entry must be finite")


def triplets(matrix: Any, name: str) -> tuple[Array, Array, Array]:
    """Rows, columns and values of a dense or sparse matrix's entries. Positions may repeat."""
    if is_sparse(matrix):
        coo = matrix.tocoo()
        rows, columns, values = coo.row, coo.col, as_numbers(coo.data, name)
    else:
        matrix = as_numbers(matrix, name)
        rows, columns = array_module(matrix).nonzero(matrix)
        values = matrix[rows, columns]
    return rows.astype(np.int64, copy=False), columns.astype(np.int64, copy=False), values


def finite_triplets(matrix: Any, name: str) -> tuple[Array, Array, Array]:
    """`triplets`, or an error that names the first NaN or infinity."""
    rows, columns, values = triplets(matrix, name)
    if not (finite := array_module(values).isfinite(values)).all():
        row, column, value = (to_host(a[int(finite.argmin())]) for a in (rows, columns, values))
        raise InputError(f"{name}[{row}, {column}] is {value}: every entry must be finite")
    return rows, columns, values


def rounding_level(dtype: np.dtype[Any]) -> float:
    """The asymmetry, relative to a matrix's largest entry, that counts as rounding.

    In float64 that leaves room for a product or an inverse of modest condition.
    """
    return max(1e-10, 100 * float(np.finfo(dtype).eps)) if dtype.kind == "f" else 1e-10


def asymmetry_error(name: str, row: int, column: int, difference: float) -> InputError:
    """The error for a matrix whose (row, column) entry differs from its mirror image."""
    return InputError(
        f"{name} is not symmetric: entries [{row}, {column}] and [{column}, {row}] differ by "
        f"{abs(difference):.3g}. Give both triangles, or pass (M + M.T) / 2"
    )


#: Entries checked at a time, so that no temporary is the size of the input.
_CHUNK_ENTRIES = 2**18
#: Asymmetry up to here is below the rounding of any product, and not worth a copy.
_HARMLESS_ASYMMETRY = 1e-14


def symmetric_stack(stack: Array, name: str) -> Array:
    """Check an (m, n, n) array, and return it in float64. Copies only if it has to.

    `name` has one {} for a matrix's index.
    """
    xp = array_module(stack)
    level = rounding_level(stack.dtype)
    out = stack.astype(np.float64, order="C", copy=False)
    step = max(1, _CHUNK_ENTRIES // max(1, out.shape[-1] ** 2))
    for start in range(0, len(out) if out.size else 0, step):
        chunk = out[start : start + step]
        largest = xp.maximum(chunk.max(axis=(1, 2)), -chunk.min(axis=(1, 2)))
        if not xp.isfinite(largest).all():
            index = int(xp.isfinite(largest).argmin())
            require_finite(chunk[index], name.format(start + index))
        skew = chunk - chunk.swapaxes(1, 2)
        ratio = skew.max(axis=(1, 2)) / xp.maximum(largest, np.finfo(np.float64).tiny)
        worst = float(ratio.max())
        if worst > level:
            index = int((ratio > level).argmax())
            row, column = divmod(int(skew[index].argmax()), out.shape[-1])
            difference = float(skew[index, row, column])
            raise asymmetry_error(name.format(start + index), row, column, difference)
        if worst > _HARMLESS_ASYMMETRY:
            out = out.copy() if out is stack else out
            out[start : start + step] = (chunk + chunk.swapaxes(1, 2)) / 2
    return out
