"""Which rows of a table of text and numbers are its heading, its units, or neither."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

from gpuipm.io.files import FilePath, file_error
from gpuipm.io.notes import Notes
from gpuipm.io.tables.layout import is_missing, is_number

ROWS_TO_TELL = 200
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?|`{3}", re.IGNORECASE)


def find_units(
    path: FilePath, rows: list[Any], lines: list[int], is_text: bool, notes: Notes
) -> tuple[int | None, list[int]]:
    """The heading, if there is one; and the rows that are neither titles, notes nor empty."""
    filled = [sum(map(bool, map(text_of, row))) for row in rows]
    if not (used := [k for k, count in enumerate(filled) if count]):
        raise file_error(path, None, "there is no table in it")
    usual = sorted(filled[k] for k in used)[3 * len(used) // 4]

    def is_remark(k: int) -> bool:
        is_comment = is_text and rows[k][0].startswith("#") and len(rows[k]) < usual
        return is_comment or (filled[k] == 1 < usual and (usual > 2 or reach(rows[k]) == 1))

    first = next((k for k in used if not is_remark(k) and 2 * filled[k] >= usual), used[0])
    # Notes come after a gap. Without one, a nearly empty row is a unit with much missing.
    tail = itertools.takewhile(is_remark, reversed(used))
    end = min((k for k in tail if k > first and not filled[k - 1]), default=len(rows))
    comments = {k for k in used if is_remark(k) and text_of(rows[k][0]).startswith("# ")}
    units = [k for k in used if first <= k < end and (k == first or k not in comments)]
    while len(units) > 2 and _SUMMARY.fullmatch(next(filter(None, map(text_of, rows[units[-1]])))):
        if any(
            rows[k][:1] == rows[units[-1]][:1]
            for k in units[-ROWS_TO_TELL:-1]
            if text_of(rows[k][0])
        ):
            break
        notes.passed_over("line", [lines[units.pop()]], "it sums up or ends the table")
        used = [k for k in used if k <= units[-1] or k >= end]
    if len(units) > 2 and _are_measures(rows[units[1]], rows[units[2]]):
        used.remove(units[1])
        notes.passed_over("line", [lines[units.pop(1)]], "it has text where the numbers are")
    notes.passed_over(
        "line", (lines[k] for k in sorted(set(used) - set(units))), "a title or a note"
    )
    gaps = (lines[k] for k in range(first, units[-1]) if not filled[k])
    notes.passed_over("line", gaps, "it is empty")
    if _is_data(rows[first], [rows[k] for k in units[1:ROWS_TO_TELL]]):
        notes.remark(f"line {lines[first]} was read as data, and not as headings")
        return None, units
    if len(units) == 1:
        raise file_error(path, lines[first], "there are headings, but no rows")
    return first, units[1:]


def _are_measures(row: Sequence[Any], below: Sequence[Any]) -> bool:
    """Whether it has only dashes; or no number, and words such as kg over the next row's."""
    cells = list(map(text_of, row))
    over = [cell for cell, other in zip(cells, below, strict=False) if is_number(text_of(other))]
    words = [cell for cell in over if cell and not is_missing(cell)]
    if not any(cell.strip("-") for cell in cells):
        return True
    return not any(map(is_number, cells)) and 2 * len(words) >= len(over) and len(set(words)) > 1


def _is_data(row: Sequence[Any], below: list[Sequence[Any]]) -> bool:
    """Headings may be years, or count the columns, but hold no word that recurs beneath them."""
    cells = list(map(text_of, row))
    words = [(k, cell) for k, cell in enumerate(cells) if cell and not is_number(cell)]
    if not words:
        counts = [cell for cell in cells if cell] == [str(k) for k in range(sum(map(bool, cells)))]
        return not (counts and len(cells) > 1)
    recurs = any(
        text_of(other[k]) == cell for k, cell in words for other in below if k < len(other)
    )
    numbers = [cell for cell in cells if is_number(cell)]
    return bool(numbers) and (recurs or not all(cell.isdigit() for cell in numbers))


def are_row_names(rows: list[Sequence[Any]], headings: int) -> bool:
    """Whether each row starts with a name of its own that has no heading, as R writes it."""
    is_longer = all(len(row) == headings + 1 for row in rows) and any(row[-1] for row in rows)
    return is_longer and len({row[0] for row in rows}) == len(rows)


def holds_table(rows: Iterator[Sequence[Any]]) -> int:
    """The cells that the second fullest of its first rows has, up to two."""
    counts = sorted(
        sum(map(bool, map(text_of, row))) for row in itertools.islice(rows, ROWS_TO_TELL)
    )
    return min(2, counts[-2]) if len(counts) > 1 else 0


def reach(row: Sequence[Any]) -> int:
    """The number of cells up to the last that holds anything."""
    return max((k + 1 for k, cell in enumerate(row) if text_of(cell)), default=0)


def text_of(cell: Any) -> str:
    """With no blanks around it."""
    return "" if cell is None else str(cell).strip()
