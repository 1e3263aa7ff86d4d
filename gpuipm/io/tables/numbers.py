"""The cells under a table's heading as a matrix, converted a batch of rows at a time."""

import math
import re
from collections.abc import Iterator

import numpy as np

from gpuipm.backend import Array
from gpuipm.errors import InputError
from gpuipm.io.files import FilePath, file_error
from gpuipm.io.notes import Notes
from gpuipm.io.source import require_memory
from gpuipm.io.tables.layout import Layout, Row, find_layout, is_missing, is_number

_TRUTH = {"true": 1.0, "false": 0.0}
#: With a decimal comma possible, 1,234 could be either of two numbers.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_SUMMARIES = {"total", "totals", "grand total", "sum", "all", "mean", "average"}
_BATCH_CELLS = 2**14
_EMPTY = "empty, so there is no row for it in the matrix and no sign"


def read_table(path: FilePath, rows: Iterator[Row], notes: Notes) -> Array:
    """The numbers of a table. Whatever is passed over goes in `notes`."""
    layout, rows = find_layout(path, rows, notes)
    cells = _Cells(path, layout)
    for batch in _batches(rows, notes):
        cells.add(batch)
    if (label := batch[-1].cells[layout.labels - 1]).lower() in _SUMMARIES:
        notes.remark(f"line {batch[-1].line}, labelled {label!r}, was read as data")
    return cells.matrix(notes)


def _batches(rows: Iterator[Row], notes: Notes) -> Iterator[list[Row]]:
    """Rows with anything in them. Blank lines at the end are not worth a note."""
    batch: list[Row] = []
    widest, blank = 0, range(0)
    for row in rows:
        if not row.cells:
            if blank and blank.stop != row.line:
                notes.passed_over("line", blank, _EMPTY)
            blank = range(
                blank.start if blank and blank.stop == row.line else row.line, row.line + 1
            )
            continue
        if blank:
            notes.passed_over("line", blank, _EMPTY)
            blank = range(0)
        if not any(row.cells):
            notes.passed_over("line", [row.line], _EMPTY)
            continue
        widest = max(widest, len(row.cells))
        if batch and (len(batch) + 1) * widest > _BATCH_CELLS:
            yield batch
            batch, widest = [], len(row.cells)
        batch.append(row)
    yield batch


class _Cells:
    """Batches of numbers, with NaN for an empty cell. Any other fault is refused at once."""

    def __init__(self, path: FilePath, layout: Layout) -> None:
        self._path, self._layout = path, layout
        #: For each batch: its numbers, and each row's line and count of cells.
        self._batches: list[tuple[Array, Array]] = []
        #: The first cell with a comma; whether any comma must be a decimal mark; any point.
        self._comma: tuple[int, str] | None = None
        self._has_decimal_comma = self._has_point = False

    def add(self, batch: list[Row]) -> None:
        data = [row.cells[self._layout.labels :] for row in batch]
        joined = "".join(map("".join, data))
        self._has_point = self._has_point or "." in joined
        try:
            values = np.array(data, dtype=np.float64)
        except ValueError:
            values = np.full(1, np.nan)
        # Python also reads 1_000, and the digits of other scripts.
        if not (np.isfinite(values).all() and joined.isascii() and "_" not in joined):
            values = np.full((len(batch), max(map(len, data))), np.nan)
            for i, cells in enumerate(data):
                values[i, : len(cells)] = [self._number(batch, i, j) for j in range(len(cells))]
        self._batches.append((values, np.array([(row.line, len(row.cells)) for row in batch])))

    def matrix(self, notes: Notes) -> Array:
        """All the batches, without the empty columns that spreadsheets add on either side."""
        if self._comma and (self._has_point or not self._has_decimal_comma):
            line, cell = self._comma
            message = (
                f"is the comma in {cell[:40]!r} a decimal mark? Save plain numbers, with a point"
            )
            raise file_error(self._path, line, message)
        labels, width = self._layout.labels, max(values.shape[1] for values, _ in self._batches)
        used = np.zeros(width, dtype=bool)
        for values, _ in self._batches:
            used[: values.shape[1]] |= ~np.isnan(values).all(axis=0)
        # An empty column with a name is missing data, though.
        named = np.flatnonzero(list(map(bool, self._layout.heading[labels : labels + width])))
        used[named] |= len(named) > 1
        if not used.any():
            raise file_error(self._path, None, "there is no column of numbers")
        start, end = int(used.argmax()), width - int(used[::-1].argmax())
        for values, rows in self._batches:
            self._require_full(values[:, start:end], rows, labels + start, labels + end)
        outer = [*range(start), *range(end, width)]
        notes.passed_over("column", (labels + 1 + column for column in outer), "empty")
        beyond = enumerate(self._layout.heading[labels + width :], start=labels + width + 1)
        notes.passed_over("column", (i for i, name in beyond if name), "a heading with no values")
        count = sum(len(values) for values, _ in self._batches)
        require_memory(self._path, None, 16 * count * (end - start), "the table")
        return np.concatenate([values[:, start:end] for values, _ in self._batches])

    def _require_full(self, values: Array, rows: Array, start: int, end: int) -> None:
        if not (faulty := np.isnan(values).any(axis=1) | (values.shape[1] < end - start)).any():
            return
        at = faulty.argmax()
        line, length = rows[at].tolist()
        if length >= end:
            column = start + 1 + np.isnan(values[at]).argmax()
            raise file_error(self._path, line, f"column {column} is empty")
        widest = next(r[r[:, 1] >= end][0, 0] for _, r in self._batches if r[:, 1].max() >= end)
        message = f"the row has {length} cells, but line {widest} has {end}"
        raise file_error(self._path, line, message)

    def _number(self, batch: list[Row], i: int, j: int) -> float:
        line, cell = batch[i].line, batch[i].cells[self._layout.labels + j]
        if not cell:
            return math.nan
        if not is_number(cell):
            raise self._not_a_number(batch, i, self._layout.labels + j)
        if "," in cell:
            self._comma = self._comma or (line, cell)
            self._has_decimal_comma = self._has_decimal_comma or not _GROUPED.fullmatch(cell)
        value = _TRUTH[cell.lower()] if cell[-1] in "eE" else float(cell.replace(",", "."))
        if not math.isfinite(value):
            raise self._not_a_number(batch, i, self._layout.labels + j)
        return value

    def _not_a_number(self, batch: list[Row], i: int, column: int) -> InputError:
        cell, heading = batch[i].cells[column], self._layout.heading
        message = f"column {column + 1} holds {cell[:40]!r}, which is not a finite number"
        others = [row.cells[column] for row in batch if len(row.cells) > column]
        if not self._batches and not is_missing(cell) and not any(map(is_number, others)):
            name = f" ({heading[column][:40]!r})" if any(heading[column : column + 1]) else ""
            message = (
                f"column {column + 1}{name} is text, such as {cell[:40]!r}. "
                "Delete it, or code it as numbers"
            )
        return file_error(self._path, batch[i].line, message)
