"""Choosing a back end, falling back, and `gpuipm doctor`."""

import functools
import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse

import gpuipm
from gpuipm import gallery
from gpuipm.backend import CPU, costs, selection
from gpuipm.backend.costs import Rates, Work
from gpuipm.backend.cuda.backend import CudaBackend
from gpuipm.cli.main import main
from gpuipm.interfaces import graphs
from gpuipm.sdp.equations.recovery import Factorizer
from tests.sdp import problems

LARGE = Work(calls=1000, operations=1e13)


def chosen(request, work=LARGE):
    return selection.choose_backend(request, work=work).backend


@pytest.fixture
def everything_is_large(monkeypatch):
    monkeypatch.setattr("gpuipm.sdp.methods.cost_model.solve_work", lambda form: LARGE)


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
    assert chosen("auto", work=Work(calls=1000, operations=1e3)).name == "cpu"
    assert chosen("auto").name == "cuda"


#: Beside a CPU of 100 GFLOP/s and 20 GB/s: a desktop's card, and a data centre's.
CARDS = {
    "slow float64": Rates(latency=1.5e-5, float64=8e10, float32=5e12, bytes=2e11),
    "data centre": Rates(latency=1e-5, float64=1.5e13, float32=1.9e13, bytes=1.5e12),
}


def sdp_of(n):
    return lambda: gpuipm.solve_sdp(
        graphs._single_block(n, [(np.arange(n), np.arange(n), np.arange(n), 1.0)], np.ones(n)),
        backend="auto",
    )


def flow_of(side):
    return lambda: gpuipm.max_flow(*gallery.grid_network(side, side), backend="auto")


def signs_of(n):
    return lambda: gpuipm.minimize_discrepancy(np.ones((n, n)), backend="auto")


def batch_of(count):
    return lambda: gpuipm.solve_sdp_batch(
        np.ones((count, 4, 4)), np.eye(4)[None], [1], backend="auto"
    )


def laplacian_of(n):
    return lambda: gpuipm.solve_laplacian(
        scipy.sparse.eye_array(n) * 3
        - scipy.sparse.eye_array(n, k=1)
        - scipy.sparse.eye_array(n, k=-1),
        np.ones(n),
        backend="auto",
    )


@pytest.mark.parametrize(
    ("solve", "on_desktop", "in_data_centre"),
    [
        *[
            (small, "cpu", "cpu")
            for small in (sdp_of(100), flow_of(30), signs_of(50), batch_of(100), laplacian_of(1000))
        ],
        (sdp_of(450), "cpu", "cuda"),
        (sdp_of(4000), "cpu", "cuda"),
        (flow_of(80), "cpu", "cpu"),
        (signs_of(300), "cpu", "cpu"),
        (batch_of(10**5), "cpu", "cuda"),
        *[
            (bound_by_memory, "cuda", "cuda")
            for bound_by_memory in (flow_of(500), signs_of(1500), laplacian_of(10**6))
        ],
    ],
)
def test_auto_predicts_from_the_cards_figures(
    machine, monkeypatch, solve, on_desktop, in_data_centre
):
    for module in ("sdp", "flow", "discrepancy", "batch", "laplacian"):
        monkeypatch.setattr(
            f"gpuipm.{module}.solve.run_on", lambda choice, task: sys.exit(choice.backend.name)
        )
    monkeypatch.setattr(selection, "_self_check", functools.cache(lambda backend: ""))
    for machine.rates, expected in zip(CARDS.values(), (on_desktop, in_data_centre), strict=True):
        selection.forget_devices()
        with pytest.raises(SystemExit, match=expected):
            solve()


@pytest.mark.parametrize(("card", "is_rough"), [("slow float64", True), ("data centre", False)])
def test_a_card_that_is_slow_in_float64_factorises_in_float32(machine, card, is_rough):
    machine.rates = CARDS[card]
    engine = chosen("auto", Work(calls=1, bytes=1e12))
    model = problems.prepare(
        problems.theta(0, 60, 30).problem(sparse=True), engine, 1e-7, presolve=False
    ).model
    assert (model.m > 700, Factorizer(model, 1e-7)._rough) == (True, is_rough)


def test_rates_are_measured_once_and_a_damaged_file_is_replaced(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    rates = costs.remembered(CPU)
    assert costs.remembered(CPU) == rates
    next(tmp_path.glob("gpuipm/*.json")).write_text('{"latency": "?"')
    assert costs.remembered(CPU) != rates
    assert costs.remembered(CPU) == costs.remembered(CPU)


def test_environment_sets_only_the_default(machine, monkeypatch):
    monkeypatch.setenv("GPUIPM_BACKEND", "cuda:1")
    assert chosen(None, work=Work(0)).device == 1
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
