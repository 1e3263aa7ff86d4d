"""Making a method's rough ray exact, which is what the certificate asks of it.

An interior point has no zeros. So the entries that should be zero are guessed by their size, and
the others are corrected by least squares, each in proportion to itself.

Nor is it singular, as the matrices of a ray often must be. A change of their entries would then
leave the cone. So the rank is guessed too, and a factor V with V V' for the matrix is corrected.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm import deadline
from gpuipm.arrays import Array
from gpuipm.conic.certificate.rays import RAY_ROUNDING, RayConditions
from gpuipm.conic.cones import matrices
from gpuipm.sparse.lu import SymmetricLU

#: Entries below each of these shares of the largest are taken for zeros, in turn.
_THRESHOLDS = 1e-8, 1e-11, 1e-5, 0.0
_CORRECTIONS = 4
#: Likewise for eigenvalues. Factors are corrected only if they hold at most so many numbers.
_RANK_THRESHOLDS, _MOST_IN_FACTORS = (1e-6, 1e-3), 2000
#: A correction that leaves less than this share of an entry was meant to remove it.
_REMOVED = 1e-4
#: The square of the least singular value that a correction acts on. The ray's own is below it.
_DAMPING = 1e-14
#: A cone that is missed by at most this share is entered. One that is missed by more is noise.
_NEARLY_INSIDE = 1e-6


@np.errstate(all="ignore")
def sharpened(conditions: RayConditions, w: Array, units: Array) -> Array | None:
    """A ray near w, if one is found in time. Entries of w / units are comparable in size."""
    if not np.isfinite(w).all():
        return None
    sizes = abs(w / units)
    with contextlib.suppress(deadline.OutOfTime):
        for attempt in (*_by_factors(conditions, w, sizes), *_by_entries(conditions, w, sizes)):
            for ray in attempt:
                if not conditions.falls(ray):
                    break
                if conditions.hold(ray):
                    return ray
                deadline.check()
    return None


def _by_entries(conditions: RayConditions, w: Array, sizes: Array) -> Iterator[Iterator[Array]]:
    """For each different guess at the zeros, the rays that its corrections lead through."""

    def rays(ray: Array) -> Iterator[Array]:
        yield (ray := _into_cones(conditions, ray))
        for _ in range(_CORRECTIONS):
            used = np.flatnonzero(ray)
            ray = _scaled(ray, used, _least_change(conditions, ray, _columns(ray, used)))
            yield (ray := _into_cones(conditions, ray))

    guesses = (_are_small(conditions, sizes, threshold) & (w != 0) for threshold in _THRESHOLDS)
    for is_small in {guess.tobytes(): guess for guess in guesses}.values():
        yield rays(np.where(is_small, 0.0, w))


def _by_factors(conditions: RayConditions, w: Array, sizes: Array) -> Iterator[Iterator[Array]]:
    """Likewise for each guess at the ranks that leaves some matrix singular."""

    def rays(threshold: float) -> Iterator[Array]:
        ray = np.where(_are_small(conditions, sizes, _THRESHOLDS[0]), 0.0, w)
        stacks = [
            _Factors(ray, conditions.free + places, threshold)
            for _, places in conditions.layout.matrix_rows()
        ]
        if not any(own.is_singular for own in stacks):
            return
        if sum(own.count for own in stacks) > _MOST_IN_FACTORS:
            return
        is_single = np.ones(len(ray), bool)
        is_single[conditions.free :][conditions.layout.rows["semidefinite"]] = False
        # Some equations hold only to second order in V, so a step halves their error and a double
        # step removes it. The single steps between them mend the other equations.
        for length in (1, 1, 2) * _CORRECTIONS:
            for own in stacks:
                own.write(ray)
            yield (ray := _into_cones(conditions, ray))
            used = np.flatnonzero(is_single & (ray != 0))
            tangents = [_columns(ray, used), *(own.tangent(len(ray)) for own in stacks)]
            change = length * _least_change(conditions, ray, scipy.sparse.hstack(tangents, "csr"))
            first, *rest = np.split(change, np.cumsum([own.shape[1] for own in tangents[:-1]]))
            ray = _scaled(ray, used, first)
            for own, part in zip(stacks, rest, strict=True):
                own.move(part)

    if 0 < sum(conditions.layout.cones.semidefinite) <= _MOST_IN_FACTORS:
        yield from map(rays, _RANK_THRESHOLDS)


class _Factors:
    """Matrices of one order as D V V' D, where D is diagonal and V's rows have lengths near one.

    Attributes:
        count: How many entries of V may change.
        is_singular: Whether an eigenvalue was dropped.
    """

    def __init__(self, w: Array, places: Array, threshold: float) -> None:
        """`places` are those of the matrices' entries in w."""
        stack = matrices(w, places)
        self._places, self._roots = places, np.sqrt(np.maximum(stack.diagonal(0, 1, 2), 0.0))
        inverses = np.where(self._roots > 0, 1 / self._roots, 0.0)
        values, vectors = np.linalg.eigh(stack * inverses[:, :, None] * inverses[:, None])
        is_kept = values > threshold * values[:, -1:]
        self._V = vectors * np.sqrt(values * is_kept)[:, None]
        self._is_free = (self._roots > 0)[:, :, None] & is_kept[:, None]
        self.count = int(self._is_free.sum())
        self.is_singular = bool(is_kept.sum() < np.count_nonzero(self._roots))
        self._weights = np.where(np.eye(places.shape[1], dtype=bool), 1.0, np.sqrt(2))

    def write(self, w: Array) -> None:
        """Put the matrices in their places."""
        F = self._roots[:, :, None] * self._V
        w[self._places] = self._weights * (F @ F.swapaxes(1, 2))

    def tangent(self, length: int) -> Any:
        """The derivative of w by V's free entries. V_il moves row i of its matrix by column l."""
        cone, i, column = np.nonzero(self._is_free)
        along = self._roots[cone] * self._V[cone, :, column] * self._roots[cone, i, None]
        along *= (self._weights + np.eye(order := along.shape[1]))[i]
        ends = self._places[cone, i].ravel(), np.repeat(np.arange(self.count), order)
        return scipy.sparse.csr_array((along.ravel(), ends), (length, self.count))

    def move(self, change: Array) -> None:
        """Add to V's free entries."""
        self._V[self._is_free] += change


def _are_small(conditions: RayConditions, sizes: Array, threshold: float) -> Array:
    """Only a matrix's diagonal is looked at, and a second-order cone's first entry, or u and v."""
    layout, is_small = conditions.layout, sizes < threshold * sizes.max(initial=0.0)
    rows = is_small[conditions.free :]
    rows[layout.rows["second_order"].start : layout.rows["semidefinite"].stop] &= _leaders(
        conditions
    )
    return is_small


def _leaders(conditions: RayConditions) -> Array:
    """Among the rows of those two kinds of cone, the ones just named."""
    layout = conditions.layout
    is_leader = np.zeros(layout.count, dtype=bool)
    is_leader[conditions.rotations.partners] = True
    is_leader[layout.starts[layout.numbers["second_order"]]] = True
    for _, places in layout.matrix_rows():
        is_leader[places.diagonal(0, 1, 2)] = True
    return is_leader[layout.rows["second_order"].start : layout.rows["semidefinite"].stop]


def _columns(w: Array, used: Array) -> Any:
    """The derivative of w by a relative change of each of these entries."""
    pointers = np.searchsorted(used, np.arange(len(w) + 1))
    return scipy.sparse.csr_array((w[used], np.arange(len(used)), pointers), (len(w), len(used)))


def _scaled(w: Array, used: Array, change: Array) -> Array:
    out = w.copy()
    out[used] *= np.where(abs(1 + change) < _REMOVED, 0.0, 1 + change)
    return out


def _least_change(conditions: RayConditions, w: Array, tangent: Any) -> Array:
    """The least d for which M (w + tangent d) is zero, with each row beside its own terms."""
    terms, B, count = conditions.sizes @ abs(w), conditions.M @ tangent, tangent.shape[1]
    weights, every = np.where(terms > 0, 1 / terms, 0.0), np.arange(count + len(terms))
    rows = np.repeat(np.arange(len(terms)), np.diff(B.indptr))
    B.data *= weights[rows]
    values = np.concatenate([np.where(every < count, 1.0, -_DAMPING), B.data, B.data])
    first, second = (every, count + rows, B.indices), (every, B.indices, count + rows)
    system = scipy.sparse.csc_array((values, (np.concatenate(first), np.concatenate(second))))
    change, miss = np.zeros(count), weights * (conditions.M @ w)
    try:
        factor = SymmetricLU(system, pivoting=1e-3)
    except (RuntimeError, MemoryError):
        return change
    for _ in range(2):  # The second pass removes the first one's rounding and damping.
        change -= factor.solve(np.append(np.zeros(count), miss + B @ change))[:count]
    return change


def _into_cones(conditions: RayConditions, w: Array) -> Array:
    """Zeros spread as the cones demand; near misses are mended; and other cones become zero."""
    layout, out = conditions.layout, w.copy()
    v = out[conditions.free :]
    for _, places in layout.matrix_rows():
        is_empty = v[places.diagonal(0, 1, 2)] <= 0
        v[places[is_empty[:, :, None] | is_empty[:, None]]] = 0.0
    turn, is_flat = conditions.rotations, np.zeros(len(layout.lengths), bool)
    sides = np.maximum([v[turn.heads], v[turn.partners]], 0.0)
    is_flat[turn.cones] = (sides == 0).any(axis=0)
    v[is_flat[layout.owner]] = 0.0
    v[turn.heads], v[turn.partners] = sides
    power = layout.triples(v, "power")
    power[(power[:, :2] <= 0).any(axis=1), 2] = 0.0

    shortfalls = conditions.shortfalls(out)
    rise = np.where(shortfalls > RAY_ROUNDING / 2, shortfalls, 0.0)[layout.owner]
    own = slice(layout.rows["second_order"].start, layout.rows["semidefinite"].stop)
    v[own] *= 1 + 2 * np.minimum(rise[own], _NEARLY_INSIDE) * _leaders(conditions)
    for kind in ("exponential", "power"):
        share = 4 * np.minimum(layout.triples(rise, kind)[:, 2], _NEARLY_INSIDE)
        layout.triples(v, kind)[:, 2] *= 1 + share if kind == "exponential" else 1 - share
    v[rise > _NEARLY_INSIDE] = 0.0
    return out
