"""The most even split that we find: `guided` and the walk give starts, and swaps improve them."""

import numpy as np

from gpuipm.arrays import to_host
from gpuipm.backend import CPU, Array, Backend
from gpuipm.discrepancy.family import Vectors
from gpuipm.discrepancy.incumbent import Incumbent
from gpuipm.discrepancy.methods.guided import guided
from gpuipm.discrepancy.methods.window import random_orders
from gpuipm.groups.adjustments import even_out
from gpuipm.groups.design import Design
from gpuipm.groups.draws import draw
from gpuipm.progress import Monitor

#: In a table longer than this, `guided` is slow, and makes one try.
_LONG = 2000
_STARTS, _ROUNDS, _SWAPS = 4, 10, 30
#: Only clusters of one size can be swapped, so their starts are the best of about this many units.
_UNITS_TO_DRAW = 2**15
#: A round swaps among this many units. One that has moved stays for this many swaps.
_CANDIDATES, _TENURE = 400, 5


def best(
    backend: Backend, features: Array, rows: Array, design: Design, rng: np.random.Generator
) -> Array:
    """Each unit's group, with a small largest gap between the groups' means of a feature."""
    tries = max(_STARTS, design.has_clusters * min(_UNITS_TO_DRAW // len(rows), 1000))
    drawn = draw(backend, rows, design, tries, rng)
    if design.has_clusters:
        even_out(rows, design, drawn, rng)
    starts = list(drawn)
    if not features.any() or not design.is_free.any():
        return starts[0]
    sums = features * (design.masses[:, None] / abs(features).max())
    if design.has_clusters:
        starts.sort(key=lambda own: (design.unevenness(own), _gaps(*_means(sums, design, own))))
        least = design.unevenness(starts[0])
        starts = [own for own in starts[:_STARTS] if design.unevenness(own) == least]
    elif design.is_symmetric and design.count == 2 and not design.strata.any():
        family = Vectors(backend, backend.put(np.ascontiguousarray(sums.T)))
        found = Incumbent(family, Monitor(), 1.0, balanced=True)
        found.run(lambda: guided(family, found, 1 if len(rows) > _LONG else None, rng))
        starts.append((to_host(found.signs) > 0).astype(np.int64))
    ends = [_swap(backend, sums, design, start, rng) for start in starts]
    return min(ends, key=lambda end: end[0])[1]


def _means(sums: Array, design: Design, codes: Array) -> tuple[Array, Array]:
    """Each group's means, and its number of rows."""
    sizes = np.bincount(codes, design.masses, design.count)
    members = 1.0 * (codes == np.arange(design.count)[:, None])
    return CPU.matmul(members, sums) / np.maximum(sizes, 1)[:, None], sizes


def _gaps(means: Array, sizes: Array) -> tuple[float, float]:
    """The largest, and then their squares: a category of three rows can hold the largest fixed."""
    gaps = np.ptp(means[sizes > 0], axis=0)
    return round(float(gaps.max()), 12), float((gaps * gaps).sum())


def _swap(
    backend: Backend, X: Array, design: Design, codes: Array, rng: np.random.Generator
) -> tuple[tuple[float, float], Array]:
    """A tabu search on the sum of squared means. Returns the least gaps that it met, and where."""
    means, sizes = _means(X, design, codes)
    inverse, least = 1 / np.maximum(sizes, 1)[:, None], (_gaps(means, sizes), codes.copy())
    free, kinds = (
        np.flatnonzero(design.is_free),
        design.strata * design.masses.max() + design.masses,
    )
    strata = np.unique(kinds, return_inverse=True)[1]
    for _ in range(_ROUNDS):
        chosen = free[random_orders(strata[free], 1, rng)[0, :_CANDIDATES]]
        part, layers = backend.put(X[chosen]), backend.put(strata[chosen])
        distances = backend.fuse(_distances, backend.matmul(part, part.T), layers)
        moved = np.full(len(chosen), -np.inf)
        for step in range(_SWAPS):
            own = codes[chosen]
            pulls = backend.matmul(backend.put((means * inverse)[own]), part.T)
            state = np.stack(
                [own, inverse[own, 0] ** 2, step - moved > min(_TENURE, len(own) // 8)]
            )
            cost, place = backend.read(_cheapest, pulls, distances, *backend.put(state))
            if cost == np.inf:
                break
            pair = list(divmod(int(place), len(own)))
            (i, j), (a, b) = chosen[pair], own[pair]
            means[a] += (X[j] - X[i]) * inverse[a]
            means[b] -= (X[j] - X[i]) * inverse[b]
            codes[i], codes[j], moved[pair] = b, a, step
            if (gaps := _gaps(means, sizes)) < least[0]:
                least = gaps, codes.copy()
    return least


def _diagonal(on: Backend, matrix: Array) -> Array:
    index = on.xp.arange(len(matrix))
    return on.xp.where(index[:, None] == index[None, :], matrix, 0.0).sum(axis=1)


def _distances(on: Backend, gram: Array, strata: Array) -> Array:
    """Squared. They are infinite between strata, and between equal rows, whose swap is idle."""
    own = _diagonal(on, gram)
    sums = own[:, None] + own[None, :]
    squares = sums - 2 * gram
    allowed = (strata[:, None] == strata[None, :]) & (squares > 1e-12 * sums)
    return on.xp.where(allowed, squares, np.inf)


def _cheapest(
    on: Backend, pulls: Array, distances: Array, group: Array, factor: Array, free: Array
) -> tuple[Array, Array]:
    """What the best swap adds to the sum, and its place in the table of pairs."""
    gains = pulls - _diagonal(on, pulls)[:, None]
    costs = 2 * (gains + gains.T) + distances * (factor[:, None] + factor[None, :])
    allowed = (group[:, None] < group[None, :]) & (free[:, None] * free[None, :] > 0)
    costs = on.xp.where(allowed, costs, np.inf).reshape(-1)
    return costs.min(), costs.argmin()
