"""What NVIDIA's management library says about the GPUs. It works without CuPy."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import Self

from gpuipm import lazy
from gpuipm.errors import BackendError


@dataclass(frozen=True)
class Gpu:
    """One GPU. NVML numbers them by bus, and ignores CUDA_VISIBLE_DEVICES."""

    name: str
    total_bytes: int
    free_bytes: int
    capability: str


@contextlib.contextmanager
def library() -> Iterator[ModuleType]:
    """The initialised `pynvml` module. Its errors become BackendError."""
    try:
        nvml = lazy.load("pynvml")
    except ImportError:
        raise BackendError("nvidia-ml-py is not installed") from None
    try:
        nvml.nvmlInit()
        try:
            yield nvml
        finally:
            nvml.nvmlShutdown()
    except nvml.NVMLError as error:
        raise BackendError(f"NVML: {error}") from None


def driver_and_gpus() -> tuple[str, list[Gpu]]:
    """The driver's version, and each GPU."""
    with library() as nvml:
        gpus = []
        for index in range(nvml.nvmlDeviceGetCount()):
            handle = nvml.nvmlDeviceGetHandleByIndex(index)
            memory = nvml.nvmlDeviceGetMemoryInfo(handle)
            capability = "{}.{}".format(*nvml.nvmlDeviceGetCudaComputeCapability(handle))
            gpus.append(Gpu(nvml.nvmlDeviceGetName(handle), memory.total, memory.free, capability))
        return nvml.nvmlSystemGetDriverVersion(), gpus


class Watch:
    """Samples the memory in use on a GPU. NVML and CUDA agree on its bus, not its number.

    NVML cannot tell on some, such as MIG slices. `peak` is then None, and `error` says why.
    """

    def __init__(self, find_bus: Callable[[], str]) -> None:
        self._find_bus, self._done = find_bus, threading.Event()
        self._thread = threading.Thread(target=self._sample)
        self.name: str | None = None
        self.peak: int | None = None
        self.error: str | None = None

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._done.set()
        self._thread.join()

    def _sample(self) -> None:
        try:
            with library() as nvml:
                handle = nvml.nvmlDeviceGetHandleByPciBusId(self._find_bus())
                self.name = nvml.nvmlDeviceGetName(handle)
                while self.peak is None or not self._done.wait(0.01):
                    self.peak = max(self.peak or 0, nvml.nvmlDeviceGetMemoryInfo(handle).used)
        except BackendError as error:
            self.error = str(error)
