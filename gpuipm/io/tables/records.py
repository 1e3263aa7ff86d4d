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
from gpuipm.io.tables.units import (
    ROWS_TO_TELL,
    are_row_names,
    find_units,
    holds_table,
    reach,
    text_of,
)

_MARKS = {".tsv": "\t", ".tab": "\t", ".csv": ","}
_HINT = re.compile(r'"?sep=(.)"? *[\r\n]')
_BYTES_PER_CHARACTER = 40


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
        names = [] if self.heading is None else list(map(text_of, self.rows[self.heading]))
        names = [""] * self._unnamed + names
        found = []
        for k, name in enumerate((names + [""] * self.width)[: self.width]):
            cells = [
                row[k] if k < len(row) else None for row in map(self.rows.__getitem__, self.units)
            ]
            if name or any(map(text_of, cells)):
                found.append((name.encode(errors="replace").decode() or f"column {k + 1}", cells))
        return found

    @property
    def _unnamed(self) -> int:
        """R gives its row names no heading."""
        if self.heading is None or not isinstance(self.source, _Text):
            return 0
        beyond = len(self.rows[self.heading])
        return int(are_row_names([self.rows[k] for k in self.units], beyond))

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
        part, values = workbook.read_sheet(path, data, notes, holds_table)
        rows, source = list(values), (data, part)
        lines = list(range(1, len(rows) + 1))
    else:
        rows, lines, source = _read_text(path, data, notes)
    heading, units = find_units(path, rows, lines, isinstance(source, _Text), notes)
    width = max(len(rows[k]) for k in [*units, units[0] if heading is None else heading])
    if not isinstance(source, _Text):
        width = max(map(reach, rows))
    elif heading is not None and not are_row_names([rows[k] for k in units], len(rows[heading])):
        for k in units:
            if reach(rows[k]) > len(rows[heading]):
                counts = f"{reach(rows[k])} cells under {len(rows[heading])} headings"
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
    delimiter = hint[1] if (hint := _HINT.match(text)) else _delimiter(lines[:ROWS_TO_TELL])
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


def _line(cells: Sequence[Any], delimiter: str) -> str:
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter).writerow(cells)
    return out.getvalue().removesuffix("\r\n")
