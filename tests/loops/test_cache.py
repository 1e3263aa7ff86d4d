"""The cache never serves stale or damaged code, and a folder that cannot be written is harmless."""

import json
import os
import shutil
from pathlib import Path

import pytest

from gpuipm.loops.cache import sources
from tests.processes import python
from tests.shared_data import ROOT

FILES = {
    "factor.py": "FACTOR = 2\n",
    "helpers.py": """
from gpuipm.loops.compiled import inner
from gpuipm.loops.fused import helper
from gpuipm.flow.factor import FACTOR

@inner
def scaled(x):
    return FACTOR * x

@helper
def fused_scaled(x: float) -> float:
    return FACTOR * x
""",
    "loops.py": """
from gpuipm.loops.compiled import compiled
from gpuipm.loops.fused import fused
from gpuipm.flow.helpers import (
    fused_scaled,
    scaled,
)

@compiled
def plain(x):
    return scaled(x)

@fused("sum")
def shared(i: int) -> float:
    return fused_scaled(5.0)
""",
}
IMPORT = "from gpuipm.flow.loops import plain, shared\n"
RUN = IMPORT + "print(plain(5))\n"
RUN_BOTH = f"""{RUN}
from gpuipm.backend import CPU
from gpuipm.loops.compiled import never_interpreting
with never_interpreting():
    print(int(CPU.each(shared, 1)[0]))
"""
#: Root may write anywhere, so the file system is made to look read-only, or full.
READ_ONLY = """
import os, pathlib
def refuse(*args, **kwargs): raise PermissionError
pathlib.Path.mkdir = pathlib.Path.write_bytes = pathlib.Path.unlink = refuse
os.access = lambda path, mode: mode != os.W_OK
"""
FULL = """
import pathlib
write = pathlib.Path.write_bytes
def fill(path, data): write(path, data[:100]); raise OSError(28, "No space left on device")
pathlib.Path.write_bytes = fill
"""


class Copy:
    """The package, with some small loops added."""

    def __init__(self, root):
        self.root, self.folder = root, root / "gpuipm" / "flow"
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / "gpuipm", root / "gpuipm", ignore=ignored)
        for name, text in FILES.items():
            (self.folder / name).write_text(text)

    def run(self, code, **variables):
        """What is printed, and the notices."""
        variables |= {"XDG_CACHE_HOME": self.root / "home", "NUMBA_CACHE_DIR": ""}
        done = python(code, cwd=self.root, package=self.root, **variables)
        return done.stdout.split(), done.stderr.splitlines()

    def kept(self):
        return sorted(self.root.rglob("flow.loops.plain-*"))


@pytest.fixture
def copy(tmp_path):
    return Copy(tmp_path)


def test_an_edit_two_files_away_is_seen_by_every_kind_of_loop(copy):
    printed, (notice,) = copy.run(RUN_BOTH)
    assert printed == ["10", "10"]
    assert notice.startswith("gpuipm: compiling")
    assert copy.run(READ_ONLY + RUN_BOTH) == (["10", "10"], [])
    (copy.folder / "factor.py").write_text("FACTOR = 30\n")
    assert copy.run(RUN_BOTH, GPUIPM_QUIET=1) == (["150", "150"], [])
    assert len(copy.kept()) == 1


def test_a_process_that_outlives_an_upgrade_stores_nothing(copy):
    upgrade = "open('gpuipm/flow/factor.py', 'w').write('FACTOR = 30')\n"
    assert copy.run(IMPORT + upgrade + RUN)[0] == ["10"]
    assert copy.kept() == []


def test_a_damaged_file_is_replaced(copy):
    copy.run(RUN)
    data = bytearray((path := copy.kept()[0]).read_bytes())
    data[data.index(b"ELF" if b"ELF" in data else b"plain") + 80] ^= 1
    path.write_bytes(data)
    printed, notices = copy.run(RUN)
    assert (printed, len(notices)) == (["10"], 1)
    assert path.read_bytes() != data


@pytest.mark.parametrize("disk", [READ_ONLY, FULL], ids=["read-only", "full"])
def test_nowhere_to_write(copy, disk):
    printed, (notice,) = copy.run(disk + RUN)
    assert (printed, copy.kept()) == (["10"], [])
    assert ("NUMBA_CACHE_DIR" in notice) == (disk is READ_ONLY)


def test_the_jit_switch_is_for_the_callers_functions_alone(copy):
    own = "import numba; print(type(numba.njit(lambda: 1)).__name__)\n"
    signs = (
        "import numpy as np, scipy.sparse as sp\n"
        "from gpuipm.discrepancy.methods.sparse_search import sparse_search as search\n"
        "A, rng = sp.csc_array([[1.0, 1]]), np.random.default_rng(0)\n"
        "found = search(A, np.ones(2), 1, rng, balanced=False)\n"
        "print(list(found)[-1][1])\n"
    )
    printed, _ = copy.run(own + RUN_BOTH + signs + own, NUMBA_DISABLE_JIT=1)
    assert printed == ["function", "10", "10", "0.0", "function"]


def test_a_digest_covers_what_is_imported_late_or_by_name():
    def named(file):
        return {path.name for path in sources._read(sources.PACKAGE / file)[1]}

    assert {"native.py", "language.py"} <= named("loops/fused/rewriting.py")
    assert {"loops.py", "panels.py"} <= named("backend/cpu/backend.py")


#: Runs the manual's examples with no loop interpreted, and then large and oddly held inputs.
EVERY_CALL = """
import contextlib, importlib.util, io, pathlib, re, sys
import numpy as np, scipy.sparse as sp
import gpuipm
from gpuipm import gallery
from gpuipm.loops.compiled import never_interpreting

def frozen(array, dtype):
    step = 1 if dtype == "f8" else 2
    array = np.repeat(array, step, axis=0).astype(dtype)[::step]
    array.flags.writeable = False
    return array

with never_interpreting(), contextlib.redirect_stdout(io.StringIO()):
    for page in sorted(pathlib.Path(gpuipm.__file__).parents[1].glob("docs/*.md")):
        names = {}
        for code in re.findall(r"```python\\n(.*?)```", page.read_text(), re.DOTALL):
            if "import torch" not in code or importlib.util.find_spec("torch"):
                exec(code, names)
    network, source, sink = gallery.pit_network(12, 6)
    for index, real in ("i4", "f8"), ("i8", "f4"):
        ends = frozen(network.tails, index), frozen(network.heads, index)
        odd = gpuipm.FlowNetwork(*ends, frozen(network.capacities, real))
        for method in ("primal-dual", "push-relabel"):
            gpuipm.max_flow(odd, source, sink, method=method)
        A = sp.csr_array(np.eye(3000, k=1) + np.eye(3000, k=7), dtype=real)
        A.data, A.indices = frozen(A.data, real), A.indices.astype(index)
        A.indptr = A.indptr.astype(index)
        gpuipm.minimize_discrepancy(A, time_limit=0.3)
        L = sp.diags_array((A + A.T).sum(axis=1) + 1) - A - A.T
        gpuipm.solve_laplacian(L, frozen(np.ones((3000, 40)), real))
        gpuipm.max_cut(A + A.T, max_iterations=2)
        stack = frozen(np.ones((100, 10, 10)), real)
        gpuipm.minimize_discrepancy(stack, time_limit=0.1)
        gpuipm.solve_sdp_batch(stack, frozen(np.eye(10)[None], real), frozen([1], real))
        gpuipm.solve_sdp(gpuipm.SDP(stack[0], stack[:1] + np.eye(10), frozen([1], real)))
        gpuipm.split(frozen(np.arange(90).reshape(30, 3) % 17 / 2, real), 3)
"""
#: Compiles everything, and lists the loops that this passes over.
COMPILE = """
import pkgutil, gpuipm
from gpuipm import lazy
from gpuipm.loops.compiled import Loop
from gpuipm.cli.compile import members_of_kind
from gpuipm.cli.main import main

assert main(["compile", "--json", "-q"]) == 0
for found in pkgutil.walk_packages(gpuipm.__path__, "gpuipm."):
    if not found.name.endswith("__main__"):
        lazy.load(found.name)
print(*(f"{loop.__module__[7:]}.{loop.__name__}" for loop in members_of_kind(Loop)))
"""


def test_after_the_compile_command_nothing_compiles(tmp_path):
    done = python(COMPILE)
    report, loops = done.stdout.splitlines()
    kept = {name.partition("-")[0] for name in os.listdir(json.loads(report)["folder"])}
    assert (done.stderr, set(loops.split()) - kept) == ("", set())
    assert python(EVERY_CALL, cwd=tmp_path).stderr == ""


def test_the_compile_command_says_when_it_cannot_save(copy):
    command = "from gpuipm.cli import compile, main\n" + IMPORT
    command += "compile._JOBS = {'one': lambda: plain(1)}; print(main.main(['compile']))"
    printed, notices = copy.run(FULL + command)
    assert printed == ["2"]
    assert "NUMBA_CACHE_DIR" in notices[-1]
    assert not list(Path(copy.root).rglob("flow.loops.*"))
