"""Helpers for arrays that may be NumPy's or CuPy's. Nothing here imports CuPy."""

import sys
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

#: A NumPy or a CuPy array. The two share every method that gpuipm uses.
Array: TypeAlias = npt.NDArray[Any]
#: DLPack's numbers for device memory, and for managed memory.
_DLPACK_ON_CUDA = (2, 13)


def on_device(value: object) -> bool:
    """Whether `value` is a CuPy array or a cupyx sparse matrix."""
    if type(value) is np.ndarray:
        return False
    # Another thread may be halfway through importing CuPy. Then nothing is yet of its types.
    dense = getattr(sys.modules.get("cupy"), "ndarray", ())
    is_sparse = getattr(sys.modules.get("cupyx.scipy.sparse"), "issparse", None)
    return isinstance(value, dense) or (is_sparse is not None and is_sparse(value))


def foreign_device(value: Any) -> int | None:
    """The GPU that holds another library's array, such as PyTorch's or JAX's, if one does."""
    if isinstance(value, np.ndarray) or not hasattr(value, "__dlpack_device__") or on_device(value):
        return None
    kind, device = value.__dlpack_device__()
    return int(device) if kind in _DLPACK_ON_CUDA else None


def devices_of(value: Any) -> set[int]:
    """The GPUs that hold an array, a problem with a `home`, or any of those in nested lists."""
    if isinstance(value, list | tuple):
        if set(map(type, value)) <= {int, float, np.ndarray}:
            return set()
        return set().union(*map(devices_of, value))
    value = getattr(value, "home", value) if type(value).__module__.startswith("gpuipm") else value
    if on_device(value):
        return {(value.tocoo().data if is_sparse(value) else value).device.id}
    return set() if (device := foreign_device(value)) is None else {device}


def array_module(*values: object) -> ModuleType:
    """CuPy if any of the values lives on a device, and NumPy otherwise."""
    for value in values:
        if type(value) is not np.ndarray and on_device(value):
            return sys.modules["cupy"]
    return np


def to_host(array: Any) -> Array:
    """The array as NumPy's, copied only if it is on a device."""
    return array.get() if on_device(array) else np.asarray(array)


def to_module(xp: ModuleType, array: Array) -> Array:
    """The array as `xp`'s, copied only if it has to move."""
    if xp is np or on_device(array):
        return to_host(array) if xp is np else array
    host = np.asarray(array, order="C")
    moved = xp.empty(host.shape, dtype=host.dtype)
    moved.set(host)  # CuPy's `asarray` would leave a page-locked copy on the host.
    return moved


def is_sparse(value: object) -> bool:
    """Whether `value` is a SciPy or cupyx sparse matrix."""
    return hasattr(value, "tocoo")


def sum_by(keys: Array, values: Array, size: int) -> Array:
    """Add each value into the slot that its key names, of `size` slots."""
    xp = array_module(keys)
    return xp.bincount(keys, weights=values, minlength=size).astype(np.float64, copy=False)


def run_starts(sorted_keys: Array) -> Array:
    """A mask of the places where a run of equal keys begins."""
    starts = array_module(sorted_keys).ones(len(sorted_keys), dtype=bool)
    starts[1:] = sorted_keys[1:] != sorted_keys[:-1]
    return starts


def distinct(keys: Array) -> Array:
    """The keys, sorted and without repeats. NumPy's `unique` hashes, which is far slower."""
    keys = array_module(keys).sort(keys)
    return keys[run_starts(keys)]


def run_pointers(sorted_keys: Array, size: int) -> Array:
    """Offsets p such that key k fills sorted_keys[p[k]:p[k + 1]], for every k below `size`."""
    xp = array_module(sorted_keys)
    return xp.searchsorted(sorted_keys, xp.arange(size + 1))


def stable_order(keys: Array) -> Array:
    """The permutation that sorts `keys` and keeps ties in their order."""
    return array_module(keys).argsort(keys, kind="stable")


def count_up(counts: Array) -> Array:
    """0, 1, ..., c - 1 for each count c, on the host."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
