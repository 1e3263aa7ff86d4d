"""The one way in which gpuipm uses Numba. Import this only when a loop is about to run."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])

#: Sums may be regrouped for SIMD; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract"}


def compiled(function: F) -> F:
    """Compile a loop on first use, for one thread, and cache it on disk if that is possible.

    Numba's own thread pool would compete with BLAS's, so loops are never parallel.
    """
    options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    jit: Any = numba.njit
    try:
        return jit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return jit(**options)(function)
