"""The array layer: the only code that knows NumPy from CuPy."""

from gpuipm.backend.arrays import Array
from gpuipm.backend.base import Backend, transposed
from gpuipm.backend.cpu import CPU

__all__ = ["CPU", "Array", "Backend", "transposed"]
