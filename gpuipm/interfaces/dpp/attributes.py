"""Whether a parameter's values are what it was declared to be.

CVXPY drops the entries that an attribute makes needless, and may rest a model's convexity on a
sign. So a value that lacks an attribute would give another program than the one that was meant.
Each entry is judged beside those that bear on it, since a large one elsewhere excuses nothing.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuipm.arrays import Array, array_module, to_module

#: CVXPY lets an entry miss its attribute by this much.
_DUST = 1e-10
#: The share of its own size by which an entry may miss, as it does after rounding to float32.
_ROUNDING = 1e-6


def attribute_checks(parameter: Any, values: Array) -> Iterator[tuple[str, Array]]:
    """For each attribute: a word for it, and whether each of the values has it."""
    xp, declared = array_module(values), parameter.attributes
    if not any(declared.values()) or not values.size:
        return
    values = values.astype(np.result_type(values.dtype, np.float64), copy=False)
    sizes = abs(values)
    largest = sizes.reshape(len(values), -1).max(axis=1).reshape(-1, *[1] * parameter.ndim)
    dust = xp.minimum(_DUST, _ROUNDING * largest)

    def within(misses: Array, allowed: Any = dust) -> Array:
        return ~(misses > allowed).reshape(len(values), -1).any(axis=1)

    if sign := declared["nonneg"] + declared["pos"] - declared["nonpos"] - declared["neg"]:
        yield "sign", within(-sign * values)
    if declared["imag"]:
        yield "real part of zero", within(abs(values.real))
    if declared["diag"] or declared["sparsity"]:
        is_outside = np.ones(parameter.shape, bool)
        places = np.diag_indices(len(is_outside)) if declared["diag"] else parameter.sparse_idx
        is_outside[tuple(places)] = False
        yield "pattern of zeros", within(xp.where(to_module(xp, is_outside), sizes, 0.0))
    if any(declared[name] for name in ("symmetric", "hermitian", "PSD", "NSD")):
        roots = xp.sqrt(sizes.diagonal(0, -2, -1))
        units = roots[..., :, None] * roots[..., None, :]
        skew = abs(values - values.swapaxes(-1, -2).conj())
        yield "symmetry", within(skew, dust + _ROUNDING * (sizes + units))
    if sign := declared["PSD"] - declared["NSD"]:
        roots = xp.sqrt(sizes.diagonal(0, -2, -1) + dust[..., 0] / _ROUNDING + 1e-300)
        scaled = sign * values / roots[..., :, None] / roots[..., None, :]
        lowest = xp.linalg.eigvalsh(xp.where(xp.isfinite(scaled), scaled, 0.0))
        yield "definiteness", within(-lowest, _ROUNDING * parameter.shape[-1] ** 0.5)
