"""The walk for many coordinates and few rows: linear in n, and with chosen sums held exactly.

Only a window of live coordinates moves, and the next in a random order joins when one is fixed.
With g Gaussian, A the window's columns, and P centring each held set, the direction is

    u = inv(I + weight P A'A P) P g  =  P (g - A'y),

where y is the ridge regression of P g on P A'. So the top singular vectors of A are blocked, all
but a trace, and u sums to zero on each set. The walk goes to an end of its chord, with the odds
that keep the mean. Neither the mean nor the sums depend on how accurate y is.

A coordinate that joins or leaves changes the regression at rank one, as in Welford's method.

Coordinate i may have a mass m_i. Then u moves m_i x_i, so it is the sums of those that are held.
Heavy coordinates join first and move fastest, so that the one left to round at the end is light.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpuipm.arrays import to_host
from gpuipm.backend import CPU, Array, Backend
from gpuipm.backend.costs import Work
from gpuipm.loops.fused import Floats, Ints, fused, helper

#: The set of coordinates that are in no other. The last live one of any other set moves to it.
POOL = -1
#: Only this many singular vectors are balanced, since a step costs their number squared.
MOST_RANK = 256
#: At most this share of all directions is blocked. The rest is the draw's randomness.
BLOCKED_SHARE = 0.25
#: The largest weight, for columns of mean square one. Rounding in y grows with it.
_MOST_WEIGHT = 1e3
_ON_FACE = 1e-9
#: The numbers in one batch of draws, and the draws that it takes to occupy a GPU.
_BATCH_ENTRIES, _DEVICE_DRAWS = 2**24, 2000


class Draws(NamedTuple):
    """For each draw and coordinate: where it is, which comes next, g, and a uniform number."""

    x: Floats
    order: Ints
    noise: Floats
    chances: Floats


class Room(NamedTuple):
    """Each draw's window. A *cell* is a set that is in it, and cell 0 is the pool."""

    #: For each place: its column of A and then g; its coordinate and cell; its x, u and 1 / m.
    columns: Floats
    coordinate: Ints
    cell: Ints
    point: Floats
    direction: Floats
    lightness: Floats
    #: For each cell: its size, its mean of `columns`, and its sum of u.
    size: Ints
    means: Floats
    sums: Floats
    #: The regression: its inverse matrix, y, and two vectors to work in.
    inverse: Floats
    fit: Floats
    centred: Floats
    gain: Floats


class Walk:
    """A walk that keeps the sum of x_i rows[i] nearly where it was, for rows on the host.

    `sets` numbers the set of each coordinate. With `hold_pool` the pool's sum is held too, and so
    the whole sum. `share` is of the coordinates that a draw will have live.
    """

    def __init__(
        self, backend: Backend, rows: Array, sets: Array, *, hold_pool: bool, share: float = 1.0,
        masses: Array | None = None,
    ) -> None:  # fmt: skip
        self._backend, self._sets, self._hold_pool, self._masses = backend, sets, hold_pool, masses
        squares = np.einsum("ij,ij->j", rows, rows)
        self._weight = _weight(share * squares, BLOCKED_SHARE * share * len(rows))
        lightness = np.ones(len(rows)) if masses is None else 1 / masses
        given = np.ascontiguousarray(rows), sets.astype(np.int32), lightness
        self._given = [backend.put(own) for own in given]

    def finish(self, x: Array, rng: np.random.Generator) -> Array:
        """Signs whose expectation is each row of x. Both are on the host."""
        (count, n), r, put = x.shape, self._given[0].shape[1], self._backend.put
        order = random_orders(self._sets, count, rng, self._masses).astype(np.int32)
        noise, chances = rng.standard_normal(x.shape), rng.random(x.shape)
        if self._masses is not None:
            noise *= (self._masses / self._masses.max()) ** 2
        draws = Draws(*map(put, (x.copy(), order, noise, chances)))
        w, zeros = min(n + 1, _width(r)), self._backend.xp.zeros
        sizes = (w * (r + 1), w, w, w, w, w, w + 1, (w + 1) * (r + 1), w + 1, r * r, r, r + 1, r)
        types = (np.int32 if kind is Ints else float for kind in Room.__annotations__.values())
        room = Room(*(zeros((count, size), dtype=t) for size, t in zip(sizes, types, strict=True)))
        settings = n, r, w, self._weight, int(self._hold_pool)
        self._backend.each(_walk, count, *self._given, draws, room, *settings)
        return to_host(draws.x)


def principal_rows(rows: Array) -> Array:
    """The same rows in the basis of their top singular vectors, with mean square one."""
    size = max(rows.max(initial=0), -rows.min(initial=0))
    if not size:
        return np.zeros((len(rows), 1))
    if not 1e-100 < size < 1e100:  # Their squares must be in range.
        rows = rows / size
    is_tall = len(rows) >= rows.shape[1]
    gram = CPU.matmul(rows.T, rows) if is_tall else CPU.matmul(rows, rows.T)
    values, vectors = (part[0][..., ::-1][..., :MOST_RANK] for part in CPU.eigh(gram[None]))
    vectors = np.ascontiguousarray(vectors[:, values > 1e-12 * values[0]])
    values = values[: vectors.shape[1]]
    vectors *= (len(rows) / values.sum()) ** 0.5
    return CPU.matmul(rows, vectors) if is_tall else vectors * values**0.5


def random_orders(
    sets: Array, count: int, rng: np.random.Generator, masses: Array | None = None
) -> Array:
    """Permutations in which each set's members are together, the heaviest first."""
    ranks = rng.permuted(np.tile(np.arange(sets.max() + 2), (count, 1)), axis=1)[:, sets]
    if masses is not None:
        ranks = ranks * masses.max() - masses
    return np.argsort(ranks + rng.random((count, len(sets))), axis=1)


def batches(count: int, n: int, r: int) -> Iterator[slice]:
    """The draws that are made together."""
    step = max(1, _BATCH_ENTRIES // (8 * n + 3 * _width(r) * (r + 3)))
    return (slice(first, min(count, first + step)) for first in range(0, count, step))


def work(count: int, n: int, r: int) -> Work:
    """A GPU gives each draw one thread, so it gains nothing on a few."""
    is_many = next(batches(max(1, count), n, r)).stop >= _DEVICE_DRAWS
    return Work(calls=100, bytes=8.0 * count * n * r * _width(r) * is_many)


def _width(r: int) -> int:
    """A row may tie up two places, if it has one entry in the window and that entry's set."""
    return 2 * r + 16


def _weight(squares: Array, most: float) -> float:
    """The largest that blocks at most this many directions, given the squared singular values."""
    weights = _MOST_WEIGHT * 0.95 ** np.arange(400)[:, None]
    blocked = (weights * squares / (1 + weights * squares)).sum(axis=1)
    return float(weights[np.argmax(blocked <= max(most, blocked[-1])), 0])


@fused()
def _walk(
    i: int, rows: Floats, sets: Ints, lightness: Floats, draws: Draws, room: Room,
    n: int, r: int, w: int, weight: float, hold_pool: int,
) -> None:  # fmt: skip
    for a in range(r):
        room.inverse[(i * r + a) * r + a] = weight
    live = 0
    joined = 0
    # The set that is now joining, and its cell.
    current = POOL
    own = 0
    for step in range(n):
        while joined < n and live < w:
            k = draws.order[i * n + joined]
            joined += 1
            if abs(draws.x[i * n + k]) < 1:
                if sets[k] != current:
                    current = sets[k]
                    own = 0
                    while current != POOL and (own == 0 or room.size[i * (w + 1) + own] > 0):
                        own += 1
                for a in range(r):
                    room.columns[(i * (r + 1) + a) * w + live] = rows[k * r + a]
                room.columns[(i * (r + 1) + r) * w + live] = draws.noise[i * n + k]
                room.coordinate[i * w + live] = k
                room.cell[i * w + live] = own
                room.point[i * w + live] = draws.x[i * n + k]
                room.lightness[i * w + live] = lightness[k]
                _account(i, room, r, w, live, 1, hold_pool)
                live += 1
        for j in range(live):
            cell = room.cell[i * w + j]
            if cell > 0 and room.size[i * (w + 1) + cell] == 1 and (cell != own or joined == n):
                _account(i, room, r, w, j, -1, hold_pool)
                room.cell[i * w + j] = 0
                _account(i, room, r, w, j, 1, hold_pool)
        if live == 0:
            break
        if live == 1:
            room.direction[i * w] = 1.0
        else:
            _aim(i, room, r, w, live, hold_pool)
        _advance(i, room, w, live, draws.chances[i * n + step])
        j = 0
        while j < live:
            if abs(room.point[i * w + j]) > 1 - _ON_FACE:
                k = room.coordinate[i * w + j]
                draws.x[i * n + k] = 1.0 if room.point[i * w + j] > 0 else -1.0
                _account(i, room, r, w, j, -1, hold_pool)
                live -= 1
                _move(i, room, r, w, live, j)
            else:
                j += 1


@helper
def _account(i: int, room: Room, r: int, w: int, place: int, sign: int, hold_pool: int) -> None:
    """Add a place to its cell and to the regression, or take it away."""
    cell = i * (w + 1) + room.cell[i * w + place]
    before = room.size[cell]
    room.size[cell] = before + sign
    factor = float(sign)
    pull = 0.0
    if hold_pool > 0 or room.cell[i * w + place] > 0:
        pull = sign / max(1.0, float(before + sign))
        factor = before * pull if before + sign > 0 else 0.0
    v = i * (r + 1)
    for a in range(r + 1):
        offset = room.columns[(i * (r + 1) + a) * w + place] - room.means[cell * (r + 1) + a]
        room.centred[v + a] = offset
        room.means[cell * (r + 1) + a] += pull * offset
    # Sums are formed across a row, where they are independent and so run in vector lanes.
    for b in range(r):
        room.gain[i * r + b] = 0.0
    for a in range(r):
        offset = room.centred[v + a]
        for b in range(r):
            room.gain[i * r + b] += offset * room.inverse[(i * r + a) * r + b]
    leverage = 0.0
    residual = room.centred[v + r]
    for a in range(r):
        leverage += room.gain[i * r + a] * room.centred[v + a]
        residual -= room.fit[i * r + a] * room.centred[v + a]
    factor /= max(1 + factor * leverage, 1e-12)
    for a in range(r):
        scaled = factor * room.gain[i * r + a]
        room.fit[i * r + a] += scaled * residual
        for b in range(r):
            room.inverse[(i * r + a) * r + b] -= scaled * room.gain[i * r + b]


@helper
def _aim(i: int, room: Room, r: int, w: int, live: int, hold_pool: int) -> None:
    for j in range(live):
        room.direction[i * w + j] = room.columns[(i * (r + 1) + r) * w + j]
    for a in range(r):
        fit = room.fit[i * r + a]
        for j in range(live):
            room.direction[i * w + j] -= fit * room.columns[(i * (r + 1) + a) * w + j]
    # Most of u may cancel in the first pass, so a second takes out what rounding left.
    for _ in range(2):
        for j in range(w + 1):
            room.sums[i * (w + 1) + j] = 0.0
        for j in range(live):
            room.sums[i * (w + 1) + room.cell[i * w + j]] += room.direction[i * w + j]
        room.sums[i * (w + 1)] *= hold_pool
        for j in range(live):
            cell = i * (w + 1) + room.cell[i * w + j]
            room.direction[i * w + j] -= room.sums[cell] / room.size[cell]
    for j in range(i * w, i * w + live):
        room.direction[j] *= room.lightness[j]


@helper
def _advance(i: int, room: Room, w: int, live: int, chance: float) -> None:
    """Forwards by a with odds b / (a + b), or backwards by b."""
    forwards = 1e-300
    backwards = 1e-300
    for j in range(i * w, i * w + live):
        rising = room.direction[j] / (1 - room.point[j])
        falling = -room.direction[j] / (1 + room.point[j])
        forwards = max(forwards, max(rising, falling))
        backwards = max(backwards, -min(rising, falling))
    length = 1 / forwards if chance * (forwards + backwards) < forwards else -1 / backwards
    for j in range(i * w, i * w + live):
        room.point[j] += length * room.direction[j]


@helper
def _move(i: int, room: Room, r: int, w: int, source: int, target: int) -> None:
    for a in range(i * (r + 1), (i + 1) * (r + 1)):
        room.columns[a * w + target] = room.columns[a * w + source]
    room.coordinate[i * w + target] = room.coordinate[i * w + source]
    room.cell[i * w + target] = room.cell[i * w + source]
    room.point[i * w + target] = room.point[i * w + source]
    room.lightness[i * w + target] = room.lightness[i * w + source]
