"""The CUDA back end: cuBLAS and cuSOLVER through CuPy for large work, our kernels for the rest.

The traps of CuPy's that it steps around are named where it does.
"""

import contextlib
import itertools
import os
import platform
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from gpuipm import lazy
from gpuipm.arrays import Array, run_pointers, stable_order
from gpuipm.arrays.structures import Csr, SchurPlan, Supernodes
from gpuipm.backend.base import Backend, transposed
from gpuipm.backend.cuda.cholesky import Solver
from gpuipm.backend.cuda.formulas.running import Formulas
from gpuipm.backend.cuda.launcher import TEAMS, TILE, Launcher, blocks_for, lanes_for
from gpuipm.backend.cuda.translation import LONG_RUN
from gpuipm.loops.fused.language import REDUCTIONS, Fused, Ints, Runs, flat_arguments
from gpuipm.loops.teams import Packed, Rows, Team
from gpuipm.memory import format_bytes

#: The largest order that fits a kernel's tile.
_SMALL_ORDER = 32
#: Up to this many multiplications, a stack of small products is one plain kernel.
_SMALL_PRODUCTS = 2**22
#: Up to this many large matrices are factorised one by one.
_FEW_MATRICES = 4
#: An inverse in panels saves 2 n^3 operations, and its many small kernels last this many calls.
_PANEL_CALLS = 400
#: About the numbers of workspace that cuSOLVER takes for each matrix of a batch.
_EIGH_WORKSPACE = 1000
#: One block reduces this many items sooner than a second launch could start.
_ONE_BLOCK = 4096
#: One temporary may take this share of the free memory, up to a size that fills any device.
_WORKSPACE_SHARE, _MAX_WORKSPACE = 8, 2**31


class CudaBackend(Backend):
    """CuPy arrays on one device. Use it inside `active()`."""

    name = "cuda"
    check_interval = 4
    lanes, host_threads = 1, 1
    #: 20 microseconds at 1 TFLOP/s, until `auto` has measured the device.
    call_cost, has_dear_calls = 2e7, True

    def __init__(self, device: int) -> None:
        self.xp = lazy.load("cupy")
        self.device = device
        self._cupyx = lazy.load("cupyx")
        self._cublas = lazy.load("cupy.cublas")
        self._linalg = lazy.load("cupyx.scipy.linalg")
        self.launch = Launcher(self.xp, device)
        self._formulas, self._solver = Formulas(self.xp, self.launch), Solver(self.xp)

    @property
    def description(self) -> str:
        visible, size = (
            os.environ.get("CUDA_VISIBLE_DEVICES", ""),
            self.xp.cuda.runtime.memGetInfo()[1],
        )
        return f"{platform.node()} GPU {self.device} of {visible[:80]} {size}"

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        with self.xp.cuda.Device(self.device):
            yield

    def synchronize(self) -> None:
        self.xp.cuda.Device(self.device).synchronize()

    def release_memory(self) -> None:
        """Give the device back what CuPy's pool holds and nobody uses."""
        self.xp.get_default_memory_pool().free_all_blocks()

    def require_memory(self, needed: int, what: str) -> None:
        if needed > (free := self._free_bytes(hopeful=True)):
            raise MemoryError(
                f"{what} would need {format_bytes(needed)}, and {format_bytes(free)} is free"
            )

    def workspace_bytes(self) -> int:
        # A power of two, so that chunks, and so the order of sums, seldom differ between runs.
        share = max(1, min(self._free_bytes() // _WORKSPACE_SHARE, _MAX_WORKSPACE))
        return 1 << (share.bit_length() - 1)

    def _free_bytes(self, *, hopeful: bool = False) -> int:
        pool = self.xp.get_default_memory_pool()
        free, total = self.xp.cuda.runtime.memGetInfo()
        if self.xp.cuda.get_allocator() != pool.malloc:
            # Another allocator, such as RMM's, may hold all the rest, and does not say.
            return total if hopeful else max(free, total // _WORKSPACE_SHARE**2)
        free += pool.free_bytes()
        return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free

    def floats(self, *scalars: Any) -> list[float]:
        if len(scalars) == 1:
            return [float(scalars[0])]
        return self.read(_listed, *scalars)

    def fuse(self, formula: Callable[..., Any], *arguments: Any) -> Any:
        return self._formulas(formula, arguments, stacked=False)

    def read(self, formula: Callable[..., Any], *arguments: Any) -> list[float]:
        return self._formulas(formula, arguments, stacked=True).tolist() if arguments else []

    def bind(
        self, function: Fused, count: int, *arguments: Any, out: Array | None = None
    ) -> Callable[[], object]:
        kinds, flat, bind = function.reductions, flat_arguments(arguments), self.launch.bind
        if not kinds:
            return bind(function, blocks_for(count), count, *flat)
        if count <= _ONE_BLOCK:
            return bind(function, 1, count, *flat, out)
        partial = self.xp.empty(len(kinds) * (blocks := blocks_for(count)))
        digits = sum(list(REDUCTIONS).index(kind) << 2 * k for k, kind in enumerate(kinds))
        first = bind(function, blocks, count, *flat, partial)
        second = bind("finish_reductions", len(kinds), partial, out, len(kinds), blocks, digits)
        return lambda: (first(), second())

    def run_team(self, function: Team, plan: Packed, count: int, *arguments: Any) -> None:
        room = min((size for size in TEAMS if size >= plan.size), default=0)
        blocks, flat = blocks_for(count, 1), []
        if not room:
            blocks = min(blocks, max(1, self.workspace_bytes() // (8 * plan.size)))
        for kind, value in zip(function.kinds[1:], arguments, strict=True):
            flat += [value, value.shape[1] * (len(value) > 1)] if kind is Rows else [value]
        workspaces = self.xp.empty(1 if room else blocks * plan.size)
        self.launch((function, room), blocks, count, plan.tables, workspaces, plan.size, *flat)

    def runs(self, pointers: Ints) -> Runs:
        long = self.xp.flatnonzero(pointers[1:] - pointers[:-1] > LONG_RUN)
        return Runs(pointers, long.astype(np.int32), len(long))

    def group(self, keys: Ints, count: int) -> tuple[Ints, Ints]:
        order = stable_order(keys)
        return run_pointers(keys[order], count).astype(np.int32), order.astype(np.int32)

    def dot(self, a: Array, b: Array) -> Any:
        return self.fuse(_dot, a, b.reshape(a.shape))

    def matmul(self, a: Array, b: Array) -> Array:
        if not (a.size and b.size):
            return self.xp.zeros(a.shape[:-1] + (b.shape[-1:] if b.ndim > 1 else ()))
        if a.ndim == 3 and len(a) == 1:
            return self.matmul(a[0], b[0])[None]
        if a.ndim == 3 and a.shape[2] <= _SMALL_ORDER and a.size * b.shape[2] <= _SMALL_PRODUCTS:
            return self.fuse(_product, a, b).astype(a.dtype, copy=False)  # CuPy would copy views.
        # For matrices `dot` hands cuBLAS a transposed view as it is, and `matmul` may copy it.
        return self.xp.ascontiguousarray(self.xp.dot(a, b) if a.ndim == 2 else self.xp.matmul(a, b))

    def symmetrize(self, stack: Array) -> Array:
        return self.fuse(_symmetrized, stack)

    def cholesky(self, matrices: Array, *, overwrite: bool = False) -> Array | None:
        lower, margin = self.try_cholesky(matrices, overwrite=overwrite)
        return lower if float(margin) > 0 else None

    def try_cholesky(self, matrices: Array, *, overwrite: bool = False) -> tuple[Any, Any]:
        xp, n = self.xp, matrices.shape[-1]
        if not matrices.size:
            return matrices.copy(), 1.0
        count, matrices = matrices.size // n**2, xp.ascontiguousarray(matrices)
        failures = xp.empty(count, dtype=np.int32)
        if n <= _SMALL_ORDER:
            lower, grid = xp.empty(matrices.shape), blocks_for(count, TILE // n**2)
            self.launch("small_cholesky", grid, matrices, lower, failures, count, n)
        elif count > _FEW_MATRICES:  # The batched routine gives no status but by an exception.
            try:
                with self._cupyx.errstate(linalg="raise"):
                    lower, failures = xp.linalg.cholesky(matrices), failures[:0]
            except np.linalg.LinAlgError:
                return None, 0.0
        else:
            has_room = not overwrite or matrices.nbytes <= self.workspace_bytes()
            work = self.fuse(_transposed_triangle, matrices) if has_room else matrices
            for k, matrix in enumerate(work.reshape(count, n, n)):
                self._solver.factorize(matrix, failures[k], transposed=has_room)
            lower = matrices if overwrite else xp.empty(matrices.shape, dtype=matrices.dtype)
            if has_room:
                lower[...] = transposed(work)
        return lower, self.fuse(_is_sound, failures, lower.diagonal(0, -2, -1))

    def cholesky_solve(self, lower: Array, rhs: Array) -> Array:
        if rhs.ndim > 1 or not rhs.size:
            return super().cholesky_solve(lower, rhs)
        self._solver.solve(self.xp.ascontiguousarray(lower), x := rhs.copy())
        return x

    def cholesky_inverse(self, lower: Array) -> Array:
        if lower.shape[-1] == 1:
            return self.fuse(_inverse_squares, lower)
        if len(lower) > _FEW_MATRICES or 2 * lower.shape[-1] ** 3 < _PANEL_CALLS * self.call_cost:
            return super().cholesky_inverse(lower)
        halves = self.fuse(_identities, lower.shape)
        for factor, half in zip(self.xp.ascontiguousarray(lower), halves, strict=True):
            self._solver.invert(factor, half)
        return self.fuse(_from_upper_triangle, halves)

    def solve_triangular(self, lower: Array, rhs: Array, *, transpose: bool = False) -> Array:
        if not rhs.size:
            return rhs.copy()
        factor, solve = _unstacked(lower), self._linalg.solve_triangular
        if factor.ndim == 3:
            out = solve(factor, rhs, trans="T" if transpose else "N", lower=True)
        else:  # A C-ordered factor would be copied on every call, and its transpose is not.
            out = solve(factor.T, _unstacked(rhs), trans="N" if transpose else "T", lower=False)
        return self.xp.ascontiguousarray(out).reshape(rhs.shape)

    def eigh(self, stack: Array) -> tuple[Array, Array]:
        values, vectors = zip(*map(self.xp.linalg.eigh, self._for_eigh(stack)), strict=True)
        return self._joined(values, stack.shape[:-1]), self._joined(vectors, stack.shape)

    def eigvalsh(self, stack: Array) -> Array:
        return self._joined(
            list(map(self.xp.linalg.eigvalsh, self._for_eigh(stack))), stack.shape[:-1]
        )

    def _for_eigh(self, stack: Array) -> list[Array]:
        """The batched routine takes much workspace for each matrix, however small."""
        if len(stack) <= 1:
            return [_unstacked(stack)]
        each = _EIGH_WORKSPACE + 4 * stack.shape[-1] ** 2
        return [stack[part] for part in self._chunks(len(stack), each)]

    def _joined(self, parts: Sequence[Array], shape: tuple[int, ...]) -> Array:
        whole = parts[0] if len(parts) == 1 else self.xp.concatenate(parts)
        return self.xp.ascontiguousarray(whole).reshape(shape)

    def congruence(self, g: Array, stacks: Array) -> Array:
        xp, (m, k, n, _) = self.xp, stacks.shape
        out = xp.empty((m, k * n * (n + 1) // 2))
        if n <= _SMALL_ORDER:
            inputs = xp.ascontiguousarray(g), xp.ascontiguousarray(stacks)
            self.launch(
                "small_congruence", blocks_for(m * k, TILE // n**2), *inputs, out, m * k, k, n
            )
            return out
        for part in self._chunks(m, k * n * n):
            whole = self.sandwich(g, stacks[part], g)
            count = len(whole) * k
            self.launch("pack_svec", blocks_for(32 * count * n), whole, out[part], count, n)
        return out

    def sandwich(self, g: Array, stacks: Array, v: Array, *, triangular: bool = False) -> Array:
        (m, k, n, _), r, s = stacks.shape, v.shape[-1], g.shape[-1]
        if n == 1:
            return self.xp.ascontiguousarray(stacks * (transposed(v) * g))
        out = self.xp.empty((m, k, r, s), dtype=stacks.dtype)
        # Each block's matrices are piled into one tall one, so that both products are large.
        for part in self._chunks(m, k * n * (n if k > 1 else max(r, s))):
            count = len(out[part])
            half = self.matmul(stacks[part].swapaxes(0, 1).reshape(k, count * n, n), v)
            half = transposed(half.reshape(k, count, n, r)).reshape(k, count * r, n)
            out[part] = self.matmul(half, g).reshape(k, count, r, s).swapaxes(0, 1)
        return out

    def add_gram(self, out: Array, rows: Array, weight: float = 1.0) -> None:
        if rows.size:  # syrk is silently wrong for an input that is not contiguous.
            rows = self.xp.ascontiguousarray(rows)
            self._cublas.syrk("N", rows, out=out, alpha=weight, beta=1.0, lower=True)

    def sparse_matmul(self, matrix: Csr, dense: Array) -> Array:
        rows = matrix.num_rows
        out = self.xp.empty((rows, *dense.shape[1:]))
        arrays = (*matrix.arrays, self.xp.ascontiguousarray(dense), out)
        if dense.ndim == 2:
            self.launch("csr_times_matrix", blocks_for(out.size), *arrays, rows, dense.shape[1])
        else:
            lanes = lanes_for(len(matrix.values), rows)
            self.launch("csr_times_vector", blocks_for(rows * lanes), *arrays, rows, lanes)
        return out

    def add_sparse_schur(self, out: Array, plan: SchurPlan, left: Array, right: Array) -> None:
        m, n = len(plan.row_starts), left.shape[-1]
        width = 4 * n + plan.max_slots
        blocks = blocks_for(min(m, max(1, self.workspace_bytes() // (8 * width))), 1)
        self.launch(
            "sparse_schur", blocks,
            out, self.xp.ascontiguousarray(left), self.xp.ascontiguousarray(right),
            self.xp.empty(blocks * width),
            plan.constraint_pointers, plan.constraint_pieces,
            plan.piece_constraint, plan.piece_block, plan.piece_slot_end,
            plan.piece_terms, plan.block_pieces, plan.block_slots,
            plan.slot_row, plan.slot_column, plan.row_starts,
            *plan.weights.arrays, *plan.u.arrays, *plan.v.arrays,
            m, n, plan.max_slots,
        )  # fmt: skip

    def adder(self, positions: Array) -> Callable[[Array, Array], None]:
        # As a sparse product, since CuPy's own scatter is atomic and its sums would vary.
        targets, slot = np.unique(positions, return_inverse=True)
        each = np.arange(len(slot))
        sums, at = (
            self.put(Csr.from_triplets(slot, each, np.ones(len(slot)), len(targets))),
            self.put(targets),
        )

        def add(out: Array, values: Array) -> None:
            out[at] += self.sparse_matmul(sums, values)

        return add

    def sparse_factorize(
        self, plan: Supernodes, values: Array, least: float, instead: float
    ) -> None:
        size, (first, pointers, _, offsets) = self.xp.empty(len(plan.order)), plan.layout
        for (p, c), (p_end, c_end) in itertools.pairwise(plan.levels):
            arrays: tuple[Array, ...] = (
                *plan.layout,
                *plan.updates,
                plan.signs,
                plan.panel,
                plan.columns_by_level[c:c_end],
            )
            self.launch(
                "update_columns", blocks_for(c_end - c, 1), *arrays, values, size, c_end - c
            )
            arrays = (
                first,
                pointers,
                offsets,
                plan.signs,
                plan.panels_by_level[p:p_end],
                values,
                size,
            )
            self.launch(
                "factor_panels", blocks_for(p_end - p, 1), *arrays, least, instead, p_end - p
            )

    def sparse_solve(self, plan: Supernodes, factor: Array, rhs: Array) -> Array:
        b, half, x = rhs[plan.order], self.xp.empty(len(rhs)), self.xp.empty(len(rhs))
        levels = [
            plan.panels_by_level[p:end] for (p, _), (end, _) in itertools.pairwise(plan.levels)
        ]
        for panels in levels:
            arrays: tuple[Array, ...] = *plan.layout, *plan.updates, panels, factor, b, half
            self.launch("solve_forward", blocks_for(len(panels), 1), *arrays, len(panels))
        for panels in reversed(levels):
            arrays = *plan.layout, plan.signs, panels, factor, half, x
            self.launch("solve_backward", blocks_for(len(panels), 1), *arrays, len(panels))
        b[plan.order] = x
        return b

    def score_flips(self, matrix: Array, images: Array, signs: Array, scale: Array) -> Array:
        scores, (m, n) = self.xp.empty(signs.shape), matrix.shape
        arrays = map(self.xp.ascontiguousarray, (matrix, images, signs, scale))
        grid = blocks_for(len(signs) * -(-n // 32), 1)
        self.launch("score_flips", grid, *arrays, scores, len(signs), m, n)
        return scores

    def _chunks(self, count: int, entries_each: int) -> Iterator[slice]:
        step = max(1, self.workspace_bytes() // (8 * max(1, entries_each)))
        return (slice(start, start + step) for start in range(0, count, step))


def _unstacked(matrices: Array) -> Array:
    """A stack of one as a matrix, since the batched routines are slow on large ones."""
    return matrices[0] if matrices.ndim == 3 and len(matrices) == 1 else matrices


def _listed(on: Backend, *scalars: Any) -> Sequence[Any]:
    return scalars


def _dot(on: Backend, a: Array, b: Array) -> Any:
    return on.dot(a, b)


def _product(on: Backend, a: Array, b: Array) -> Array:
    return on.matmul(a, b)


def _symmetrized(on: Backend, stack: Array) -> Array:
    return on.symmetrize(stack)


def _is_lower(on: Backend, n: int) -> Array:
    return on.xp.arange(n)[:, None] >= on.xp.arange(n)


def _transposed_triangle(on: Backend, matrices: Array) -> Array:
    is_upper = _is_lower(on, matrices.shape[-1]).T
    return on.xp.where(is_upper, transposed(matrices), 0.0).astype(matrices.dtype)


def _inverse_squares(on: Backend, roots: Array) -> Array:
    return 1 / roots**2


def _from_upper_triangle(on: Backend, stack: Array) -> Array:
    return on.xp.where(_is_lower(on, stack.shape[-1]), transposed(stack), stack)


def _identities(on: Backend, shape: tuple[int, ...]) -> Array:
    return on.xp.zeros(shape) + on.xp.eye(shape[-1])


def _is_sound(on: Backend, failures: Array, diagonals: Array) -> Any:
    """A NaN can pass cuSOLVER, but it always reaches the diagonal."""
    return 1.0 * ((abs(failures).sum() == 0) & (diagonals.sum() < np.inf))
