"""Equalities that repeat each other, and whose constants have been rounded apart.

The two marginals of a transport plan have one total, but not in float32. A program by itself finds
that out from a ray, and is solved again. Where programs share their A, all their constants are
instead projected on its range beforehand. The answers are still checked against the given ones.
"""

from functools import lru_cache

import numpy as np
import scipy.sparse

from gpuipm.arrays import Array, array_module, to_host, to_module
from gpuipm.conic.compiled.programs import Programs
from gpuipm.engine.run import Values

#: More equalities than this are not searched.
_MOST_EQUALITIES = 400
#: A combination of rows of length one is zero if the square of its length is below this.
_DEPENDENT = 1e-13


def consistent(programs: Programs, tol: float) -> Values:
    """Their values, with b moved wherever that takes at most `tol` of each constant's terms."""
    values, A, count = programs.values, programs.analysed.A, programs.layout.cones.zero
    if len(values.A) > 1 or not 1 < count <= _MOST_EQUALITIES:
        return values
    xp, own = array_module(values.b), np.flatnonzero(A.row < count)
    entries = to_host(values.A[0].take(to_module(xp, own)))
    found = _dependence(count, *(part.tobytes() for part in (A.row[own], A.column[own], entries)))
    if found is None:
        return values
    (norms, basis), b = (to_module(xp, part) for part in found), values.b[:, :count]
    weights = ((b / norms)[:, None] * basis).sum(axis=2)
    moves = norms * (weights[:, :, None] * basis).sum(axis=1)
    is_slight = (abs(moves) <= tol * (xp.minimum(norms, 1.0) + 2 * abs(b))).all(axis=1)
    moved = values.b.copy()
    moved[:, :count] = xp.where(is_slight[:, None], b - moves, b)
    return values._replace(b=moved)


@lru_cache(maxsize=8)
def _dependence(count: int, row: bytes, column: bytes, value: bytes) -> tuple[Array, Array] | None:
    """The rows' lengths; and orthonormal combinations that are zero, of the rows over those."""
    ends, entries = (
        (np.frombuffer(row, np.int64), np.frombuffer(column, np.int64)),
        np.frombuffer(value),
    )
    if not (len(entries) and np.isfinite(entries).all()):
        return None
    A = scipy.sparse.csr_array((entries, ends), (count, ends[1].max() + 1))
    gram = (A @ A.T).toarray()
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    squares, vectors = np.linalg.eigh(np.nan_to_num(gram / norms / norms[:, None]))
    is_zero = squares < _DEPENDENT
    return (norms, vectors[:, is_zero].T.copy()) if is_zero.any() else None
