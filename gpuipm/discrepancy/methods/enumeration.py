"""Trying every signing, where there are few enough."""

import math
from collections.abc import Iterator

import numpy as np

from gpuipm.backend import Array
from gpuipm.discrepancy.family import Family, Matrices
from gpuipm.discrepancy.incumbent import Incumbent

#: The most operations worth spending on a proof of optimality: about a second's.
_BUDGET = 2e10
_CHUNK_ENTRIES = 2**19
#: Discrepancies that differ by this share of themselves, or of an entry, differ by rounding.
_TIE = 1e-14


def is_enumerable(family: Family) -> bool:
    """Whether enumeration is about as cheap as a search."""
    each = 2 * family.size + 100 * (family.n + family.rows)
    if isinstance(family, Matrices):
        each += 10 * family.rows**3 + 40_000
    return family.n <= 40 and 2 ** (family.n - 1) * each <= _BUDGET


def enumerate_signs(
    family: Family, best: Incumbent, rng: np.random.Generator
) -> Iterator[tuple[Array, Array]]:
    """Give `best` an optimal signing, each with the same chance. Yields every batch and its values.

    Batches start from random signs, and keep the last one. That leaves one of each x and -x.
    """
    backend, xp, count = family.backend, family.backend.xp, 2 ** (family.n - 1)
    step = max(1, _CHUNK_ENTRIES // max(family.n, family.size // family.n, family.rows))
    first, entry = backend.put(rng.choice([-1.0, 1.0], family.n)), family.spread() / family.n**0.5
    least, ties = math.inf, 0
    for start in range(0, count, step):
        bits = xp.arange(start, min(count, start + step))[:, None] // 2 ** xp.arange(family.n) % 2
        x = first * (1 - 2 * bits)
        if best.balanced:
            x = x[xp.flatnonzero(abs(x.sum(axis=1)) < 2)]
        if not len(x):
            continue
        values = family.discrepancy(family.image(x))
        lowest = float(values.min())
        rounding = _TIE * max(lowest, entry)
        least, ties = (lowest, 0) if lowest < least - rounding else (least, ties)
        equal = xp.flatnonzero(values <= least + rounding)
        ties += len(equal)
        if len(equal) and (pick := int(rng.integers(ties))) < len(equal):
            best.signs, best.value = x[int(equal[pick])].copy(), least
        yield x, values
