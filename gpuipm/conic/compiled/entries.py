"""New values of A or P, which a caller may give as matrices or as their stored entries."""

from typing import Any

import numpy as np

from gpuipm.arrays import Array, array_module, is_sparse, to_host, to_module
from gpuipm.conic.compiled.programs import Places
from gpuipm.errors import InputError
from gpuipm.inputs import as_numbers, rounding_level, triplets


def stored_entries(value: Any, places: Places, name: str) -> Array:
    """With a row for each problem, if there are several. Other shapes pass, to be refused later."""
    if is_sparse(value) and tuple(value.shape) == places.shape:
        return _from_sparse(value, places, name)
    array = as_numbers(value, name, is_batch=True)
    if array.ndim not in (2, 3) or array.shape[-2:] != places.shape:
        return array
    if array.ndim == 2 and array.shape[1] == len(places.row):
        if len(array) > 1 and _may_be_matrix(array, name):
            raise InputError(
                f"{name} has shape {array.shape}, so it may be one matrix, or the stored entries "
                f"of {len(array)} problems. Give one matrix as a sparse one, and a batch as "
                f"matrices in the shape (N, {places.shape[0]}, {places.shape[1]})"
            )
        return array
    xp, is_outside = array_module(array), np.ones(places.shape, bool)
    is_outside[places.row, places.column] = False
    strays = to_host((array != 0).reshape(-1, *places.shape).any(axis=0)) & is_outside
    if strays.any():
        raise _not_stored(name, *np.argwhere(strays)[0])
    flat = array.reshape(*array.shape[:-2], is_outside.size)
    return flat.take(to_module(xp, places.row * places.shape[1] + places.column), axis=-1)


def _may_be_matrix(array: Array, name: str) -> bool:
    """P is symmetric. An A that stores no more entries than it has columns holds a zero."""
    if name == "A":
        return bool((array == 0).any())
    values = array.astype(np.float64)
    return bool(abs(values - values.T).max() <= rounding_level(array.dtype) * abs(values).max())


def _from_sparse(matrix: Any, places: Places, name: str) -> Array:
    """The places are sorted by row, and then by column."""
    found = triplets(matrix, name)
    rows, columns, values = (part[to_host(found[2] != 0)] for part in map(to_host, found))
    keys, wanted = places.row * places.shape[1] + places.column, rows * places.shape[1] + columns
    if not (is_stored := np.isin(wanted, keys)).all():
        raise _not_stored(name, rows[is_stored.argmin()], columns[is_stored.argmin()])
    entries = np.zeros(len(keys), np.result_type(values.dtype, np.float32))
    np.add.at(entries, np.searchsorted(keys, wanted), values)
    return to_module(array_module(matrix), entries)


def _not_stored(name: str, row: int, column: int) -> InputError:
    return InputError(
        f"{name}[{row}, {column}] is not zero, but the solver's problem does not store that entry. "
        "Make the solver from a sparse matrix that stores every entry which will be used"
    )
