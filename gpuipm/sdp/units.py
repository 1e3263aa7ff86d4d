"""The units of X's rows, as dense constraints and the cost reveal them.

Replacing each A_j and C by D A_j D and D C D, for a diagonal D, changes no Newton step. It does
change what the identity means, so a start should be made from D^2 in its place. A row that
is slight in the A_j but not in C, or the other way round, is no sign of such a D.
"""

import numpy as np

from gpuipm.backend import Array
from gpuipm.sdp.model import Model

#: Units that differ by less than this do so by chance, or do no harm.
_LEAST_SPREAD = 100.0
#: A row this far below the largest is empty but for rounding, and says nothing of units.
_MOST_SPREAD = 1e14
_SWEEPS = 8
_TINY = 1e-100


def natural_identity(model: Model) -> Array | None:
    """D^2, with a largest entry of one in each cone; or None where the identity will do."""
    backend, xp = model.backend, model.backend.xp
    dense = [
        g for g, c in enumerate(model.constraints) if c.all_dense and model.groups[g].order > 1
    ]
    if not dense:
        return None
    weights = backend.put(np.random.default_rng(0).standard_normal(model.m))
    mixtures = model.stacks(model.adjoint(weights / model.scales.rows))
    flat, found = identity_in(model, None), False
    for g in dense:
        sizes = _balance(_shares(mixtures[g]) + _shares(model.groups[g].view(model.C)) + _TINY)
        sizes /= sizes.max(axis=1)[:, None]
        spread = 1 / sizes.min(axis=1)
        uneven = (spread > _LEAST_SPREAD) & (spread < _MOST_SPREAD)
        if uneven.any():
            model.groups[g].view(flat)[...] *= xp.where(uneven[:, None], sizes, 1.0)[:, None, :]
            found = True
    return flat if found else None


def identity_in(model: Model, units: Array | None) -> Array:
    """What `natural_identity` returned, with None made into the identity."""
    return model.identity([1.0] * len(model.groups)) if units is None else units


def _shares(stack: Array) -> Array:
    """Each entry's share of its matrix's sum of squares."""
    squares = stack**2
    return squares / (squares.sum(axis=(1, 2))[:, None, None] + _TINY)


def _balance(squares: Array) -> Array:
    """e such that squares_ij / (e_i e_j) has rows that sum to about one, by Sinkhorn's sweeps."""
    sizes = squares.sum(axis=2)
    for _ in range(_SWEEPS):
        sizes = (sizes * (squares / sizes[:, None, :]).sum(axis=2)) ** 0.5
    return sizes
