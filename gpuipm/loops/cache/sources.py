"""A digest of all the source that can go into a compiled loop.

A loop inlines helpers and constants from other files. It can reach them only through imports, so
the digest covers its own file, and every file of the package that this names, directly or not.
"""

import functools
import hashlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

PACKAGE = Path(__file__).absolute().parents[2]
#: A module's dotted name, wherever it stands; and any names that are imported from it.
_MENTION = re.compile(rb"\bgpuipm((?:\.\w+)+)(?: import (\([^)]*\)|.*))?")


def _stamp(path: str | Path) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_mtime_ns, status.st_size


def _stamps(folder: str) -> Iterator[tuple[str, tuple[int, int]]]:
    for entry in os.scandir(folder):
        if entry.name.endswith(".py"):
            yield entry.path, _stamp(entry.path)
        elif entry.name != "__pycache__" and entry.is_dir():
            yield from _stamps(entry.path)


try:
    _AT_IMPORT = dict(_stamps(str(PACKAGE)))
except OSError:
    _AT_IMPORT = {}


def digest(*files: Path) -> str | None:
    """Of these files and those that they name.

    None if any has changed since the package was imported, as after an upgrade. The code in memory
    may then not be that on disk, and must not be stored under its digest.
    """
    found: dict[Path, bytes] = {}
    waiting = list(files)
    try:
        while waiting:
            if (path := waiting.pop()) not in found:
                found[path], named = _read(path)
                waiting += named
    except OSError:
        return None
    return hashlib.sha256(b"".join(found[path] for path in sorted(found))).hexdigest()


@functools.cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """A file's own digest, and the files that it names."""
    text = path.read_bytes()
    if path.is_relative_to(PACKAGE) and _stamp(path) != _AT_IMPORT.get(str(path)):
        raise OSError(f"{path} has changed")
    named = []
    for dotted, imported in _MENTION.findall(text):
        stem = os.path.join(PACKAGE, *dotted.decode().split(".")[1:])
        inner = (os.path.join(stem, name.decode()) for name in re.findall(rb"\w+", imported))
        for module in (stem, *inner):
            candidates = f"{module}.py", os.path.join(module, "__init__.py")
            named += [Path(file) for file in candidates if file in _AT_IMPORT]
    return hashlib.sha256(text).digest(), named
