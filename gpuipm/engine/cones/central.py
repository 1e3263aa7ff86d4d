"""Splitting any vector v into the pair on a cone's central path that has z - s = v.

The pair at mu has z = -mu F'(s), for the cone's barrier F. As mu falls to zero, z becomes the
projection of v on the dual cone. That projection has a *kink* where an eigenvalue of v is zero: a
constraint is then tight, and its multiplier is zero too.

These formulas serve a team's numbers and arrays alike, in units where the solution is about one.
"""

from typing import Any

#: The mu that stands for zero in an inequality.
LINEAR_MU = 1e-28
#: In other cones s and z stay this far from the boundary, since rounding grows as one over that.
#: Multipliers count as at least the second size.
_MARGIN, _LEAST_MULTIPLIER = 1e-10, 1e-4
#: A kink is too near to be told apart within this distance, or within so many times sqrt(mu).
_NEAR, _WIDTHS = 1e-6, 10.0
#: An inequality's split is exact, so its kink can be this near.
LINEAR_NEAR = 1e-11
#: A cone of three is split by so many bisections of the logarithm of a ratio, between these ends.
BISECTIONS, LEAST_RATIO, MOST_RATIO = 58, 1e-40, 1e40


def positive_root(xp: Any, v: Any, product: Any) -> Any:
    """That of t (t - v) = product, with no cancellation. For an inequality it is z."""
    larger = (abs(v) + xp.sqrt(v * v + 4 * product)) / 2
    return xp.where(v > 0, larger, product / (larger + 1e-300))


def least_mu(xp: Any, z_size: Any, s_size: Any) -> Any:
    """The mu that stands for zero in a cone of several rows, whose z and s have these norms."""
    return _MARGIN * xp.maximum(z_size, _LEAST_MULTIPLIER) * xp.maximum(s_size, 1.0)


def clearance(xp: Any, size: Any, mu: Any, near: float = _NEAR) -> Any:
    """Below one if a kink is near. `size` is an eigenvalue of z or s, or the norm of either.

    Far from a kink, one of `size` and mu / `size` is large.
    """
    return xp.maximum(size, mu / size) / xp.maximum(_WIDTHS * xp.sqrt(mu), near)
