"""Finding, compiling and launching kernels: those in kernels/*.cu, and fused functions'.

CuPy passes a kernel whatever it is given, ignoring types and strides. So every launch goes
through `Launcher`, which holds the arguments to the signature in the kernel's own source.
"""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral, Real
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from gpuipm import lazy
from gpuipm.backend.cuda.teams import team_name, team_text
from gpuipm.backend.cuda.translation import C_TYPES, kernel_name, kernel_text
from gpuipm.loops.fused.language import Fused, Parameter
from gpuipm.loops.teams import Team

#: Threads in a block, and entries in a tile. kernels/common.cuh has the same numbers.
THREADS, TILE = 256, 1024
#: Enough blocks to fill any device. Kernels stride over whatever work is left.
MAX_BLOCKS = 4096
#: The numbers of shared memory that a team may have, and its threads. The most fills 48 kB.
#: With none, its workspace is in global memory.
TEAMS = {700: 32, 2000: 64, 6000: 128, 0: 128}
#: A kernel of the files, a fused function, or a team's function with its room.
Name: TypeAlias = str | Fused | tuple[Team, int]
COMPILE_OPTIONS = ("--std=c++17",)

_PACKAGE = Path(__file__).parents[2]
_DTYPES = {ctype: np.dtype(name) for name, ctype in C_TYPES.items()}


@dataclass(frozen=True)
class Kernel:
    """A kernel, with the whole text of its file."""

    name: str
    file: str
    source: str
    parameters: tuple[Parameter, ...]
    threads: int = THREADS


@functools.cache
def _folder() -> Path:
    """Inside the package, or beside it in a checkout."""
    return next(p for p in (_PACKAGE / "kernels", _PACKAGE.parent / "kernels") if p.is_dir())


def _kernels_in(file: str, text: str) -> list[Kernel]:
    # Pasted in, since CuPy's disk cache would not notice a change to an included file.
    source = text.replace('#include "common.cuh"', (_folder() / "common.cuh").read_text())
    return [
        Kernel(name, file, source, tuple(map(_parameter, listed.split(","))))
        for name, listed in re.findall(r"^KERNEL void (\w+)\(([^)]*)\)", source, re.MULTILINE)
    ]


def _parameter(declaration: str) -> Parameter:
    *_, ctype, name = declaration.replace("*", " ").split()
    return Parameter(name.rstrip("_"), _DTYPES[ctype], "*" in declaration)


@functools.cache
def kernels() -> dict[str, Kernel]:
    """Every kernel of the files, by name."""
    paths = sorted(_folder().glob("*.cu"))
    return {k.name: k for path in paths for k in _kernels_in(path.name, path.read_text())}


@lazy.once
def fused_kernel(function: Fused) -> Kernel:
    """The kernel that a fused function becomes."""
    return _kernels_in(kernel_name(function), kernel_text(function))[0]


@lazy.once
def team_kernel(function: Team, room: int) -> Kernel:
    """Likewise, for one of the rooms in TEAMS."""
    (kernel,) = _kernels_in(team_name(function, room), team_text(function, room))
    source = kernel.source.replace(f"THREADS = {THREADS};", f"THREADS = {TEAMS[room]};")
    return replace(kernel, source=source, threads=TEAMS[room])


def generated_kernel(name: str, definition: str) -> Kernel:
    """From what follows a kernel's name."""
    return _kernels_in(name, f'#include "common.cuh"\nKERNEL void {name}{definition}')[0]


def _find(which: Name) -> Kernel:
    if isinstance(which, tuple):
        return team_kernel(*which)
    return kernels()[which] if isinstance(which, str) else fused_kernel(which)


def blocks_for(items: int, per_block: int = THREADS) -> int:
    """The grid for some items of work."""
    return min(MAX_BLOCKS, -(-items // per_block))


def lanes_for(entries: int, rows: int) -> int:
    """How many threads should share each row of a sparse matrix: about four entries each."""
    return min(THREADS, 1 << (entries // (8 * max(rows, 1))).bit_length())


class Launcher:
    """Launches kernels on one device, compiling each on first use."""

    def __init__(self, cupy: ModuleType, device: int) -> None:
        self._cupy, self._device = cupy, device
        self._code: dict[str, Any] = {}
        #: For each kernel: its code, each argument's dtype or Python type, and its threads.
        self._ready: dict[Name, tuple[Any, tuple[Any, ...], int]] = {}

    def __call__(self, which: Name, blocks: int, *arguments: Any) -> None:
        """Launch `blocks` blocks of THREADS threads. No blocks is no work."""
        code, threads, arguments = self._prepared(which, arguments)
        if blocks:
            code((blocks,), threads, arguments)

    def bind(self, which: Name, blocks: int, *arguments: Any) -> Callable[[], object]:
        """That launch, checked now and to be made any number of times."""
        code, threads, arguments = self._prepared(which, arguments)
        return functools.partial(code, (blocks,), threads, arguments) if blocks else tuple

    def _prepared(self, which: Name, arguments: tuple[Any, ...]) -> tuple[Any, tuple[int], Any]:
        ready = self._ready.get(which)
        if ready is None or not self._are_plain(ready[1], arguments):
            kernel = _find(which)
            arguments = self._checked(kernel, arguments)
            if ready is None:
                pairs = zip(kernel.parameters, arguments, strict=True)
                kinds = tuple(p.dtype if p.is_array else type(value) for p, value in pairs)
                ready = self._ready[which] = self.compiled(kernel), kinds, kernel.threads
        return ready[0], (ready[2],), arguments

    def compiled(self, kernel: Kernel) -> Any:
        """CuPy's kernel, which checks nothing."""
        if kernel.name not in self._code:
            self._code[kernel.name] = self._cupy.RawKernel(
                kernel.source, kernel.name, options=COMPILE_OPTIONS
            )
        return self._code[kernel.name]

    def _are_plain(self, kinds: tuple[Any, ...], arguments: tuple[Any, ...]) -> bool:
        """A quick test that the arguments are of the kinds that were checked the first time."""
        array = self._cupy.ndarray
        for kind, value in zip(kinds, arguments, strict=False):
            if type(value) is array:
                if value.dtype is not kind or not value.flags.c_contiguous:
                    return False
            elif type(value) is not kind:
                return False
        return len(kinds) == len(arguments)

    def _checked(self, kernel: Kernel, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        name, count = kernel.name, len(kernel.parameters)
        if len(arguments) != count:
            raise TypeError(f"{name} takes {count} arguments, not {len(arguments)}")
        pairs = zip(kernel.parameters, arguments, strict=True)
        return tuple(self._check(name, parameter, value) for parameter, value in pairs)

    def _check(self, name: str, parameter: Parameter, value: Any) -> Any:
        dtype, where = parameter.dtype, f"{name}: {parameter.name} must be"
        if not parameter.is_array:  # CuPy passes Python's numbers with 64 bits.
            if not isinstance(value, Integral if dtype.kind == "i" else Real):
                raise TypeError(f"{where} a host number of type {dtype}")
            return dtype.type(value).item()
        if not isinstance(value, self._cupy.ndarray) or value.device.id != self._device:
            raise TypeError(f"{where} an array on device {self._device}")
        if value.dtype != dtype:
            raise TypeError(f"{where} of type {dtype}, not {value.dtype}")
        if not value.flags.c_contiguous:
            raise TypeError(f"{where} contiguous in C order")
        return value
