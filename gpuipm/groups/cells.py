"""A table's columns, and their cells as categories."""

import unicodedata
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from gpuipm.arrays import Array, is_sparse, on_device, to_host
from gpuipm.errors import InputError
from gpuipm.inputs import as_numbers
from gpuipm.notation.texts import Texts


def columns_of(table: Any) -> dict[Hashable, Any]:
    """The columns of a DataFrame, a mapping, a list of mappings or an array, by name."""
    if hasattr(table, "iloc") and hasattr(table, "columns"):
        pairs = [(name, table.iloc[:, k]) for k, name in enumerate(table.columns)]
    elif hasattr(table, "column_names") or hasattr(table, "columns"):
        pairs = [(name, table[name]) for name in getattr(table, "column_names", table.columns)]
    elif isinstance(table, Mapping):
        pairs = list(table.items())
    elif isinstance(table, list) and table and all(isinstance(row, Mapping) for row in table):
        names = dict.fromkeys(name for row in table for name in row)
        pairs = [(name, [row.get(name) for row in table]) for name in names]
    else:
        pairs = _array_columns(table)
    columns: dict[Hashable, Any] = {}
    for name, column in pairs:
        if isinstance(column, str) or not hasattr(column, "__len__"):
            raise InputError(f"column {name!r} must be a sequence, not {type(column).__name__}")
        if len(column) != len(pairs[0][1]):
            first, count = pairs[0][0], len(pairs[0][1])
            raise InputError(f"column {name!r} has {len(column)} rows, but {first!r} has {count}")
        columns[unused_name(name, columns)] = column
    if not pairs or not len(pairs[0][1]):
        raise InputError(f"the table has no {'rows' if pairs else 'columns'}")
    return columns


def unused_name(name: Hashable, taken: Any) -> Hashable:
    """The name, or else it with _2, _3 and so on."""
    count, new = 1, name
    while new in taken:
        count += 1
        new = f"{name}_{count}"
    return new


def _array_columns(table: Any) -> list[tuple[Hashable, Any]]:
    array = _as_array(table.toarray() if is_sparse(table) else table)
    if array.dtype.names:
        return [(name, array[name]) for name in array.dtype.names]
    if array.ndim not in (1, 2):
        given = f"of shape {array.shape}" if array.ndim else type(table).__name__
        raise InputError(f"the table must be a DataFrame, a mapping or a matrix, not {given}")
    if array.ndim == 1 and any(isinstance(row, list | tuple) for row in array):
        raise InputError("the table's rows differ in length")
    return list(enumerate(array.T if array.ndim == 2 else array[None]))


def _as_array(values: Any) -> Array:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), None, values.data.astype(object))  # type: ignore[call-overload]
    # A tensor holds numbers alone. Arrow's arrays offer DLPack too, but have no shape.
    is_tensor = hasattr(values, "__dlpack__") and hasattr(values, "shape")
    if on_device(values) or (is_tensor and not isinstance(values, np.ndarray)):
        return np.array(to_host(as_numbers(values, "the table")))
    return np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)


def find_column(columns: Mapping[Hashable, Any], name: Any, role: str) -> Hashable:
    """The name, if a column has it. `role` is the option that gave it."""
    if not isinstance(name, Hashable) or name not in columns:
        listed = ", ".join(map(repr, list(columns)[:20])) + ", ..." * (len(columns) > 20)
        raise InputError(f"{role}: there is no column {name!r}; the table has {listed}")
    return name


def cells_of(name: Hashable, column: Any) -> Array | Texts:
    """A column of any library as an array. One that we read from a file stays as it is."""
    if isinstance(column, Texts):
        return column
    if (cells := _as_array(column)).ndim != 1:
        raise InputError(f"column {name!r} must have one dimension, not shape {cells.shape}")
    return cells


def categories(name: Hashable, column: Any) -> tuple[Array, list[Any]]:
    """A code for each cell, and the value of each code. Missing cells have the value None."""
    found, written = _distinct(name, cells_of(name, column))
    if isinstance(column, Texts) and all(map(str.isalnum, written)) and column.data.isascii():
        return found, written  # Such as a million ids.
    meant: dict[Any, int] = {}
    codes = np.array([meant.setdefault(_meaning(cell), len(meant)) for cell in written], np.int64)
    return codes[found], list(meant)


def _distinct(name: Hashable, cells: Array | Texts) -> tuple[Array, list[Any]]:
    if isinstance(cells, Texts):
        codes, texts = cells.distinct()
        return codes, texts.tolist()
    seen: dict[Any, int] = {}
    try:
        found = [seen.setdefault(cell, len(seen)) for cell in cells.tolist()]
    except TypeError:
        raise InputError(f"column {name!r} holds lists or the like, not numbers or text") from None
    return np.array(found, np.int64), list(seen)


def _meaning(cell: Any) -> Any:
    if isinstance(cell, str):
        return " ".join(unicodedata.normalize("NFKC", cell).split()) or None
    if isinstance(cell, float):
        return cell if cell == cell else None
    return None if type(cell).__name__ in ("NAType", "NaTType") else cell


def note_spellings(name: Hashable, levels: list[Any], notes: list[str]) -> None:
    """They are not merged, since case may matter, as in the genotypes Aa and aa."""
    seen: dict[str, str] = {}
    for level in (level for level in levels if isinstance(level, str)):
        if (first := seen.setdefault(level.casefold().rstrip("."), level)) != level:
            notes.append(f"{name!r} has both {first!r} and {level!r}, which are two categories")
            return
