"""Arrays as rules for their entries, and the C++ that evaluates one entry."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

#: One C++ expression for each axis.
Index = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Node:
    """Every entry is computed as a double, whatever type it is to be stored as."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    entry: Callable[["Scope", Index], str]
    #: How many rounds of reductions it waits for, and the arguments that it reads directly.
    level: int = 0
    reads: frozenset[str] = frozenset()

    @classmethod
    def of(
        cls,
        sources: Sequence["Node"],
        shape: Sequence[int],
        dtype: Any,
        entry: Callable[["Scope", Index], str],
    ) -> "Node":
        """One that is made from others' entries."""
        reads = frozenset[str]().union(*(source.reads for source in sources))
        level = max((source.level for source in sources), default=0)
        return cls(tuple(shape), np.dtype(dtype), entry, level, reads)


@dataclass
class Sizes:
    """The kernel's integer parameters. Equal values share one."""

    names: dict[int, str] = field(default_factory=dict)

    def __call__(self, value: int) -> str:
        return (
            str(value) if value in (0, 1) else self.names.setdefault(value, f"n{len(self.names)}")
        )


class Scope:
    """The lines of one loop's body. No entry of a node is computed twice in it."""

    def __init__(self, sizes: Sizes) -> None:
        self.size = sizes
        self.lines: list[str] = []
        self._known: dict[Any, str] = {}

    def let(self, expression: str, kind: str = "Count") -> str:
        """A name for the value."""
        if expression.isalnum():
            return expression
        if (kind, expression) not in self._known:
            name = self._known[kind, expression] = f"v{len(self._known)}"
            self.lines.append(f"[[maybe_unused]] const {kind} {name} = {expression};")
        return self._known[kind, expression]

    def __call__(self, node: Node, index: Index) -> str:
        """A name for the entry, to which the node is broadcast."""
        own = index[len(index) - len(node.shape) :]
        own = tuple("0" if length == 1 else i for length, i in zip(node.shape, own, strict=True))
        if (node, own) not in self._known:
            self._known[node, own] = self.let(f"({node.entry(self, own)})", "double")
        return self._known[node, own]

    def split(self, flat: str, shape: Sequence[int]) -> Index:
        """The index of a place in C order."""
        index, size = [], self.size
        for axis, length in enumerate(shape):
            whole = (
                flat if (inner := math.prod(shape[axis + 1 :])) == 1 else f"{flat} / {size(inner)}"
            )
            wraps = f" % {size(length)}" * (math.prod(shape[:axis]) > 1)
            index.append("0" if length == 1 else self.let(whole + wraps))
        self._known[tuple(index), tuple(shape)] = flat
        return tuple(index)

    def place(
        self, index: Index, shape: tuple[int, ...], strides: Sequence[int] | None = None
    ) -> str:
        """The inverse of `split`; or the offset, for other strides."""
        if strides is None and (index, shape) in self._known:
            return self._known[index, shape]
        strides = (
            [math.prod(shape[k + 1 :]) for k in range(len(shape))] if strides is None else strides
        )
        terms = (
            f"{i} * {self.size(step)}" for i, step in zip(index, strides, strict=True) if i != "0"
        )
        return self.let(" + ".join(terms) or "0")
