"""Where the dual barrier method starts: a definite S, and a feasible one if that is evident.

Replacing each A_j and C by D A_j D and D C D, for a diagonal D, changes no Newton step. It does
change what the identity means, so a start should be made from D^2 in its place. A row that
is slight in the A_j but not in C, or the other way round, is no sign of such a D.
"""

from dataclasses import dataclass

import numpy as np

from gpuipm import deadline
from gpuipm.backend import Array
from gpuipm.backend.spectra import relative_spectrum
from gpuipm.sdp.methods.barrier.log_det import Barrier
from gpuipm.sdp.model.model import Breakdown, Model

#: r starts this far above the data, where the central path is wide and r falls quickly.
_INFEASIBLE_MARGIN = 3
#: So many doublings of the lift span all the digits of a float.
_MOST_DOUBLINGS = 53
#: Units that differ by less than this do so by chance, or do no harm.
_LEAST_SPREAD = 100.0
#: A row this far below the largest is empty but for rounding, and says nothing of units.
_MOST_SPREAD = 1e14
_SWEEPS, _TINY = 8, 1e-100


@dataclass(frozen=True)
class Iterate:
    """S = A'y - C + r I, with its factors."""

    y: Array
    r: float
    #: What stands for I, if not the identity itself.
    units: Array | None
    S: Array
    factors: list[Array]
    #: The weight of the objective, and the step that led here.
    eta: float = 0.0
    step: float = 0.0


def find_start(model: Model, barrier: Barrier) -> Iterate:
    """Lift A'y - C by a multiple of sum y_i A_i nearest to I, if that is definite; else of I."""
    backend, cost, units = model.backend, model.C, None
    found = _definite_combination(model, barrier, barrier.inverse)
    if not found and (units := natural_identity(model)) is not None:
        barrier.move_to(model.stacks(backend.xp.sqrt(units)))
        cost, found = barrier.apply(cost), _definite_combination(model, barrier, units)
    identity = identity_in(model, units)
    towards, lift, lift_factors = found or (0 * model.b, identity, model.stacks(identity**0.5))
    y, _ = barrier.equations.solve(model.apply(cost), model.free_cost)
    S = model.adjoint(y) - model.C
    spectra = [
        relative_spectrum(backend, *pair)
        for pair in zip(lift_factors, model.stacks(S), strict=True)
    ]
    values = backend.xp.concatenate([backend.xp.zeros(1), *(s.values for s in spectra)])
    lowest, highest = backend.floats(values.min(), values.max())
    t = -lowest + (max(highest - lowest, 1e-3 * model.scales.max_c) / 2 or 1.0)
    if not found:
        t = _INFEASIBLE_MARGIN * max(t, model.scales.norm_c)
    for _ in range(_MOST_DOUBLINGS):
        if (factors := model.factorize(S + t * lift)) is not None:
            return Iterate(y + t * towards, 0.0 if found else t, units, S + t * lift, factors)
        deadline.check()
        t *= 2  # The estimate of the lowest eigenvalue was too high.
    raise Breakdown


def _definite_combination(
    model: Model, barrier: Barrier, target: Array
) -> tuple[Array, Array, list[Array]] | None:
    """y, sum y_i A_i and its factors, if that is safely definite. The barrier is at `target`."""
    y = barrier.solve(model.apply(barrier.inverse))
    nearest = model.adjoint(y)
    factors = model.factorize(nearest - 0.1 * target) and model.factorize(nearest)
    return (y, nearest, factors) if factors else None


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
    return model.identity() if units is None else units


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
