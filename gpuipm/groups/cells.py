"""A table's columns, and what their cells mean: numbers, categories, or nothing."""

import contextlib
import datetime
import functools
import numbers
import re
import unicodedata
from collections.abc import Callable, Hashable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from gpuipm.backend.arrays import Array, is_sparse, on_device, to_host
from gpuipm.errors import InputError
from gpuipm.inputs import as_numbers

#: What people type where a number is missing. A spreadsheet's errors start with #.
_NO_NUMBER = re.compile(r"na[nt]?|n/a|n\.a\.|<na>|null|none|missing|[.?]|-{1,2}|#.*", re.IGNORECASE)
#: A number may have a currency or a percent sign, and blanks between its thousands.
_ORNAMENTS = re.compile(r"[$€£¥%\s']")
_POINT = re.compile(r"[+-]?((0|[1-9]\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.I)
_COMMA = re.compile(r"[+-]?((0|[1-9]\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?|,\d+)(e[+-]?\d+)?", re.I)
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
#: Other dates are cut into words, and tried in each of these orders. Of equals, the first wins.
_OTHER_DATE = re.compile(r"\w{1,9}([-/. ]+\w{1,9},?){2}")
_DATE_ORDERS = "%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%b %d %Y", "%d %B %Y", "%B %d %Y"
#: A column is of numbers if this share of the cells that say anything are.
_MOSTLY = 0.8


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
    return np.array(values, dtype=object if isinstance(values, list | tuple) else None)


def categories(name: Hashable, column: Any) -> tuple[Array, list[Any]]:
    """A code for each cell, and the value of each code. Missing cells have the value None."""
    cells = _cells(name, column)
    codes: dict[Any, int] = {}
    try:
        found = [codes.setdefault(_meaning(cell), len(codes)) for cell in cells.tolist()]
    except TypeError:
        raise InputError(f"column {name!r} holds lists or the like, not numbers or text") from None
    return np.array(found, np.int64), list(codes)


def _cells(name: Hashable, column: Any) -> Array:
    if (cells := _as_array(column)).ndim != 1:
        raise InputError(f"column {name!r} must have one dimension, not shape {cells.shape}")
    return cells


def _meaning(cell: Any) -> Any:
    if isinstance(cell, str):
        return " ".join(unicodedata.normalize("NFKC", cell).split()) or None
    if isinstance(cell, float):
        return cell if cell == cell else None
    return None if type(cell).__name__ in ("NAType", "NaTType") else cell


def parse(name: Hashable, column: Any, notes: list[str]) -> tuple[Array | None, Array, list[Any]]:
    """The numbers, if it is a column of them, with NaN for other cells; and `categories`.

    In a column of numbers, code 0 is for the numbers, and the rest for what stands in for one.
    """
    cells, is_declared = _cells(name, column), str(getattr(column, "dtype", "")) == "category"
    if cells.dtype.kind == "c":
        raise InputError(f"column {name!r} is complex")
    if cells.dtype.kind in "iufmM" and not is_declared:
        values = np.where(np.isnan(cells), np.nan, cells.astype(np.float64))
        return values, np.isnan(values).astype(np.int64), ["number", None]
    codes, levels = categories(name, cells)
    if is_declared:
        return None, codes, levels
    counts = np.bincount(codes)
    best = _best_reading(name, levels, counts, notes)
    is_number = ~np.isnan(best)
    is_gap = np.array([level is None or bool(_NO_NUMBER.fullmatch(str(level))) for level in levels])
    if not is_number.any() or counts[is_number].sum() < _MOSTLY * counts[~is_gap].sum():
        _note_spellings(name, levels, notes)
        return None, codes, levels
    words = np.flatnonzero(~is_number & ~is_gap)
    new = is_gap.astype(np.int64)
    new[words] = 2 + np.arange(len(words))
    return best[codes], new[codes], ["number", None, *(levels[k] for k in words)]


def _best_reading(name: Hashable, levels: list[Any], counts: Array, notes: list[str]) -> Array:
    """The levels as numbers, in the notation that explains the most cells."""
    readers = [_with_point, _with_comma]
    if any(isinstance(level, str) and _OTHER_DATE.fullmatch(level) for level in levels[:20]):
        readers += [functools.partial(_date, order) for order in _DATE_ORDERS]
    readings = [np.array([_number(level, read) for level in levels]) for read in readers]
    scores = [counts[~np.isnan(values)].sum() for values in readings]
    best, *rivals = (v for v, score in zip(readings, scores, strict=True) if score == max(scores))
    if unclear := [
        k for rival in rivals for k in np.flatnonzero((rival < best) | (rival > best))[:1]
    ]:
        notes.append(
            f"{name!r} has cells such as {levels[unclear[0]]!r}: a point is taken as the decimal "
            "mark, and the day as before the month"
        )
    return best


def _note_spellings(name: Hashable, levels: list[Any], notes: list[str]) -> None:
    """They are not merged, since case may matter, as in the genotypes Aa and aa."""
    seen: dict[str, str] = {}
    for level in (level for level in levels if isinstance(level, str)):
        if (first := seen.setdefault(level.casefold().rstrip("."), level)) != level:
            notes.append(f"{name!r} has both {first!r} and {level!r}, which are two categories")
            return


def _date(order: str, text: str) -> float:
    if _OTHER_DATE.fullmatch(text):
        with contextlib.suppress(ValueError):
            return datetime.datetime.strptime(re.sub(r"\W+", " ", text), order).toordinal()
    return np.nan


def _with_point(text: str) -> float:
    text = _ORNAMENTS.sub("", text)
    return float(text.replace(",", "")) if _POINT.fullmatch(text) else np.nan


def _with_comma(text: str) -> float:
    text = _ORNAMENTS.sub("", text)
    return float(text.replace(".", "").replace(",", ".")) if _COMMA.fullmatch(text) else np.nan


def _number(cell: Any, read: Callable[[str], float]) -> float:
    """A date is a number of days. Digits that start with a zero are a code, and no number."""
    if isinstance(cell, str):
        if not _DATE.match(cell):
            return read(cell.replace("\u2212", "-"))
        with contextlib.suppress(ValueError):
            cell = datetime.datetime.fromisoformat(cell)
    if isinstance(cell, datetime.date):
        return cell.toordinal() + getattr(cell, "hour", 0) / 24 + getattr(cell, "minute", 0) / 1440
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds()
    is_real = isinstance(cell, numbers.Real | Decimal) and not isinstance(cell, bool)
    return float(cell) if is_real else np.nan
