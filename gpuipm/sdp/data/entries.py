"""The non-zeros of an SDP's matrices, in the form that SDPA files list them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from types import ModuleType

import numpy as np

from gpuipm.arrays import Array, to_module

#: The `matrix` number of the cost matrix C. Constraints count from zero.
COST = -1
#: A matrix is of rank one if its entries are the products that this implies, up to rounding.
RANK_ONE_TOL = 1e-14


@dataclass(frozen=True)
class Entries:
    """Parallel arrays, one place an entry: A[matrix][block][row, column] = value.

    Only row <= column is listed, each position once, and no zeros. Indices are int64.
    """

    matrix: Array
    block: Array
    row: Array
    column: Array
    value: Array

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, selection: Array | slice) -> "Entries":
        return Entries(*(getattr(self, field.name)[selection] for field in fields(self)))

    @property
    def weight(self) -> Array:
        """Each value, doubled off the diagonal: <A, X> sums weight * X[row, column]."""
        return self.value * (1 + (self.row != self.column))

    def stack_positions(self, n: int) -> tuple[Array, Array]:
        """Where each entry, and its mirror image, lies in a flattened stack of order n."""
        base = self.block * (n * n)
        return base + self.row * n + self.column, base + self.column * n + self.row

    @classmethod
    def join(cls, xp: ModuleType, parts: Sequence["Entries"]) -> "Entries":
        """All the parts in one, as arrays of `xp`."""
        columns = []
        for field in fields(cls):
            empty = xp.zeros(0, np.float64 if field.name == "value" else np.int64)
            arrays = [to_module(xp, getattr(part, field.name)) for part in parts]
            columns.append(xp.concatenate([empty, *arrays]))
        return cls(*columns)
