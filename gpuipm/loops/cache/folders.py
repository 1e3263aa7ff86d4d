"""Where compiled loops are kept, and the notice that one is being compiled."""

import contextlib
import hashlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from gpuipm.loops.cache.sources import PACKAGE

_is_silent = False


def user_cache() -> Path:
    """The package's folder in the user's cache. It may not exist."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "gpuipm")


def folders() -> list[Path]:
    """Where code is sought. It is saved in the first of these that takes it."""
    install = "loops-" + hashlib.sha256(bytes(PACKAGE)).hexdigest()[:12]
    usual = [PACKAGE / "__pycache__" / "loops", user_cache() / install]
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return [Path(chosen, "gpuipm", install), *usual] if chosen else usual


def writable_folder() -> Path | None:
    """The first of those that seems to take files."""
    for folder in folders():
        nearest = next(filter(os.path.exists, (folder, *folder.parents)), folder)
        if os.path.isdir(nearest) and os.access(nearest, os.W_OK):
            return folder
    return None


def announce_compiling() -> None:
    """Explain the wait, once in a process."""
    global _is_silent
    if _is_silent or os.environ.get("GPUIPM_QUIET", "") not in ("", "0") or sys.stderr is None:
        return
    _is_silent = True
    advice = (
        "later runs will not have to"
        if writable_folder()
        else "set NUMBA_CACHE_DIR to a writable folder to keep them"
    )
    with contextlib.suppress(OSError, ValueError):  # Standard error may be closed, or full.
        print(
            f"gpuipm: compiling loops, which takes some seconds; {advice} "
            "(GPUIPM_QUIET=1 hides this)",
            file=sys.stderr,
        )


@contextlib.contextmanager
def compiling_in_silence() -> Iterator[None]:
    """Meanwhile, compiling is not announced."""
    global _is_silent
    before, _is_silent = _is_silent, True
    try:
        yield
    finally:
        _is_silent = before
