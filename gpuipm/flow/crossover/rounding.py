"""Rounding a flow to integers while keeping it conserved, one binary digit at a time.

In a conserved flow, each node has an even number of edges whose last digit is 1. Those edges
pair up into trails, and moving a unit either way along each trail clears the digit.
"""

import numpy as np

from gpuipm.arrays import Array
from gpuipm.loops.compiled import tiered

#: Binary digits kept of each fraction. Losing the rest unbalances about one node in 2^digits.
_DIGITS = 5
_at = np.uintp


def round_flow(n: int, node_at: Array, flow: Array) -> Array:
    """Move each edge's flow to an integer next to it."""
    floor = np.floor(flow.clip(-(2.0**62), 2.0**62))
    digits = np.rint((flow - floor).clip(0, 1) * 2**_DIGITS).astype(np.int16)
    odd, partner = np.empty(len(flow) + 1, np.int32), np.empty(len(node_at), np.int32)
    for _ in range(_DIGITS):
        work = odd, partner, np.full(n + 2, -1, np.int32), np.zeros(len(flow), np.int8)
        _clear_last_digit(node_at, digits, *work)
    return floor.astype(np.int64) + digits


@tiered
def _clear_last_digit(
    node_at: Array, digits: Array, odd: Array, partner: Array, waiting: Array, change: Array
) -> None:
    """End 2 k of odd edge k is at its tail, and 2 k + 1 at its head."""
    count = 0
    for edge in range(len(digits)):
        odd[count] = edge
        count += digits[edge] & 1
    for end in range(2 * count):
        node = _at(node_at[_at(2 * odd[end >> 1] + (end & 1))])
        other = partner[end] = waiting[node]
        partner[_at(other if other >= 0 else end)] = end if other >= 0 else -1
        waiting[node] = -1 if other >= 0 else end
    for start in range(count):
        if not change[start]:
            # Directions are spread by a hash, so that what is left at the ends of trails cancels.
            unit = change[start] = 1 if (start * 2654435761) >> 15 & 1 else -1
            for leaving, amount in ((2 * start + 1, unit), (2 * start, -unit)):
                entering = partner[leaving]
                while entering >= 0 and not change[_at(entering >> 1)]:
                    change[_at(entering >> 1)] = amount * (1 - 2 * (entering & 1))
                    entering = partner[_at(entering ^ 1)]
        digits[_at(odd[start])] += change[start]
    for edge in range(len(digits)):
        digits[edge] >>= 1
