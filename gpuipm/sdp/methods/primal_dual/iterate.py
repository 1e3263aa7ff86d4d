"""What the primal-dual methods share: the iterate, its scaling, and how exact a step must be."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from gpuipm.backend import Array
from gpuipm.sdp.certificate import NEAR_OPTIMAL_TOL
from gpuipm.sdp.cones.base import Scaling
from gpuipm.sdp.model.measures import Measures
from gpuipm.sdp.model.model import Breakdown, Model, Move, Point, plus

#: Steps go this share of the way to the boundary: the first after short steps, the second
#: after full ones.
_CAUTIOUS, _BOLD = 0.9, 0.99
#: For `least_centring`.
_SHORT_STEP, _CAREFUL = 0.9, 0.25
_RESIDUAL_SHARE = 0.05
#: Until the end, the primal residual need only stay this far ahead of the gap.
_RESIDUAL_LEAD = 1e-3


@dataclass(frozen=True)
class Iterate:
    """A point inside the cones, the factors that prove it, and the steps that led to it."""

    point: Point
    X_factors: list[Array]
    S_factors: list[Array]
    steps: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def central(cls, model: Model, x: Sequence[Any], s: Sequence[Any]) -> "Iterate":
        """Multiples of the centre: for each group a number, or one for each of its cones."""
        X = [cone.centre(size) for cone, size in zip(model.cones, x, strict=True)]
        S = [cone.dual_centre(size) for cone, size in zip(model.cones, s, strict=True)]
        X_flat, S_flat = (model.join([point for point, _ in side]) for side in (X, S))
        point = replace(model.zero_point(), X=X_flat, S=S_flat)
        return cls(point, [factor for _, factor in X], [factor for _, factor in S])


def scalings_at(model: Model, iterate: Iterate, spare_work: float) -> list[Scaling]:
    """Each group's scaling. Accuracy is worth `spare_work` more operations."""
    X, S = model.stacks(iterate.point.X), model.stacks(iterate.point.S)
    factors = zip(iterate.X_factors, iterate.S_factors, strict=True)
    groups = zip(model.cones, X, S, factors, model.constraints, strict=True)
    return [cone.scaling(x, s, pair, storage, spare_work) for cone, x, s, pair, storage in groups]


def allowed_error(measures: Measures, tol: float) -> float:
    """The error that a step may leave in A(X) = b, in the scales' units.

    It is a small share of the present residual; or, once that is gone, of the residual that
    would spoil the tolerance or, through y'r_p, the gap.
    """
    feasible = max(tol, _RESIDUAL_LEAD * min(1.0, measures.gap_error))
    gap = measures.complementarity / measures.y_norm if measures.y_norm else math.inf
    return _RESIDUAL_SHARE * max(measures.primal_residual, min(feasible, gap))


def lowest_rates(model: Model, pairs: Sequence[tuple[Any, Any]], *others: Any) -> list[float]:
    """The least of the groups' `Scaling.lowest`, for X and for S; then the other scalars."""
    found = model.backend.floats(*others, *(value for pair in pairs for value in pair))
    if any(map(math.isnan, found)):
        raise Breakdown
    lowest = found[len(others) :]
    return [min(lowest[::2], default=0.0), min(lowest[1::2], default=0.0), *found[: len(others)]]


def longest_step(*rates: float) -> float:
    """To the nearest boundary."""
    return -1 / min(rates) if min(rates) < 0 else math.inf


def least_centring(measures: Measures, steps: tuple[float, float]) -> float:
    """The share of the gap and the residuals to leave, if the equations are ill-conditioned.

    Short steps near the optimum then suggest that there is no interior. Removing the residuals
    faster than the gap would drive y or X beyond float64's reach.
    """
    return _CAREFUL if min(steps) < _SHORT_STEP and measures.error < NEAR_OPTIMAL_TOL else 0.0


def share_of_step(reach: float) -> float:
    """How much of the way to the boundary to go, after a predictor that got this far."""
    return _CAUTIOUS + (_BOLD - _CAUTIOUS) * reach


def moved(model: Model, point: Point, direction: Point, primal: float, dual: float) -> Iterate:
    """After these steps, or the shorter ones that factorisations confirm."""
    moves = (
        Move(point.X, direction.X, primal, dual=False),
        Move(point.S, direction.S, dual, dual=True),
    )
    (primal, X, X_factors), (dual, S, S_factors) = model.advance(*moves)
    free = model.backend.fuse(plus, point.free, primal, direction.free)
    new = Point(X, free, model.backend.fuse(plus, point.y, dual, direction.y), S)
    return Iterate(new, X_factors, S_factors, (primal, dual))
