"""A problem's checked data and its variables, as the rest of the solver takes them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpuipm.arrays import Array, to_host
from gpuipm.memory import require_host_memory
from gpuipm.sdp.data.columns import Columns
from gpuipm.sdp.data.entries import Entries


@dataclass(frozen=True)
class Form:
    """A real maximisation and its dual, with all the arrays in one place:

        max <C, X> + c'x - y'P y / 2 + offset   subject to   A(X) + F x - P y = b,
        min b'y + y'P y / 2 + offset            subject to   S = A'y - C  and  s = F'y - c.

    X and x lie in their cones, and S and s in the dual cones. A free variable's s is zero.
    """

    #: The order of each block, negative for a diagonal one.
    sizes: tuple[int, ...]
    entries: Entries
    b: Array
    columns: Columns = field(default_factory=Columns.none)
    #: The constraints of dense blocks, for which `entries` holds only C.
    stacks: Mapping[int, Array] = field(default_factory=dict)
    #: The blocks that stand for complex ones of half the order.
    complex_blocks: frozenset[int] = frozenset()
    #: P, as a SciPy sparse matrix, or None.
    quadratic: Any = None
    offset: float = 0.0

    def all_entries(self) -> Entries:
        """The entries on the host, with those of the dense blocks too."""
        parts, numbers = [self.entries], sum(stack.size for stack in self.stacks.values())
        require_host_memory(60 * numbers, "the dense constraints as a list of entries")
        for block, stack in self.stacks.items():
            upper = np.triu(to_host(stack))
            matrix, row, column = np.nonzero(upper)
            parts.append(Entries(matrix, 0 * row + block, row, column, upper[matrix, row, column]))
        return Entries.join(np, parts)


@dataclass(frozen=True)
class Solution:
    """Values of a form's variables. X and S are flat vectors in the caller's layout."""

    X: Array
    x: Array
    y: Array
    S: Array
    s: Array


def matrix_bytes(block_sizes: Iterable[int]) -> int:
    """The memory that one dense block-diagonal matrix, such as X, takes."""
    return 8 * sum(n * n if n > 0 else -n for n in block_sizes)
