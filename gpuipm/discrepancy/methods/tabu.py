"""Tabu search: always take the best single flip, but do not undo a recent one."""

from collections.abc import Iterator

import numpy as np

from gpuipm.backend import Array
from gpuipm.discrepancy.family import Dense, Vectors

#: A flip may not be undone for between one and two times this many steps.
_TENURE = 4
#: For matrices a score costs an eigendecomposition, so only this many flips get one.
_SHORTLIST = 4
#: Scores sum the eigenvalues to this power, as the back ends' `score_flips` does.
_POWER = 16


def tabu_search(
    family: Dense, x: Array, flips: int, rng: np.random.Generator, *, balanced: bool
) -> Iterator[tuple[Array, Array]]:
    """Search from each row of signs. Yields the best signs of each, and their discrepancies."""
    backend, xp = family.backend, family.backend.xp
    each, x, image = xp.arange(len(x)), x.copy(), family.image(x)
    tenure = min(_TENURE, family.n // 8)
    frozen_for = backend.put(rng.integers(tenure, 2 * tenure + 1, (flips, len(x))))
    # Tiny fixed biases break ties, and differently for each search.
    bias, free_at = backend.put(1 + 1e-9 * rng.random(x.shape)), xp.zeros(x.shape, dtype=np.int64)
    best, least = x.copy(), family.discrepancy(image)
    for step in range(flips):
        yield best, least
        barred = free_at > step
        if balanced:  # Once one sign is ahead, the next flip must be from that sign.
            barred = barred | (x * x.sum(axis=1)[:, None] < 0)
        column = (_scores(family, x, image, barred) * bias).argmin(axis=1)
        image = image - 2 * x[each, column][:, None] * family.members(column)
        x[each, column] *= -1
        free_at[each, column] = step + 1 + frozen_for[step]
        value = family.discrepancy(image)
        better = (value < least) & ((abs(x.sum(axis=1)) < 2) | (not balanced))
        best, least = xp.where(better[:, None], x, best), xp.where(better, value, least)
    yield best, least


def _scores(family: Dense, x: Array, image: Array, barred: Array) -> Array:
    """A smooth maximum of the spectrum after each flip; infinite for those barred or not tried."""
    backend, xp = family.backend, family.backend.xp
    spectrum = family.spectrum(image)
    scale = 1 / (abs(spectrum.values).max(axis=1) + 1e-6)
    if isinstance(family, Vectors):
        return xp.where(barred, np.inf, backend.score_flips(family.matrix, image, x, scale))
    gain = x * family.pull_back(spectrum, (spectrum.values * scale[:, None]) ** (_POWER - 1))
    shortlist = xp.argsort(xp.where(barred, np.inf, -gain), axis=1)[:, :_SHORTLIST]
    scores, each = xp.full(x.shape, np.inf), xp.arange(len(x))
    for column in shortlist.T:
        values = family.eigenvalues(image - 2 * x[each, column][:, None] * family.members(column))
        scores[each, column] = ((values * scale[:, None]) ** _POWER).sum(axis=1)
    return xp.where(barred, np.inf, scores)
