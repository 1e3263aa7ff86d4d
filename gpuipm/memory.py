"""How much host memory there is, so that hopeless work is refused before it allocates."""

import ctypes
import os
import sys
from pathlib import Path

from gpuipm.errors import TooLargeError

if sys.platform != "win32":
    import resource

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
#: Finding the limits takes longer than a solve that needs no more bytes than this.
_TRIFLE = 2**20


def host_memory() -> int:
    """Bytes this process may use: the machine's, or less under a container's or a ulimit."""
    if sys.platform == "win32":
        return _windows_memory()
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    if (addresses := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
        limits.append(max(1, addresses - _mapped_bytes()))
    for path in _CGROUP_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):  # No such hierarchy, or the word "max".
            continue
    return min(limit for limit in limits if limit > 0)


def _mapped_bytes() -> int:
    """The addresses in use. Libraries and their threads take many before any data does."""
    try:
        return int(Path("/proc/self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return 0


def _windows_memory() -> int:
    kibibytes = ctypes.c_ulonglong()
    kernel = ctypes.CDLL("kernel32")
    known = kernel.GetPhysicallyInstalledSystemMemory(ctypes.byref(kibibytes))
    return kibibytes.value * 1024 if known else sys.maxsize


def format_bytes(count: int) -> str:
    """Write a size such as '1.5 GB'."""
    for power, unit in enumerate(("bytes", "kB", "MB", "GB", "TB", "PB", "EB")):
        if count < 1000 ** (power + 1):
            return f"{count / 1000**power:.4g} {unit}"
    return f"over 1e{(count.bit_length() - 1) * 3 // 10} bytes"


def require_host_memory(needed: int, what: str) -> None:
    """Raise an InputError if `what`, which takes `needed` bytes, cannot fit on this machine."""
    available = host_memory() if needed > _TRIFLE else needed
    if needed > available:
        raise TooLargeError(
            f"{what} would need {format_bytes(needed)} of memory, "
            f"and there is {format_bytes(available)}"
        )
