"""Opening files as people save them, and writing them whole or not at all."""

import codecs
import contextlib
import gzip
import os
import secrets
import shutil
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, TypeAlias

from gpuipm.backend.arrays import Array, to_host
from gpuipm.errors import InputError

FilePath: TypeAlias = str | os.PathLike[str]
Stream: TypeAlias = IO[bytes] | gzip.GzipFile

_ROWS_AT_A_TIME = 2**16

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
#: What word processors make of blanks and minus signs, and marks left by joining files.
_TYPOGRAPHY = {"\u00a0": " ", "\u2212": "-", "\ufeff": ""}


def as_path(path: FilePath) -> Path:
    """The path, or an error that says what was passed in its place."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the name of a file, not {type(path).__name__}")
    return Path(path)


def file_error(path: FilePath, line: int | None, message: str) -> InputError:
    """An error that begins with the file, and with the line if there is one."""
    return InputError(f"{path}: {message}" if line is None else f"{path}, line {line}: {message}")


def format_suffix(path: FilePath) -> str:
    """The ending that names the format, in lower case and without any .gz."""
    return Path(as_path(path).name.lower().removesuffix(".gz")).suffix


def read_bytes(path: FilePath) -> bytes:
    """The file's content, unpacked if it is gzip, whatever its name."""
    try:
        data = as_path(path).read_bytes()
    except OSError as error:
        raise file_error(path, None, f"cannot be read: {error.strerror}") from error
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise file_error(path, None, f"the gzip data is truncated or damaged ({error})") from None


def read_text(path: FilePath) -> str:
    """The file as text whose lines end in a line feed, from UTF-8, UTF-16 or UTF-32.

    Other code pages matter only in comments, so their bytes are replaced and not refused.
    """
    data = read_bytes(path)
    text = data.decode(_encoding(data), errors="replace")
    if "\0" in text:
        raise file_error(path, text.count("\n", 0, text.index("\0")) + 1, "this is not text")
    if not text.isascii():
        for fancy, plain in _TYPOGRAPHY.items():
            text = text.replace(fancy, plain)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # DOS programs end a file with Ctrl-Z.
    return text.replace("\x1a", "")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 still shows: every other byte of ASCII text is zero.
    even, odd = data[0:64:2], data[1:64:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) and 0 not in others:
            return encoding
    return "utf-8"


def check_writable(path: FilePath) -> None:
    """Fail now, and not after a long solve, if `path` cannot be written."""
    target = as_path(path)
    if target.is_dir():
        raise file_error(path, None, "cannot be written: it is a folder")
    if not target.parent.is_dir():
        raise file_error(path, None, f"cannot be written: there is no folder {target.parent}")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise file_error(path, None, "cannot be written: permission denied")


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[Stream]:
    """A stream whose content takes the place of `path` only once it is complete.

    A name that ends in .gz is compressed. A pipe or a device is written directly.
    """
    check_writable(path)
    named = as_path(path)
    special = named.exists() and not named.is_file()
    target = named if special else named.resolve()
    draft = target if special else target.with_name(f".gpuipm-{secrets.token_hex(6)}.part")
    try:
        with draft.open("wb") as stream:
            if named.suffix.lower() == ".gz":
                with gzip.GzipFile("", "wb", compresslevel=6, fileobj=stream, mtime=0) as packed:
                    yield packed
            else:
                yield stream
        if not special:
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        raise file_error(path, None, f"cannot be written: {error.strerror}") from error
    finally:
        if not special:
            draft.unlink(missing_ok=True)


def write_rows(stream: Stream, pattern: str, *columns: Array) -> None:
    """Write parallel arrays, one line of `pattern` a row."""
    for start in range(0, len(columns[0]), _ROWS_AT_A_TIME):
        parts = (to_host(column[start : start + _ROWS_AT_A_TIME]).tolist() for column in columns)
        stream.write("".join(pattern % row for row in zip(*parts, strict=True)).encode())
