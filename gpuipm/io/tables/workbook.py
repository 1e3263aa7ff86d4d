"""A sheet of an Excel workbook, as rows of cells.

openpyxl is used because it streams rows, and keeps errors such as #N/A. Faster readers turn those
into empty cells, and fill in the whole rectangle out to the farthest cell.
"""

import contextlib
import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

from gpuipm.errors import InputError, require
from gpuipm.io.files import FilePath, file_error
from gpuipm.io.notes import Notes
from gpuipm.io.source import check_size, largest_content
from gpuipm.io.tables.layout import Row, is_number

Values = Iterator[tuple[Any, ...]]


def workbook_rows(path: FilePath, data: bytes, notes: Notes) -> Iterator[Row]:
    """The rows of the first visible sheet with a number in it."""
    rows = read_sheet(path, data, notes, _has_number)[1]
    return (Row(number, _texts(row)) for number, row in enumerate(rows, start=1))


def read_sheet(
    path: FilePath, data: bytes, notes: Notes, merit: Callable[[Values], int]
) -> tuple[str, Values]:
    """The first visible sheet of the most merit, if any has some: its part's name, and its rows.

    A formula gives its saved value.
    """
    openpyxl = require("openpyxl", "xlsx")
    parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
    check_size(path, sum(part.file_size for part in parts), len(data), largest_content())
    with _damage_named(path):
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=saved)
            for saved in (True, False)
        )
        visible = (sheet for sheet in values.worksheets if sheet.sheet_state == "visible")
        merits = {sheet: merit(_cells(sheet)) for sheet in visible}
    if not any(merits.values()):
        return "", iter(())
    sheet = max(merits, key=merits.__getitem__)
    if others := [repr(other.title) for other in values.worksheets if other is not sheet]:
        notes.remark(f"read the sheet {sheet.title!r}, and passed over {', '.join(others)}")
    return sheet._worksheet_path, _saved(path, _cells(sheet), _cells(formulas[sheet.title]))


def _saved(path: FilePath, values: Values, formulas: Values) -> Values:
    rows = enumerate(zip(values, formulas, strict=True), start=1)
    while True:
        with _damage_named(path):
            number, (row, written) = next(rows, (0, ((), ())))
        if not number:
            return
        for column, (value, formula) in enumerate(zip(row, written, strict=True), start=1):
            if value is None and formula is not None:
                message = f"column {column} holds a formula with no saved value"
                raise file_error(path, number, f"{message}: open the workbook and save it again")
        yield row


def _cells(sheet: Any) -> Values:
    sheet.reset_dimensions()  # The size that a sheet declares is often wrong.
    return sheet.iter_rows(values_only=True)


def _has_number(rows: Values) -> bool:
    return any(is_number(cell) for row in rows for cell in _texts(row))


def _texts(row: tuple[Any, ...]) -> list[str]:
    return ["" if value is None else str(value).strip() for value in row]


@contextlib.contextmanager
def _damage_named(path: FilePath) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # They concern styles and extensions.
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Zip, XML and the schema each fail in their own way.
        raise file_error(path, None, f"the workbook is damaged ({error})") from None
