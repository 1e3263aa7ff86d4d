"""Finding, compiling and launching the kernels in kernels/*.cu.

CuPy passes a kernel whatever it is given, ignoring types and strides. So every launch goes
through `Launcher`, which holds the arguments to the signature in the kernel's own source.
"""

import functools
import re
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

#: Threads in a block, and entries in a tile. kernels/common.cuh has the same numbers.
THREADS, TILE = 256, 1024
#: Enough blocks to fill any device. Kernels stride over whatever work is left.
MAX_BLOCKS = 4096
COMPILE_OPTIONS = ("--std=c++17",)

_PACKAGE = Path(__file__).parents[2]
_DTYPES = {"double": np.float64, "Index": np.int64}


@dataclass(frozen=True)
class Parameter:
    """One parameter of a kernel."""

    name: str
    ctype: str
    is_array: bool


@dataclass(frozen=True)
class Kernel:
    """A kernel, with the whole text of its file."""

    name: str
    file: str
    source: str
    parameters: tuple[Parameter, ...]


@functools.cache
def kernels() -> dict[str, Kernel]:
    """Every kernel by name: from inside the package, or beside it in a checkout."""
    folder = next(p for p in (_PACKAGE / "kernels", _PACKAGE.parent / "kernels") if p.is_dir())
    common, found = (folder / "common.cuh").read_text(), {}
    for path in sorted(folder.glob("*.cu")):
        # Pasted in, since CuPy's disk cache would not notice a change to an included file.
        source = path.read_text().replace('#include "common.cuh"', common)
        for name, listed in re.findall(r"^KERNEL void (\w+)\(([^)]*)\)", source, re.MULTILINE):
            found[name] = Kernel(name, path.name, source, tuple(map(_parameter, listed.split(","))))
    return found


def _parameter(declaration: str) -> Parameter:
    *_, ctype, name = declaration.replace("*", " ").split()
    return Parameter(name, ctype, "*" in declaration)


def blocks_for(items: int, per_block: int = THREADS) -> int:
    """The grid for some items of work."""
    return min(MAX_BLOCKS, -(-items // per_block))


def lanes_for(entries: int, rows: int) -> int:
    """How many threads should share each row of a sparse matrix: about four entries each."""
    return min(THREADS, 1 << (entries // (8 * max(rows, 1))).bit_length())


class Launcher:
    """Launches kernels by name on one device, compiling each on first use."""

    def __init__(self, cupy: ModuleType, device: int) -> None:
        self._cupy, self._device = cupy, device
        self._compiled: dict[str, Any] = {}

    def __call__(self, name: str, blocks: int, *arguments: Any) -> None:
        """Launch `blocks` blocks of THREADS threads. No blocks is no work."""
        kernel = kernels()[name]
        if len(arguments) != len(kernel.parameters):
            raise TypeError(
                f"{name} takes {len(kernel.parameters)} arguments, not {len(arguments)}"
            )
        pairs = zip(kernel.parameters, arguments, strict=True)
        checked = tuple(self._check(name, parameter, value) for parameter, value in pairs)
        if not blocks:
            return
        if name not in self._compiled:
            self._compiled[name] = self._cupy.RawKernel(
                kernel.source, name, options=COMPILE_OPTIONS
            )
        self._compiled[name]((blocks,), (THREADS,), checked)

    def _check(self, name: str, parameter: Parameter, value: Any) -> Any:
        dtype, where = _DTYPES[parameter.ctype], f"{name}: {parameter.name} must be"
        if not parameter.is_array:
            if not isinstance(value, Integral if dtype is np.int64 else Real):
                raise TypeError(f"{where} a host number of type {parameter.ctype}")
            return np.array(value, dtype)[()]
        if not isinstance(value, self._cupy.ndarray) or value.device.id != self._device:
            raise TypeError(f"{where} an array on device {self._device}")
        if value.dtype != dtype:
            raise TypeError(f"{where} of type {np.dtype(dtype)}, not {value.dtype}")
        if not value.flags.c_contiguous:
            raise TypeError(f"{where} contiguous in C order")
        return value
