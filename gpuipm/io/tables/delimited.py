"""A text file as a grid of cells, read so that it can be written back byte for byte."""

import codecs
import itertools
import re
from dataclasses import dataclass

import numpy as np

from gpuipm.backend import Array
from gpuipm.io.files import FilePath, file_error, format_suffix
from gpuipm.io.notes import Notes
from gpuipm.io.source import byte_order_mark, check_lines, encoding_of, require_memory
from gpuipm.io.tables.grid import Grid
from gpuipm.io.tables.separator import find_separator
from gpuipm.loops.compiled import tiered
from gpuipm.notation.texts import Texts

_LINE = re.compile(r"[^\r\n]+")
_HINT = re.compile(r'"?sep=([\t -~])"? *(?=[\r\n]|$)')
#: The separator is judged by this many lines from the top, and the last of so many characters.
_FIRST_LINES, _LAST_CHARACTERS = 200, 2**12
_BYTES_FOR_A_CELL, _BYTES_FOR_A_ROW = 32, 100
_QUOTE, _HASH, _BLANK, _TAB, _RETURN, _FEED = b'"# \t\r\n'


@dataclass(frozen=True)
class Text:
    """A file's content in UTF-8, and how it was stored."""

    content: bytes
    #: Where each row of the grid ends, before its line end.
    row_ends: Array
    separator: str
    byte_order_mark: bytes
    encoding: str

    def is_quoted(self, cell: Texts) -> bool:
        """Whether one cell of the grid stands between quotation marks."""
        return cell.begins[0] > 0 and self.content[cell.begins[0] - 1 : cell.begins[0]] == b'"'


def read_text(path: FilePath, data: bytes, notes: Notes) -> tuple[Grid, Text]:
    """Every line is in one row of the grid, comments and empty lines too."""
    mark, encoding = byte_order_mark(data), encoding_of(data)
    content = data[len(mark) :]
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise file_error(path, None, f"the {encoding} text is damaged") from None
        # Any other code page's bytes come back as they were.
        encoding, text = "cp1252", content.decode("cp1252", "surrogateescape")
        notes.remark("it is not UTF-8, and was read as Windows-1252")
    check_lines(path, text)
    if encoding != "utf-8":
        content = text.encode(errors="surrogatepass")
    if hint := _HINT.match(text):
        notes.passed_over("line", [1], "it names the separator")
    is_named_csv = format_suffix(path) in (".csv", ".tsv")
    separator = hint[1] if hint else find_separator(_sample(text), is_named_csv, notes)
    start = hint.end() if hint else 0
    del text, hint
    grid, row_ends = _parse(path, content, start, separator)
    return grid, Text(content, row_ends, separator, mark, encoding)


def _sample(text: str) -> list[str]:
    """Titles may fill the top, so the last lines are in it too."""
    found = (line for line in _LINE.finditer(text) if line[0].strip(" \x1a") and line[0][0] != "#")
    first = list(itertools.islice(found, _FIRST_LINES))
    start = max(first[-1].end() - 1 if first else 0, len(text) - _LAST_CHARACTERS)
    last = [line for line in _LINE.findall(text, start)[1:] if line.strip() and line[0] != "#"]
    lines = [line[0] for line in first] + last
    return lines if len(lines) > 1 else _LINE.findall(text[:_LAST_CHARACTERS]) or [""]


def _parse(path: FilePath, content: bytes, start: int, separator: str) -> tuple[Grid, Array]:
    if not content.isascii():
        # Joining files leaves their byte order marks. Blanks of the same length keep every place.
        content = content.replace(codecs.BOM_UTF8, b"   ")
        content = content.replace("\u00a0".encode(), b"  ") if separator == " " else content
    rows = 1 + content.count(b"\n") + (b"\r" in content and content.count(b"\r"))
    cells = rows + sum(map(content.count, b" \t" if separator == " " else separator.encode()))
    needed = _BYTES_FOR_A_CELL * cells + _BYTES_FOR_A_ROW * rows
    require_memory(path, None, needed, f"a table of about {cells} cells")
    begins, ends = np.empty((2, cells), np.int32 if len(content) < 2**30 else np.int64)
    is_escaped, (starts, lines, row_ends) = np.zeros(cells, bool), np.empty((3, rows + 1), np.int64)
    # DOS programs end a file with Ctrl-Z.
    data = np.frombuffer(content, np.uint8)[: len(content.rstrip(b"\x1a"))]
    rows = _scan(data, start, ord(separator), begins, ends, is_escaped, starts, lines, row_ends)
    if rows < 0:
        raise file_error(path, -rows, "a quotation mark is never closed")
    if len(escaped := np.flatnonzero(is_escaped)):
        written = Texts(content, begins[escaped], ends[escaped]).tolist()
        meant = Texts.of([text.replace('""', '"') for text in written])
        begins[escaped], ends[escaped] = meant.begins + len(content), meant.ends + len(content)
        content += meant.data
    texts = Texts(content, begins, ends)[: starts[rows]]
    return Grid(texts, starts[: rows + 1], lines[:rows]), row_ends[:rows]


@tiered
def _scan(
    data: Array, at: int, separator: int, begins: Array, ends: Array, is_escaped: Array,
    starts: Array, lines: Array, row_ends: Array,
) -> int:  # fmt: skip
    """Returns the number of rows; or minus the line of a quotation mark that is never closed.

    Blanks before a cell are skipped. A blank as the separator stands for any blanks and tabs.
    """
    size, cell, row, line = len(data), 0, 0, 1
    second = _TAB if separator == _BLANK else separator
    skipped = _TAB if separator == _BLANK else _BLANK
    while at < size:
        starts[row], lines[row] = cell, line
        is_comment = at + 1 < size and data[at] == _HASH and data[at + 1] == _BLANK
        while True:
            while at < size and (data[at] == _BLANK or data[at] == skipped):
                at += 1
            is_last = at == size or data[at] == _FEED or data[at] == _RETURN
            if is_last and (cell == starts[row] or separator == _BLANK):
                break
            begin, closing = at, -1
            if not is_last and data[at] == _QUOTE and not is_comment:
                while closing < 0:
                    at += 1
                    if at == size:
                        return -lines[row]
                    if data[at] == _RETURN or (data[at] == _FEED and data[at - 1] != _RETURN):
                        line += 1
                    elif data[at] == _QUOTE and at + 1 < size and data[at + 1] == _QUOTE:
                        is_escaped[cell] = True
                        at += 1
                    elif data[at] == _QUOTE:
                        closing = at
            while at < size:
                byte = data[at]
                if byte in (separator, second) or (byte <= _RETURN and byte in (_FEED, _RETURN)):
                    break
                if at > closing and byte != _BLANK:
                    closing = -1  # More follows the quotation, so its marks are part of the cell.
                at += 1
            begins[cell], ends[cell] = (begin, at) if closing < 0 else (begin + 1, closing)
            cell += 1
            if at == size or data[at] == _FEED or data[at] == _RETURN:
                break
            at += 1
        row_ends[row] = at
        # A line ends in CR, LF or CR LF; or in CR CR LF, if it was converted twice.
        if at + 2 < size and data[at] == data[at + 1] == _RETURN and data[at + 2] == _FEED:
            at += 1
        at += 2 if at + 1 < size and data[at] == _RETURN and data[at + 1] == _FEED else 1
        row, line = row + 1, line + 1
    starts[row] = cell
    return row
