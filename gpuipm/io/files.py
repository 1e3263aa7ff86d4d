"""Naming files in errors, and writing them whole or not at all."""

import bz2
import contextlib
import gzip
import lzma
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, TypeAlias

from gpuipm.arrays import Array, to_host
from gpuipm.errors import InputError

FilePath: TypeAlias = str | os.PathLike[str]
Stream: TypeAlias = IO[bytes] | gzip.GzipFile

_ROWS_AT_A_TIME = 2**16
_PACKERS: dict[str, Callable[[IO[bytes]], Any]] = {
    ".gz": lambda stream: gzip.GzipFile("", "wb", compresslevel=6, fileobj=stream, mtime=0),
    ".bz2": lambda stream: bz2.open(stream, "wb"),  # noqa: SIM115
    ".xz": lambda stream: lzma.open(stream, "wb"),  # noqa: SIM115
}


def as_path(path: FilePath) -> Path:
    """The path, or an error that says what was passed in its place."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the name of a file, not {type(path).__name__}")
    return Path(path)


def file_error(path: FilePath, line: int | None, message: str) -> InputError:
    """An error that begins with the file, and with the line if there is one."""
    return InputError(f"{path}: {message}" if line is None else f"{path}, line {line}: {message}")


def format_suffix(path: FilePath) -> str:
    """The ending that names the format, in lower case and without any .gz, .bz2 or .xz."""
    name = Path(as_path(path).name.lower())
    return (name.with_suffix("") if name.suffix in _PACKERS else name).suffix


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

    A name that ends in .gz, .bz2 or .xz is compressed. A pipe or a device is written directly.
    """
    check_writable(path)
    named = as_path(path)
    special = named.exists() and not named.is_file()
    target = named if special else named.resolve()
    draft = target if special else target.with_name(f".gpuipm-{secrets.token_hex(6)}.part")
    try:
        with draft.open("wb") as stream:
            if packer := _PACKERS.get(named.suffix.lower()):
                with packer(stream) as packed:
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
