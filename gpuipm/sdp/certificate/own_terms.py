"""The rule by which every constraint is judged: beside its own terms, and no other number.

A constraint sum_j a_j x_j = c that is missed by `miss` has the error

    miss / (min(1, sum |a_j|) + |c| + sum |a_j x_j|).

The first term lets a constraint pass whose other terms all tend to zero. The last has a danger: an
iterate that has run off to 1e9 makes it large in every constraint, and would excuse a miss of 1. So
a miss that rounding cannot explain must also be small beside the data, sum |a_j| + |c|.

A cone counts as one constraint, with the largest of its rows' sums. The dual's constraints, one for
each variable, are judged in the same way.
"""

import numpy as np

from gpuipm.arrays import Array, array_module

#: The share of a constraint's terms that rounding can leave behind.
ROUNDING = 1e-14
#: A miss beyond rounding and above this share of the data is measured against the data alone.
_MOST_BESIDE_DATA = 1e-4


def floors(coefficients: Array) -> Array:
    """The first term. A constraint with no coefficient has no unit of its own, and gets one."""
    xp = array_module(coefficients)
    return xp.where(coefficients > 0, xp.minimum(coefficients, 1.0), 1.0)


def own_errors(misses: Array, coefficients: Array, constants: Array, terms: Array | float) -> Array:
    """From each constraint's miss, sum |a_j|, |c| and sum |a_j x_j|. A NaN gives infinity."""
    xp, floor = array_module(misses), floors(coefficients)
    errors = misses / (floor + constants + terms)
    beside_data = (misses - ROUNDING * terms) / (xp.maximum(coefficients, floor) + constants)
    errors = xp.where(beside_data > _MOST_BESIDE_DATA, xp.maximum(errors, beside_data), errors)
    return xp.where(xp.isfinite(errors + beside_data), errors, np.inf)
