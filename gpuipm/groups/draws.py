"""Random groups: the walk halves the list of groups, and then each half."""

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.discrepancy.methods.window import Walk, batches, random_orders
from gpuipm.groups.sizes import Shares


def draw(
    backend: Backend,
    rows: Array,
    strata: Array,
    shares: Shares,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """Group numbers, a row for each draw. Each row's chance of a group is that group's share."""
    parts, sizes = shares.parts, np.bincount(strata)
    codes = np.zeros((count, len(rows)), np.int64)

    def divide(own: Array, counts: Array, first: int, end: int) -> None:
        """Those that are marked `first` are spread over the groups up to `end`."""
        if end - first < 2:
            return
        middle, share = (first + end) // 2, parts[first:end].sum() / parts.sum()
        upper, total = counts[..., middle:end].sum(axis=2), counts[..., first:end].sum(axis=2)
        chances = (upper / np.maximum(total, 1))[:, strata] * (own == first)
        walk = Walk(backend, rows, strata, hold_pool=True, share=share)
        own[walk.finish(2 * chances - 1, rng) > 0] = middle
        divide(own, counts, first, middle)
        divide(own, counts, middle, end)

    for batch in batches(count, len(rows) + len(sizes) * len(parts), rows.shape[1]):
        own = codes[batch]
        # With two groups, the walk itself rounds the strata's sizes, and balances as it does.
        counts = (
            np.tile(parts, (len(own), len(sizes), 1))
            if len(parts) == 2
            else shares.counts(sizes, len(own), rng)
        )
        divide(own, counts, 0, len(parts))
    return codes


def shuffled(codes: Array, strata: Array, count: int, rng: np.random.Generator) -> Array:
    """Draws with the sizes of this one in each stratum, and no regard to balance."""
    orders = random_orders(strata, count, rng)
    orders = np.take_along_axis(orders, strata[orders].argsort(axis=1, kind="stable"), axis=1)
    out = np.empty(orders.shape, np.int64)
    np.put_along_axis(out, orders, codes[strata.argsort(kind="stable")][None], axis=1)
    return out
