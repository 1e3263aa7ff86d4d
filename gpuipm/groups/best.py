"""The most even split that we find: `guided` and the walk give starts, and swaps improve them."""

import numpy as np

from gpuipm.backend import CPU, Array, Backend
from gpuipm.backend.arrays import to_host
from gpuipm.discrepancy.family import Vectors
from gpuipm.discrepancy.incumbent import Incumbent
from gpuipm.discrepancy.methods.guided import guided
from gpuipm.discrepancy.methods.window import random_orders
from gpuipm.groups.draws import draw
from gpuipm.groups.sizes import Shares
from gpuipm.progress import Monitor

#: In a table longer than this, `guided` is slow, and makes one try.
_LONG = 2000
_STARTS, _ROUNDS, _SWAPS = 4, 10, 30
#: A round swaps among this many rows. One that has moved stays for this many swaps.
_CANDIDATES, _TENURE = 400, 5


def best(
    backend: Backend, features: Array, rows: Array, strata: Array, shares: Shares,
    rng: np.random.Generator,
) -> Array:  # fmt: skip
    """Group numbers, with a small largest gap between the groups' means of a feature."""
    starts, count = list(draw(backend, rows, strata, shares, _STARTS, rng)), len(shares.parts)
    if not features.any():
        return starts[0]
    features = features / abs(features).max()
    if count == 2 and shares.parts[0] == shares.parts[1] and not strata.any():
        family = Vectors(backend, backend.put(np.ascontiguousarray(features.T)))
        found = Incumbent(family, Monitor(), 1.0, balanced=True)
        found.run(lambda: guided(family, found, 1 if len(rows) > _LONG else None, rng))
        starts.append((to_host(found.signs) > 0).astype(np.int64))
    ends = [_swap(backend, features, strata, start, count, rng) for start in starts]
    return min(ends, key=lambda end: end[0])[1]


def _swap(
    backend: Backend, X: Array, strata: Array, codes: Array, count: int, rng: np.random.Generator
) -> tuple[float, Array]:
    """A tabu search on the sum of squared means. Returns the least gap that it met, and where."""
    sizes = np.bincount(codes, minlength=count)
    inverse = 1 / np.maximum(sizes, 1)[:, None]
    means = CPU.matmul(1.0 * (codes == np.arange(count)[:, None]), X) * inverse
    least = float(np.ptp(means[sizes > 0], axis=0).max()), codes.copy()
    for _ in range(_ROUNDS):
        chosen = random_orders(strata, 1, rng)[0, :_CANDIDATES]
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
            if (gap := float(np.ptp(means[sizes > 0], axis=0).max())) < least[0]:
                least = gap, codes.copy()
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
