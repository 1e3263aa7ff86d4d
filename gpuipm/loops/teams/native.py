"""Compiling a team's function, and keeping its machine code on disk. This loads llvmlite."""

import ctypes
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding

from gpuipm import lazy
from gpuipm.loops.cache.files import CodeFiles
from gpuipm.loops.cache.folders import announce_compiling
from gpuipm.loops.teams import Team
from gpuipm.loops.teams.as_llvm import ENTRY, module_text

_llvm: Any = binding
#: Machine code lasts only as long as its engine does.
_ENGINES: dict[tuple[Team, int], Any] = {}


@functools.cache
def _processor() -> tuple[str, str, str]:
    _llvm.initialize_native_target()
    _llvm.initialize_native_asmprinter()
    try:
        features = _llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot ask every system.
        features = ""
    return _llvm.get_process_triple(), _llvm.get_host_cpu_name(), features


def _machine() -> Any:
    triple, name, features = _processor()
    target = _llvm.Target.from_triple(triple)
    return target.create_target_machine(name, features, opt=2, codemodel="jitdefault", jit=True)


@lazy.once
def _files(function: Team) -> CodeFiles:
    return CodeFiles(function.python, Path(__file__).absolute())


@lazy.once
def _kept(function: Team, lanes: int) -> bytes | None:
    return _files(function).read(lanes, _processor(), llvmlite.__version__)


def is_cached(function: Team, lanes: int) -> bool:
    """Whether `entry_point` would only have to load it."""
    return (function, lanes) in _ENGINES or _kept(function, lanes) is not None


@lazy.once
def entry_point(function: Team, lanes: int) -> Callable[[int, int, bytes], None]:
    """As `as_llvm` describes. Other threads run while it does."""
    if (code := _kept(function, lanes)) is None:
        announce_compiling()
        code = _compiled(module_text(function, lanes))
        _files(function).write(code, lanes, _processor(), llvmlite.__version__)
    engine = _ENGINES[function, lanes] = _llvm.create_mcjit_compiler(
        _llvm.parse_assembly(""), _machine()
    )
    engine.add_object_file(_llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    kind = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p)
    return kind(engine.get_function_address(ENTRY))


def _compiled(text: str) -> bytes:
    """Most loops are short, so unrolling and vectorising them would cost more than it gains."""
    machine, module = _machine(), _llvm.parse_assembly(text, _llvm.create_context())
    module.triple, module.data_layout = _processor()[0], str(machine.target_data)
    tuning = _llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.loop_unrolling = tuning.loop_interleaving = False
    passes = _llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)
