"""Block-diagonal matrices as flat vectors, in the caller's order and in the solvers'.

Number the rows of all blocks consecutively, and call that number an *index*. A flat vector
stores entry (g, h) at row_start[g] + column[h].
"""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from gpuipm.arrays import Array, array_module, run_starts, to_module
from gpuipm.sdp.data.entries import Entries


class CallerLayout:
    """Blocks one after another: n * n numbers for a matrix, and n for a diagonal block."""

    def __init__(self, block_sizes: Sequence[int]) -> None:
        self.sizes = block_sizes
        sizes = np.array(block_sizes, dtype=np.int64)
        orders = abs(sizes)
        self.starts = np.concatenate([[0], np.cumsum(np.where(sizes > 0, sizes**2, orders))])
        self.length = int(self.starts[-1])
        self.first_index = np.cumsum(orders) - orders
        #: For each index: its block, its place there, and where its row starts.
        self.block = np.repeat(np.arange(len(sizes)), orders)
        self.column = np.arange(orders.sum()) - self.first_index[self.block]
        self.row_start = self.starts[self.block] + self.column * np.maximum(sizes, 0)[self.block]
        #: A label for each index, shared by a whole matrix but not within a diagonal block.
        self.cone = np.cumsum((self.column == 0) | (sizes < 0)[self.block]) - 1

    def indices(self, entries: Entries) -> tuple[Array, Array]:
        """The two indices of each entry."""
        first = to_module(array_module(entries.block), self.first_index)[entries.block]
        return first + entries.row, first + entries.column

    def positions(self, xp: ModuleType, rows: Array, columns: Array) -> Array:
        """Where the entries with these indices lie."""
        return to_module(xp, self.row_start)[rows] + to_module(xp, self.column)[columns]

    def stack_positions(self, xp: ModuleType, members: Array) -> Array:
        """The (k, n, n) positions of the submatrices on the k rows of indices `members`."""
        members = to_module(xp, members)
        return self.positions(xp, members[:, :, None], members[:, None, :])

    def view(self, flat: Array, block: int) -> Array:
        """One block of a flat vector."""
        n = self.sizes[block]
        part = flat[int(self.starts[block]) : int(self.starts[block + 1])]
        return part.reshape(n, n) if n > 0 else part

    def split(self, flat: Array) -> list[Array]:
        """A view of each block."""
        return [self.view(flat, block) for block in range(len(self.sizes))]


@dataclass(frozen=True)
class Group:
    """Cones of one order that lie side by side, so that one batched call serves them all."""

    #: The indices of each cone, shape (count, order).
    members: Array
    offset: int

    @property
    def count(self) -> int:
        """The number of cones."""
        return self.members.shape[0]

    @property
    def order(self) -> int:
        """The order of each. Non-negative scalars are cones of order one."""
        return self.members.shape[1]

    @property
    def length(self) -> int:
        """The numbers that the group takes in a flat vector."""
        return self.count * self.order**2

    def view(self, flat: Array) -> Array:
        """The group's part of a flat vector, as a stack."""
        k, n = self.members.shape
        return flat[self.offset : self.offset + k * n * n].reshape(k, n, n)


class Layout:
    """Cones sorted into groups, each of one order and one kind."""

    def __init__(self, caller: CallerLayout, cone: Array, kind: Array | None = None) -> None:
        """`cone` labels each index from zero, and `kind` each cone."""
        self.caller = caller
        orders = np.bincount(cone)
        kind = np.zeros_like(orders) if kind is None else kind
        key = (orders * (kind.max(initial=0) + 1) + kind)[cone]
        sequence = np.lexsort((cone, key))
        self.groups: list[Group] = []
        #: For each index: its group, its cone's place in the group, and its place in the cone.
        self.group, self.place, self.column = (np.empty_like(cone) for _ in range(3))
        self.length = 0
        for run in np.split(sequence, np.flatnonzero(run_starts(key[sequence])))[1:]:
            group = Group(run.reshape(-1, orders[cone[run[0]]]), self.length)
            self.group[run] = len(self.groups)
            self.place[run], self.column[run] = np.divmod(np.arange(len(run)), group.order)
            self.groups.append(group)
            self.length += group.length
        #: The sum of the cones' orders, which is the barrier parameter.
        self.degree = len(cone)

    def entries_by_group(self, entries: Entries) -> list[Entries]:
        """Each group's entries, with `block`, `row` and `column` counted within the group."""
        xp = array_module(entries.value)
        rows, columns = self.caller.indices(entries)
        group, place, column = (to_module(xp, a) for a in (self.group, self.place, self.column))
        local = Entries(entries.matrix, place[rows], column[rows], column[columns], entries.value)
        if len(self.groups) == 1:
            return [local]
        owner = group[rows]
        return [local[xp.flatnonzero(owner == g)] for g in range(len(self.groups))]

    def to_caller(self, flat: Array) -> Array:
        """Rearrange a flat vector into the caller's order."""
        xp = array_module(flat)
        out = xp.zeros(self.caller.length)
        for group in self.groups:
            positions, values = self.caller.stack_positions(xp, group.members), group.view(flat)
            cones = self.caller.cone[group.members]
            if np.ptp(cones, axis=1).any():  # What lies between merged blocks is left out.
                inside = to_module(xp, cones[:, :, None] == cones[:, None, :])
                positions, values = positions[inside], values[inside]
            out[positions] = values
        return out
