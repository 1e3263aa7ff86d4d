"""`Cones`: which cone each row of a program lies in."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np

from gpuipm.arrays import Array, array_module, distinct, to_module
from gpuipm.errors import InputError
from gpuipm.options import check_count
from gpuipm.pickling import Stored
from gpuipm.sdp.data.columns import EXPONENTIAL


@dataclass(frozen=True)
class Cones(Stored):
    """The cones of a `ConeProgram`. Its rows come in this order, with Clarabel's conventions.

    Attributes:
        zero: The number of equalities, s_i = 0.
        nonnegative: The number of inequalities, s_i >= 0.
        second_order: The length of each vector (t, v) with |v| <= t.
        semidefinite: The order n of each positive semidefinite matrix. It takes n (n + 1) / 2 rows:
            its upper triangle by columns, with the entries off the diagonal times sqrt(2).
        exponential: The number of triples (x, y, z) with y exp(x / y) <= z and y > 0.
        power: The exponent 0 < a < 1 of each triple with x^a y^(1 - a) >= |z| and x, y >= 0.
    """

    zero: int = 0
    nonnegative: int = 0
    second_order: Sequence[int] = ()
    semidefinite: Sequence[int] = ()
    exponential: int = 0
    power: Sequence[float] = ()

    def __post_init__(self) -> None:
        for name in ("zero", "nonnegative", "exponential"):
            check_count(name, getattr(self, name))
            object.__setattr__(self, name, int(getattr(self, name)))
        for name, what in (("second_order", "lengths"), ("semidefinite", "orders")):
            sizes = _listed(name, getattr(self, name), what)
            for size in sizes:
                if isinstance(size, bool) or not isinstance(size, Integral) or int(size) < 1:
                    raise InputError(f"{name} must hold whole numbers, at least 1, not {size!r}")
            object.__setattr__(self, name, tuple(map(int, sizes)))
        for a in (exponents := _listed("power", self.power, "exponents")):
            if not isinstance(a, Real) or not 0 < float(a) < 1:
                raise InputError(f"power must hold exponents strictly between 0 and 1, not {a!r}")
        object.__setattr__(self, "power", tuple(map(float, exponents)))

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def _listed(name: str, values: Any, what: str) -> list[Any]:
    try:
        return list(values.tolist() if hasattr(values, "tolist") else values)
    except TypeError:
        raise InputError(f"{name} must be a list of the cones' {what}, not {values!r}") from None


def rows_by_kind(cones: Cones) -> dict[str, int]:
    """How many rows each kind of cone takes, in their order."""
    return {
        "zero": cones.zero,
        "nonnegative": cones.nonnegative,
        "second_order": sum(cones.second_order),
        "semidefinite": sum(n * (n + 1) // 2 for n in cones.semidefinite),
        "exponential": 3 * cones.exponential,
        "power": 3 * len(cones.power),
    }


class RowLayout:
    """Where each cone's rows lie. An equality or an inequality counts as a cone of one row.

    Attributes:
        rows, numbers: For each kind, the slice of its rows, and that of its cones.
        lengths, starts: For each cone.
    """

    def __init__(self, cones: Cones) -> None:
        self.cones, self._orders = cones, np.array(cones.semidefinite, np.int64)
        by_kind = {
            "zero": np.ones(cones.zero, np.int64),
            "nonnegative": np.ones(cones.nonnegative, np.int64),
            "second_order": np.array(cones.second_order, np.int64),
            "semidefinite": self._orders * (self._orders + 1) // 2,
            "exponential": np.full(cones.exponential, 3),
            "power": np.full(len(cones.power), 3),
        }
        self.lengths = np.concatenate(list(by_kind.values()))
        self.starts, self.count = np.cumsum(self.lengths) - self.lengths, int(self.lengths.sum())
        self.rows = _slices(rows_by_kind(cones))
        self.numbers = _slices({kind: len(own) for kind, own in by_kind.items()})

    @cached_property
    def owner(self) -> Array:
        """The cone of each row."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @cached_property
    def degrees(self) -> Array:
        """That of each cone's barrier."""
        degrees = np.ones(len(self.lengths))
        degrees[self.numbers["zero"]], degrees[self.numbers["semidefinite"]] = 0, self._orders
        degrees[self.numbers["exponential"].start :] = 3
        return degrees

    @cached_property
    def triple_parameters(self) -> Array:
        """Those of the cones of three, which come last, as the block solver marks them."""
        return np.append(np.full(self.cones.exponential, EXPONENTIAL), self.cones.power)

    def largest(self, values: Array) -> Array:
        """For each cone, the largest of its rows' values, which lie along the last axis."""
        return self._by_cone(values, "max", np.maximum)

    def total(self, values: Array) -> Array:
        """For each cone, the sum of its rows' values."""
        return self._by_cone(values, "sum", np.add)

    def _by_cone(self, values: Array, name: str, operation: np.ufunc) -> Array:
        if len(self.lengths) == self.count:
            return values
        if (xp := array_module(values)) is np and values.size == self.count:
            return operation.reduceat(values, self.starts, axis=-1)
        out = values.take(to_module(xp, self.starts), axis=-1)
        for length in distinct(self.lengths[self.lengths > 1]).tolist():
            members = np.flatnonzero(self.lengths == length)
            rows = to_module(xp, self.starts[members] + np.arange(length)[:, None])
            out[..., to_module(xp, members)] = getattr(values.take(rows, axis=-1), name)(axis=-2)
        return out

    def triples(self, values: Array, kind: str) -> Array:
        """A view of the exponential or the power cones' values, with a row for each."""
        return values[self.rows[kind]].reshape(-1, 3)

    def matrix_rows(self) -> Iterator[tuple[Array, Array]]:
        """For each order n: its k semidefinite cones, and the (k, n, n) rows of their entries."""
        for n in sorted(set(self.cones.semidefinite)):
            members = self.numbers["semidefinite"].start + np.flatnonzero(self._orders == n)
            i, j = np.ogrid[:n, :n]
            yield (
                members,
                self.starts[members, None, None] + place(np.minimum(i, j), np.maximum(i, j)),
            )

    def without(self, is_dropped: Array) -> Cones:
        """The cones that this mask leaves."""
        kept = {kind: ~is_dropped[own] for kind, own in self.numbers.items()}
        listed = {kind: getattr(self.cones, kind) for kind in kept}
        left: dict[str, Any] = {
            kind: int(own.sum()) if isinstance(listed[kind], int) else np.array(listed[kind])[own]
            for kind, own in kept.items()
        }
        return Cones(**left)


def _slices(counts: dict[str, int]) -> dict[str, slice]:
    ends = np.cumsum(list(counts.values())).tolist()
    return {kind: slice(end - counts[kind], end) for kind, end in zip(counts, ends, strict=True)}


def place(row: Any, column: Any) -> Array:
    """Which of a semidefinite cone's rows holds an entry of its upper triangle."""
    return column * (column + 1) // 2 + row


def entry_at(places: Array) -> tuple[Array, Array]:
    """The inverse of `place`."""
    column = ((np.sqrt(8.0 * places + 1) - 1) // 2).astype(np.int64)
    return places - place(0, column), column


def matrices(values: Array, rows: Array) -> Array:
    """The stack whose entries lie in these rows, as `RowLayout.matrix_rows` gives them."""
    xp, weights = array_module(values), np.where(np.eye(rows.shape[-1]) > 0, 1.0, math.sqrt(0.5))
    return values.take(to_module(xp, rows), axis=-1) * to_module(xp, weights)
