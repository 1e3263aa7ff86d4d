"""Writing workbooks, in which text is never a formula."""

import html
import io
import re
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from gpuipm.errors import require
from gpuipm.io.files import FilePath, file_error

_ROW = re.compile(r"<((?:\w+:)?)row\b([^>]*?)(?:/>|>(.*?)</\1row>)", re.DOTALL)
_CELL = re.compile(r"<((?:\w+:)?)c\b([^>]*?)(?:/>|>.*?</\1c>)", re.DOTALL)
_PLACE = re.compile(r"""\sr=["']([A-Z]*)(\d+)["']""")
#: Digits that a spreadsheet would show just as they are written.
_PLAIN = re.compile(r"(?=[-.\d]{1,15}$)(0|-?[1-9]\d*|-?(0|[1-9]\d*)\.\d*[1-9])", re.ASCII)
_MOST_ROWS, _MOST_COLUMNS, _MOST_CHARACTERS = 2**20, 2**14, 2**15 - 1


def with_column(data: bytes, part: str, column: int, cells: Mapping[int, Any]) -> bytes:
    """The workbook, with cells added to an empty column of one sheet. All count from zero.

    The sheet's XML is edited, since loading and saving would lose charts and formulas' values.
    """
    utils, number = require("openpyxl.utils", "xlsx"), 0
    letters = utils.get_column_letter(column + 1)

    def widen(row: re.Match[str]) -> str:
        nonlocal number
        prefix, attributes, body = row[1], row[2], row[3] or ""
        number = int(place[2]) if (place := _PLACE.search(attributes)) else number + 1
        if number - 1 not in cells:
            return row[0]
        start = end = index = 0
        for cell in _CELL.finditer(body):
            place = _PLACE.search(cell[2])
            index = utils.column_index_from_string(place[1]) if place else index + 1
            if index <= column + 1:  # An empty cell that holds only a style is replaced.
                start, end = (cell.end() if index <= column else cell.start()), cell.end()
        new = _cell(prefix, f"{letters}{number}", cells[number - 1])
        attributes = re.sub(r"""\sspans=["'][^"']*["']""", "", attributes)
        return f"<{prefix}row{attributes}>{body[:start]}{new}{body[end:]}</{prefix}row>"

    def stretch(size: re.Match[str]) -> str:
        last = max(size[2], letters, key=utils.column_index_from_string)
        return f"{size[1]}{last}"

    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(out, "w") as new:
        for entry in old.infolist():
            content = old.read(entry)
            if entry.filename == part:
                sheet = _ROW.sub(widen, content.decode())
                content = re.sub(r'(dimension ref="\w+:)([A-Z]+)', stretch, sheet, count=1).encode()
            new.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return out.getvalue()


def _cell(prefix: str, place: str, value: Any) -> str:
    if isinstance(value, int):
        return f'<{prefix}c r="{place}"><{prefix}v>{value}</{prefix}v></{prefix}c>'
    text = f'<{prefix}t xml:space="preserve">{html.escape(value)}</{prefix}t>'
    return f'<{prefix}c r="{place}" t="inlineStr"><{prefix}is>{text}</{prefix}is></{prefix}c>'


def new_workbook(path: FilePath, rows: Iterable[Sequence[Any]]) -> bytes:
    """One sheet. Text becomes a number only where that changes no digit."""
    openpyxl = require("openpyxl", "xlsx")
    book, out = openpyxl.Workbook(), io.BytesIO()
    for number, row in enumerate(rows, start=1):
        if number > _MOST_ROWS or len(row) > _MOST_COLUMNS:
            raise file_error(path, number, "the table is too large for a workbook: write CSV")
        for column, value in enumerate(row, start=1):
            if not isinstance(value, str) or _PLAIN.fullmatch(value):
                book.active.cell(number, column, None if value is None else float(value))
            elif len(value) > _MOST_CHARACTERS or re.search(
                r"[^\t\n\r -\ud7ff\ue000-\U0010ffff]", value
            ):
                raise file_error(path, number, f"a workbook cannot hold column {column}: write CSV")
            elif value:
                book.active.cell(number, column, value).data_type = "s"
    book.save(out)
    return out.getvalue()
