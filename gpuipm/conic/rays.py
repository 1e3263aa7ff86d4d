"""Making a method's rough ray exact, which is what the certificate asks of it.

An interior point has no zeros. So the entries that should be zero are guessed by their size, and
the others are corrected by least squares, each in proportion to itself.
"""

import numpy as np
import scipy.sparse

from gpuipm import lazy
from gpuipm.backend.arrays import Array
from gpuipm.conic.certificate import RAY_ROUNDING, RayConditions
from gpuipm.conic.cones import RowLayout

_solvers = lazy.module("scipy.sparse.linalg")

#: Entries below each of these shares of the largest are taken for zeros, in turn.
_THRESHOLDS = 1e-8, 1e-11, 1e-5, 0.0
_CORRECTIONS = 4
#: A correction that leaves less than this share of an entry was meant to remove it.
_REMOVED = 1e-4
#: The square of the least singular value that a correction acts on. The ray's own is below it.
_DAMPING = 1e-14
#: A cone that is missed by at most this share is entered. One that is missed by more is noise.
_NEARLY_INSIDE = 1e-6


@np.errstate(all="ignore")
def sharpened(conditions: RayConditions, w: Array, units: Array) -> Array | None:
    """A ray near w, if one is found. Entries of w / units are comparable in size."""
    if not np.isfinite(w).all():
        return None
    tried: list[Array] = []
    for threshold in _THRESHOLDS:
        ray = np.where(_are_small(conditions, abs(w / units), threshold), 0.0, w)
        if any((ray == earlier).all() for earlier in tried):
            continue
        tried.append(ray.copy())
        for count in range(_CORRECTIONS + 1):
            ray = _into_cones(conditions, _corrected(conditions, ray) if count else ray)
            if not conditions.falls(ray):
                break
            if conditions.hold(ray):
                return ray
    return None


def _are_small(conditions: RayConditions, sizes: Array, threshold: float) -> Array:
    """Only a matrix's diagonal is looked at, and only a second-order cone's first entry."""
    layout, is_small = conditions.layout, sizes < threshold * sizes.max(initial=0.0)
    rows = is_small[conditions.free :]
    rows[layout.rows["second_order"].start : layout.rows["semidefinite"].stop] &= _leaders(layout)
    return is_small


def _leaders(layout: RowLayout) -> Array:
    """Among the rows of those two kinds of cone, the ones just named."""
    is_leader = np.zeros(layout.count, dtype=bool)
    is_leader[layout.starts[layout.numbers["second_order"]]] = True
    for _, places in layout.matrix_rows():
        is_leader[places.diagonal(0, 1, 2)] = True
    return is_leader[layout.rows["second_order"].start : layout.rows["semidefinite"].stop]


def _corrected(conditions: RayConditions, w: Array) -> Array:
    """With the least relative change that makes M w zero."""
    used, terms = np.flatnonzero(w), abs(conditions.M) @ abs(w)
    rows, diagonal = np.flatnonzero(terms), scipy.sparse.diags_array
    if not len(rows):
        return w
    B = diagonal(1 / terms[rows]) @ conditions.M[rows][:, used] @ diagonal(w[used])
    eye, out = scipy.sparse.eye_array, w.copy()
    system = scipy.sparse.block_array([[eye(len(used)), B.T], [B, -_DAMPING * eye(len(rows))]])
    try:
        factor = _solvers.splu(
            system.tocsc(), "MMD_AT_PLUS_A", 1e-3, options={"SymmetricMode": True}
        )
    except (RuntimeError, MemoryError):
        return w
    shares = np.ones(len(used))
    for _ in range(2):  # The second pass removes the first one's rounding and damping.
        shares -= factor.solve(np.append(np.zeros(len(used)), B @ shares))[: len(used)]
    out[used] *= np.where(abs(shares) < _REMOVED, 0.0, shares)
    return out


def _into_cones(conditions: RayConditions, w: Array) -> Array:
    """Zeros spread as the cones demand; near misses are mended; and other cones become zero."""
    layout, out = conditions.layout, w.copy()
    v = out[conditions.free :]
    for _, places in layout.matrix_rows():
        is_empty = v[places.diagonal(0, 1, 2)] <= 0
        v[places[is_empty[:, :, None] | is_empty[:, None]]] = 0.0
    power = layout.triples(v, "power")
    power[(power[:, :2] <= 0).any(axis=1), 2] = 0.0

    shortfalls = conditions.shortfalls(out)
    rise = np.where(shortfalls > RAY_ROUNDING / 2, shortfalls, 0.0)[layout.owner]
    own = slice(layout.rows["second_order"].start, layout.rows["semidefinite"].stop)
    v[own] *= 1 + 2 * np.minimum(rise[own], _NEARLY_INSIDE) * _leaders(layout)
    for kind in ("exponential", "power"):
        share = 4 * np.minimum(layout.triples(rise, kind)[:, 2], _NEARLY_INSIDE)
        layout.triples(v, kind)[:, 2] *= 1 + share if kind == "exponential" else 1 - share
    v[rise > _NEARLY_INSIDE] = 0.0
    return out
