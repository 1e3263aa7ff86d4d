"""Choosing a back end, falling back, and `gpuipm doctor`."""

import json
import math
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import gpuipm
from gpuipm.backend import selection
from gpuipm.backend.cuda.backend import CudaBackend
from gpuipm.cli.main import main
from tests.sdp import problems


def chosen(request, work=math.inf):
    return selection.choose_backend(request, work=work).backend


@pytest.fixture
def everything_is_large(monkeypatch):
    monkeypatch.setattr(selection, "_WORTH_A_DEVICE", 0)


@pytest.fixture
def broken_gram(monkeypatch):
    monkeypatch.setattr(CudaBackend, "add_gram", lambda *arguments: None)


@pytest.mark.parametrize(
    "problem", ["gpuipm.gallery.dense_sdp(5, 3)", "problems.theta(0, 60).problem(sparse=True)"]
)
def test_import_and_a_small_solve_load_neither_cupy_nor_numba(problem):
    code = (
        "import sys, gpuipm; from tests.sdp import problems;"
        f"gpuipm.solve_sdp({problem}, backend='auto');"
        "assert not {'cupy', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])


def test_without_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert chosen("auto").name == "cpu"
    with pytest.raises(gpuipm.BackendError, match=r"pip install.*cuda13.*cuda12"):
        chosen("cuda")


def test_without_a_driver(machine):
    machine.devices = 0
    assert chosen("auto").name == "cpu"
    with pytest.raises(gpuipm.BackendError, match="Install an NVIDIA driver"):
        chosen("cuda")


def test_without_cublas(machine, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "cupy.cublas", None)
        assert chosen("auto").name == "cpu"
        with pytest.raises(gpuipm.BackendError, match="CUDA library is missing"):
            chosen("cuda")


def test_auto_takes_the_device_only_for_large_problems(machine):
    assert chosen("auto", work=1e3).name == "cpu"
    assert chosen("auto").name == "cuda"


def test_environment_sets_only_the_default(machine, monkeypatch):
    monkeypatch.setenv("GPUIPM_BACKEND", "cuda:1")
    assert chosen(None, work=0).device == 1
    assert chosen("cpu").name == "cpu"
    monkeypatch.setenv("GPUIPM_BACKEND", "stand-in")
    with pytest.raises(gpuipm.InputError, match="GPUIPM_BACKEND must be"):
        chosen(None)


def test_device_index(machine):
    data, _ = problems.planted(0, [4], 3)
    data.verify(gpuipm.solve_sdp(data.problem(), backend="cuda:1"))
    assert machine.current == 0
    with pytest.raises(gpuipm.BackendError, match="no cuda:2"):
        chosen("cuda:2")


def test_failed_self_check_warns_once_and_falls_back(machine, broken_gram):
    with pytest.warns(RuntimeWarning, match="self-check.*add_gram"):
        assert chosen("auto").name == "cpu"
    assert chosen("auto").name == "cpu"


def test_a_broken_device_cannot_make_the_answer_wrong(machine, broken_gram):
    data, _ = problems.planted(0, [6], 4)
    data.verify(gpuipm.solve_sdp(data.problem(), backend="cuda"), "unknown")


@pytest.mark.parametrize("foreseen", [True, False])
def test_out_of_device_memory(machine, everything_is_large, monkeypatch, foreseen):
    data, _ = problems.planted(0, [40], 10)
    assert chosen("auto").name == "cuda"
    machine.memory = machine.used + 200_000
    if not foreseen:
        monkeypatch.setattr(CudaBackend, "require_memory", lambda *arguments: None)
    with pytest.raises(gpuipm.BackendError, match="too little memory"):
        gpuipm.solve_sdp(data.problem(), backend="cuda")
    with pytest.warns(RuntimeWarning, match="Solving on the CPU"):
        result = gpuipm.solve_sdp(data.problem(), backend="auto")
    assert result.backend == "cpu"
    data.verify(result)


def test_doctor_runs_on_this_machine(capsys):
    assert main(["doctor"]) == 0
    output = capsys.readouterr().out
    assert all(word in output for word in ("numpy", "threads", "driver", "back end"))


def test_doctor_reports_devices(machine, monkeypatch, capsys):
    nvml = {
        "nvmlInit": None,
        "nvmlShutdown": None,
        "nvmlDeviceGetCount": 1,
        "nvmlDeviceGetHandleByIndex": 0,
        "nvmlDeviceGetMemoryInfo": SimpleNamespace(total=8 * 10**9, free=10**9),
        "nvmlDeviceGetCudaComputeCapability": (8, 6),
        "nvmlDeviceGetName": "Test GPU",
        "nvmlSystemGetDriverVersion": "580.1",
    }
    for name, value in nvml.items():  # This fails for a name that the real module lacks.
        monkeypatch.setattr(f"pynvml.{name}", lambda *arguments, value=value: value)
    monkeypatch.delenv("GPUIPM_BACKEND")
    assert main(["doctor"]) == 0
    output = capsys.readouterr().out
    assert "Test GPU, capability 8.6, 1 GB free of 8 GB" in output
    assert "cuda:1 congruence" in output
    assert "cuda for large problems" in output


def test_doctor_names_the_operation_that_is_wrong(machine, broken_gram, monkeypatch, capsys):
    monkeypatch.delenv("GPUIPM_BACKEND")
    assert main(["doctor", "--json"]) == 1
    report = json.loads(capsys.readouterr().out)
    assert {check["operation"] for check in report["checks"] if not check["passed"]} == {"add_gram"}
    assert report["backend"] == "cpu"
