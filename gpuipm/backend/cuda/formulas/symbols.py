"""The part of NumPy that a formula may use, on symbols.

Changing an argument in place writes to it, and it must then overlap no other argument. A view of a
symbol does not follow later changes of that symbol.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuipm.backend.cuda.formulas.nodes import Index, Node, Scope
from gpuipm.backend.cuda.translation import literal

_POWERS = {2: "{0} * {0}", 0.5: "sqrt({0})", -0.5: "1 / sqrt({0})", -1: "1 / {0}"}


class Symbol:
    """As an array."""

    __array_ufunc__ = None

    def __init__(self, on: "Tracer", node: Node) -> None:
        self.on, self.node = on, node

    shape = property(lambda self: self.node.shape)
    dtype = property(lambda self: self.node.dtype)
    ndim = property(lambda self: len(self.node.shape))
    size = property(lambda self: math.prod(self.node.shape))
    T = property(lambda self: self.swapaxes(0, -1))

    def __len__(self) -> int:
        return self.shape[0]

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on its data")

    def __pow__(self, power: float) -> "Symbol":
        return self.on.map(
            _POWERS.get(power, f"pow({{0}}, {literal(float(power))})"), self, dtype=float
        )

    def __rpow__(self, base: float) -> "Symbol":
        return self.on.map("pow({0}, {1})", base, self, dtype=float)

    def _view(
        self, shape: Sequence[int], source: Callable[[Scope, Index], Index], *more: Node
    ) -> "Symbol":
        node = self.node
        return Symbol(
            self.on, Node.of([node, *more], shape, node.dtype, lambda s, i: s(node, source(s, i)))
        )

    def __getitem__(self, key: Any) -> "Symbol":
        keys = list(key) if isinstance(key, tuple) else [key]
        if isinstance(keys[0], Symbol):
            return self._gathered([each.node for each in keys])
        at = keys.index(...) if ... in keys else len(keys)
        given = sum(each is not None and each is not ... for each in keys)
        keys[at : at + 1] = [slice(None)] * (self.ndim - given)
        shape: list[int] = []
        rules: list[tuple[int, int | None]] = []  # For each axis: its start, and the new axis.
        for each in keys:
            chosen = range(1) if each is None else range(self.shape[len(rules)])[each]
            if isinstance(chosen, int):
                rules.append((chosen, None))
                continue
            assert chosen.step == 1
            rules += [(chosen.start, len(shape))] * (each is not None)
            shape.append(len(chosen))

        def source(s: Scope, index: Index) -> Index:
            parts = ([s.size(start), "0" if k is None else index[k]] for start, k in rules)
            return tuple(s.let(" + ".join(p for p in pair if p != "0") or "0") for pair in parts)

        return self._view(shape, source)

    def _gathered(self, indices: list[Node]) -> "Symbol":
        outer = np.broadcast_shapes(*(node.shape for node in indices))

        def source(s: Scope, index: Index) -> Index:
            found = (s.let(f"Count({s(node, index[: len(outer)])})") for node in indices)
            return *found, *index[len(outer) :]

        return self._view(outer + self.shape[len(indices) :], source, *indices)

    def __setitem__(self, key: Any, value: Any) -> None:
        """The whole, or one place along the first axis."""
        chosen: Any = True
        if key is not ...:
            chosen = self.on.arange(len(self)).reshape(-1, *[1] * (self.ndim - 1)) == key % len(
                self
            )
        new = self.on.map("{0}", value) if chosen is True else self.on.where(chosen, value, self)
        node = new.node
        self.node = Node.of([node], self.shape, self.dtype, lambda s, index: s(node, index))

    def reshape(self, *shape: Any) -> "Symbol":
        old, new = self.shape, np.broadcast_to(0, self.shape).reshape(*shape).shape
        return self._view(new, lambda s, index: s.split(s.place(index, new), old))

    def swapaxes(self, first: int, second: int) -> "Symbol":
        order = list(range(self.ndim))
        order[first], order[second] = order[second], order[first]
        return self._view([self.shape[k] for k in order], lambda _, i: tuple(i[k] for k in order))

    def copy(self) -> "Symbol":
        return self.on.map("{0}", self)

    def astype(self, dtype: Any, order: str = "C") -> "Symbol":
        return self.on.map("float({0})" if dtype == np.float32 else "{0}", self, dtype=dtype)

    def clip(self, low: Any, high: Any) -> "Symbol":
        return self.on.minimum(self.on.maximum(self, low), high)

    def sum(self, axis: int | None = None) -> "Symbol":
        return self.on.reduce("sum", self, axis)

    def max(self, axis: int | None = None) -> "Symbol":
        return self.on.reduce("max", self, axis)

    def min(self, axis: int | None = None) -> "Symbol":
        return self.on.reduce("min", self, axis)

    def argmin(self, axis: int = -1) -> "Symbol":
        """Along the last axis. It is zero where there is a NaN."""
        assert axis % self.ndim == self.ndim - 1
        on, n, least = self.on, self.shape[-1], self.min(-1)[..., None]
        return (
            on.where(on.map("{0} > {1}", self, least), np.inf, on.arange(n))
            .min(-1)
            .astype(np.int64)
        )


def _define(name: str, text: str, dtype: Any = None, *, has_variants: bool = False) -> None:
    def in_place(self: Symbol, other: Any) -> Symbol:
        self[...] = self.on.map(text, self, other)
        return self

    setattr(
        Symbol, f"__{name}__", lambda self, *other: self.on.map(text, self, *other, dtype=dtype)
    )
    if has_variants:
        setattr(
            Symbol, f"__r{name}__", lambda self, other: self.on.map(text, other, self, dtype=dtype)
        )
        setattr(Symbol, f"__i{name}__", in_place)


for _name, _sign in {"add": "+", "sub": "-", "mul": "*", "truediv": "/"}.items():
    _define(_name, f"{{0}} {_sign} {{1}}", float, has_variants=True)
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define(_name, f"{{0}} {_sign} {{1}}", bool)
for _name, _sign in {"and": "&&", "or": "||"}.items():
    _define(_name, f"{{0}} != 0 {_sign} {{1}} != 0", bool, has_variants=True)
_define("neg", "-{0}")
_define("abs", "magnitude({0})")
_define("invert", "{0} == 0")


class Tracer:
    """What a formula gets in place of a back end, and of its `xp`."""

    def __init__(self, reduce: Callable[[str, Node, int | None], Node]) -> None:
        self.xp, self._reduce = self, reduce

    def _node(self, value: Any) -> Node:
        if isinstance(value, Symbol):
            return value.node
        if type(value) is int and value > 2:  # It is likely to be a size.
            return Node((), np.dtype(float), lambda s, _: s.size(value))
        return Node((), np.dtype(type(value)), lambda *_: literal(float(value)))

    def map(self, text: str, *values: Any, dtype: Any = None) -> Symbol:
        """Entry by entry. By default it has the type of the last value."""
        nodes = list(map(self._node, values))
        shape, dtype = np.broadcast_shapes(*(n.shape for n in nodes)), dtype or nodes[-1].dtype
        return Symbol(
            self, Node.of(nodes, shape, dtype, lambda s, i: text.format(*(s(n, i) for n in nodes)))
        )

    def reduce(self, kind: str, value: Symbol, axis: int | None) -> Symbol:
        return Symbol(self, self._reduce(kind, value.node, axis))

    def sqrt(self, x: Any) -> Symbol:
        return self.map("sqrt({0})", x, dtype=float)

    def exp(self, x: Any) -> Symbol:
        return self.map("exp({0})", x, dtype=float)

    def expm1(self, x: Any) -> Symbol:
        return self.map("expm1({0})", x, dtype=float)

    def log(self, x: Any) -> Symbol:
        return self.map("log({0})", x, dtype=float)

    def log1p(self, x: Any) -> Symbol:
        return self.map("log1p({0})", x, dtype=float)

    def maximum(self, a: Any, b: Any) -> Symbol:
        return self.map("folded({0}, {1}, MAX)", a, b, dtype=float)

    def minimum(self, a: Any, b: Any) -> Symbol:
        return self.map("folded({0}, {1}, MIN)", a, b, dtype=float)

    def where(self, test: Any, a: Any, b: Any) -> Symbol:
        return self.map("{0} != 0 ? {1} : {2}", test, a, b, dtype=float)

    def zeros(self, shape: Any) -> Symbol:
        return Symbol(self, Node(np.broadcast_shapes(shape), np.dtype(float), lambda *_: "0"))

    def ones(self, shape: Any) -> Symbol:
        return self.map("{0} + 1", self.zeros(shape))

    def arange(self, count: int) -> Symbol:
        return Symbol(self, Node((count,), np.dtype(np.int64), lambda _, index: index[0]))

    def eye(self, order: int) -> Symbol:
        return self.map("{0} == {1}", self.arange(order)[:, None], self.arange(order), dtype=float)

    def concatenate(self, values: Sequence[Any]) -> Symbol:
        """Along the first axis."""
        nodes = [value.node for value in values if len(value)] or [values[0].node]
        ends = np.cumsum([node.shape[0] for node in nodes]).tolist()

        def entry(s: Scope, index: Index) -> str:
            text, (i, *rest) = "", index
            for node, end in zip(nodes, ends, strict=True):
                start, stop = s.size(end - node.shape[0]), s.size(end)
                inside = s.let(f"{start} <= {i} && {i} < {stop} ? {i} - {start} : 0")
                value = s(node, (inside, *rest))
                text += value if end == ends[-1] else f"{i} < {stop} ? {value} : "
            return text

        return Symbol(self, Node.of(nodes, (ends[-1], *nodes[0].shape[1:]), float, entry))

    def stack(self, values: Sequence[Any]) -> Symbol:
        return self.concatenate([self.map("{0}", value)[None] for value in values])

    array = stack

    def dot(self, a: Any, b: Any) -> Symbol:
        return (a * b).sum()

    def matmul(self, a: Any, b: Any) -> Symbol:
        """By plain sums, which suits vectors and small matrices."""
        return (a * b).sum(-1) if b.ndim == 1 else (a[..., None] * b[..., None, :, :]).sum(-2)

    def symmetrize(self, stack: Any) -> Symbol:
        return 0.5 * (stack + stack.swapaxes(-1, -2))
