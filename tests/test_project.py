"""The manual's examples, the layering of imports, Ctrl-C, Dask, and the benchmark's GPU path."""

import re
import runpy
import signal
import subprocess
import sys
from types import SimpleNamespace

import pytest

import gpuipm
from bench import throughput
from gpuipm.backend.selection import cuda_backend
from tests.shared_data import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOLVERS = {"sdp", "flow", "discrepancy"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_print_what_they_say_and_links_lead_somewhere(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
        assert capsys.readouterr().out.splitlines() == re.findall(
            r"^print\(.*\)  # (.*)", code, re.MULTILINE
        )
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists()


def test_every_public_name_is_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    assert [name for name in gpuipm.__all__ + gpuipm.gallery.__all__ if name not in manual] == []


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
    rows = [line.split() for line in done.stdout.splitlines()]
    assert [row[1] for row in rows] == ["optimal"] * 4
    assert int(rows[3][3]) == gpuipm.max_flow(*gpuipm.gallery.grid_network(10, 10, seed=3)).value


def test_throughput_benchmark_takes_the_device_path(machine, monkeypatch, capsys):
    for name in ("nvmlInit", "nvmlShutdown", "nvmlDeviceGetHandleByPciBusId", "nvmlDeviceGetName"):
        monkeypatch.setattr(f"pynvml.{name}", lambda *arguments: "the stand-in")
    monkeypatch.setattr("pynvml.nvmlDeviceGetMemoryInfo", lambda handle: SimpleNamespace(used=7e6))
    throughput.measure(cuda_backend(), 10)
    output = capsys.readouterr().out
    assert "sparse Schur entries" in output
    assert "Peak memory on the stand-in: 7 MB" in output


def test_rotations_example(capsys):
    runpy.run_path(str(ROOT / "examples" / "rotations.py"))["main"](50)
    proved, error = capsys.readouterr().out.splitlines()
    assert proved == "50 of 50 rotations are proved optimal."
    assert float(error.split()[4]) < 1
