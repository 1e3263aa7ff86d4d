"""A table of units, with text as well as numbers, read so that it can be written back as it was."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from gpuipm.io import formats
from gpuipm.io.files import FilePath, file_error, format_suffix, replacing
from gpuipm.io.notes import Notes
from gpuipm.io.source import byte_order_mark, encoding_of, read_bytes, require_memory
from gpuipm.io.tables import sheets, workbook
from gpuipm.io.tables.layout import is_number

_MARKS = {".tsv": "\t", ".tab": "\t", ".csv": ","}
_HINT = re.compile(r'"?sep=(.)"? *[\r\n]')
_ROWS_TO_TELL, _BYTES_PER_CHARACTER = 200, 40


@dataclass(frozen=True)
class _Text:
    """The records of a text file, as they stand in it."""

    records: list[str]
    delimiter: str
    mark: bytes
    encoding: str


@dataclass(frozen=True)
class Records:
    """Every row of a file, and which of them are the heading and the units."""

    rows: Sequence[Sequence[Any]]
    heading: int | None
    units: list[int]
    width: int
    #: The text; or a workbook, and the name of the sheet's part in it.
    source: _Text | tuple[bytes, str]

    def columns(self) -> list[tuple[str, list[Any]]]:
        """Each name and its cells. Columns with neither are left out."""
        names = [] if self.heading is None else list(map(_text, self.rows[self.heading]))
        names = [""] * self._unnamed + names
        found = []
        for k, name in enumerate((names + [""] * self.width)[: self.width]):
            cells = [
                row[k] if k < len(row) else None for row in map(self.rows.__getitem__, self.units)
            ]
            if name or any(map(_text, cells)):
                found.append((name.encode(errors="replace").decode() or f"column {k + 1}", cells))
        return found

    @property
    def _unnamed(self) -> int:
        """R gives its row names no heading."""
        if self.heading is None or not isinstance(self.source, _Text):
            return 0
        beyond = len(self.rows[self.heading])
        return int(_are_row_names([self.rows[k] for k in self.units], beyond))

    def write(self, path: FilePath, name: str, labels: Sequence[Any]) -> None:
        """The same rows with one more column, in the format that the path's ending says."""
        added = dict(zip(self.units, labels, strict=True))
        if self.heading is not None:
            added[self.heading] = name
        suffix, source = format_suffix(path), self.source
        if suffix == ".xlsx" and isinstance(source, tuple):
            content = sheets.with_column(*source, self.width, added)
        elif suffix == ".xlsx":
            content = sheets.new_workbook(path, self._widened(added))
        elif isinstance(source, _Text) and (
            suffix not in _MARKS or (source.delimiter == "\t") == (_MARKS[suffix] == "\t")
        ):
            content = self._appended(path, source, added)
        else:
            delimiter = _MARKS.get(suffix, ",")
            lines = (_line(row, delimiter) + "\n" for row in self._widened(added))
            content = "".join(lines).encode(errors="surrogateescape")
        with replacing(path) as stream:
            stream.write(content)

    def _widened(self, added: dict[int, Any]) -> Iterator[list[Any]]:
        unnamed = self._unnamed
        for k, cells in enumerate(self.rows):
            row = [None] * (unnamed * (k == self.heading)) + list(cells)
            padded = (row + [None] * self.width)[: self.width]
            yield [*padded, added[k]] if k in added else row

    def _appended(self, path: FilePath, text: _Text, added: dict[int, Any]) -> bytes:
        records, unnamed = list(text.records), self._unnamed
        for k, label in added.items():
            body = records[k].rstrip("\r\n")
            missing = self.width - len(self.rows[k]) - unnamed * (k == self.heading)
            cell = text.delimiter * (missing + 1) + _line([label], text.delimiter)
            records[k] = body + cell + records[k][len(body) :]
        try:
            return text.mark + "".join(records).encode(text.encoding, "surrogateescape")
        except UnicodeEncodeError:
            raise file_error(path, None, f"a label cannot be written in {text.encoding}") from None


def read_records(path: FilePath, notes: Notes) -> Records:
    """CSV, TSV or the like, or a workbook's first sheet that holds a table."""
    data = read_bytes(path)
    source: _Text | tuple[bytes, str]
    if formats.identify(path, data, [formats.WORKBOOK]) == formats.WORKBOOK:
        part, values = workbook.read_sheet(path, data, notes, _holds_table)
        rows, source = list(values), (data, part)
        lines = list(range(1, len(rows) + 1))
    else:
        rows, lines, source = _read_text(path, data, notes)
    heading, units = _find_units(path, rows, lines, isinstance(source, _Text), notes)
    width = max(len(rows[k]) for k in [*units, units[0] if heading is None else heading])
    if not isinstance(source, _Text):
        width = max(map(_reach, rows))
    elif heading is not None and not _are_row_names([rows[k] for k in units], len(rows[heading])):
        for k in units:
            if _reach(rows[k]) > len(rows[heading]):
                counts = f"{_reach(rows[k])} cells under {len(rows[heading])} headings"
                raise file_error(path, lines[k], f"{counts}: is a {source.delimiter!r} unquoted?")
    return Records(rows, heading, units, width, source)


def _read_text(path: FilePath, data: bytes, notes: Notes) -> tuple[list[Any], list[int], _Text]:
    require_memory(path, None, _BYTES_PER_CHARACTER * len(data), "the table")
    mark, encoding = byte_order_mark(data), encoding_of(data)
    try:
        text = data[len(mark) :].decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise file_error(path, None, f"the {encoding} text is damaged") from None
        # Any other code page's bytes come back as they were.
        encoding = "cp1252"
        text = data[len(mark) :].decode(encoding, "surrogateescape")
        notes.remark("it is not UTF-8, and was read as Windows-1252")
    if "\0" in text:
        raise file_error(path, text.count("\n", 0, text.index("\0")) + 1, "this is not text")
    lines = io.StringIO(text, newline="").readlines()
    delimiter = hint[1] if (hint := _HINT.match(text)) else _delimiter(lines[:_ROWS_TO_TELL])
    rows, starts, reader = [], [0], csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            rows.append(cells)
            starts.append(reader.line_num)
    except csv.Error as error:
        raise file_error(path, starts[-1] + 1, f"this is not a table ({error})") from None
    records = ["".join(lines[a:b]) for a, b in itertools.pairwise(starts)]
    if records and len(list(csv.reader([records[-1], "\n"], delimiter=delimiter))) < 2:
        raise file_error(path, starts[-2] + 1, "a quotation mark is never closed")
    rows[: bool(hint)] = [[]] * bool(hint)
    return rows, [start + 1 for start in starts], _Text(records, delimiter, mark, encoding)


def _delimiter(lines: list[str]) -> str:
    """The mark that cuts the most rows into one number of cells."""

    def agreement(mark: str) -> int:
        try:
            rows = csv.reader(lines, delimiter=mark, skipinitialspace=True)
            widths = Counter(len(row) for row in rows if row)
        except csv.Error:
            return 0
        widths.pop(1, None)
        return max(widths.values(), default=0)

    best = max("\t;,|", key=agreement)
    return best if 2 * agreement(best) >= min(len(lines), 4) else ","


def _find_units(
    path: FilePath, rows: list[Any], lines: list[int], is_text: bool, notes: Notes
) -> tuple[int | None, list[int]]:
    """The heading, if there is one; and the rows that are neither titles, notes nor empty."""
    filled = [sum(map(bool, map(_text, row))) for row in rows]
    if not (used := [k for k, count in enumerate(filled) if count]):
        raise file_error(path, None, "there is no table in it")
    usual = sorted(filled[k] for k in used)[3 * len(used) // 4]

    def is_remark(k: int) -> bool:
        is_comment = is_text and rows[k][0].startswith("#") and len(rows[k]) < usual
        return is_comment or (filled[k] == 1 < usual and (usual > 2 or _reach(rows[k]) == 1))

    first = next((k for k in used if not is_remark(k) and 2 * filled[k] >= usual), used[0])
    # Notes come after a gap. Without one, a nearly empty row is a unit with much missing.
    tail = itertools.takewhile(is_remark, reversed(used))
    end = min((k for k in tail if k > first and not filled[k - 1]), default=len(rows))
    comments = {k for k in used if is_remark(k) and _text(rows[k][0]).startswith("# ")}
    units = [k for k in used if first <= k < end and (k == first or k not in comments)]
    notes.passed_over(
        "line", (lines[k] for k in sorted(set(used) - set(units))), "a title or a note"
    )
    gaps = (lines[k] for k in range(first, units[-1]) if not filled[k])
    notes.passed_over("line", gaps, "it is empty")
    if _is_data(rows[first], [rows[k] for k in units[1:_ROWS_TO_TELL]]):
        notes.remark(f"line {lines[first]} was read as data, and not as headings")
        return None, units
    if len(units) == 1:
        raise file_error(path, lines[first], "there are headings, but no rows")
    return first, units[1:]


def _is_data(row: Sequence[Any], below: list[Sequence[Any]]) -> bool:
    """Headings may be years, or count the columns, but hold no word that recurs beneath them."""
    cells = list(map(_text, row))
    words = [(k, cell) for k, cell in enumerate(cells) if cell and not is_number(cell)]
    if not words:
        counts = [cell for cell in cells if cell] == [str(k) for k in range(sum(map(bool, cells)))]
        return not (counts and len(cells) > 1)
    recurs = any(_text(other[k]) == cell for k, cell in words for other in below if k < len(other))
    numbers = [cell for cell in cells if is_number(cell)]
    return bool(numbers) and (recurs or not all(cell.isdigit() for cell in numbers))


def _are_row_names(rows: list[Sequence[Any]], headings: int) -> bool:
    is_longer = all(len(row) == headings + 1 for row in rows) and any(row[-1] for row in rows)
    return is_longer and len({row[0] for row in rows}) == len(rows)


def _holds_table(rows: Iterator[Sequence[Any]]) -> int:
    """The cells that the second fullest of its first rows has, up to two."""
    counts = sorted(
        sum(map(bool, map(_text, row))) for row in itertools.islice(rows, _ROWS_TO_TELL)
    )
    return min(2, counts[-2]) if len(counts) > 1 else 0


def _reach(row: Sequence[Any]) -> int:
    return max((k + 1 for k, cell in enumerate(row) if _text(cell)), default=0)


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell).strip()


def _line(cells: Sequence[Any], delimiter: str) -> str:
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter).writerow(cells)
    return out.getvalue().removesuffix("\r\n")
