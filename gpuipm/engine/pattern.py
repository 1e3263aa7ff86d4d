"""What the problems of one engine share: the cones, and where A and P have their entries."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from gpuipm.arrays import Array, run_pointers, stable_order


class ConeSizes(Protocol):
    """As the public `Cones`."""

    @property
    def zero(self) -> int: ...
    @property
    def nonnegative(self) -> int: ...
    @property
    def second_order(self) -> Sequence[int]: ...
    @property
    def semidefinite(self) -> Sequence[int]: ...
    @property
    def exponential(self) -> int: ...
    @property
    def power(self) -> Sequence[float]: ...


@dataclass(frozen=True)
class Entries:
    """The places of a matrix's entries, sorted by row. None is repeated.

    `source` says where each one's value is among those that the caller gives.
    """

    row: Array
    column: Array
    source: Array

    @classmethod
    def of(cls, row: Array, column: Array) -> "Entries":
        """From places in any order."""
        order = stable_order(row)
        return cls(row[order].astype(np.int64), column[order].astype(np.int64), order)

    def __len__(self) -> int:
        return len(self.row)


@dataclass(frozen=True)
class Pattern:
    """For n variables. P has both its triangles."""

    n: int
    cones: ConeSizes
    A: Entries
    P: Entries

    @cached_property
    def lengths(self) -> Array:
        """The rows of each cone, where an equality or an inequality counts as one."""
        cones = self.cones
        longer = [*cones.second_order, *(n * (n + 1) // 2 for n in cones.semidefinite)]
        counts = cones.zero + cones.nonnegative, cones.exponential + len(cones.power)
        return np.array([1] * counts[0] + longer + [3] * counts[1], np.int64)

    @cached_property
    def starts(self) -> Array:
        """The first row of each cone, and then the number of rows."""
        return np.concatenate([[0], np.cumsum(self.lengths)])

    @property
    def m(self) -> int:
        """The number of rows."""
        return int(self.starts[-1])

    @property
    def kept(self) -> int:
        """The rows before the semidefinite cones'. They are unknowns of the Newton system."""
        return self.cones.zero + self.cones.nonnegative + sum(self.cones.second_order)

    @cached_property
    def pointers(self) -> Array:
        """Where each row of A starts among its entries."""
        return run_pointers(self.A.row, self.m)
