"""The array layer: the only code that knows NumPy from CuPy."""

from gpuipm.backend.arrays import Array
from gpuipm.backend.base import Backend, transposed
from gpuipm.backend.cpu import CpuBackend

CPU = CpuBackend()

__all__ = ["CPU", "Array", "Backend", "transposed"]
