"""A sheet of an Excel workbook, as rows of cells.

openpyxl is used because it streams rows, and keeps errors such as #N/A. Faster readers turn those
into empty cells, and fill in the whole rectangle out to the farthest cell.
"""

import contextlib
import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from gpuipm.errors import InputError, require
from gpuipm.io.files import FilePath, file_error
from gpuipm.io.notes import Notes
from gpuipm.io.source import check_size, largest_content
from gpuipm.io.tables.layout import Row, is_number


def workbook_rows(path: FilePath, data: bytes, notes: Notes) -> Iterator[Row]:
    """The rows of the first visible sheet with a number in it. A formula gives its saved value."""
    openpyxl = require("openpyxl", "xlsx")
    parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
    check_size(path, sum(part.file_size for part in parts), len(data), largest_content())
    with _damage_named(path):
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=saved)
            for saved in (True, False)
        )
        visible = (sheet for sheet in values.worksheets if sheet.sheet_state == "visible")
        sheet = next(filter(_has_number, visible), None)
    if sheet is None:
        return
    if others := [repr(other.title) for other in values.worksheets if other is not sheet]:
        notes.remark(f"read the sheet {sheet.title!r}, and passed over {', '.join(others)}")
    rows = enumerate(zip(_cells(sheet), _cells(formulas[sheet.title]), strict=True), start=1)
    while True:
        with _damage_named(path):
            number, (row, written) = next(rows, (0, ((), ())))
        if not number:
            return
        for column, (value, formula) in enumerate(zip(row, written, strict=True), start=1):
            if value is None and formula is not None:
                message = f"column {column} holds a formula with no saved value"
                raise file_error(path, number, f"{message}: open the workbook and save it again")
        yield Row(number, _texts(row))


def _cells(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # The size that a sheet declares is often wrong.
    return sheet.iter_rows(values_only=True)


def _has_number(sheet: Any) -> bool:
    return any(is_number(cell) for row in _cells(sheet) for cell in _texts(row))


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
