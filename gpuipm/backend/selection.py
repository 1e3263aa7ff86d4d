"""Choosing a back end, and what happens when CUDA is missing, broken or full."""

import functools
import os
import re
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from traceback import walk_tb
from typing import ParamSpec, TypeVar

from gpuipm import lazy
from gpuipm.arrays import Array, devices_of, on_device
from gpuipm.backend.base import Backend
from gpuipm.backend.costs import Rates, Work, remembered
from gpuipm.backend.cpu.backend import CPU
from gpuipm.backend.cuda.backend import CudaBackend
from gpuipm.backend.selfcheck import compare_with_cpu
from gpuipm.errors import BackendError, InputError, TooLargeError

T = TypeVar("T")
P = ParamSpec("P")

#: A slow CPU; and the seconds on it below which a device is not worth starting.
_SLOW_CPU, _TRIFLING = Rates(latency=0.0, float64=3e10, float32=6e10, bytes=1e10), 0.2
#: Held while a device is opened, checked or measured, so that each is done once and undisturbed.
_FIRST_USE = threading.RLock()
#: CuPy reaches cuBLAS and cuSOLVER by its own bindings, or from version 14.3 by nvmath's.
_CUDA_PACKAGES = "cupy", "cupyx", "cupy_backends", "nvmath", "cuda"
_INSTALL = (
    'In a checkout of gpuipm, run pip install ".[cuda13]", or ".[cuda12]" for a CUDA 12 driver '
    "or a GPU older than Turing"
)


@dataclass(frozen=True)
class Choice:
    """A back end, and why."""

    backend: Backend
    reason: str
    may_fall_back: bool = False


def choose_backend(request: str | None, *, work: Work, data: Array | None = None) -> Choice:
    """Choose for a solve of this `work`, whose arrays live where `data` does.

    `request` is "auto", "cpu", "cuda" or "cuda:N". None means $GPUIPM_BACKEND, or else "auto".
    """
    kind, device = check_backend(request)
    if kind == "cpu":
        return Choice(CPU, "the CPU was asked for")
    home = home_of(data)
    if isinstance(home, CudaBackend):
        if device not in (None, home.device):
            raise InputError(
                f"the data is on device {home.device}, but cuda:{device} was asked for"
            )
        device = home.device
    if kind == "cuda":
        return Choice(cuda_backend(device), "CUDA was asked for")
    if home is CPU and _SLOW_CPU.seconds(work) < _TRIFLING:
        return Choice(CPU, "the problem is too small to gain from a GPU")
    try:
        backend = cuda_backend(device)
    except BackendError as error:
        return Choice(CPU, str(error))
    with _FIRST_USE:
        if fault := _self_check(backend):
            return Choice(CPU, fault)
        there, here = rates_of(backend), rates_of(CPU)
    backend.call_cost, backend.float32_gain = (
        there.latency * there.float64,
        there.float32 / there.float64,
    )
    on_gpu, on_cpu = there.seconds(work), here.seconds(work)
    times = f"{on_gpu:.2g} s on device {backend.device}, and {on_cpu:.2g} s on the CPU"
    if home is CPU and on_gpu >= on_cpu:
        return Choice(CPU, f"the prediction is {times}")
    return Choice(
        backend, f"it passed its self-check, and the prediction is {times}", may_fall_back=True
    )


@functools.cache
def rates_of(backend: Backend) -> Rates:
    """Measured on first use."""
    return remembered(backend)


def run_on(choice: Choice, task: Callable[[Backend], T]) -> T:
    """Run a task on the chosen back end; and on the CPU, if allowed, when the device fails."""
    backend = choice.backend
    if not isinstance(backend, CudaBackend):
        with backend.active():
            return task(backend)
    with backend.active():
        try:
            return task(backend)
        except MemoryError as error:
            message = f"GPU {backend.device} has too little memory: {error}"
        except Exception as error:  # A kernel that fails to compile raises no narrower kind.
            if not _is_from_cuda(error):
                raise
            fault = "has too little memory" if "ALLOC" in str(error).upper() else "failed"
            message = f"GPU {backend.device} {fault}: {_first_line(error)}"
        # Outside the handler, whose traceback would keep the task's arrays alive.
        backend.release_memory()
        if not choice.may_fall_back:
            raise BackendError(f'{message}. Use another GPU, or backend="cpu"')
        warnings.warn(f"{message}. Solving on the CPU instead", RuntimeWarning, stacklevel=4)
        return task(CPU)


def _is_from_cuda(error: Exception) -> bool:
    """By its class; or for a missing library, whose error is a plain one, by where it arose."""
    modules = [type(error).__module__]
    if isinstance(error, ImportError):
        modules += [frame.f_globals["__name__"] for frame, _ in walk_tb(error.__traceback__)]
    return any(module.partition(".")[0] in _CUDA_PACKAGES for module in modules)


def home_of(data: Array | None) -> Backend:
    """The back end whose array this is."""
    return cuda_backend(data.device.id) if on_device(data) else CPU  # type: ignore[union-attr]


def on_the_datas_device(function: Callable[P, T]) -> Callable[P, T]:
    """Make a public function run with the device current that holds its arguments, if one does.

    An allocation that fails inside it is reported as input that is too large.
    """

    @functools.wraps(function)
    def wrapper(*arguments: P.args, **keywords: P.kwargs) -> T:
        devices = sorted(devices_of([*arguments, *keywords.values()]))
        if len(devices) > 1:
            raise InputError(
                f"the data is on devices {devices[0]} and {devices[1]}: move it to one"
            )
        try:
            if not devices:
                return function(*arguments, **keywords)
            with cuda_backend(devices[0]).active():
                return function(*arguments, **keywords)
        except MemoryError as error:
            raise TooLargeError(f"the input is too large for the memory. {error}".strip()) from None

    return wrapper


def device_count() -> int:
    """How many devices CuPy sees. Raises BackendError, saying what to install, if none."""
    try:
        cupy = lazy.load("cupy")
    except ImportError as error:
        raise BackendError(f"CuPy cannot be imported ({_first_line(error)}). {_INSTALL}") from None
    try:
        count = int(cupy.cuda.runtime.getDeviceCount())
    except RuntimeError as error:
        raise BackendError(
            f"CUDA finds no GPU that it can use ({_first_line(error)}). Install an NVIDIA driver "
            "that is at least as new as CuPy's CUDA version"
        ) from None
    if not count:
        raise BackendError("CUDA finds no GPU. Is CUDA_VISIBLE_DEVICES empty?")
    return count


def cuda_backend(device: int | None = None) -> CudaBackend:
    """The back end for a device, by default CuPy's current one."""
    count = device_count()
    if device is None:
        device = int(lazy.load("cupy").cuda.runtime.getDevice())
    if device >= count:
        raise BackendError(f"there is no cuda:{device}; the devices are numbered 0 to {count - 1}")
    with _FIRST_USE:
        return _open(device)


def forget_devices() -> None:
    """Drop what is remembered of devices, so that the next use starts afresh."""
    _open.cache_clear()
    _self_check.cache_clear()
    rates_of.cache_clear()


@functools.cache
def _open(device: int) -> CudaBackend:
    try:
        return CudaBackend(device)
    except Exception as error:
        if not (isinstance(error, ImportError) or _is_from_cuda(error)):
            raise
        raise BackendError(
            f"a CUDA library is missing ({_first_line(error)}). {_INSTALL}"
        ) from None


@functools.cache
def _self_check(backend: CudaBackend) -> str:
    """What is wrong with a device, if anything. Warns the first time."""
    failed = [comparison for comparison in compare_with_cpu(backend) if not comparison.passed]
    if not failed:
        return ""
    fault = f"GPU {backend.device} failed its self-check ({_first_line(failed[0])})"
    warnings.warn(f"{fault}, so the CPU is used. Run `gpuipm doctor`", RuntimeWarning, stacklevel=5)
    return fault


def check_backend(request: str | None) -> tuple[str, int | None]:
    """The kind of back end that was asked for, and the device if one was named."""
    source = "backend"
    if request is None:
        source, request = "GPUIPM_BACKEND", os.environ.get("GPUIPM_BACKEND", "").strip() or "auto"
    match = (
        re.fullmatch(r"auto|cpu|cuda(?::(\d{1,6}))?", request) if isinstance(request, str) else None
    )
    if match is None:
        raise InputError(f"{source} must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {request!r}")
    return request.partition(":")[0], None if match[1] is None else int(match[1])


def _first_line(thing: object) -> str:
    return next((line.strip() for line in str(thing).splitlines() if line.strip("= ")), "")
