"""Cuts from potentials: every threshold gives one, and so an upper bound on the flow."""

from gpuipm.backend.arrays import Array, array_module, sum_by


def best_threshold(
    tails: Array, heads: Array, forward: Array, backward: Array, level: Array, top: int
) -> tuple[Array, float]:
    """The least of the cuts {level >= k}, for levels from 0 (the sink) to `top` (the source).

    Returns the source's side and the capacity.
    """
    xp, at_tail, at_head = array_module(level), level[tails], level[heads]
    # An edge crosses each threshold between its ends' levels, in the direction that falls.
    signed = xp.where(at_tail > at_head, forward, -backward) * (at_tail != at_head)
    capacities = xp.cumsum(sum_by(at_head, signed, top + 1) - sum_by(at_tail, signed, top + 1))
    threshold = capacities[:top].argmin() + 1
    crosses = (at_tail >= threshold) != (at_head >= threshold)
    return level >= threshold, float((abs(signed) * crosses).sum())
