"""How far vectors are outside their cones, one number for each cone. No cone's own code is used.

Each number is the length of some move into the cone, and so bounds the distance from above.
"""

import numpy as np

from gpuipm.arrays import Array, array_module, sum_by, to_module
from gpuipm.sdp.data.columns import EXPONENTIAL

_TINY = 1e-300


def second_order_depths(x: Array, lengths: Array) -> Array:
    """t - |z| for consecutive vectors (t, z) of these lengths, which are on the host."""
    xp, count = array_module(x), len(lengths)
    first = to_module(xp, np.cumsum(lengths) - lengths)
    squares = x**2
    squares[first] = 0.0
    owner = to_module(xp, np.repeat(np.arange(count), lengths))
    return x[first] - xp.sqrt(sum_by(owner, squares, count))


def triple_shortfalls(
    triples: Array, parameters: Array, *, dual: bool, of_ray: bool = False
) -> Array:
    """For the rows of `triples`, in the cones that have these parameters, or in their duals."""
    count, parts = int((parameters == EXPONENTIAL).sum()), []  # The exponential cones come first.
    if count:
        parts.append(_exponential_shortfalls(triples[:count], dual=dual, may_raise_last=not of_ray))
    if count < len(parameters):
        parts.append(_power_shortfalls(triples[count:], parameters[count:], dual=dual))
    return array_module(triples).concatenate(parts)


def _exponential_shortfalls(triples: Array, *, dual: bool, may_raise_last: bool) -> Array:
    """For rows (x, y, z) that should have y exp(x / y) <= z; or for rows of the dual cone.

    A tiny rise of z can make up for any x, so the check of a ray allows none.
    """
    xp, (u, v, w) = array_module(triples), (triples[:, k] for k in range(3))
    x, y, z = (u - v, -u, w) if dual else (u, v, w)
    to_flat_face = xp.maximum(xp.maximum(x, abs(y)), -z)
    inner_y, inner_z = xp.maximum(y, _TINY), xp.maximum(z, _TINY)
    with np.errstate(all="ignore"):
        move = x - inner_y * (xp.log(inner_z) - xp.log(inner_y))
        if may_raise_last:
            move = xp.minimum(move, inner_y * xp.exp(x / inner_y) - z)
    to_curved_face = xp.maximum(move, xp.maximum(-y, -z))
    return xp.maximum(xp.minimum(to_flat_face, to_curved_face), 0.0)


def _power_shortfalls(triples: Array, exponents: Array, *, dual: bool) -> Array:
    """For rows (x, y, z) that should have x^a y^(1 - a) >= |z|; or for rows of the dual cone."""
    xp, (x, y, z) = array_module(triples), (triples[:, k] for k in range(3))
    a = to_module(xp, exponents)
    x, y = (x / a, y / (1 - a)) if dual else (x, y)
    to_quadrant = xp.maximum(xp.maximum(-x, -y), 0.0)
    x, y = xp.maximum(x, 0.0), xp.maximum(y, 0.0)
    with np.errstate(all="ignore"):
        lower_z = abs(z) - x**a * y ** (1 - a)
        raise_x = (abs(z) / (y + _TINY) ** (1 - a)) ** (1 / a) - x
        raise_y = (abs(z) / (x + _TINY) ** a) ** (1 / (1 - a)) - y
    return xp.maximum(xp.minimum(lower_z, xp.minimum(raise_x, raise_y)), to_quadrant)
