"""Fixtures that run one test body on the CPU, on the stand-in for CuPy, and on a real GPU."""

import functools
import os
import subprocess
import sys

# Each worker has one core, and BLAS threads that wait for each other would only slow it.
if os.environ.get("PYTEST_XDIST_WORKER"):
    os.environ["OPENBLAS_NUM_THREADS"] = "1"

import pytest

from gpuipm.backend import selection
from gpuipm.backend.costs import Rates, Work
from gpuipm.backend.selection import choose_backend
from gpuipm.loops.cache.folders import compiling_in_silence
from tests.cuda import emulator, stand_in


@functools.cache
def _has_gpu():
    probe = "from gpuipm.backend.selection import cuda_backend; cuda_backend()"
    return subprocess.run([sys.executable, "-c", probe], capture_output=True).returncode == 0


def pytest_report_header():
    return f"real GPU: {'yes' if _has_gpu() else 'no'}"


def pytest_generate_tests(metafunc):
    gpu = ["gpu"] if _has_gpu() else []
    for name, hardware in {"backend": ["cpu", "stand-in"], "cuda": ["stand-in"]}.items():
        if name in metafunc.fixturenames:
            metafunc.parametrize(name, hardware + gpu, indirect=True)


@pytest.fixture(autouse=True, scope="session")
def _compiling_was_announced():
    """The notice comes once in a process, and would land in whichever test happened to be first."""
    with compiling_in_silence():
        yield


@pytest.fixture(autouse=True)
def _cpu_by_default(monkeypatch):
    monkeypatch.setenv("GPUIPM_BACKEND", "cpu")


@pytest.fixture(params=["as it comes", "as if larger"])
def either_solver(request, monkeypatch):
    """A tiny problem goes to the engine. So a test of one runs again, on a larger one's path."""
    if request.param == "as if larger":
        monkeypatch.setattr("gpuipm.engine.run._TINY_WORK", 0)


@pytest.fixture
def machine(monkeypatch):
    """Installs the stand-in, and gives its pretended hardware and counters."""
    if not emulator.AVAILABLE:
        pytest.skip("the stand-in needs Linux and g++")
    with stand_in.installed() as hardware:
        hardware.rates = Rates(latency=1e-5, float64=1e13, float32=2e13, bytes=1.5e12)
        cpu = Rates(latency=1e-6, float64=1e11, float32=2e11, bytes=2e10)
        monkeypatch.setattr(
            selection, "remembered", lambda on: cpu if on.name == "cpu" else hardware.rates
        )
        yield hardware


def _select(request):
    if request.param == "stand-in":
        request.getfixturevalue("machine")
    return "cpu" if request.param == "cpu" else "cuda"


@pytest.fixture
def backend(request):
    """A value for a solver's `backend` option."""
    return _select(request)


@pytest.fixture
def cuda(request):
    """CuPy or its stand-in, for tests of the CUDA path alone."""
    return choose_backend(_select(request), work=Work(0)).backend.xp


@pytest.fixture
def engine(backend):
    """The back end itself."""
    return choose_backend(backend, work=Work(0)).backend


def pytest_make_parametrize_id(val, argname):
    """Packed bytes hold the time, and workers must agree on the tests' names."""
    return argname if isinstance(val, bytes) else None
