"""The README's first run, Ctrl-C, Dask, and the benchmark's GPU path."""

import json
import re
import runpy
import signal
import subprocess
import sys
from types import SimpleNamespace

import pytest

import gpuipm
from gpuipm.cli.main import main
from tests.processes import python
from tests.shared_data import ROOT

SOLVERS = {"sdp", "flow", "discrepancy"}

#: The cache is empty. Loops may be interpreted for as long as it takes, so only their sizes decide.
FIRST_RUN = """
import pathlib, sys
from gpuipm.loops import compiled
from gpuipm.loops.cache import files
from gpuipm.loops.fused import calls as fused
from gpuipm.loops.teams import calls as teams

sys.modules["moreau"] = None  # If that peer is installed, CVXPY imports it, and it imports Numba.
files.folders = lambda: [pathlib.Path.cwd()]
compiled._ALLOWANCE = fused._ALLOWANCE = teams._ALLOWANCE = float("inf")
"""


def test_the_readmes_examples_compile_nothing(tmp_path):
    examples = "".join(
        re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    )
    done = python(FIRST_RUN + examples + "print('numba' in sys.modules)", cwd=tmp_path)
    assert (done.stdout.split()[-1], done.stderr, list(tmp_path.iterdir())) == ("False", "", [])


@pytest.mark.skipif(sys.platform == "win32", reason="needs interval timers")
@pytest.mark.parametrize(
    "solve",
    [
        lambda callback: gpuipm.solve_sdp(gpuipm.gallery.dense_sdp(100, 60), callback=callback),
        lambda callback: gpuipm.max_flow(*gpuipm.gallery.genrmf_network(50, 8), callback=callback),
        lambda callback: gpuipm.minimize_discrepancy(
            gpuipm.gallery.corners(200), callback=callback
        ),
    ],
    ids=sorted(SOLVERS, reverse=True),
)
def test_a_real_signal_returns_a_result(solve):
    def arm(record):
        if record.iteration == 1:
            signal.setitimer(signal.ITIMER_REAL, delay)

    solve(lambda record: record.iteration == 2)  # Compiling is not what is to be interrupted.
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for delay in (0.001, 0.002, 0.004, 0.007):  # noqa: B007
            assert solve(arm).stop_reason == "interrupted"
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def test_dask_example_on_a_local_cluster():
    done = subprocess.run(
        [sys.executable, ROOT / "examples" / "dask_sweep.py"],
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    counts, weights = done.stdout.splitlines()
    assert counts == "4000 of 4000 are optimal"
    assert sum(map(float, weights.split()[2:])) == pytest.approx(1, abs=0.01)


def test_the_bench_command_measures_each_back_end(machine, monkeypatch, capsys, tmp_path):
    for name in ("nvmlInit", "nvmlShutdown", "nvmlDeviceGetHandleByPciBusId", "nvmlDeviceGetName"):
        monkeypatch.setattr(f"pynvml.{name}", lambda *arguments: "the stand-in")
    monkeypatch.setattr("pynvml.nvmlDeviceGetMemoryInfo", lambda handle: SimpleNamespace(used=7e6))
    machine.devices = 1
    assert main(["bench", "--order", "9", "--json", "--plot", str(tmp_path / "rates.svg")]) == 0
    cpu, gpu = json.loads(capsys.readouterr().out)["backends"]
    assert (gpu["backend"], gpu["peak_bytes"], len(gpu["solvers"])) == ("cuda:0", 7e6, 7)
    assert [row["answer"] for row in gpu["solvers"]] == pytest.approx(
        [row["answer"] for row in cpu["solvers"]], rel=1e-5
    )
    assert "sparse Schur entries" in (tmp_path / "rates.svg").read_text()
    machine.library_error = "CUBLAS_STATUS_INTERNAL_ERROR"
    assert main(["bench", "--order", "9", "-q"]) == 1
    assert "cuda:0: GPU 0 failed" in capsys.readouterr().out


def test_rotations_example(capsys):
    runpy.run_path(str(ROOT / "examples" / "rotations.py"))["main"](50)
    proved, error = capsys.readouterr().out.splitlines()
    assert proved == "50 of 50 rotations are proved optimal."
    assert float(error.split()[4]) < 1
