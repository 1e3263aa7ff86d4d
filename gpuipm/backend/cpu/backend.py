"""The CPU back end.

NumPy and SciPy each bundle an OpenBLAS, and two busy thread pools slow each other tenfold. So
anything large enough to be threaded goes to SciPy's, and NumPy gets only stacks of small
matrices, which it loops over in C on one thread. BLAS is column-major: a C-ordered matrix is
passed as its transpose, with no copy, and its lower triangle is then BLAS's upper one.
"""

import contextlib
import functools
import math
import platform
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from gpuipm import lazy
from gpuipm.arrays import Array
from gpuipm.arrays.structures import Csr, SchurPlan, Supernodes
from gpuipm.backend.base import Backend, transposed
from gpuipm.backend.cpu import loops, panels
from gpuipm.backend.cpu.eigen import Tridiagonal, decompose
from gpuipm.loops.fused import Fused, Ints, Runs, calls
from gpuipm.loops.lanes import LANES
from gpuipm.loops.teams import Packed, Team
from gpuipm.loops.teams.calls import run_team
from gpuipm.loops.threads import count_threads, on_every_core
from gpuipm.memory import require_host_memory

#: Each of these loads Numba.
_products = lazy.module("gpuipm.backend.cpu.lanes.products")
_schur = lazy.module("gpuipm.backend.cpu.schur")
_stacks = lazy.module("gpuipm.backend.cpu.lanes.stacks")
_supernodal = lazy.module("gpuipm.sparse.supernodal")
_triangles = lazy.module("gpuipm.backend.cpu.lanes.triangles")

#: Up to this order NumPy's factorisations stay on one thread, and beat a Python loop.
_SMALL_ORDER = 32
#: Above this order LAPACK finds eigenvectors by divide and conquer, which OpenBLAS threads.
_SMALL_EIGH_ORDER = 25
#: From this order it pays to find only the eigenvectors that are asked for.
_ON_DEMAND_ORDER = 64
#: Matrices go side by side in vector lanes while eight fit in the cache, if there are enough to
#: fill most lanes, and enough entries to be worth loading a compiled loop.
_LANES_ORDER, _LANES_COUNT, _LANES_ENTRIES = 80, 5, 8000
#: OpenBLAS starts threads for a product with more multiplications than this.
_SMALL_PRODUCT = 64**3
#: From this order a transposed pass misses the cache, and a tiled loop pays for its import.
_TILED_ORDER = 200
#: Entries in one chunk of a stacked product: enough to keep BLAS busy, few enough for a cache.
_CHUNK_ENTRIES = 2**18
#: Compiled loops read half of symmetric matrices once they have too many entries for the cache.
_HALVED_ENTRIES = 2**21
#: Our own products take data of this many entries.
_STREAMED_ENTRIES = 2**20
#: They form B B' for these numbers of rows, if each is so many times longer. Each thread has a sum
#: of its own, which must fit in its cache.
_GRAM_ROWS, _GRAM_ASPECT = range(16, 700), 8
_WORKSPACE_BYTES = 2**27
#: Up to this many products of entries are quick enough without a compiled loop.
_FEW_PAIRS = 5000
#: A thread is worth waking for this many multiplications of a sparse product.
_THREAD_PRODUCTS = 2e5
#: Up to this many terms, scoring flips by NumPy is a small part of a step of the search.
_SMALL_SCORES = 2**16
#: Just under the largest block that glibc's allocator learns from.
_RECYCLED_BYTES = 30 * 2**20


def _column_major(matrix: Array) -> tuple[Array, bool]:
    """The matrix as BLAS can take it, and whether BLAS must transpose it back."""
    return (matrix, False) if matrix.flags.f_contiguous else (matrix.T, True)


def _gemm(a: Array, b: Array, out: Array) -> None:
    """out = a @ b, computed as out' = b' a'."""
    (first, flip_first), (second, flip_second) = _column_major(b.T), _column_major(a.T)
    gemm = blas.sgemm if out.dtype == np.float32 else blas.dgemm
    gemm(1.0, first, second, 0.0, out.T, flip_first, flip_second, overwrite_c=True)


def _factorize(matrix: Array, *, clean: bool) -> bool:
    """Cholesky in place. `clean` sets the part above the diagonal to zero."""
    if len(matrix) <= panels.widest(len(matrix)):
        potrf = lapack.spotrf if matrix.dtype == np.float32 else lapack.dpotrf
        return not potrf(matrix.T, clean=clean, overwrite_a=True)[1]
    for row in range(len(matrix) if clean else 0):
        matrix[row, row + 1 :] = 0
    return panels.cholesky_in_panels(matrix)


def _is_batch(matrices: Array, most: int = _SMALL_ORDER) -> bool:
    return matrices.ndim == 3 and len(matrices) > 1 and matrices.shape[-1] <= most


def _fills_lanes(matrices: Array, most: int) -> bool:
    is_many = _is_batch(matrices, most) and len(matrices) >= _LANES_COUNT
    return is_many and matrices.size >= _LANES_ENTRIES and matrices.dtype == np.float64


def _is_worth_halving(stacks: Array) -> bool:
    is_large = stacks.size >= _HALVED_ENTRIES and stacks.shape[-1] >= _TILED_ORDER
    return is_large and stacks.shape[1] == 1 and stacks.flags.c_contiguous


def _is_streamed(stacks: Array, g: Array) -> bool:
    """Each thread then takes whole matrices."""
    is_large = stacks.size >= _STREAMED_ENTRIES and min(g.shape[1:]) > _SMALL_ORDER
    return is_large and len(g) == 1 and len(stacks) >= 2 * count_threads(math.inf)


def _is_short_and_wide(rows: Array) -> bool:
    is_by_rows = rows.strides[0] > rows.strides[1] == rows.itemsize and rows.flags.aligned
    return is_by_rows and len(rows) in _GRAM_ROWS and rows.shape[1] >= _GRAM_ASPECT * len(rows)


@functools.lru_cache(maxsize=4)
def _svec_layout(n: int) -> tuple[Array, Array]:
    rows, columns = np.tril_indices(n)
    return rows * n + columns, np.where(rows == columns, 1.0, math.sqrt(2))


class CpuBackend(Backend):
    """NumPy arrays, SciPy's BLAS and LAPACK, and a few loops compiled by Numba."""

    name = "cpu"
    xp = np
    lanes, host_threads, takes_complex = LANES, math.inf, True

    @property
    def description(self) -> str:
        return f"{platform.node()} {platform.machine()} {count_threads(math.inf)} threads"

    def active(self) -> contextlib.AbstractContextManager[None]:
        # glibc hands large blocks back to the system until it has seen a larger one freed. Each
        # step would then fault its temporaries in afresh, which can take a third of a solve.
        np.empty(_RECYCLED_BYTES, np.uint8)
        return super().active()

    def require_memory(self, needed: int, what: str) -> None:
        require_host_memory(needed, what)

    def workspace_bytes(self) -> int:
        return _WORKSPACE_BYTES

    def floats(self, *scalars: Any) -> list[float]:
        return [float(scalar) for scalar in scalars]

    def bind(
        self, function: Fused, count: int, *arguments: Any, out: Array | None = None
    ) -> Callable[[], object]:
        return calls.Call(function, count, arguments, out)

    def chain(self, bound: Sequence[Any]) -> Callable[[], object]:
        return calls.chain(bound)

    def run_team(self, function: Team, plan: Packed, count: int, *arguments: Any) -> None:
        run_team(function, plan, count, arguments)

    def runs(self, pointers: Ints) -> Runs:
        return Runs(pointers, pointers[:0], 0)

    def group(self, keys: Ints, count: int) -> tuple[Ints, Ints]:
        pointers, order = np.zeros(count + 2, np.int32), np.empty(len(keys), np.int32)
        loops.sort_by_counting(keys, pointers, order)
        return pointers[:-1], order

    def dot(self, a: Array, b: Array) -> Any:
        # A NumPy scalar divides by zero as a device scalar does; a Python float would raise.
        return np.float64(blas.ddot(a.ravel(), b.ravel()) if a.size else 0.0)

    def matmul(self, a: Array, b: Array) -> Array:
        if b.ndim == 1:
            if not a.size:
                return np.zeros(len(a))
            matrix, flip = _column_major(a)
            return blas.dgemv(1.0, matrix, b, trans=flip)
        rows, inner, columns = a.shape[-2], *b.shape[-2:]
        if a.ndim == 3 and columns == 1 and not _is_batch(a):
            pairs = zip(a, b[:, :, 0], strict=True)
            return np.array([self.matmul(*pair) for pair in pairs])[:, :, None]
        if rows * inner * columns <= _SMALL_PRODUCT and min(rows, columns) > 1:
            return np.ascontiguousarray(a @ b)
        if not (a.size and b.size):
            return np.zeros((*a.shape[:-1], columns))
        if a.ndim == 3 and max(rows, inner, columns) <= _SMALL_ORDER:
            return np.ascontiguousarray(a @ b)
        out = np.empty((*a.shape[:-1], columns), np.result_type(a, b))
        for index in np.ndindex(a.shape[:-2]):
            _gemm(a[index], b[index], out[index])
        return out

    def symmetrize(self, stack: Array) -> Array:
        if stack.shape[-1] < _TILED_ORDER:
            total = np.add(stack, transposed(stack), order="C")
            total *= 0.5
            return total
        stack = np.ascontiguousarray(stack)
        loops.blend_triangles(stack, 0.5)
        return stack

    def cholesky(self, matrices: Array, *, overwrite: bool = False) -> Array | None:
        if _fills_lanes(matrices, _SMALL_ORDER):
            return _stacks.cholesky(matrices)
        if _is_batch(matrices) or not matrices.size:
            try:
                lower = np.linalg.cholesky(matrices)
            except np.linalg.LinAlgError:
                return None
        else:
            lower = np.array(matrices, order="C", copy=None if overwrite else True)
            for matrix in lower.reshape(-1, *lower.shape[-2:]):
                if not _factorize(matrix, clean=not overwrite):
                    return None
        # OpenBLAS lets a NaN through, but it always reaches the diagonal.
        return lower if math.isfinite(lower.diagonal(0, -2, -1).sum()) else None

    def solve_triangular(self, lower: Array, rhs: Array, *, transpose: bool = False) -> Array:
        if not rhs.size:
            return rhs.copy()
        if rhs.ndim == 1:
            trsv = blas.strsv if lower.dtype == np.float32 else blas.dtrsv
            return trsv(lower.T, rhs, trans=not transpose)
        if _is_batch(lower):
            return _substitute(lower, rhs, transpose)
        if rhs.ndim == 3 and rhs.shape[2] == 1:
            pairs = zip(lower, rhs[:, :, 0], strict=True)
            return np.array([blas.dtrsv(L.T, b, trans=not transpose) for L, b in pairs])[:, :, None]
        out = np.array(rhs, order="C")
        for index in np.ndindex(lower.shape[:-2]):
            blas.dtrsm(
                1.0, lower[index].T, out[index].T, side=1, trans_a=transpose, overwrite_b=True
            )
        return out

    def cholesky_inverse(self, lower: Array) -> Array:
        # `potri` is built on `syrk` too, and so is not given more than a panel.
        if not _TILED_ORDER <= lower.shape[-1] <= panels.PANEL:
            return super().cholesky_inverse(lower)
        inverse = lower.copy()
        for matrix in inverse:
            lapack.dpotri(matrix.T, overwrite_c=True)
        loops.blend_triangles(inverse, 1.0)
        return inverse

    def eigh(self, stack: Array) -> tuple[Array, Array]:
        if _fills_lanes(stack, _LANES_ORDER):
            return _stacks.decompose(stack, vectors=True)
        if _is_batch(stack, _SMALL_EIGH_ORDER) or not stack.size:
            values, vectors = np.linalg.eigh(stack)
            return values, vectors
        values, vectors = np.empty(stack.shape[:-1]), np.empty(stack.shape, stack.dtype)
        for index, matrix in enumerate(stack):
            values[index], vectors[index] = decompose(matrix, vectors=True)
        return values, vectors

    def eigvalsh(self, stack: Array) -> Array:
        if _fills_lanes(stack, _LANES_ORDER):
            return _stacks.decompose(stack, vectors=False)[0]
        if _is_batch(stack) or not stack.size:
            return np.linalg.eigvalsh(stack)
        return np.array([decompose(matrix, vectors=False)[0] for matrix in stack])

    def eigh_on_demand(self, stack: Array) -> tuple[Array, Callable[[Array | slice], Array]]:
        if (
            stack.shape[-1] < _ON_DEMAND_ORDER
            or not stack.size
            or _fills_lanes(stack, _LANES_ORDER)
        ):
            return super().eigh_on_demand(stack)
        forms = [Tridiagonal(matrix) for matrix in stack]
        values = np.array([form.values for form in forms])
        return values, lambda places: np.array([form.vectors(places) for form in forms])

    def congruence(self, g: Array, stacks: Array) -> Array:
        m, k, n, _ = stacks.shape
        if _is_streamed(stacks, g):
            return _products.congruence(g[0], stacks[:, 0])
        positions, weights = _svec_layout(n)
        out = np.empty((m, k, len(positions)))
        step = max(1, _CHUNK_ENTRIES // max(1, k * n * n))
        for start in range(0, m, step):
            own, packed = stacks[start : start + step], out[start : start + step]
            whole = self.sandwich(g, own, g)
            np.take(whole.reshape(len(whole), k, n * n), positions, 2, packed, mode="clip")
            packed *= weights
        return out.reshape(m, k * len(positions))

    def sandwich(self, g: Array, stacks: Array, v: Array, *, triangular: bool = False) -> Array:
        (m, k, n, _), r, s = stacks.shape, v.shape[-1], g.shape[-1]
        if n == 1:
            return stacks * (transposed(v) * g)
        if n <= _SMALL_ORDER or not m * r * s:
            return np.ascontiguousarray(transposed(v) @ stacks @ g)
        if _is_streamed(stacks, g):
            return _products.sandwich(g[0], stacks[:, 0], v[0], triangular=triangular)[:, None]
        out = np.empty((m, k, r, s), stacks.dtype)
        step = max(1, _CHUNK_ENTRIES // (n * r))
        for block in range(k):
            for start in range(0, m, step):
                own = stacks[start : start + step, block]
                # The matrices are piled into one tall one, so that both products are large.
                half = self.matmul(own.reshape(-1, n), v[block]).reshape(-1, n, r)
                rows, target = transposed(half).reshape(-1, n), out[start : start + step, block]
                if k == 1:
                    _gemm(rows, g[block], target.reshape(-1, s))
                else:
                    target[...] = self.matmul(rows, g[block]).reshape(target.shape)
        return out

    def inner_products(self, stacks: Array, X: Array) -> Array:
        if _is_worth_halving(stacks):
            return _triangles.inner_products(stacks[:, 0], X[0])
        return super().inner_products(stacks, X)

    def combination(self, stacks: Array, y: Array) -> Array:
        if _is_worth_halving(stacks):
            return _triangles.combination(stacks[:, 0], y)[None]
        return super().combination(stacks, y)

    def add_gram(self, out: Array, rows: Array, weight: float = 1.0) -> None:
        if rows.size >= _STREAMED_ENTRIES and _is_short_and_wide(rows):
            out += weight * _products.gram(rows)
        elif rows.size and len(out) > panels.widest(len(out)):
            panels.add_gram_in_panels(out, rows, float(weight))
        elif rows.size:
            matrix, flip = _column_major(rows)
            blas.dsyrk(weight, matrix, 1.0, out.T, trans=flip, overwrite_c=True)

    def add_scaled_gram(self, out: Array, rows: Array, scale: Any, weight: float) -> None:
        if rows.dtype == np.float32 and _is_short_and_wide(flat := rows.reshape(len(rows), -1)):
            out += weight * _products.gram(flat) * scale * scale
        else:
            super().add_scaled_gram(out, rows, scale, weight)

    def sparse_matmul(self, matrix: Csr, dense: Array) -> Array:
        (pointers, columns, values), rows = matrix.arrays, matrix.num_rows
        if not values.size:
            return np.zeros((rows, *dense.shape[1:]))
        out, dense = np.empty((rows, *dense.shape[1:])), np.ascontiguousarray(dense)
        loop = loops.csr_times_vector if dense.ndim == 1 else loops.csr_times_matrix

        def work(share: int, shares: int) -> None:
            first, last = share * rows // shares, (share + 1) * rows // shares
            loop(pointers[first : last + 1], columns, values, dense, out[first:last])

        on_every_core(work, values.size * math.prod(dense.shape[1:]) / _THREAD_PRODUCTS)
        return out

    def add_sparse_schur(self, out: Array, plan: SchurPlan, left: Array, right: Array) -> None:
        _schur.add_sparse_schur(out, plan, left, right)

    def adder(self, positions: Array) -> Callable[[Array, Array], None]:
        return lambda out, values: np.add.at(out, positions, values)

    def pair_adder(
        self, first: Array, second: Array, positions: Array
    ) -> Callable[[Array, Array, Array], None]:
        if len(first) <= _FEW_PAIRS:
            return super().pair_adder(first, second, positions)
        return functools.partial(
            loops.add_pairs, first.astype(np.uint32), second.astype(np.uint32), positions
        )

    def sparse_factorize(
        self, plan: Supernodes, values: Array, least: float, instead: float
    ) -> None:
        _supernodal.factorize(plan, values, least, instead)

    def sparse_solve(self, plan: Supernodes, factor: Array, rhs: Array) -> Array:
        x, out = rhs[plan.order], np.empty(len(rhs))
        _supernodal.solve(*plan.layout, plan.signs, factor, x)
        out[plan.order] = x
        return out

    def score_flips(self, matrix: Array, images: Array, signs: Array, scale: Array) -> Array:
        changes, images = 2 * signs * scale[:, None], images * scale[:, None]
        if len(matrix) * signs.size <= _SMALL_SCORES:
            values = images[:, :, None] - changes[:, None, :] * matrix
            for _ in range(4):
                values *= values
            return values.sum(axis=1)
        scores = np.zeros(signs.shape)
        loops.score_flips(*map(np.ascontiguousarray, (matrix, images, changes, scores)))
        return scores


CPU = CpuBackend()


def _substitute(lower: Array, rhs: Array, transpose: bool) -> Array:
    """Triangular solves for a stack of small factors: one row of all of them at a time."""
    n = lower.shape[-1]
    out = np.array(rhs, order="C")
    factor = transposed(lower) if transpose else lower
    for i in reversed(range(n)) if transpose else range(n):
        known = slice(i + 1, n) if transpose else slice(i)
        out[:, i] -= (factor[:, i : i + 1, known] @ out[:, known])[:, 0]
        out[:, i] /= factor[:, i, i, None]
    return out
