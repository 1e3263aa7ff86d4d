"""The files that hold one function's machine code, named FUNCTION-SOURCES-VARIANT.

A name covers all that went into the code, and the content starts with a checksum. So a stale or
damaged file is only a miss. Every folder is searched, so a cache that was filled for an image
serves when that is run read-only.
"""

import contextlib
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gpuipm.loops.cache import sources
from gpuipm.loops.cache.folders import folders

_CHECKSUM_BYTES = 32
#: The functions that this process has compiled and could not keep.
unsaved: list[str] = []


class CodeFiles:
    """`generator` is the file that makes code from the function's source."""

    def __init__(self, function: Callable[..., Any], generator: Path) -> None:
        self.name = f"{function.__module__}.{function.__name__}".removeprefix("gpuipm.")
        digest = sources.digest(Path(function.__code__.co_filename).absolute(), generator)
        self._prefix = digest and f"{self.name}-{_hash(digest)}-"

    def read(self, *variant: object) -> bytes | None:
        """What was written for this variant, from these very sources."""
        for folder in folders() if self._prefix else ():
            name = f"{self._prefix}{_hash(*variant)}"
            with contextlib.suppress(OSError):
                data = (folder / name).read_bytes()
                if data[:_CHECKSUM_BYTES] == _checksum(name, data[_CHECKSUM_BYTES:]):
                    return data[_CHECKSUM_BYTES:]
        return None

    def write(self, code: bytes, *variant: object) -> None:
        """In the first folder that takes it, if any does."""
        for folder in folders() if self._prefix else ():
            name = f"{self._prefix}{_hash(*variant)}"
            with contextlib.suppress(OSError):  # Read-only or full: the next folder may do.
                self._replace(folder / name, _checksum(name, code) + code)
                return
        unsaved.append(self.name)

    def _replace(self, path: Path, data: bytes) -> None:
        """Whole or not at all, and in place of what other sources left."""
        path.parent.mkdir(parents=True, exist_ok=True)
        for other in path.parent.glob(f"{self.name}-*"):
            if not other.name.startswith(str(self._prefix)):
                other.unlink(missing_ok=True)
        unfinished = path.with_name(f"{path.name}.{os.urandom(8).hex()}")
        try:
            unfinished.write_bytes(data)
            unfinished.replace(path)
        finally:
            unfinished.unlink(missing_ok=True)


def _hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


def _checksum(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()
