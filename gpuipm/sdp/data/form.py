"""A problem's checked data and its variables, as the rest of the solver takes them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gpuipm.backend.arrays import Array, array_module, to_module
from gpuipm.sdp.data.entries import Entries


@dataclass(frozen=True)
class Form:
    """A real maximisation, with all its arrays in one place."""

    #: The order of each block, negative for a diagonal one.
    sizes: tuple[int, ...]
    entries: Entries
    b: Array
    free_cost: Array
    free_columns: Array
    #: The constraints of dense blocks, for which `entries` holds only C.
    stacks: Mapping[int, Array]
    #: The blocks that stand for complex ones of half the order.
    complex_blocks: frozenset[int]

    @classmethod
    def of(
        cls,
        sizes: Sequence[int],
        entries: Entries,
        b: Array,
        free: tuple[Array, Array] | None = None,
        stacks: Mapping[int, Array] | None = None,
        complex_blocks: Iterable[int] = (),
    ) -> "Form":
        """Gather checked data where its entries are."""
        xp = array_module(entries.value)
        b, cost, columns = (
            to_module(xp, a) for a in (b, *(free or (b[:0], np.zeros((len(b), 0)))))
        )
        stacks = {k: to_module(xp, stack) for k, stack in (stacks or {}).items()}
        return cls(
            tuple(map(int, sizes)), entries, b, cost, columns, stacks, frozenset(complex_blocks)
        )


def matrix_bytes(block_sizes: Iterable[int]) -> int:
    """The memory that one dense block-diagonal matrix, such as X, takes."""
    return 8 * sum(n * n if n > 0 else -n for n in block_sizes)


@dataclass(frozen=True)
class Point:
    """Values of all the variables, or a direction in them. X and S are flat vectors."""

    X: Array
    free: Array
    y: Array
    S: Array
