"""Trying every signing, where there are few enough."""

from collections.abc import Iterator

from gpuipm.backend import Array
from gpuipm.discrepancy.family import Family, Matrices

#: The most operations worth spending on a proof of optimality: about a second's.
_BUDGET = 2e10
_CHUNK_ENTRIES = 2**19


def is_enumerable(family: Family) -> bool:
    """Whether enumeration is about as cheap as a search."""
    each = 2 * family.size + 100 * (family.n + family.rows)
    if isinstance(family, Matrices):
        each += 10 * family.rows**3 + 40_000
    return family.n <= 40 and 2 ** (family.n - 1) * each <= _BUDGET


def enumerate_signs(family: Family, *, balanced: bool) -> Iterator[tuple[Array, Array]]:
    """Yield batches of signs and their discrepancies. By symmetry the last sign is always plus."""
    xp, count = family.backend.xp, 2 ** (family.n - 1)
    step = max(1, _CHUNK_ENTRIES // max(family.n, family.size // family.n, family.rows))
    for start in range(0, count, step):
        x = 1.0 - 2 * (
            xp.arange(start, min(count, start + step))[:, None] // 2 ** xp.arange(family.n) % 2
        )
        if balanced:
            x = x[xp.flatnonzero(abs(x.sum(axis=1)) < 2)]
        if len(x):
            yield x, family.discrepancy(family.image(x))
