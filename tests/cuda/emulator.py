"""Building the kernels' own sources with g++, and running them on the CPU."""

import ctypes
import functools
import os
import platform
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpuipm.backend.cuda.launcher import kernels

HERE = Path(__file__).parent
AVAILABLE = platform.system() == "Linux" and shutil.which("g++") is not None

_FOLDER = tempfile.TemporaryDirectory(prefix="gpuipm-kernels-")


def sources():
    return {kernel.file: kernel.source for kernel in kernels().values()}


def _build(scheduler, texts, teams, flags):
    parts = [f'#include "{scheduler}"']
    for team in range(teams):
        for file, text in texts.items():
            names = [kernel.name for kernel in kernels().values() if kernel.file == file]
            parts.append(f"namespace {Path(file).stem}_{team} {{")
            parts.append(text.replace('extern "C"', ""))
            parts += [f"REGISTER({team}, {name})" for name in names] + ["}"]
    target = Path(tempfile.mkdtemp(dir=_FOLDER.name)) / "kernels"
    command = ["g++", "-std=c++17", "-x", "c++", "-", f"-I{HERE}", "-o", target, *flags]
    built = subprocess.run(command, input="\n".join(parts), text=True, capture_output=True)
    assert built.returncode == 0, built.stderr
    return target


@functools.cache
def _library():
    flags = ["-O2", "-shared", "-fPIC", "-U_FORTIFY_SOURCE", "-fcf-protection=none"]
    return ctypes.CDLL(str(_build("fibres.h", sources(), 1, flags)))


def launch(name, blocks, threads, arguments, *, backwards=False):
    """Arguments are NumPy arrays, of which only the address counts, and NumPy scalars."""
    cells = [np.array(a.ctypes.data, np.uintp) if a.ndim else np.array(a) for a in arguments]
    pointers = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
    diverged = _library().launch(name.encode(), blocks, threads, backwards, pointers)
    assert not diverged, f"{name}: only some threads of a block reached a barrier"


@dataclass(frozen=True)
class Launch:
    """A launch as threads.h reads it."""

    name: str
    data: bytes

    @classmethod
    def record(cls, name, blocks, threads, arguments):
        parts, seen = [f"{name} {blocks} {threads} {len(arguments)}\n".encode()], {}
        for place, value in enumerate(arguments):
            kind = -2
            if value.ndim:
                first = seen.setdefault((value.ctypes.data, value.nbytes), place)
                kind = -1 if first == place else first
            parts += [f"{kind} {value.nbytes}\n".encode(), value.tobytes(), b"\n"]
        return cls(name, b"".join(parts))


@functools.cache
def _sanitized(sanitizer, files):
    return _build("threads.h", dict(files), 2, ["-O1", "-pthread", f"-fsanitize={sanitizer}"])


def sanitize(sanitizer, texts, launches):
    """Replay launches under "address" or "thread". Returns the report, empty if it is clean."""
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
