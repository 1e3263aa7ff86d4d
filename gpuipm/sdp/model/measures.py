"""How good an iterate is: as a solution, and as a proof of infeasibility."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from gpuipm.backend import Array, Backend
from gpuipm.sdp.data.scales import Scales
from gpuipm.sdp.model.model import Model, Point

#: A dual residual this small beside S and C is rounding, and not worth a matrix product.
_ROUNDING = 1e-15
#: Residuals relative to the data's own size may be this many times the tolerance.
_SLACK = 10
#: When y is this near to a ray through S, A'y itself may already be inside the cones.
_LIKELY_RAY = 1e-3


@dataclass(frozen=True)
class Residuals:
    """r_p = b + P y - A(X) - F u,  R_d = A'y - C - S (None if negligible)  and  r_f = F'y - c."""

    primal: Array
    dual: Array | None
    free: Array


@dataclass(frozen=True)
class Measures:
    """Scalars that describe an iterate with X and S positive definite."""

    objective: float
    dual_objective: float
    complementarity: float
    #: DIMACS errors 1 and 3, and the larger of 5 and 6.
    primal_error: float
    dual_error: float
    gap_error: float
    #: The last two with no "1 +" in their denominators, which tiny data would hide behind.
    relative_dual: float
    relative_gap: float
    #: |r_p| in the scales' units, and |y| to match.
    primal_residual: float
    y_norm: float
    #: How many times larger than b the terms of the primal equalities have become, through P y.
    growth: float
    #: How far y, or X, is from a ray that proves infeasibility; see `certificate`.
    y_ray_error: float
    X_ray_error: float

    @classmethod
    def of(
        cls,
        scales: Scales,
        values: tuple[float, float, float],
        residuals: tuple[float, float, float],
        growth: float = 1.0,
        **others: float,
    ) -> "Measures":
        """From the objectives and <X, S>; and |r_p|, that in the scales' units, and |R_d|."""
        (p, d, gap), (primal, unit_primal, dual) = values, residuals
        worst_gap, x_size, c_size = max(abs(d - p), gap), scales.least_x or 1.0, scales.max_c or 1.0
        return cls(
            objective=p,
            dual_objective=d,
            complementarity=gap,
            primal_error=primal / (growth * (1 + scales.max_b)),
            dual_error=dual / (1 + scales.max_c),
            gap_error=worst_gap / (1 + abs(p) + abs(d)),
            relative_dual=dual / c_size,
            relative_gap=worst_gap / (x_size * c_size + abs(p) + abs(d)),
            primal_residual=unit_primal,
            growth=growth,
            **others,
        )

    @property
    def dimacs_error(self) -> float:
        """The largest DIMACS error."""
        return max(self.primal_error, self.dual_error, self.gap_error)

    @cached_property
    def error(self) -> float:
        """What must be within the tolerance before a method stops."""
        residual = max(self.primal_residual / self.growth, self.relative_dual) / _SLACK
        return max(self.dimacs_error, residual, self.relative_gap)


def measure(model: Model, point: Point) -> tuple[Residuals, Measures]:
    """The residuals and measures of an iterate, with one wait for the device."""
    backend, scales = model.backend, model.scales
    image, pull = model.apply(point.X, point.free), None
    half = pulled = pull_size = 0.0
    if model.is_quadratic and model.m:
        pull = model.quadratic(point.y)
        half, pull_size, pulled = backend.read(_pull_sizes, point.y, pull, scales.quadratic_rows)
    data = model.C, model.free_cost, model.b, scales.units, scales.rows
    images = image, pull, model.adjoint(point.y), model.free_adjoint(point.y)
    primal, dual, free, sums = backend.fuse(_residuals, data, tuple(vars(point).values()), *images)
    p, d, gap, *squares = sums.tolist()
    ray, r_p, unit_r_p, unit_image, y_norm, R_d, r_f, S_norm = map(math.sqrt, squares)

    rise, fall = p, -d
    p, d = p - half + model.offset, d + half + model.offset
    # Where P y is larger than b, it is what the residual is to be measured against.
    growth = max(1.0, (1 + pull_size) / (1 + scales.max_b))
    y_ray_error = (ray + pulled) * scales.least_x / fall if fall > 0 else math.inf
    if y_ray_error < _LIKELY_RAY and _is_exact_ray(model, point.y):
        y_ray_error = 0.0
    measures = Measures.of(
        scales,
        (p, d, gap),
        (r_p, unit_r_p, math.hypot(R_d, r_f)),
        growth=growth,
        y_norm=y_norm,
        y_ray_error=y_ray_error,
        X_ray_error=unit_image * scales.norm_c / rise if rise > 0 else math.inf,
    )
    negligible = R_d <= _ROUNDING * (S_norm + scales.norm_c)
    return Residuals(primal, None if negligible else dual, free), measures


def _pull_sizes(on: Backend, y: Array, pull: Array, rows: Array) -> tuple[Any, Any, Any]:
    scaled = pull / rows
    return on.dot(y, pull) / 2, abs(pull).max(), on.dot(scaled, scaled) ** 0.5


def _residuals(
    on: Backend, data: Sequence[Array], point: Sequence[Array],
    image: Array, pull: Array | None, combined: Array, free: Array,
) -> tuple[Array, Array, Array, Array]:  # fmt: skip
    (C, free_cost, b, units, rows), (X, u, y, S), dot = data, point, on.dot
    primal, dual = b - image if pull is None else b - image + pull, combined - S
    ray_square = dot(dual, dual) + dot(free, free)
    dual -= C
    free = free - free_cost
    vectors = primal, primal / units, image / rows, y * units, dual, free, S
    sums = dot(C, X) + dot(free_cost, u), dot(b, y), dot(X, S), ray_square
    return primal, dual, free, on.xp.array([*sums, *(dot(v, v) for v in vectors)])


def _is_exact_ray(model: Model, y: Array) -> bool:
    """Whether A'y is inside the dual cones by more than its rounding, with no equality to meet."""
    if len(model.free) or model.is_quadratic:
        return False
    margin = _ROUNDING * model.backend.norms(y * model.scales.rows)[0]
    centre = model.join([cone.dual_centre(margin)[0] for cone in model.cones])
    return model.factorize(model.adjoint(y) - centre) is not None
