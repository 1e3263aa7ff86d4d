"""What NVIDIA's management library says about the GPUs. It works without CuPy."""

import contextlib
import importlib
from collections.abc import Iterator
from dataclasses import dataclass
from types import ModuleType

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
        nvml = importlib.import_module("pynvml")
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
