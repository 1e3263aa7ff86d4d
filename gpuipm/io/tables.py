"""Numeric tables as spreadsheets and programs save them: CSV, TSV, or columns between blanks."""

import csv
import io
import math
import re

import numpy as np

from gpuipm.backend import Array
from gpuipm.io.files import FilePath, file_error, read_text

_NUMBER = re.compile(
    r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)", re.ASCII | re.IGNORECASE
)
_TRUTH = {"true": "1", "false": "0"}
#: With a decimal comma possible, 1,234 could be either of two numbers.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_LINES_TO_TELL = 20

_Row = tuple[int, list[str]]


def read_table(path: FilePath) -> Array:
    """The numbers of a table. Titles and a header above them, and empty rows, are passed over.

    So is a first column with no heading, which is how pandas and R write row labels.
    """
    rows = _rows(path, read_text(path))
    first = next(
        (i for i, (_, cells) in enumerate(rows) if not _is_heading(cells, rows[i + 1 : i + 2])),
        None,
    )
    if first is None:
        raise file_error(path, None, "there is no row of numbers")
    heading, rows = rows[first - 1][1] if first else [], rows[first:]
    labelled = len(heading) > 1 and not heading[0] and all(heading[1 : len(rows[0][1])])
    # Spreadsheets add empty columns on either side. One with a name is missing data, though.
    used = {i for _, cells in rows for i in _filled_ends(cells)}
    if sum(map(bool, heading)) > 1:
        used |= {i for i in _filled_ends(heading) if i < len(rows[0][1])}
    start, end = max(labelled, min(used)), max(used) + 1
    for line, cells in rows:
        if len(cells) < end:
            widest = next(number for number, other in rows if len(other) >= end)
            raise file_error(
                path, line, f"the row has {len(cells)} cells, but line {widest} has {end}"
            )
    rows = [(line, cells[start:end]) for line, cells in rows]
    _check_commas(path, rows)
    return np.array([_numbers(path, line, cells, start) for line, cells in rows])


def _rows(path: FilePath, text: str) -> list[_Row]:
    """The rows with anything in them, but for comments, each with its line number."""
    lines = ["" if line.startswith("#") else line for line in text.split("\n")]
    if hint := re.fullmatch(r'"?sep=(.)"?', lines[0].rstrip(" ")):
        delimiter, lines[0] = hint[1], ""
    else:
        sample = [re.sub(r'"[^"]*"', "", line).strip(" ") for line in lines if line.strip()][
            -_LINES_TO_TELL:
        ]
        delimiter = next(
            (
                mark
                for mark in "\t;,|"
                if 2 * sum(mark in line.rstrip("\t") for line in sample) > len(sample)
            ),
            "",
        )
    if not delimiter:
        delimiter, lines = " ", [" ".join(line.split()) for line in lines]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except (csv.Error, ValueError) as error:
        raise file_error(path, reader.line_num, f"this is not a table ({error})") from None
    return [(line, cells) for line, cells in rows if any(cells)]


def _filled_ends(cells: list[str]) -> tuple[int, int]:
    """The first and the last cell with anything in it."""
    first, from_end = (
        next(i for i, cell in enumerate(way) if cell) for way in (cells, reversed(cells))
    )
    return first, len(cells) - 1 - from_end


def _plain(cell: str) -> str:
    return _TRUTH.get(cell.lower(), cell.replace(",", "."))


def _is_heading(cells: list[str], following: list[_Row]) -> bool:
    """A row with no number in it; or pandas's default, a blank and then 0, 1, 2, ..."""
    if not any(_NUMBER.fullmatch(_plain(cell)) for cell in cells):
        return True
    return cells == ["", *map(str, range(len(cells) - 1))] and bool(
        following and following[0][1][0]
    )


def _check_commas(path: FilePath, rows: list[_Row]) -> None:
    """A comma in a cell is a decimal mark, unless it may be grouping thousands."""
    found = [
        (line, cell)
        for line, cells in rows
        if "," in "".join(cells)
        for cell in cells
        if "," in cell
    ]
    has_points = found and any("." in "".join(cells) for _, cells in rows)
    if found and (has_points or all(_GROUPED.fullmatch(cell) for _, cell in found)):
        line, cell = found[0]
        message = f"is the comma in {cell[:40]!r} a decimal mark? Save plain numbers, with a point"
        raise file_error(path, line, message)


def _numbers(path: FilePath, line: int, cells: list[str], offset: int) -> Array:
    joined = "".join(cells)
    if joined.isascii() and "_" not in joined:
        try:
            values = np.array(cells, dtype=np.float64)
        except ValueError:
            values = np.full(1, np.nan)
        if np.isfinite(values).all():
            return values
    for column, cell in enumerate(cells, start=offset + 1):
        if not cell:
            raise file_error(path, line, f"column {column} is empty")
        if not _NUMBER.fullmatch(_plain(cell)) or not math.isfinite(float(_plain(cell))):
            raise file_error(
                path, line, f"column {column} holds {cell[:40]!r}, which is not a finite number"
            )
    return np.array([float(_plain(cell)) for cell in cells])
