"""Tabu search: always take the best single flip, but do not undo a recent one."""

from collections.abc import Iterator

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.discrepancy.family import Dense, Spectrum, Vectors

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
    x, image, tenure = x.copy(), family.image(x), min(_TENURE, family.n // 8)
    frozen_for = backend.put(rng.integers(tenure, 2 * tenure + 1, (flips, len(x))))
    # Tiny fixed biases break ties, and differently for each search.
    bias, free_at = backend.put(1 + 1e-9 * rng.random(x.shape)), xp.zeros(x.shape)
    best, least = x, xp.full(len(x), np.inf)
    for step in range(flips + 1):
        spectrum = family.spectrum(image)
        state = x, free_at, float(step), balanced
        best, least, scale, barred = backend.fuse(_review, spectrum.values, best, least, *state)
        yield best, least
        if step < flips:
            scores = _scores(family, x, image, spectrum, scale, barred)
            choice = scores, barred, bias, family.members, frozen_for[step]
            x, image, free_at = backend.fuse(_flip, *choice, x, image, free_at, float(step))


def _review(
    on: Backend,
    values: Array,
    best: Array,
    least: Array,
    x: Array,
    free_at: Array,
    step: float,
    balanced: bool,
) -> tuple[Array, ...]:
    """The best signs so far with their discrepancies, the scores' scale, and the barred flips."""
    value, barred = abs(values).max(axis=1), free_at > step
    better = value < least
    if balanced:  # Once one sign is ahead, the next flip must be from that sign.
        lead = x.sum(axis=1)
        better, barred = better & (abs(lead) < 2), barred | (x * lead[:, None] < 0)
    where = on.xp.where
    return where(better[:, None], x, best), where(better, value, least), 1 / (value + 1e-6), barred


def _flip(
    on: Backend, scores: Array, barred: Array, bias: Array, members: Array, frozen_for: Array,
    x: Array, image: Array, free_at: Array, step: float,
) -> tuple[Array, Array, Array]:  # fmt: skip
    xp = on.xp
    column = (xp.where(barred, np.inf, scores) * bias).argmin(axis=1)
    image = image - 2 * x[xp.arange(len(x)), column][:, None] * members[column]
    chosen = xp.arange(x.shape[1]) == column[:, None]
    return (
        xp.where(chosen, -x, x),
        image,
        xp.where(chosen, (step + 1 + frozen_for)[:, None], free_at),
    )


def _scores(
    family: Dense, x: Array, image: Array, spectrum: Spectrum, scale: Array, barred: Array
) -> Array:
    """A smooth maximum of the spectrum after each flip; infinite for those not tried."""
    backend, xp = family.backend, family.backend.xp
    if isinstance(family, Vectors):
        return backend.score_flips(family.matrix, image, x, scale)
    gain = x * family.pull_back(spectrum, (spectrum.values * scale[:, None]) ** (_POWER - 1))
    shortlist = xp.argsort(xp.where(barred, np.inf, -gain), axis=1)[:, :_SHORTLIST]
    scores, each = xp.full(x.shape, np.inf), xp.arange(len(x))
    for column in shortlist.T:
        values = family.eigenvalues(image - 2 * x[each, column][:, None] * family.members[column])
        scores[each, column] = ((values * scale[:, None]) ** _POWER).sum(axis=1)
    return scores
