"""What the real CuPy can tell us with no GPU: that kernels compile, and that our names exist."""

import ast
import importlib
import inspect
import itertools
import os
import re
from pathlib import Path

import pytest

from gpuipm.backend.cuda.launcher import COMPILE_OPTIONS, TEAMS, kernels, team_kernel
from gpuipm.engine import method, path
from gpuipm.loops.teams import Team
from tests.cuda import device_array, emulator, stand_in, workloads

FILES = sorted({kernel.file for kernel in kernels().values()})
ENGINE = method.solve, path.follow


@pytest.fixture(scope="module")
def cupy():
    return importlib.import_module("cupy") if os.environ.get("CI") else pytest.importorskip("cupy")


@pytest.mark.parametrize(
    ("file", "architecture"),
    [
        *itertools.product(FILES, ["sm_75", "sm_80", "sm_90", "sm_120"]),
        ("fused", "sm_75"),
        ("fused", "sm_120"),
    ],
)
def test_compiles_without_spills(cupy, file, architecture):
    """Fused kernels are compiled together, since NVRTC takes long to start."""
    own = [
        k
        for k in emulator.kernels().values()
        if k.file == file or (file == "fused" and k.file not in FILES)
    ]
    if file == "fused":
        own = [k for k in own if not k.name.startswith(("method_solve", "path_follow"))]
        teams = [f for f in emulator.fused_functions() if isinstance(f, Team) and f not in ENGINE]
        own += [team_kernel(f, room) for f in teams for room in TEAMS]
    _compile(cupy, {k.source for k in own}, {k.name for k in own}, architecture)


@pytest.mark.parametrize("function", ENGINE, ids=lambda function: function.name)
def test_the_engine_compiles_without_spills(cupy, function):
    """Its kernels differ only in where the workspace is, and each takes long."""
    kernel = team_kernel(function, 6000)
    _compile(cupy, {kernel.source}, {kernel.name}, "sm_75")


def _compile(cupy, texts, names, architecture):
    source = "\n".join(f"namespace part_{i} {{\n{text}\n}}" for i, text in enumerate(sorted(texts)))
    nvrtc = cupy.cuda.nvrtc
    if int(architecture[3:]) not in nvrtc.getSupportedArchs() and not os.environ.get("CI"):
        pytest.skip(f"this NVRTC is too old for {architecture}")
    program = nvrtc.createProgram(source, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(
            program, [*COMPILE_OPTIONS, f"-arch={architecture}", "--ptxas-options=-v"]
        )
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    log = nvrtc.getProgramLog(program)
    assert nvrtc.getCUBIN(program)
    assert "warning" not in log
    assert set(re.findall(r"entry function '(\w+)'", log)) == names
    spills = re.findall(r"(\d+) bytes spill (?:stores|loads)", log)
    assert set(spills) == {"0"}
    assert len(spills) >= 2 * len(names)  # What is not inlined, such as pow, is listed too.


def _signature_in(compiled, name):
    """Cython keeps it as text."""
    return re.search(rb"\0%b\((.*?)\)" % name.encode(), compiled.read_bytes())[1].decode()


def _parameters(cupy, dotted):
    """The real function's parameters, from its source if its module needs cuBLAS to load."""
    module, name = dotted.rsplit(".", 1)
    try:
        real = getattr(importlib.import_module(module), name)
    except ImportError:
        place = Path(cupy.__file__).parent.parent.joinpath(*module.split("."))
        for compiled in place.parent.glob(f"{place.name}.*.so"):
            return re.findall(r"\w+", _signature_in(compiled, name))
        if place.is_dir():
            assert re.search(rf"import {name}\b", (place / "__init__.py").read_text())
        files = place.glob("*.py") if place.is_dir() else [place.with_suffix(".py")]
        nodes = [node for file in files for node in ast.parse(file.read_text()).body]
        [function] = [node for node in nodes if getattr(node, "name", "") == name]
        return [argument.arg for argument in function.args.args + function.args.kwonlyargs]
    try:
        return list(inspect.signature(real).parameters)
    except (TypeError, ValueError):  # Cython puts the signature on the docstring's first line.
        return re.findall(r"\w+", (real.__doc__ or "").split("\n")[0])


@pytest.mark.parametrize("dotted", list(stand_in.API))
def test_name_and_keywords_exist(cupy, dotted):
    assert set(stand_in.API[dotted][1]) <= set(_parameters(cupy, dotted))


def test_attributes_exist(cupy):
    def public(thing):
        return {name for name in dir(thing) if not name.startswith("_")}

    from cupyx.scipy import sparse

    operators = {name for name, value in vars(device_array.ndarray).items() if callable(value)} - {
        "_index"
    }
    assert public(device_array.ndarray) | operators | {"device"} <= set(dir(cupy.ndarray))
    assert public(stand_in.Pool) <= public(cupy.cuda.MemoryPool)
    assert public(stand_in.Device) | {"__enter__"} <= set(dir(cupy.cuda.Device))
    assert public(stand_in.coo_matrix) | {"nnz", "shape"} <= public(sparse.coo_matrix)
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert issubclass(cupy.cuda.runtime.CUDARuntimeError, RuntimeError)


def test_formulas_compile_without_spills(cupy):
    with stand_in.installed() as machine:
        machine.launches = []
        workloads.interior_points()
    sources = {k.name: k.source for k in machine.launches if k.name.startswith("formula")}
    assert len(sources) > 30
    _compile(cupy, list(sources.values()), set(sources), "sm_80")
