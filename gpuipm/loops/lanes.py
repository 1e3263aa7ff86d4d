"""The lanes of a vector register."""

import numpy as np

from gpuipm.arrays import Array

LANES = 8


def aligned(count: int) -> Array:
    """An empty array whose vectors each lie within one line of the cache."""
    room = np.empty(count + LANES)
    return room[-room.ctypes.data // room.itemsize % LANES :][:count]
