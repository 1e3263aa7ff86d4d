"""The semidefinite program."""

from collections.abc import Iterable
from dataclasses import fields, replace
from typing import Any, Self

from gpuipm.backend.arrays import Array, array_module
from gpuipm.errors import InputError
from gpuipm.inputs import as_floats
from gpuipm.memory import require_host_memory
from gpuipm.pickling import Stored
from gpuipm.sdp.data.blocks import column_matrix, read_block
from gpuipm.sdp.data.entries import COST, Entries
from gpuipm.sdp.data.form import Form


class SDP(Stored):
    """max <C, X> subject to <A_i, X> = b_i and X positive semidefinite.

    The dual is min b'y subject to S = sum y_i A_i - C positive semidefinite.

    With `minimize`, the problem is min <C, X>, and its dual max b'y with S = C - sum y_i A_i.

    C is a symmetric or complex Hermitian n x n matrix, dense or sparse. A is an (m, n, n) array,
    or a list of m dense or sparse matrices.
    A dense float64 array is used in place: do not change it while the
    problem is in use. `SDP.from_blocks` builds problems with several blocks.

    Attributes:
        minimize: Whether <C, X> is minimised.
    """

    minimize: bool
    _form: Form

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

    @property
    def b(self) -> Array:
        """The right-hand sides."""
        return self._form.b

    @b.setter
    def b(self, value: Array) -> None:
        self._form = replace(self._form, b=value)

    @property
    def block_sizes(self) -> tuple[int, ...]:
        """The order of each block, negative for a diagonal block."""
        return tuple(
            n // (1 + (k in self._form.complex_blocks)) for k, n in enumerate(self._form.sizes)
        )

    @property
    def num_constraints(self) -> int:
        """m, the number of equalities."""
        return len(self.b)

    @property
    def num_free(self) -> int:
        """The number of free variables."""
        return len(self._form.free_cost)

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | vars(self._form) | {"entries": vars(self._form.entries)}
        return {name: value for name, value in state.items() if name != "_form"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {"minimize": False, "complex_blocks": frozenset(), **state}
        if isinstance(state["entries"], dict):  # In format 1 it is an object already.
            state["entries"] = Entries(**state["entries"])
        self._form = Form(**{field.name: state.pop(field.name) for field in fields(Form)})
        vars(self).update(state)

    def __repr__(self) -> str:
        sizes = ", ".join(map(str, self.block_sizes[:6]))
        if len(self._form.sizes) > 6:
            sizes += f", ... ({len(self._form.sizes)} in all)"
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
        complex_blocks = (k for k, block in enumerate(blocks) if block.is_complex)
        self._form = Form.of([k.size for k in blocks], entries, b, free, stacks, complex_blocks)


def form_of(problem: SDP) -> Form:
    """A problem's data, for the package's own use."""
    return problem._form


def problem_of(form: Form, *, minimize: bool = False) -> SDP:
    """The problem whose data a reader or an interface has checked. `form` maximises either way."""
    problem = SDP.__new__(SDP)
    problem._form, problem.minimize = form, minimize
    return problem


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
