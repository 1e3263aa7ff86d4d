"""Where the dual barrier method starts: a definite S, and a feasible one if that is evident."""

from dataclasses import dataclass

from gpuipm.backend import Array
from gpuipm.sdp.barrier import Barrier
from gpuipm.sdp.model import Breakdown, Model
from gpuipm.sdp.step_length import relative_spectrum
from gpuipm.sdp.units import identity_in, natural_identity

#: r starts this far above the data, where the central path is wide and r falls quickly.
_INFEASIBLE_MARGIN = 3


@dataclass(frozen=True)
class Start:
    """S = A'y - C + r I, with its factors."""

    y: Array
    r: float
    #: What stands for I, if not the identity itself.
    units: Array | None
    S: Array
    factors: list[Array]


def find_start(model: Model, barrier: Barrier) -> Start:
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
    while (factors := model.factorize(S + t * lift)) is None:
        t *= 2  # The estimate of the lowest eigenvalue was too high.
        if not t < 1e300:
            raise Breakdown
    return Start(y + t * towards, 0.0 if found else t, units, S + t * lift, factors)


def _definite_combination(
    model: Model, barrier: Barrier, target: Array
) -> tuple[Array, Array, list[Array]] | None:
    """y, sum y_i A_i and its factors, if that is safely definite. The barrier is at `target`."""
    y = barrier.solve(model.apply(barrier.inverse))
    nearest = model.adjoint(y)
    factors = model.factorize(nearest - 0.1 * target) and model.factorize(nearest)
    return (y, nearest, factors) if factors else None
