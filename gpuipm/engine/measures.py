"""How good an iterate is: as a solution, by the certificate's own rule, and as a ray."""

from typing import NamedTuple

from gpuipm.engine.data import Data
from gpuipm.engine.vectors import Point
from gpuipm.loops.teams import Most, Real, Sum, Vector, maximum, minimum, sqrt, together, where


class Measures(NamedTuple):
    """The objectives are in the caller's units, and the errors are relative."""

    objective: Real
    dual_objective: Real
    #: The norms of the residuals over 1 + max |b_i| and 1 + max |q_j|, as DIMACS has them.
    primal_error: Real
    dual_error: Real
    gap_error: Real
    #: The largest residual beside its own terms; and all that must be within the tolerance.
    residual_error: Real
    error: Real
    #: How far z, or x, is from a ray.
    z_ray_error: Real
    x_ray_error: Real


def measure(
    data: Data, point: Point, is_strict: Real, residuals: Vector, weights: Vector
) -> Measures:
    """Writes r_d = -(P x + q + A'z) and r_p = b - A x - s, and one over what each is measured by.

    If it `is_strict`, large terms excuse no residual, and the DIMACS errors count too.
    """
    (x, z, s), n, unit, lenience = point, data.n, data.cost_unit.value, 1 - is_strict
    worst, gap, cost, curvature, bound = Most(0.0), Sum(), Sum(), Sum(), Sum()
    dual, primal, z_leak, x_leak = Sum(), Sum(), Most(0.0), Most(0.0)
    for j in together(n):
        (pull, pull_size), (push, push_size) = (
            data.P.times_with_size(j, x),
            data.At.times_with_size(j, z),
        )
        residuals[j] = r = -(pull + data.q[j] + push)
        weights[j] = weight = 1 / (data.column_floors[j] + lenience * (pull_size + push_size))
        worst.add(abs(r) * weight)
        gap.add(abs(r * x[j]))
        dual.add((r / data.column_units[j]) ** 2)
        cost.add(data.q[j] * x[j])
        curvature.add(pull * x[j] / 2)
        z_leak.add(abs(push))
        x_leak.add(abs(pull))
    for i in together(data.m):
        image, size = data.A.times_with_size(i, x)
        residuals[n + i] = r = data.b[i] - image - s[i]
        weights[n + i] = weight = 1 / (data.row_floors[i] + lenience * size)
        worst.add(abs(r) * weight)
        gap.add(abs(r * z[i]) + s[i] * z[i])
        primal.add(where(data.row_units[i], (r / data.row_units[i]) ** 2, 0.0))
        bound.add(data.b[i] * z[i])
        x_leak.add(abs(image + s[i]))

    offset, value = data.offset.value, unit * (cost.value + curvature.value)
    gap_error = (
        unit * abs(gap.value) / (minimum(1.0, unit) + minimum(abs(value), abs(value + offset)))
    )
    norms = sqrt(primal.value) / data.b_size.value, unit * sqrt(dual.value) / data.q_size.value
    return Measures(
        objective=value + offset,
        dual_objective=offset - unit * (curvature.value + bound.value),
        primal_error=norms[0],
        dual_error=norms[1],
        gap_error=gap_error,
        residual_error=worst.value,
        error=maximum(gap_error, maximum(worst.value, is_strict * maximum(*norms))),
        z_ray_error=where(bound.value < 0, z_leak.value / -bound.value, 1.0),
        x_ray_error=where(cost.value < 0, x_leak.value / -cost.value, 1.0),
    )
