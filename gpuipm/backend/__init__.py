"""The array layer: the only code that knows NumPy from CuPy. Imports no solver."""

from gpuipm.arrays import Array
from gpuipm.backend.base import Backend, transposed
from gpuipm.backend.cpu.backend import CPU

__all__ = ["CPU", "Array", "Backend", "transposed"]
