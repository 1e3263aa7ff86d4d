"""Which rows of a table are headings, and which columns are labels, from its first rows."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from gpuipm.io.files import FilePath, file_error
from gpuipm.io.notes import Notes

#: #N/A, #DIV/0!, #NAME?, ##### and their like, in any language of a spreadsheet.
SPREADSHEET_ERROR = re.compile(
    r"#(N/[A-Z]|NV|N\.A\.|SAKNAS|Н/Д|#{2,}|[^\sa-z,;|]{2,16}[!?])(?=$|[\t,;|]| +[-+.\d#])"  # noqa: RUF001
)
_NUMBER = re.compile(
    r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|inf|infinity)|true|false",
    re.ASCII | re.IGNORECASE,
)
_MISSING = {"na", "n/a", "n.a.", "<na>", "nat", "null", "none", "missing", ".", "-", "--", "?"}
#: What pandas and R call an index that was saved with no name, once they have read it back.
_UNNAMED = re.compile(r"Unnamed: \d+(\.\d+)?|\.\.\.1")
#: These are labels only if they hold whole numbers that are all different.
_INDEX_NAMES = {"index", "level_0", "id", "row", "rowname", "rownames", "row.names", "obs"}
#: The layout is judged from this many rows of data, or fewer that hold this many cells.
_SAMPLE_ROWS, _SAMPLE_CELLS = 200, 10**6
#: Fewer rows than this count upwards by chance too often to remark on it.
_ROWS_TO_COUNT = 3


class Row(NamedTuple):
    """The cells of one row, and the line where it starts."""

    line: int
    cells: list[str]
    #: Whether the first cell is in quotes and the last is not, as with R's row names.
    is_named: bool = False


@dataclass(frozen=True)
class Layout:
    """A heading for each column, if there is a row of them; and the columns before the data."""

    heading: list[str]
    labels: int


def is_number(cell: str) -> bool:
    """Whether a cell holds a number, TRUE or FALSE."""
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    """Whether a cell says that its value is missing, or could not be computed."""
    return cell.lower() in _MISSING or SPREADSHEET_ERROR.fullmatch(cell) is not None


def find_layout(path: FilePath, rows: Iterator[Row], notes: Notes) -> tuple[Layout, Iterator[Row]]:
    """The layout, and the rows from the first that holds data."""
    heading = Row(0, [])
    gap: list[Row] = []
    for row in rows:
        filled = [cell for cell in row.cells if cell]
        if any(map(is_number, filled)) or _is_missing_data(filled, heading):
            break
        if filled:
            heading, gap = row, []
            notes.passed_over("line", [row.line], "a title or a heading, with no number in it")
        elif heading.line:
            gap.append(row)
    else:
        raise file_error(path, None, "there is no row of numbers")
    ahead = [row, *itertools.islice(rows, min(_SAMPLE_ROWS, _SAMPLE_CELLS // len(row.cells) + 1))]
    sample = [row for row in ahead if any(row.cells)]
    if _heads_labelled_columns(sample):
        heading, sample, ahead, gap = row, sample[1:], ahead[1:], []
        notes.passed_over("line", [row.line], "a heading of numbers, above row labels")
    elif not heading.line and _counts(row.cells) and len(row.cells) > 2 - (row.cells[0] == "0"):
        notes.remark(
            f"line {row.line} ({', '.join(row.cells[:3])}{', ...' * (len(row.cells) > 3)}) was "
            "read as data. If it is a heading, delete it"
        )
    names = _names(heading, sample, notes)
    return Layout(names, _label_columns(names, sample, notes)), itertools.chain(gap, ahead, rows)


def _is_missing_data(filled: list[str], heading: Row) -> bool:
    """A heading may have a column called NA, but not under another heading or throughout.

    A row of units may have a dash where there is none.
    """
    under_heading = len(filled) <= sum(map(bool, heading.cells))
    has_mark = any(is_missing(cell) and cell.strip("-") for cell in filled)
    return bool(filled) and (
        all(map(is_missing, filled[under_heading:] or filled)) or (has_mark and under_heading)
    )


def _column(sample: list[Row], index: int) -> list[str]:
    return [row.cells[index] if index < len(row.cells) else "" for row in sample]


def _whole_numbers(cells: list[str]) -> list[int] | None:
    are_whole = all(re.fullmatch(r"\d{1,18}", cell, re.ASCII) for cell in cells)
    return list(map(int, cells)) if are_whole else None


def _counts(cells: list[str]) -> bool:
    """Whether the cells are consecutive whole numbers."""
    numbers = _whole_numbers(cells)
    return bool(numbers) and all(b == a + 1 for a, b in itertools.pairwise(numbers or []))


def _are_labels(cells: list[str]) -> bool:
    """Text, or the numbers from 0 or 1 on."""
    is_text = all(cell and not is_number(cell) and not is_missing(cell) for cell in cells)
    return is_text or (_counts(cells) and cells[0] in ("0", "1"))


def _heads_labelled_columns(sample: list[Row]) -> bool:
    """Whether the first row is a blank and then columns' numbers, as pandas writes them."""
    corner, *names = sample[0].cells
    labels = _column(sample[1:], 0)
    if (corner and not _UNNAMED.fullmatch(corner)) or not (
        names and labels and all(names + labels)
    ):
        return False
    return _are_labels(labels) or (_counts(names) and names[0] == "0")


def _names(heading: Row, sample: list[Row], notes: Notes) -> list[str]:
    """The heading, moved one cell right if it has none for the row names, as R writes it."""
    names, first = heading.cells, _column(sample, 0)
    if not names or not all(names) or any(len(row.cells) != len(names) + 1 for row in sample):
        return names
    if not all(first) or not all(row.cells[-1] for row in sample):
        return names
    if _are_labels(first) or all(row.is_named for row in sample):
        return ["", *names]
    notes.remark(
        f"line {heading.line} has {len(names)} headings for {len(names) + 1} columns, which were "
        "all read as data. If the first holds row names, give it an empty heading"
    )
    return []


def _label_columns(names: list[str], sample: list[Row], notes: Notes) -> int:
    """How many leading columns hold no data: empty ones, and then row names or saved indices."""
    margin = 0
    while margin < len(names) and not (names[margin] or any(_column(sample, margin))):
        margin += 1
    count, width = margin, len(sample[0].cells)
    while count < min(len(names), width) - 1:
        name, cells = names[count], _column(sample, count)
        numbers = _whole_numbers(cells)
        is_index = name.lower() in _INDEX_NAMES and numbers and len(set(numbers)) == len(numbers)
        unnamed = not name and any(cells) and any(names[count + 1 : width])
        if not (
            is_index or _UNNAMED.fullmatch(name) or (unnamed and _all_named(names, count, width))
        ):
            break
        count += 1
        notes.passed_over("column", [count], "row names or an index")
    cells = _column(sample, count)
    if len(cells) >= _ROWS_TO_COUNT and width > count + 1 and _counts(cells) and _are_labels(cells):
        notes.remark(f"column {count + 1} counts the rows, and was read as data")
    return count if count > margin else 0


def _all_named(names: list[str], first: int, width: int) -> bool:
    """Whether the headings after some empty ones leave no gap, as a title's do."""
    return bool(
        re.fullmatch(r"0+1+0*", "".join(str(int(bool(n))) for n in names[first:width]))
    ) and (sum(map(bool, names)) > 1 or width - first == 2)
