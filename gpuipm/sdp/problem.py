"""The semidefinite program."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from gpuipm.backend.arrays import Array, array_module, to_module
from gpuipm.errors import InputError
from gpuipm.inputs import as_floats
from gpuipm.memory import require_host_memory
from gpuipm.sdp.blocks import column_matrix, read_block
from gpuipm.sdp.entries import COST, Entries


class SDP:
    """max <C, X> subject to <A_i, X> = b_i and X positive semidefinite.

    The dual is min b'y subject to S = sum y_i A_i - C positive semidefinite.

    With `minimize`, the problem is min <C, X>, and its dual max b'y with S = C - sum y_i A_i.

    C is a symmetric or complex Hermitian n x n matrix, dense or sparse. A is an (m, n, n) array,
    or a list of m dense or sparse matrices.
    A dense float64 array is used in place: do not change it while the
    problem is in use. `SDP.from_blocks` builds problems with several blocks.

    Attributes:
        b: The right-hand sides.
        minimize: Whether <C, X> is minimised.
    """

    b: Array
    minimize: bool = False
    # The rest is private, and describes a real maximisation: its blocks, which of them stand for
    # complex ones, the non-zeros, the constraints of dense blocks, and the free variables.
    sizes: tuple[int, ...]
    complex_blocks: frozenset[int] = frozenset()
    entries: Entries
    stacks: Mapping[int, Array]
    free_cost: Array
    free_columns: Array

    def __init__(self, C: Any, A: Any, b: Any, *, minimize: bool = False) -> None:
        self.minimize = bool(minimize)
        self._read([(C, A)], b, None, named=False)

    @classmethod
    def from_blocks(
        cls,
        blocks: Iterable[tuple[Any, Any]],
        b: Any,
        *,
        free: tuple[Any, Any] | None = None,
        minimize: bool = False,
    ) -> Self:
        """max sum <C_k, X_k> + c'u subject to sum <A_ki, X_k> + (F u)_i = b_i.

        Args:
            blocks: A pair (C_k, A_k) for each block. For a semidefinite block they are as for
                `SDP`. For a diagonal block, whose X_k is a non-negative vector, C_k is a vector
                and A_k an (m, n) matrix, dense or sparse.
            b: The m right-hand sides.
            free: The pair (c, F) for variables u of any sign, shaped as for a diagonal block.
            minimize: As for `SDP`.
        """
        problem = cls.__new__(cls)
        problem.minimize = bool(minimize)
        try:
            pairs = [_pair(block, f"block {k}", "(C, A)") for k, block in enumerate(blocks)]
        except TypeError:
            raise InputError("blocks must be a list of (C, A) pairs") from None
        problem._read(pairs, b, None if free is None else _pair(free, "free", "(c, F)"), named=True)
        return problem

    @classmethod
    def from_entries(
        cls,
        block_sizes: Sequence[int],
        entries: Entries,
        b: Array,
        free: tuple[Array, Array] | None = None,
        stacks: Mapping[int, Array] | None = None,
    ) -> Self:
        """Private: wrap data that a reader or a transformation has already checked."""
        problem = cls.__new__(cls)
        problem._store(block_sizes, entries, stacks or {}, b, free)
        return problem

    @property
    def block_sizes(self) -> tuple[int, ...]:
        """The order of each block, negative for a diagonal block."""
        return tuple(n // 2 if k in self.complex_blocks else n for k, n in enumerate(self.sizes))

    @property
    def num_constraints(self) -> int:
        """m, the number of equalities."""
        return len(self.b)

    @property
    def num_free(self) -> int:
        """The number of free variables."""
        return len(self.free_cost)

    def __repr__(self) -> str:
        sizes = ", ".join(map(str, self.block_sizes[:6]))
        if len(self.sizes) > 6:
            sizes += f", ... ({len(self.sizes)} in all)"
        free = f", free={self.num_free}" if self.num_free else ""
        return f"SDP(constraints={self.num_constraints}, blocks=[{sizes}]{free})"

    def _read(
        self, pairs: list[tuple[Any, Any]], b: Any, free: tuple[Any, Any] | None, *, named: bool
    ) -> None:
        b = _vector(b, "b")
        blocks = [
            read_block(C, A, len(b), k, f"block {k}: " if named else "")
            for k, (C, A) in enumerate(pairs)
        ]
        if free is not None:
            cost = _vector(free[0], "free: c")
            columns = column_matrix(free[1], len(b), len(cost), "free: F")
            require_host_memory(8 * len(b) * len(cost), "the free variables' coefficients")
            free = cost, as_floats(columns, "free: F").copy()
        if not blocks and (free is None or not len(free[0])):
            raise InputError("the problem has no variables: give a block, or free variables")
        stacks = {k: block.stack for k, block in enumerate(blocks) if block.stack is not None}
        xp = array_module(b, *(free or ()), *stacks.values(), *(k.entries.value for k in blocks))
        entries = Entries.join(xp, [block.entries for block in blocks])
        if self.minimize:
            entries.value[...] *= 1 - 2 * (entries.matrix == COST)
            free = free and (-free[0], free[1])
        self.complex_blocks = frozenset(k for k, block in enumerate(blocks) if block.is_complex)
        self._store([block.size for block in blocks], entries, stacks, b, free)

    def _store(
        self,
        block_sizes: Sequence[int],
        entries: Entries,
        stacks: Mapping[int, Array],
        b: Array,
        free: tuple[Array, Array] | None,
    ) -> None:
        xp = array_module(entries.value)
        self.sizes = tuple(int(size) for size in block_sizes)
        self.entries = entries
        self.stacks = {k: to_module(xp, stack) for k, stack in stacks.items()}
        self.b = to_module(xp, b)
        free = free or (np.zeros(0), np.zeros((len(b), 0)))
        self.free_cost, self.free_columns = (to_module(xp, part) for part in free)


def _pair(value: Any, name: str, form: str) -> tuple[Any, Any]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise InputError(f"{name} must be a pair {form}")
    return value[0], value[1]


def _vector(value: Any, name: str) -> Array:
    """A copy as a vector. A scalar, a row or a column will do."""
    array = as_floats(value, name)
    if array.size and sum(length != 1 for length in array.shape) > 1:
        raise InputError(f"{name} must be a vector, not an array of shape {array.shape}")
    return array.reshape(-1).copy()


def matrix_bytes(block_sizes: Iterable[int]) -> int:
    """The memory that one dense block-diagonal matrix, such as X, takes."""
    return 8 * sum(n * n if n > 0 else -n for n in block_sizes)
