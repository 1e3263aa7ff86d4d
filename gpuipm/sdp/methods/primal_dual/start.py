"""A central start in the data's own units.

Newton steps do not change when a constraint, or one cone's variables, are multiplied by a number.
Only the start does. So the data is left as it is, and the start is scaled instead.
"""

import functools
from dataclasses import replace

import numpy as np

from gpuipm.backend import Array
from gpuipm.sdp.equations.newton import NewtonSystem
from gpuipm.sdp.equations.recovery import Factorizer
from gpuipm.sdp.methods.primal_dual.iterate import Iterate, scalings_at
from gpuipm.sdp.model.measures import Residuals
from gpuipm.sdp.model.model import Model

#: The columns' norms are estimated from this many random combinations of the constraints.
_PROBES = 3


def balanced_start(model: Model, factorizer: Factorizer) -> tuple[Iterate, float]:
    """X and S as large as the least solutions of the equalities, and the kappa that is central."""
    weights = _column_norms(model)
    unit = Iterate.central(model, [1 / w for w in weights], weights)
    scalings = scalings_at(model, unit, spare_work=0.0)
    scale = functools.partial(model.map_groups, [scaling.apply for scaling in scalings])
    equations, zero = factorizer.exact(lambda: model.schur(scalings)), model.zero_point()
    # With no cost the Newton system gives the least X; and with no b, the least S.
    primal, dual = (
        NewtonSystem(model, scale, equations, residuals, np.inf).solve(zero.X)
        for residuals in (
            Residuals(model.b, None, zero.free),
            Residuals(zero.y, -model.C, -model.free_cost),
        )
    )
    if model.is_quadratic:  # Then b moves S too, and C moves X.
        primal, dual = (
            replace(primal, X=abs(primal.X) + abs(dual.X)),
            replace(dual, S=abs(primal.S) + abs(dual.S)),
        )
    x = _typical(model, primal.X, weights) or model.scales.least_x or 1.0
    s = max(_typical(model, dual.S, [1 / w for w in weights]), 1e-6 * model.scales.max_c) or 1.0
    return Iterate.central(model, [x / w for w in weights], [s * w for w in weights]), x * s


def _column_norms(model: Model) -> list[Array]:
    """For each cone, the size of its coefficients once each constraint has norm one."""
    backend, xp, rng = model.backend, model.backend.xp, np.random.default_rng(0)
    totals = [xp.zeros(cone.count) for cone in model.cones]
    for _ in range(_PROBES):
        mixture = model.adjoint(
            backend.put(rng.uniform(1, 2, model.m) * rng.choice([-1, 1], model.m))
            / model.scales.rows
        )
        for total, cone, stack in zip(totals, model.cones, model.stacks(mixture), strict=True):
            total += cone.squares(stack) / _PROBES
    return [xp.sqrt(xp.where(total > 0, total, 1.0)) for total in totals]


def _typical(model: Model, flat: Array, weights: list[Array]) -> float:
    """The root mean square of the weighted cones' sizes."""
    groups = zip(model.cones, model.stacks(flat), weights, strict=True)
    totals = model.backend.floats(
        *((cone.squares(stack) * w * w).sum() for cone, stack, w in groups)
    )
    return (sum(totals) / max(1, sum(cone.count for cone in model.cones))) ** 0.5
