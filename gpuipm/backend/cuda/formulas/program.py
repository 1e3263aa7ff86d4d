"""A traced formula as a kernel, and the launches that run it.

Each reduction, and each result, is a *stage*: a loop that stores an array. A stage's level is
above those of the reductions that it reads. One block runs all the levels of a small formula, with
barriers between them. A large one takes a launch for each level.
"""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np

from gpuipm.arrays import Array, to_module
from gpuipm.backend.cuda.formulas.nodes import Index, Node, Scope, Sizes
from gpuipm.backend.cuda.formulas.symbols import Symbol, Tracer
from gpuipm.backend.cuda.launcher import THREADS, Launcher, blocks_for, generated_kernel
from gpuipm.backend.cuda.translation import C_TYPES, literal
from gpuipm.loops.fused.language import REDUCTIONS

#: One block gets through stages of this many entries sooner than further launches could start.
_ONE_BLOCK = 2**15
#: A kernel's parameters may take 4096 bytes. More than this many go in a table on the device.
_MOST_PARAMETERS = 500

_LOOP = """
    for (Count o = grid_thread(); o < {count}; o += grid_threads()) {{
        {body}
        {target} = {value};
    }}"""
_REDUCTION = """
    for (Count first = blockIdx.x * (THREADS / {lanes}); first < {count};
         first += gridDim.x * (THREADS / {lanes})) {{
        const Count o = first + threadIdx.x / {lanes}, lane = threadIdx.x % {lanes};
        double total = {start};
        for (Count r = o % {parts} * {lanes} + lane; o < {count} && r < {length};
             r += {parts} * {lanes}) {{
            {body}
            total = folded(total, {value}, {kind});
        }}
        total = over_lanes(total, {lanes}, {kind});
        if (o < {count} && lane == 0) {target}[o] = total;
    }}"""


@dataclass(frozen=True)
class _Stage:
    level: int
    text: str
    reads: frozenset[str]
    #: The entries that it computes, and the threads that it could use.
    work: int
    threads: int


class Program:
    """One formula for one shape of its arguments. `leaves` are its arrays and real numbers."""

    def __init__(
        self, launch: Launcher, name: str, function: Callable[..., Any], leaves: Sequence[Any]
    ) -> None:
        """`function` takes a tracer and a list of symbols, and returns a list of them."""
        self._sizes, self._tracer = Sizes(), Tracer(self._reduce)
        self._stages: list[_Stage] = []
        #: The name of each reduction's array, and the parameter that holds each one's lanes.
        self._reduced: dict[Node, str] = {}
        self._lanes: list[int] = []
        symbols = [Symbol(self._tracer, self._load(f"a{k}", leaf)) for k, leaf in enumerate(leaves)]
        given = [symbol.node for symbol in symbols]
        results = function(self._tracer, symbols)

        #: For each result: the place of the leaf that it is, or None and its shape and type.
        self._results: list[tuple[int | None, tuple[int, ...], Any]] = []
        parameters = [_declared(f"a{k}", leaf) for k, leaf in enumerate(leaves)]
        for result in results:
            place = next((k for k, symbol in enumerate(symbols) if symbol is result), None)
            self._results.append((place, result.shape, result.dtype))
            if place is None:
                target = self._reduced.pop(result.node, None) or self._store(
                    f"r{len(parameters)}", result.node
                )
                parameters.append(f"{C_TYPES[result.dtype.name]}* {target}")
        written = {f"a{k}": k for k, symbol in enumerate(symbols) if symbol.node is not given[k]}
        self._write({name: (symbols[k].node, _strides(leaves[k])) for name, k in written.items()})
        self._finish(launch, name, parameters, leaves)

    def run(self, xp: ModuleType, leaves: Sequence[Any]) -> list[Array]:
        """The results."""
        results = [
            xp.empty(shape, dtype=dtype) if k is None else leaves[k]
            for k, shape, dtype in self._results
        ]
        new = [array for array, (k, *_) in zip(results, self._results, strict=True) if k is None]
        arguments = held = *leaves, *new, xp.empty(self._spare), *self._integers
        if self._has_table:
            arguments = (to_module(xp, np.array(list(map(_word, held)), np.int64)),)
        for blocks, first, last in self._launches:
            self._code((blocks,), (THREADS,), (*arguments, first, last))
        return results

    def _load(self, name: str, leaf: Any) -> Node:
        if isinstance(leaf, float):
            return Node((), np.dtype(float), lambda *_: name)
        shape, strides = leaf.shape, _strides(leaf)
        return Node(
            shape,
            leaf.dtype,
            lambda s, i: f"{name}[{s.place(i, shape, strides)}]",
            0,
            frozenset([name]),
        )

    def _kept(self, shape: tuple[int, ...], level: int) -> tuple[Node, str]:
        name = f"t{len(self._stages)}"
        node = Node(shape, np.dtype(float), lambda s, i: f"{name}[{s.place(i, shape)}]", level + 1)
        self._reduced[node] = name
        return node, name

    def _store(self, name: str, node: Node, strides: Sequence[int] | None = None) -> str:
        scope, count = Scope(self._sizes), math.prod(node.shape)
        if count:
            index = scope.split("o", node.shape)
            value, place = scope(node, index), scope.place(index, node.shape, strides)
            fields = {"body": "\n        ".join(scope.lines), "target": f"{name}[{place}]"}
            text = _LOOP.format(count=self._sizes(count), value=value, **fields)
            self._stages.append(_Stage(node.level, text, node.reads, count, count))
        return name

    def _reduce(self, kind: str, node: Node, axis: int | None) -> Node:
        axes = range(len(node.shape)) if axis is None else [axis % len(node.shape)]
        outer, inner = (
            [n for k, n in enumerate(node.shape) if (k in axes) == own] for own in (False, True)
        )
        count, length = math.prod(outer), math.prod(inner)
        if not count * length:
            return Node(tuple(outer), np.dtype(float), lambda *_: literal(REDUCTIONS[kind]))
        # Threads share a sum unless there are plenty of sums, whose entries lie side by side.
        is_across = count >= THREADS and axes[-1] < len(node.shape) - 1
        lanes = (
            1 if is_across and length <= THREADS else min(THREADS, 1 << (length // 8).bit_length())
        )
        parts = blocks_for(length, _ONE_BLOCK // 8) if length > _ONE_BLOCK else 1
        scope, size = Scope(self._sizes), self._sizes
        kept = iter(scope.split(scope.let(f"o / {size(parts)}"), outer))
        summed = iter(scope.split("r", inner))
        index: Index = tuple(next(summed if k in axes else kept) for k in range(len(node.shape)))
        value, (result, name) = (
            scope(node, index),
            self._kept((*outer, *[parts] * (parts > 1)), node.level),
        )
        text = _REDUCTION.format(
            count=size(count * parts), length=size(length), parts=size(parts),
            lanes=f"lanes{len(self._lanes)}", start=literal(REDUCTIONS[kind]), kind=kind.upper(),
            body="\n            ".join(scope.lines), value=value, target=name,
        )  # fmt: skip
        self._lanes.append(lanes)
        self._stages.append(
            _Stage(node.level, text, node.reads, count * length, count * parts * lanes)
        )
        return result if parts == 1 else self._reduce(kind, result, -1)

    def _write(self, targets: dict[str, tuple[Node, Any]]) -> None:
        """An argument is overwritten only once all that reads it has, but for its own rule."""
        for name, (node, strides) in targets.items():
            if node.reads & (targets.keys() - {name}):
                copy, place = self._kept(node.shape, node.level)
                self._store(place, node)
                targets[name] = copy, strides
        for name, (node, strides) in targets.items():
            level = max(
                (stage.level + 1 for stage in self._stages if name in stage.reads), default=0
            )
            self._store(name, replace(node, level=max(level, node.level)), strides)

    def _finish(
        self, launch: Launcher, name: str, parameters: list[str], leaves: Sequence[Any]
    ) -> None:
        lines, self._spare = [], 0
        for node, array in self._reduced.items():
            lines.append(f"    double* const {array} = spare + {self._sizes(self._spare)};")
            self._spare += math.prod(node.shape)
        levels = [
            [s for s in self._stages if s.level == level]
            for level in sorted({s.level for s in self._stages})
        ]
        for k, stages in enumerate(levels):
            loops = "".join(stage.text for stage in stages)
            lines.append(
                f"    if (from <= {k} && {k} <= to) {{{loops}\n    }}\n    __syncthreads();"
            )
        self._launches = [
            (blocks_for(max(s.threads for s in own)), k, k) for k, own in enumerate(levels)
        ]
        if len(levels) > 1 and all(stage.work <= _ONE_BLOCK for stage in self._stages):
            self._launches = [(1, 0, len(levels))]
        self._integers = *self._sizes.names, *self._lanes
        integers = [*self._sizes.names.values(), *(f"lanes{k}" for k in range(len(self._lanes)))]
        spans = (
            leaf.size * max(_strides(leaf) or [1], default=1)
            for leaf in leaves
            if not isinstance(leaf, float)
        )
        is_short = max([*self._integers, *spans, self._spare]) < 2**30
        listed = [*parameters, "double* spare", *(f"Index {n}_" for n in integers)]
        head = [f"    [[maybe_unused]] const Count {n} = {n}_;" for n in integers]
        self._has_table = len(listed) > _MOST_PARAMETERS
        if self._has_table:
            listed, head = ["Index* table"], [*map(_from_table, range(len(listed)), listed), *head]
        listed += ["Index from", "Index to"]
        body = "\n".join([f"    typedef {'int' if is_short else 'Index'} Count;", *head, *lines])
        text = f"({', '.join(listed)}) {{\n{body}\n}}\n"
        name = f"formula_{name.strip('_')}_{hashlib.sha256(text.encode()).hexdigest()[:8]}"
        self._code: Any = levels and launch.compiled(generated_kernel(name, text))


def _strides(array: Any) -> list[int] | None:
    return None if array.flags.c_contiguous else [s // array.dtype.itemsize for s in array.strides]


def _declared(name: str, leaf: Any) -> str:
    return f"double {name}" if isinstance(leaf, float) else f"{C_TYPES[leaf.dtype.name]}* {name}"


def _word(argument: Any) -> int:
    """The 64 bits that a kernel would get for it."""
    if isinstance(argument, float):
        return int(np.float64(argument).view(np.int64))
    return argument if isinstance(argument, int) else argument.data.ptr


def _from_table(place: int, declaration: str) -> str:
    kind = declaration.rpartition(" ")[0]
    value = f"((double*) table)[{place}]" if kind == "double" else f"({kind}) table[{place}]"
    return f"    [[maybe_unused]] {declaration} = {value};"
