"""Algorithms 3 and 4: a martingale in the cube that keeps away from the barrier.

Each step is Gaussian on the live coordinates, and orthogonal to x and to the top quarter of the
right singular vectors of the stacked S^(-1/2) A_j S^(-1/2). It runs along its chord to the cube's
face, or part of the way to the barrier, and picks an end with the odds that keep the mean. The
singular vectors are kept for an *epoch*, while the slacks hold. Several walks go side by side.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpuipm.backend import Array
from gpuipm.discrepancy.family import Dense, Family, Spectrum
from gpuipm.discrepancy.incumbent import Incumbent, nearest_signs
from gpuipm.discrepancy.methods.subspace import Subspace

#: The barrier's level starts at this many standard deviations of a random signing, and is
#: raised to stay this many, of what is left to sign, above the discrepancy.
_FIRST_LEVEL, _CLEARANCE = 1.7, 0.25
#: A step may use up this share of a slack. An epoch ends when a slack is down to this share.
_STEP_SHARE, _EPOCH_SLACK = 0.7, 0.2
#: An epoch takes at most sqrt(this / n) coordinates, which bounds the eigendecompositions' cost.
_WINDOW_WORK = 2e10
_LEAST_WINDOW = 64
#: The numbers that an epoch's members, and a batch of walks, may take.
_WINDOW_ENTRIES, _BATCH_ENTRIES = 2**24, 2**18
#: Within this of a face is on it. Only rounding comes so close.
_ON_FACE = 1e-12


@dataclass(frozen=True)
class Step:
    """The state after one step. The arrays are overwritten by the next."""

    x: Array
    #: The epoch, its coordinates, and the orthonormal rows that it blocked, padded with zeros.
    epoch: int
    columns: Array
    blocked: Array
    #: The barrier's level, for each walk.
    level: Array


def window(family: Family) -> int:
    """The most coordinates in one epoch. A quarter of 4 m already blocks every row."""
    per_member = family.size / family.n
    useful = 4 * max(family.rows, per_member)
    # Sparse columns together touch more rows the more of them there are.
    fitting = max(
        _WINDOW_ENTRIES / max(per_member, family.rows),
        (_WINDOW_ENTRIES / per_member) ** 0.5 * (per_member < family.rows),
    )
    return int(
        min(family.n, max(_LEAST_WINDOW, min(useful, fitting, (_WINDOW_WORK / family.n) ** 0.5)))
    )


def batch_size(family: Family) -> int:
    """How many walks go side by side."""
    order = window(family)
    return max(1, _BATCH_ENTRIES // (order * max(order, family.rows, family.size // family.n)))


def walk_to_signs(
    family: Family, best: Incumbent, restarts: int | None, rng: np.random.Generator
) -> None:
    """Offer `best` the ends of walks from the origin, with a record for each epoch."""
    xp, count = family.backend.xp, restarts or 1
    for first in range(0, count, batch_size(family)):
        x, epoch = xp.zeros((min(batch_size(family), count - first), family.n)), -1
        for step in walk(family, x, rng, balanced=best.balanced):
            best.note(x)
            if step.epoch > epoch:
                epoch = step.epoch
                _report(family, best, step)
        best.offer(nearest_signs(x, balanced=best.balanced))
        _report(family, best, step)


def _report(family: Family, best: Incumbent, step: Step) -> None:
    values = family.eigenvalues(family.image(step.x))
    barrier = ((1 - values / step.level) ** -2 + (1 + values / step.level) ** -2).sum(axis=1)
    best.report("walk", step.x, abs(values).max(axis=1), float(barrier.min()))


def walk(family: Family, x: Array, rng: np.random.Generator, *, balanced: bool) -> Iterator[Step]:
    """Move each row of x, in place, to a vertex of the cube. `balanced` keeps its sum as well."""
    backend, xp = family.backend, family.backend.xp
    image, level = family.image(0 * x), xp.zeros((len(x), 1))
    epoch = 0
    while len(columns := xp.flatnonzero((abs(x) < 1).any(axis=0))[: window(family)]):
        part, places = family.restrict(columns)
        point, local = x[:, columns], image[:, places]
        spectrum = part.spectrum(local)
        level = _raised_level(part, spectrum, point, level)
        hessian = part.hessian(spectrum, 1 - spectrum.values / level, 1 + spectrum.values / level)
        subspace = Subspace(backend, hessian, abs(point) < 1, balanced)

        first, over = spectrum, False
        while not over:
            direction = subspace.draw(rng, point)
            change = part.image(direction)
            length = _choose_length(part, spectrum, level, point, direction, change, rng)
            point = point + length * direction
            point = xp.where(abs(point) > 1 - _ON_FACE, xp.sign(point), point)
            local = local + length * change
            spectrum = part.spectrum(local)
            x[:, columns] = point
            yield Step(x, epoch, columns, subspace.blocked, level)
            over = subspace.fix(abs(point) == 1) or _slack_has_gone(first, spectrum, level)
        image[:, places] = local
        epoch += 1


def _raised_level(part: Dense, spectrum: Spectrum, point: Array, level: Array) -> Array:
    xp = part.backend.xp
    spread = (part.spread() or 1.0) * xp.sqrt((1 - point**2).sum(axis=1) / part.n)[:, None]
    # The small terms keep each slack well above rounding, and above zero for a finished walk.
    reached = (1 + 1e-9) * abs(spectrum.values).max(axis=1)[:, None] + 1e-100
    return xp.maximum(level, xp.maximum(reached + _CLEARANCE * spread, _FIRST_LEVEL * spread))


def _slack_has_gone(first: Spectrum, now: Spectrum, level: Array) -> bool:
    above = (level - now.values) / (level - first.values)
    below = (level + now.values) / (level + first.values)
    return bool(((above < _EPOCH_SLACK) | (below < _EPOCH_SLACK)).any())


def _choose_length(
    part: Dense,
    spectrum: Spectrum,
    level: Array,
    point: Array,
    direction: Array,
    change: Array,
    rng: np.random.Generator,
) -> Array:
    """One end of each chord: forwards by a with odds b / (a + b), or backwards by b."""
    xp = part.backend.xp
    above = part.relative_change(spectrum, level - spectrum.values, change) / _STEP_SHARE
    below = part.relative_change(spectrum, level + spectrum.values, change) / -_STEP_SHARE
    # Each is the rate at which some room is used up by going forwards.
    rates = xp.concatenate(
        [above, below, direction / (1 - point + 1e-300), -direction / (1 + point + 1e-300)], axis=1
    )
    forwards, backwards = rates.max(axis=1) + 1e-300, 1e-300 - rates.min(axis=1)
    chance = part.backend.put(rng.random(len(point)))
    length = xp.where(chance * (forwards + backwards) < forwards, 1 / forwards, -1 / backwards)
    return length[:, None]
