"""Building the kernels' own sources with g++, and running them on the CPU."""

import ctypes
import functools
import hashlib
import importlib
import os
import platform
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import gpuipm
from gpuipm.backend.cuda import launcher
from gpuipm.loops.fused import Fused
from gpuipm.loops.teams import Team

HERE = Path(__file__).parent
AVAILABLE = platform.system() == "Linux" and shutil.which("g++") is not None

#: A fused kernel works with blocks of any size, and the sanitizers are slow with many threads.
FEW_THREADS = 4
#: The fused functions that run on the host alone.
HOST_ONLY = ("reduction_", "exact_", "matrix_", "sizes_", "incidence_look_across")
_BUILT = HERE.parents[1] / ".pytest_cache" / "kernels"


@functools.cache
def fused_functions():
    """Every one in the package."""
    for path in sorted(Path(gpuipm.__file__).parent.rglob("*.py")):
        if re.search(r"^@(fused|team)", path.read_text(), re.MULTILINE):
            parts = path.relative_to(Path(gpuipm.__file__).parents[1]).with_suffix("").parts
            importlib.import_module(".".join(parts))
    modules = [m for name, m in sorted(sys.modules.items()) if name.startswith("gpuipm.")]
    return list(
        dict.fromkeys(v for m in modules for v in vars(m).values() if isinstance(v, Fused | Team))
    )


@functools.cache
def kernels():
    """Those of the files, and those of fused functions that a device may be given."""
    fused = [launcher.fused_kernel(f) for f in fused_functions() if not isinstance(f, Team)]
    teams = [f for f in fused_functions() if isinstance(f, Team)]
    rooms = {"lanczos": [6000], "method": [700, 0]}  # The workloads reach these.
    for function in teams:
        own = rooms.get(function.python.__module__.rpartition(".")[2], [700])
        fused += [launcher.team_kernel(function, room) for room in own]
    return launcher.kernels() | {k.name: k for k in fused if not k.name.startswith(HOST_ONLY)}


def sources():
    return {kernel.file: kernel.source for kernel in kernels().values()}


def _build(scheduler, texts, teams, flags):
    parts = [f'#include "{scheduler}"']
    for team in range(teams):
        for file, text in texts.items():
            names = re.findall(r"^KERNEL void (\w+)", text, re.MULTILINE)
            parts.append(f"namespace {Path(file).stem}_{team} {{")
            parts.append(text.replace('extern "C"', ""))
            parts += [f"REGISTER({team}, {name})" for name in names] + ["}"]
    text, headers = "\n".join(parts), [path.read_text() for path in sorted(HERE.glob("*.h"))]
    target = _BUILT / hashlib.sha256(repr((text, headers, flags)).encode()).hexdigest()[:24]
    if not target.exists():  # Test workers, and later runs, share what has been built.
        _BUILT.mkdir(parents=True, exist_ok=True)
        unfinished = target.with_suffix(f".{os.getpid()}")
        command = ["g++", "-std=c++17", "-x", "c++", "-", f"-I{HERE}", "-o", unfinished, *flags]
        built = subprocess.run(command, input=text, text=True, capture_output=True)
        assert built.returncode == 0, built.stderr
        unfinished.replace(target)
    return target


_SHARED = ["-shared", "-fPIC", "-U_FORTIFY_SOURCE", "-fcf-protection=none"]


@functools.cache
def _scheduler():
    return ctypes.CDLL(str(_build("fibres.h", {}, 1, ["-O2", *_SHARED])), ctypes.RTLD_GLOBAL)


@functools.cache
def _library(stranger):
    """All the package's kernels; or one that is not among them, such as a formula's."""
    _scheduler()
    texts, level = ({"own": stranger}, "-O0") if stranger else (sources(), "-O1")
    return ctypes.CDLL(str(_build("library.h", texts, 1, [level, *_SHARED])))


def launch(name, source, blocks, threads, arguments, *, backwards=False):
    """Arguments are NumPy arrays, of which only the address counts, and NumPy scalars."""
    cells = [np.array(a.ctypes.data, np.uintp) if a.ndim else np.array(a) for a in arguments]
    pointers = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
    entry = _library("" if name in kernels() else source)[f"enter_{name}"]
    diverged = _scheduler().launch(entry, blocks, threads, backwards, pointers)
    assert not diverged, f"{name}: only some threads of a block reached a barrier"


@dataclass(frozen=True)
class Launch:
    """A launch as threads.h reads it."""

    name: str
    data: bytes
    source: str = ""

    @classmethod
    def record(cls, name, blocks, threads, arguments, source=""):
        threads = threads if name in launcher.kernels() else FEW_THREADS
        if name.startswith("formula"):  # Its lanes must fit in the smaller block.
            pairs = zip(
                re.search(r"KERNEL void \w+\((.*)\)", source)[1].split(","), arguments, strict=True
            )
            arguments = [np.array(min(a, threads)) if "lanes" in p else a for p, a in pairs]
        parts, seen = [f"{name} {blocks} {threads} {len(arguments)}\n".encode()], {}
        for place, value in enumerate(arguments):
            kind = -2
            if value.ndim:
                span = (
                    1
                    + sum((n - 1) * s for n, s in zip(value.shape, value.strides, strict=True))
                    // value.itemsize
                )
                value = np.lib.stride_tricks.as_strided(
                    value, [span * bool(value.size)], [value.itemsize]
                )
                first = seen.setdefault((value.ctypes.data, value.nbytes), place)
                kind = -1 if first == place else first
            parts += [f"{kind} {value.nbytes}\n".encode(), value.tobytes(), b"\n"]
        return cls(name, b"".join(parts), source)


@functools.cache
def _sanitized(sanitizer, files):
    return _build("threads.h", dict(files), 2, ["-O0", "-pthread", f"-fsanitize={sanitizer}"])


def sanitize(sanitizer, texts, launches):
    """Replay launches under "address" or "thread". Returns the report, empty if it is clean."""
    few = functools.partial(re.sub, r"int THREADS = \d+;", f"int THREADS = {FEW_THREADS};")
    texts = {file: t if file.endswith(".cu") else few(t) for file, t in texts.items()}
    program = _sanitized(sanitizer, tuple(texts.items()))
    # Older sanitizers cannot start under the address randomisation of newer kernels.
    fixed = ["setarch", platform.machine(), "-R"]
    usable = shutil.which("setarch") and not subprocess.run([*fixed, "true"]).returncode
    done = subprocess.run(
        [*(fixed if usable else []), program],
        input=b"".join(launch.data for launch in launches),
        capture_output=True,
        timeout=300,
        env=os.environ | {"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0"},
    )
    return f"exit {done.returncode}\n{done.stderr.decode()}" if done.returncode else ""
