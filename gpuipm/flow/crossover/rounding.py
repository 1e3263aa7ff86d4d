"""Rounding a flow to integers while keeping it conserved, one binary digit at a time.

In a conserved flow, each node has an even number of edges whose last digit is 1. Those edges
pair up into trails, and moving a unit either way along each trail clears the digit.
"""

import numpy as np

from gpuipm.backend.arrays import Array
from gpuipm.backend.cpu.compiled import tiered

#: Binary digits kept of each fraction. Losing the rest unbalances about one node in 2^digits.
_DIGITS = 8


def round_flow(
    n: int, tails: Array, heads: Array, flow: Array, forward: Array, backward: Array
) -> Array:
    """Move each edge's flow to an integer next to it, within the int64 bounds."""
    floor = np.floor(flow.clip(-(2.0**62), 2.0**62))
    whole = floor.astype(np.int64)
    digits = np.rint((flow - floor).clip(0, 1) * 2**_DIGITS).astype(np.int16)
    for _ in range(_DIGITS):
        odd = np.flatnonzero(digits & 1)
        change, partner = np.zeros(len(odd), np.int8), np.full(2 * len(odd), -1, np.int32)
        _follow_trails(tails, heads, odd, partner, np.full(n, -1, np.int32), change)
        digits[odd] += change
        digits >>= 1
    return (whole + digits).clip(-backward, forward)


@tiered
def _follow_trails(
    tails: Array, heads: Array, odd: Array, partner: Array, waiting: Array, change: Array
) -> None:
    """End 2 k of odd edge k is at its tail, and 2 k + 1 at its head. Terminals pair nothing."""
    for end in range(len(partner)):
        node = heads[odd[end >> 1]] if end & 1 else tails[odd[end >> 1]]
        if node < len(waiting):
            if waiting[node] < 0:
                waiting[node] = end
            else:
                partner[end], partner[waiting[node]], waiting[node] = waiting[node], end, -1
    for start in range(len(odd)):
        if change[start]:
            continue
        # Directions are spread by a hash, so that what is left at the ends of trails cancels.
        unit = 1 if (start * 2654435761) >> 15 & 1 else -1
        change[start] = unit
        for leaving, amount in ((2 * start + 1, unit), (2 * start, -unit)):
            entering = partner[leaving]
            while entering >= 0 and not change[entering >> 1]:
                change[entering >> 1] = -amount if entering & 1 else amount
                entering = partner[entering ^ 1]
