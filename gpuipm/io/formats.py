"""Telling a file's format by its content, so that one we cannot use is refused by name."""

import io
import re
import zipfile
from collections.abc import Collection

from gpuipm.io.files import FilePath, file_error, format_suffix
from gpuipm.io.source import encoding_of

NPY, WORKBOOK, MATLAB = "a NumPy .npy file", "an Excel workbook", "a MATLAB file"
MATRIX_MARKET, DIMACS = "a Matrix Market file", "a DIMACS maximum flow file"
CBF = "a Conic Benchmark Format (CBF) file"
#: Text with no mark of its format: an SDPA file or a table.
UNMARKED = "plain text"

_COMMANDS = {
    NPY: ["signs"],
    WORKBOOK: ["signs", "split"],
    MATRIX_MARKET: ["signs"],
    MATLAB: ["sdp"],
    CBF: ["sdp"],
    DIMACS: ["flow"],
}
_UNPACK, _EXPORT = "unpack it first", "save it as CSV or .xlsx"
_CONVERT = "save the problem in CBF, or in SDPA's or SeDuMi's format"
#: What each format that is never read begins with; its name, and what to do about it.
_BINARY = {
    rb"\xd0\xcf\x11\xe0": ("an old Excel (.xls) or an encrypted Office file", _EXPORT),
    rb"\x89HDF": ("an HDF5 file", "export the data as text or .npy"),
    rb"PAR1[\x00-\x1f]": ("a Parquet file", _EXPORT),
    rb"ARROW1\0": ("an Arrow (Feather) file", _EXPORT),
    rb"%PDF-": ("a PDF document", "export the data as text"),
    rb"\x80[\x02-\x05]": ("a Python pickle", "export the data as text or .npy"),
    rb"(RD[XA][23]\n|X\n\0\0\0)": ("an R data file", _EXPORT),
    rb"7z\xbc\xaf": ("a 7-Zip archive", _UNPACK),
    rb"Rar!\x1a": ("a RAR archive", _UNPACK),
    rb"\x28\xb5\x2f\xfd": ("compressed with Zstandard", _UNPACK),
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ": ("compressed twice", _UNPACK),
    rb".{257}ustar(\0|  \0)": ("a tar archive", _UNPACK),
}
_TEXT = {
    r"(\s|\*[^\n]*\n)*NAME\b[^\n]*\n(.*\n)?ROWS\s*\n": ("an MPS file", _CONVERT),
    r"(\s|#[^\n]*\n)*Task\b[^\n]*\n.*\bObjective\b": ("a MOSEK task file", _CONVERT),
}
_HEAD = 4096


def identify(path: FilePath, data: bytes, wanted: Collection[str]) -> str:
    """The file's format, which must be one of those `wanted`. Unmarked text is left to a reader."""
    found = _format_of(path, data)
    if found not in wanted and found != UNMARKED:
        readers = " or ".join(f"`gpuipm {command}`" for command in _COMMANDS[found])
        raise file_error(path, None, f"this is {found}, which only {readers} reads")
    return found


def _format_of(path: FilePath, data: bytes) -> str:
    if data.startswith(b"\x93NUMPY"):
        return NPY
    if data.startswith(b"MATLAB ") and b"MAT-file" in data[:32]:
        return MATLAB
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zip_format(path, data)
    head = data[:_HEAD].decode(encoding_of(data), errors="replace").replace("\r", "\n")
    head = head.removeprefix("\ufeff")
    unread = [kind for mark, kind in _BINARY.items() if re.match(mark, data[:_HEAD], re.DOTALL)]
    unread += [kind for mark, kind in _TEXT.items() if re.match(mark, head, re.DOTALL)]
    if unread:
        raise file_error(path, None, "this is {}, which is not read: {}".format(*unread[0]))
    if head.lstrip().lower().startswith("%%matrixmarket"):
        return MATRIX_MARKET
    if re.match(r"(\s|c[^\n]*\n)*p[ \t]+max[ \t]+\d", head):
        return DIMACS
    return CBF if re.match(r"(\s|#[^\n]*\n)*VER\s*(#[^\n]*)?\n", head, re.IGNORECASE) else UNMARKED


def _zip_format(path: FilePath, data: bytes) -> str:
    try:
        names = zipfile.ZipFile(io.BytesIO(data)).namelist()
    except (zipfile.BadZipFile, ValueError, OSError, NotImplementedError):
        kind = "workbook" if format_suffix(path) == ".xlsx" else "zip archive"
        raise file_error(path, None, f"the {kind} is truncated or damaged") from None
    if any(name.startswith("xl/") and name.endswith(".xml") for name in names):
        if "xl/workbook.bin" not in names:
            return WORKBOOK
        kind, remedy = "a binary Excel workbook (.xlsb)", _EXPORT
    elif "content.xml" in names:
        kind, remedy = "an OpenDocument file", _EXPORT
    elif names and all(name.endswith(".npy") for name in names):
        kind, remedy = "a NumPy .npz archive", "save one array as .npy, or as Matrix Market"
    else:
        kind, remedy = "a zip archive", _UNPACK
    raise file_error(path, None, f"this is {kind}, which is not read: {remedy}")
