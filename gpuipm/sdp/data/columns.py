"""The variables outside the blocks: second-order cones, then cones of three, then free ones."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.arrays import Array, array_module, sum_by, to_host, to_module

#: The parameter that marks an exponential cone. That of a power cone is its exponent.
EXPONENTIAL = 0.0


@dataclass(frozen=True)
class Columns:
    """Each variable's cost, and the non-zeros F[row, column] = value of their coefficients."""

    cost: Array
    row: Array
    column: Array
    value: Array
    #: On the host: the length of each second-order cone, and the parameter of each cone of three.
    lengths: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    triples: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def none(cls) -> "Columns":
        """No variables."""
        return cls(np.zeros(0), np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))

    @classmethod
    def of(
        cls,
        stacked: Any,
        lengths: Sequence[int] | Array = (),
        triples: Sequence[float] | Array = (),
    ) -> "Columns":
        """From a SciPy matrix whose first row is the cost, and whose others are F."""
        entries = stacked.tocsr().tocoo()
        listed = entries.row, entries.col, entries.data
        return cls.listed(stacked.shape[1], *listed, lengths, triples)

    @classmethod
    def listed(
        cls, count: int, row: Array, column: Array, value: Array,
        lengths: Sequence[int] | Array, triples: Sequence[float] | Array,
    ) -> "Columns":  # fmt: skip
        """As `of`, from the entries of a matrix with this many columns."""
        row, column = row.astype(np.int64) - 1, column.astype(np.int64)
        cost, used = np.zeros(count), np.flatnonzero((row >= 0) & (value != 0))
        cost[column[row < 0]], used = value[row < 0], used[np.argsort(row[used], kind="stable")]
        lengths = np.array(lengths, np.int64)
        return cls(cost, row[used], column[used], value[used], lengths, np.array(triples, float))

    def __len__(self) -> int:
        return len(self.cost)

    @property
    def second_order(self) -> int:
        """The number of variables in second-order cones."""
        return int(self.lengths.sum())

    @property
    def coned(self) -> int:
        """The number of variables that are not free."""
        return self.second_order + 3 * len(self.triples)

    @property
    def cone_lengths(self) -> Array:
        """The length of each cone, and then a one for each free variable."""
        others = np.repeat([3, 1], [len(self.triples), len(self) - self.coned])
        return np.append(self.lengths, others)

    def split(self, x: Array) -> tuple[Array, Array, Array]:
        """Values of the second-order cones; of the triples, a row each; and of the free ones."""
        first, last = self.second_order, self.coned
        return x[:first], x[first:last].reshape(-1, 3), x[last:]

    def times(self, x: Array, m: int) -> Array:
        """F x."""
        return sum_by(self.row, self.value * x[self.column], m)

    def adjoint(self, y: Array) -> Array:
        """F'y."""
        return sum_by(self.column, self.value * y[self.row], len(self))

    def stacked(self, m: int) -> Any:
        """The inverse of `of`, on the host."""
        own, n = self.on(np), len(self)
        places = np.append(np.zeros(n, np.int64), own.row + 1), np.append(np.arange(n), own.column)
        return scipy.sparse.csr_array((np.append(own.cost, own.value), places), shape=(m + 1, n))

    def on(self, xp: ModuleType) -> "Columns":
        """With its arrays as `xp`'s."""
        arrays = (to_module(xp, a) for a in (self.cost, self.row, self.column, self.value))
        return Columns(*arrays, self.lengths, self.triples)  # type: ignore[call-arg]

    def with_rows(self, new_row: Array) -> "Columns":
        """With the rows renumbered. Those that become negative are dropped."""
        kept = new_row[self.row] >= 0
        return replace(
            self, row=new_row[self.row[kept]], column=self.column[kept], value=self.value[kept]
        )

    @staticmethod
    def join(parts: Sequence["Columns"]) -> "Columns":
        """Side by side. The kinds must come in their order."""
        xp = array_module(*(part.value for part in parts), *(part.cost for part in parts))
        parts = [part.on(xp) for part in (Columns.none(), *parts)]
        starts = np.cumsum([0, *map(len, parts)]).tolist()
        return Columns(
            xp.concatenate([part.cost for part in parts]),
            xp.concatenate([part.row for part in parts]),
            xp.concatenate(
                [part.column + start for part, start in zip(parts, starts, strict=False)]
            ),
            xp.concatenate([part.value for part in parts]),
            np.concatenate([to_host(part.lengths) for part in parts]),
            np.concatenate([to_host(part.triples) for part in parts]),
        )
