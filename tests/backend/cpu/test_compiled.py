"""Loops are compiled only when that pays, give the same bits either way, and are cached."""

import os
import subprocess
import sys

import numpy as np
import pytest

import gpuipm
from gpuipm.backend.cpu.compiled import TieredLoop
from tests.shared_data import ROOT

LOOP = """
from gpuipm.backend.cpu.compiled import compiled

@compiled
def double(x):
    return 2 * x
"""
RUN = "import loop; assert loop.double(4) == 8; print(len(loop.double.dispatcher.stats.cache_hits))"
#: Root may write anywhere, so the file system is made to look read-only.
READ_ONLY = """
import builtins, os, tempfile
def refuse(*args, **kwargs): raise PermissionError
opener = builtins.open
os.makedirs = tempfile.TemporaryFile = refuse
os.access = lambda path, mode: mode != os.W_OK
builtins.open = lambda f, mode="r", *a, **k: refuse() if "w" in mode else opener(f, mode, *a, **k)
"""
TERMINAL = "import sys; sys.stderr.isatty = lambda: True\n"


def python(code, folder):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(ROOT), "XDG_CACHE_HOME": str(folder / "home")}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize(
    "command", ["sdp petersen_theta.dat-s", "flow pipes.max", "signs shops.csv --transpose"]
)
def test_small_files_load_no_compiler(command):
    code = f"from gpuipm.cli.main import main; assert main({command.split()}) == 0; import sys; "
    python(code + "assert 'numba' not in sys.modules", ROOT / "examples")


def test_a_read_only_cache_is_used_and_compiling_is_announced(tmp_path):
    (tmp_path / "loop.py").write_text(LOOP)
    nowhere = python(READ_ONLY + TERMINAL + RUN, tmp_path)
    assert (nowhere.stdout, "NUMBA_CACHE_DIR" in nowhere.stderr) == ("0\n", True)
    first = python(TERMINAL + RUN, tmp_path)
    assert (first.stdout, len(first.stderr.splitlines())) == ("0\n", 1)
    again = python(READ_ONLY + TERMINAL + RUN, tmp_path)
    assert (again.stdout, again.stderr) == ("1\n", "")


@pytest.mark.parametrize("seed", range(6))
def test_interpreted_and_compiled_flows_are_the_same(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    tails, heads = rng.integers(90, size=(2, 400))
    tails[:80], heads[:80] = 5, np.arange(10, 90)  # A hub, whose neighbours must be sorted.
    capacities = [rng.integers(9, size=400), rng.random(400), rng.integers(2**57, size=400)]
    network = gpuipm.FlowNetwork(tails, heads, capacities[seed % 3], directed=seed < 3)
    results = []
    for form in ("_function", "dispatcher"):
        monkeypatch.setattr(TieredLoop, "__call__", lambda self, *a, f=form: getattr(self, f)(*a))
        with np.errstate(all="ignore"):
            results.append(gpuipm.max_flow(network, 0, 1))
    assert results[0].interior_value == results[1].interior_value > 0
    np.testing.assert_array_equal(results[0].flow, results[1].flow)
