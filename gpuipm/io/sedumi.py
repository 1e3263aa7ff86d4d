"""SeDuMi's .mat files: min c'x subject to A x = b and x in the cone K.

x lists K.f free variables, K.l non-negative ones, second-order cones K.q, rotated ones K.r, and
semidefinite matrices K.s, column by column.
"""

from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.arrays import sum_by
from gpuipm.backend import Array
from gpuipm.errors import InputError
from gpuipm.io.files import FilePath, file_error
from gpuipm.io.matlab import read_variables
from gpuipm.io.notes import Notes
from gpuipm.memory import require_host_memory
from gpuipm.sdp.data.arrows import Arrows
from gpuipm.sdp.data.columns import Columns
from gpuipm.sdp.data.entries import COST, Entries
from gpuipm.sdp.data.form import Form, matrix_bytes
from gpuipm.sdp.data.hermitian import embed
from gpuipm.sdp.data.problem import SDP, problem_of


def read_sedumi(path: FilePath, data: bytes, notes: Notes) -> SDP:
    """Read a problem, which is marked as a minimisation."""
    variables, others = read_variables(path, data, ("A", "At", "b", "c", "C", "K"))
    if "K" not in variables:
        for name, owner in (("prob", "a MOSEK structure"), ("blk", "an SDPT3 problem")):
            if name in others:
                remedy = "save A, b, c and K in SeDuMi's form"
                raise file_error(path, None, f"this is {owner}, which is not read: {remedy}")
    if others:
        notes.remark(f"passed over the variables {', '.join(others)}")
    try:
        return _convert(variables)
    except InputError as error:
        raise file_error(path, None, str(error)) from None


def _matrix(variables: dict[str, Any], *names: str) -> Any:
    name = next((name for name in names if name in variables), None)
    if name is None:
        raise InputError(f"there is no variable {' or '.join(names)}")
    if not scipy.sparse.issparse(matrix := variables[name]):
        raise InputError(f"{name} must be a numeric matrix")
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{names[0]} holds a NaN or an infinity")
    return matrix


def _vector(variables: dict[str, Any], *names: str) -> Array:
    matrix = _matrix(variables, *names)
    require_host_memory(16 * matrix.shape[0] * matrix.shape[1], names[0])
    return matrix.toarray().ravel(order="F")


def _field(variables: dict[str, Any], name: str) -> list[int]:
    """The positive numbers in one field of K, which may be absent, empty or zero."""
    K = variables.get("K")
    if not isinstance(K, dict):
        raise InputError("there is no structure K to describe the cone")
    if name not in K:
        return []
    values = _vector({f"K.{name}": K[name]}, f"K.{name}")
    if not (values == np.floor(values.real).clip(0, 2**40)).all():
        raise InputError(f"K.{name} must hold whole numbers")
    return [int(value) for value in values.real if value]


def _convert(variables: dict[str, Any]) -> SDP:
    f, l, q, r, s = (_field(variables, name) for name in "flqrs")  # noqa: E741
    for name in set(variables["K"]) & {"e", "ep", "ed", "p"}:
        if _vector({name: variables["K"][name]}, name).any():
            raise InputError(f"K.{name} declares exponential or power cones, which are not read")
    if _field(variables, "xcomplex"):
        raise InputError("complex scalar variables (K.xcomplex) are not supported")
    if 1 in r:
        raise InputError("a rotated cone in K.r must have at least two variables")
    b, c, A = _vector(variables, "b"), _vector(variables, "c", "C"), _matrix(variables, "A", "At")
    length = sum(f + l + q + r) + sum(n * n for n in s)
    if not length or len(c) != length or A.shape not in ((len(b), length), (length, len(b))):
        raise InputError(
            f"K describes {length} variables, but c has {len(c)}, b has {len(b)} and A is {A.shape}"
        )
    sizes = [-sum(l)] * bool(l) + s
    require_host_memory(2 * matrix_bytes(sizes), "X and S")

    # As in SeDuMi, each constraint is a column a of At, and says Re(a* x) = b.
    by_rows = A.shape == (len(b), length) and (len(b) != length or "A" in variables)
    At = (A.conj().T if by_rows else A).tocsc()
    imaginary = np.array(_field(variables, "ycomplex"), dtype=np.int64) - 1
    if (imaginary >= len(b)).any():
        raise InputError("K.ycomplex names a constraint that is not there")
    cost = scipy.sparse.csc_array(-c[:, None])
    columns = scipy.sparse.hstack([cost, At, 1j * At[:, imaginary]], format="csr")
    b = np.append(b.real, b.imag[imaginary])

    first_cone, first_psd = sum(f + l), len(sizes) - len(s)
    arrows, lengths = Arrows(first_psd, len(r)), np.array(q + r, np.int64)
    outside = columns[np.r_[first_cone : first_cone + lengths.sum(), : sum(f)]].real.T
    if r:
        outside = outside @ arrows.rotation(lengths, outside.shape[1])
    hermitian = {first_psd + k - 1 for k in _field(variables, "scomplex") if k <= len(s)}
    starts = [sum(f)] * bool(l) + np.cumsum(
        [first_cone + lengths.sum(), *(n * n for n in s)]
    ).tolist()
    parts = []
    for block, (n, start) in enumerate(zip(sizes, starts, strict=False)):
        part = columns[start : start + (n * n if n > 0 else -n)]
        part = (part if block in hermitian else part.real).tocoo()
        parts.append(_hermitian_part(part, block, n, block in hermitian))
    real_sizes = tuple(2 * n if block in hermitian else n for block, n in enumerate(sizes))
    form = Form(
        real_sizes,
        Entries.join(np, parts),
        b,
        Columns.of(outside, lengths),
        {},
        frozenset(hermitian),
    )
    return problem_of(form, minimize=True, arrows=arrows if len(lengths) else None)


def _hermitian_part(columns: Any, block: int, n: int, is_complex: bool) -> Entries:
    """(M + M*) / 2 for each column vec(M). Only that part acts on a Hermitian X."""
    place, matrix, value = columns.row.astype(np.int64), columns.col.astype(np.int64), columns.data
    column, row = np.divmod(place, n) if n > 0 else (place, place)
    if is_complex:
        (row, column, value), matrix, n = embed(row, column, value, n), np.tile(matrix, 4), 2 * n
    n = abs(n)
    keys, slot = np.unique(
        (matrix * n + np.minimum(row, column)) * n + np.maximum(row, column), return_inverse=True
    )
    sums = sum_by(slot, np.where(row == column, value, value / 2), len(keys))
    return Entries(
        keys // (n * n) + COST, np.full(len(keys), block), keys // n % n, keys % n, sums
    )[sums != 0]
