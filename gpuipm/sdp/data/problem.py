"""The semidefinite program."""

from collections.abc import Iterable
from dataclasses import fields, replace
from typing import Any, Self

import numpy as np

from gpuipm.arrays import Array, array_module, to_module
from gpuipm.backend.selection import on_the_datas_device
from gpuipm.errors import InputError
from gpuipm.inputs import as_floats, triplets
from gpuipm.pickling import Stored
from gpuipm.sdp.data.arrows import Arrows
from gpuipm.sdp.data.blocks import read_block, read_columns
from gpuipm.sdp.data.columns import EXPONENTIAL, Columns
from gpuipm.sdp.data.entries import COST, Entries
from gpuipm.sdp.data.form import Form


class SDP(Stored):
    """max <C, X> subject to <A_i, X> = b_i and X positive semidefinite.

    The dual is min b'y subject to S = sum y_i A_i - C positive semidefinite.

    `SDP.from_blocks` builds problems with several blocks.

    Args:
        C: A symmetric or complex Hermitian (n, n) matrix, dense or sparse.
        A: An (m, n, n) array, or a list of m dense or sparse matrices. A dense float64 array is
            used in place, so do not change it while the problem is in use.
        b: The m right-hand sides.
        minimize: Make the problem min <C, X>. Its dual is then max b'y with S = C - sum y_i A_i.

    Attributes:
        b, minimize: As given.
        block_sizes: The order of each block, negative for a diagonal block.
        num_constraints, num_free: The numbers of equalities and of free variables.

    Raises:
        InputError: Sizes disagree, an entry is not finite, or a matrix is not symmetric.
    """

    minimize: bool
    _form: Form
    #: For a SeDuMi file, whose second-order cones are shown as blocks.
    _arrows: Arrows | None = None

    @on_the_datas_device
    def __init__(self, C: Any, A: Any, b: Any, *, minimize: bool = False) -> None:
        self.minimize = bool(minimize)
        self._read([(C, A)], b, [], named=False)

    @classmethod
    @on_the_datas_device
    def from_blocks(
        cls,
        blocks: Iterable[tuple[Any, Any]],
        b: Any,
        *,
        free: tuple[Any, Any] | None = None,
        second_order: Iterable[tuple[Any, Any]] = (),
        exponential: Iterable[tuple[Any, Any]] = (),
        minimize: bool = False,
    ) -> Self:
        """max sum <C_k, X_k> + c'u subject to sum <A_ki, X_k> + (F u)_i = b_i.

        Args:
            blocks: A pair (C_k, A_k) for each block. For a semidefinite block they are as for
                `SDP`. For a diagonal block, whose X_k is a non-negative vector, C_k is a vector
                and A_k an (m, n) matrix, dense or sparse.
            b: The m right-hand sides.
            free: The pair (c, F) for variables u of any sign, shaped as for a diagonal block.
            second_order: Such a pair for each vector (t, z) with |z| <= t.
            exponential: Such a pair for each triple (x, y, z) with y exp(x / y) <= z and y > 0.
            minimize: As for `SDP`.
        """
        problem = cls.__new__(cls)
        problem.minimize = bool(minimize)
        groups = [
            *(
                (name, "second_order", pair)
                for name, pair in _pairs(second_order, "second_order", "(c, A)")
            ),
            *(
                (name, "exponential", pair)
                for name, pair in _pairs(exponential, "exponential", "(c, A)")
            ),
            *([] if free is None else [("free", "free", _pair(free, "free", "(c, F)"))]),
        ]
        problem._read(
            [pair for _, pair in _pairs(blocks, "block", "(C, A)")], b, groups, named=True
        )
        return problem

    @property
    def b(self) -> Array:
        """The right-hand sides."""
        return self._form.b

    @b.setter
    def b(self, value: Array) -> None:
        self._form = replace(self._form, b=value)

    @property
    def home(self) -> Array | None:
        """Private: an array that lives where the data does."""
        return self.b if hasattr(self, "_form") else None

    @property
    def block_sizes(self) -> tuple[int, ...]:
        """The order of each block, negative for a diagonal block."""
        form = self._form
        sizes = [n // (1 + (k in form.complex_blocks)) for k, n in enumerate(form.sizes)]
        if arrows := self._arrows:
            sizes[arrows.position : arrows.position] = arrows.orders(form.columns.lengths).tolist()
        return tuple(sizes)

    @property
    def num_constraints(self) -> int:
        """m, the number of equalities."""
        return len(self.b)

    @property
    def num_free(self) -> int:
        """The number of free variables."""
        return len(self._form.columns) - self._form.columns.coned

    def __getstate__(self) -> dict[str, Any]:
        form, arrows = self._form, self._arrows and vars(self._arrows)
        columns = vars(form.columns).copy()  # An SDP's cones of three are all exponential.
        columns["exponential"] = len(columns.pop("triples"))
        parts = {"entries": vars(form.entries), "columns": columns, "arrows": arrows}
        state = vars(self) | vars(form) | parts
        return {name: value for name, value in state.items() if name not in ("_form", "_arrows")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {"minimize": False, **state}
        if "columns" in state:
            columns = dict(state["columns"])
            columns["triples"] = np.full(columns.pop("exponential", 0), EXPONENTIAL)
            state |= {"entries": Entries(**state["entries"]), "columns": Columns(**columns)}
        else:  # Format 1 has the entries as an object, and the free variables as a dense matrix.
            state["columns"] = Columns(
                state.pop("free_cost"), *triplets(state.pop("free_columns"), "F")
            )
        arrows = state.pop("arrows", None)
        self._form = Form(**{f.name: state.pop(f.name) for f in fields(Form) if f.name in state})
        vars(self).update(state, _arrows=arrows and Arrows(**arrows))

    def __repr__(self) -> str:
        sizes, columns = self.block_sizes, self._form.columns
        listed = ", ".join(map(str, sizes[:6])) + f", ... ({len(sizes)} in all)" * (len(sizes) > 6)
        counts = {
            "free": self.num_free,
            "second_order": 0 if self._arrows else len(columns.lengths),
            "exponential": len(columns.triples),
        }
        rest = "".join(f", {name}={count}" for name, count in counts.items() if count)
        return f"SDP(constraints={self.num_constraints}, blocks=[{listed}]{rest})"

    def _read(
        self,
        pairs: list[tuple[Any, Any]],
        b: Any,
        groups: list[tuple[str, str, Any]],
        *,
        named: bool,
    ) -> None:
        """Each of `groups` is a name for errors, a kind, and the pair (c, A)."""
        b = _vector(b, "b")
        blocks = [
            read_block(C, A, len(b), k, f"block {k}: " if named else "")
            for k, (C, A) in enumerate(pairs)
        ]
        columns = Columns.join(
            [_read_columns(name, kind, c, A, len(b)) for name, kind, (c, A) in groups]
        )
        if not blocks and not len(columns):
            raise InputError(
                "the problem has no variables: give a block, a cone, or free variables"
            )
        stacks = {k: block.stack for k, block in enumerate(blocks) if block.stack is not None}
        xp = array_module(b, columns.cost, *stacks.values(), *(k.entries.value for k in blocks))
        entries = Entries.join(xp, [block.entries for block in blocks])
        if self.minimize:
            entries.value[...] *= 1 - 2 * (entries.matrix == COST)
            columns = replace(columns, cost=-columns.cost)
        self._form = Form(
            tuple(block.size for block in blocks),
            entries,
            to_module(xp, b),
            columns.on(xp),
            {k: to_module(xp, stack) for k, stack in stacks.items()},
            frozenset(k for k, block in enumerate(blocks) if block.is_complex),
        )


def _read_columns(name: str, kind: str, c: Any, A: Any, m: int) -> Columns:
    cost = _vector(c, f"{name}: c")
    if (kind == "exponential" and len(cost) != 3) or (kind == "second_order" and not len(cost)):
        wanted = "three entries" if kind == "exponential" else "at least one entry"
        raise InputError(f"{name}: c must have {wanted}, not {len(cost)}")
    columns = read_columns(cost, A, m, f"{name}: {'F' if kind == 'free' else 'A'}")
    lengths = np.array([len(cost)] * (kind == "second_order"), np.int64)
    return replace(
        columns, lengths=lengths, triples=np.full(int(kind == "exponential"), EXPONENTIAL)
    )


def _pairs(values: Any, name: str, form: str) -> list[tuple[str, tuple[Any, Any]]]:
    """Each pair, with its name."""
    try:
        return [(f"{name} {k}", _pair(pair, f"{name} {k}", form)) for k, pair in enumerate(values)]
    except TypeError:
        raise InputError(
            f"{name + 's' * (name == 'block')} must be a list of {form} pairs"
        ) from None


def arrows_of(problem: SDP) -> Arrows | None:
    """How a problem's second-order cones are shown as blocks, if they are."""
    return problem._arrows


def form_of(problem: SDP) -> Form:
    """A problem's data, for the package's own use."""
    return problem._form


def problem_of(form: Form, *, minimize: bool = False, arrows: Arrows | None = None) -> SDP:
    """The problem whose data a reader or an interface has checked. `form` maximises either way."""
    problem = SDP.__new__(SDP)
    problem._form, problem.minimize, problem._arrows = form, minimize, arrows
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
