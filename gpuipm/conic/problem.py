"""`ConeProgram`, and the checks of what a caller passes to it."""

import copy
import math
import zlib
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.arrays import Array, array_module, is_sparse, to_host
from gpuipm.backend.selection import on_the_datas_device
from gpuipm.conic.certificate.convexity import check_quadratic
from gpuipm.conic.certificate.rounding import may_hold_rounding, rounding_rows
from gpuipm.conic.cones import Cones, RowLayout, rows_by_kind
from gpuipm.conic.program import Given, Program
from gpuipm.errors import InputError
from gpuipm.inputs import (
    as_numbers,
    finite_triplets,
    require_finite,
    rounding_level,
)
from gpuipm.memory import require_host_memory
from gpuipm.pickling import Stored

#: What converting a program and its answer takes for each row.
_BYTES_PER_ROW = 120


class ConeProgram(Stored):
    """min x'P x / 2 + q'x + offset, subject to A x + s = b with s in the cones.

    The arrays may be dense or sparse, and NumPy's, SciPy's or CuPy's. They are copied.

    Args:
        q: The n linear costs.
        A: An (m, n) matrix.
        b: The m right-hand sides. That of an inequality may be +inf, for no bound.
        cones: The `Cones` of the m rows.
        P: A symmetric, positive semidefinite (n, n) matrix, with both its triangles; or None.
        offset: The objective's constant.

    Attributes:
        q, A, b, cones, P, offset: As given, on the host. A and P are SciPy's CSR arrays, with
            sorted indices.

    Raises:
        InputError: Sizes disagree, an entry is not finite, or P is not symmetric and semidefinite.
    """

    q: Array
    A: Any
    b: Array
    cones: Cones
    P: Any
    offset: float
    #: Private: an array that lives where the data did.
    home: Array | None = None
    #: Private: the checksum of the last P that was found to be convex.
    convex_checksum: int | None = None

    @on_the_datas_device
    def __init__(
        self, q: Any, A: Any, b: Any, cones: Cones, P: Any = None, offset: float = 0.0
    ) -> None:
        if not isinstance(cones, Cones):
            raise InputError(
                f"cones must be a gpuipm.Cones, such as Cones(zero=1, nonnegative=2), "
                f"not {type(cones).__name__}"
            )
        q, b = as_numbers(q, "q"), as_numbers(b, "b")
        A, P = (
            M if M is None or is_sparse(M) else as_numbers(M, n) for M, n in ((A, "A"), (P, "P"))
        )
        if (xp := array_module(q, A, b, P)) is not np:
            self.home = xp.zeros(1)
        self.q, self.b, self.cones = _vector(q, "q"), _vector(b, "b"), cones
        self.offset = _number(offset)
        m, n = len(self.b), len(self.q)
        self.A = _matrix(np.zeros((0, n)) if A is None else A, "A", (m, n), "b and q")
        _check_rows(self.b, cones)
        require_finite(self.q, "q")
        self.P = None if P is None else _matrix(P, "P", (n, n), "q")
        if self.P is not None:
            check_quadratic(self.P, rounding_level(P.dtype))
            self.convex_checksum = _checksum(self.P)

    def __repr__(self) -> str:
        counts = {kind: getattr(self.cones, kind) for kind in rows_by_kind(self.cones)}
        listed = "".join(
            f", {kind}={own if isinstance(own, int) else len(own)}"
            for kind, own in counts.items()
            if own
        )
        quadratic = ", quadratic" if self.P is not None else ""
        return f"ConeProgram(variables={len(self.q)}, rows={len(self.b)}{listed}{quadratic})"


def given_of(problem: ConeProgram) -> Given:
    """Its data, for the package's own use. Its attributes may have been changed since."""
    if not isinstance(problem, ConeProgram):
        raise InputError(
            "problem must be a ConeProgram, from gpuipm.ConeProgram or gpuipm.read_cbf, "
            f"not {type(problem).__name__}"
        )
    given = as_given(problem.q, problem.A, problem.b, problem.cones, problem.P, problem.offset)
    if given.P is not None and (checksum := _checksum(given.P)) != problem.convex_checksum:
        check_quadratic(given.P, rounding_level(np.dtype(np.float32)))
        problem.convex_checksum = checksum
    return given


def _checksum(P: Any) -> int:
    return zlib.crc32(b"".join(part.tobytes() for part in (P.data, P.indices, P.indptr)))


def read_only_copy(problem: ConeProgram) -> ConeProgram:
    """With arrays of its own, which refuse to be written to."""
    given, twin = given_of(problem), copy.copy(problem)
    twin.q, twin.b = np.array(given.q, float), np.array(given.b, float)
    twin.A = scipy.sparse.csr_array(given.A, dtype=float, copy=True)
    twin.P = None if given.P is None else scipy.sparse.csr_array(given.P, dtype=float, copy=True)
    for part in parts_of(twin):
        if isinstance(part, np.ndarray):
            part.flags.writeable = False
    return twin


def parts_of(problem: ConeProgram) -> list[Any]:
    """The objects that hold its data."""
    parts = [problem.q, problem.b, problem.cones, problem.offset, problem.A, problem.P]
    return parts + [getattr(M, name, None) for M in parts[4:] for name in ("data", "indices")]


def as_given(q: Array, A: Any, b: Array, cones: Cones, P: Any, offset: float) -> Given:
    """From host arrays and SciPy matrices, of which P is known to be semidefinite."""
    require_room(len(b))
    A, P = _compressed(A), None if P is None else _compressed(P)
    if A.shape != (len(b), len(q)):
        raise InputError(f"A has shape {A.shape}, but b and q call for {len(b), len(q)}")
    if P is not None and P.shape != (len(q),) * 2:
        raise InputError(f"P has shape {P.shape}, but q calls for {len(q), len(q)}")
    _check_rows(b, cones)
    require_finite(q, "q")
    for name, matrix in (("A", A), ("P", P)):
        if matrix is not None and not np.isfinite(matrix.data).all():
            finite_triplets(matrix, name)
    return Given(q, A, b, cones, P, _number(offset))


def _compressed(matrix: Any) -> Any:
    if getattr(matrix, "format", "") in ("csr", "csc") and matrix.has_canonical_format:
        return matrix
    compressed = scipy.sparse.csr_array(matrix, dtype=np.float64, copy=True)
    compressed.sum_duplicates()
    return compressed


def program_of(given: Given) -> Program:
    """With no stored zeros, and a P that is exactly symmetric."""
    q, A, b, cones, P, offset = given
    P = None if P is None or not P.count_nonzero() else _without_zeros((P + P.T) / 2)
    return Program(q, _without_zeros(A), b, RowLayout(cones), P, offset)


def without_rounding(given: Given) -> tuple[Given, Array | None]:
    """With zeros in the rows that hold only rounding; and a mask of those, if there are any."""
    if not may_hold_rounding(given.A.data) or not (rows := rounding_rows(program_of(given))).any():
        return given, None
    A = given.A.copy()
    A.data[rows[A.tocoo().row]] = 0.0
    return given._replace(A=A, b=np.where(rows, 0.0, given.b)), rows


def require_room(rows: int) -> None:
    """Refuse a program of this many rows, if converting it would not fit in memory."""
    require_host_memory(_BYTES_PER_ROW * rows, f"a conic program of {rows} rows")


def _without_zeros(matrix: Any) -> Any:
    pruned = scipy.sparse.csr_array(matrix, dtype=np.float64, copy=True)
    pruned.eliminate_zeros()
    return pruned


def _number(offset: Any) -> float:
    value: Any = offset if isinstance(offset, Real) else to_host(as_numbers(offset, "offset"))
    if np.size(value) != 1 or not math.isfinite(number := float(np.ravel(value)[0])):
        raise InputError(f"offset must be one finite number, not {offset!r}")
    return number


def _vector(array: Array, name: str) -> Array:
    """A scalar, a row or a column will do."""
    if array.size and sum(length != 1 for length in array.shape) > 1:
        raise InputError(f"{name} must be a vector, not an array of shape {array.shape}")
    return to_host(array).astype(np.float64).reshape(-1)


def _matrix(matrix: Any, name: str, shape: tuple[int, int], source: str) -> Any:
    """A sparse matrix keeps the zeros that it stores."""
    if tuple(matrix.shape) != shape:
        if 0 in shape and 0 in matrix.shape:
            return scipy.sparse.csr_array(shape)
        raise InputError(f"{name} has shape {tuple(matrix.shape)}, but {source} call for {shape}")
    rows, columns, values = map(to_host, finite_triplets(matrix, name))
    own = scipy.sparse.csr_array((values.astype(np.float64), (rows, columns)), shape)
    own.sort_indices()
    return own


def _check_rows(b: Array, cones: Cones) -> None:
    counts = rows_by_kind(cones)
    if (total := sum(counts.values())) != len(b):
        listed = " + ".join(f"{count} {kind}" for kind, count in counts.items() if count)
        raise InputError(f"b has {len(b)} rows, but the cones take {total} ({listed or 'none'})")
    if not np.isfinite(b).all():
        rest, inequalities = b.copy(), slice(cones.zero, cones.zero + cones.nonnegative)
        rest[inequalities][b[inequalities] == np.inf] = 0.0
        if not (finite := np.isfinite(rest)).all():
            row = int(finite.argmin())
            raise InputError(f"b[{row}] is {b[row]}: it must be finite, or +inf in an inequality")
