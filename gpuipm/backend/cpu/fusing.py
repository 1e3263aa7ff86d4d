"""Running fused functions on the CPU: as tiered loops, on every core.

The items are cut into chunks by the size of the work alone, and each chunk has its own partial
results. So the number of threads changes no bit of a sum.
"""

import ast
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuipm.backend.arrays import Array
from gpuipm.backend.cpu.compiled import Loop, TieredLoop, on_every_core
from gpuipm.backend.fused.language import REDUCTIONS, Function, Fused, flat_arguments

#: A chunk has about this many of the arguments' numbers, and there are at most this many chunks.
_CHUNK, _MOST_CHUNKS = 40_000, 256
#: Fewer chunks than this are done before another thread has woken.
_CHUNKS_FOR_A_THREAD = 4

_LOOP = """
def {name}(_first, _last, _chunks, _count, _partial, {parameters}):
    for _chunk in range(_first, _last):
        {totals} = {starts}
        for {item} in range(_chunk * _count // _chunks, (_chunk + 1) * _count // _chunks):
            pass
        {places} = {totals}
"""
_ACCUMULATE = {
    "sum": "_t{0} += _v{0}",
    "max": "_t{0} = _v{0} if (_v{0} > _t{0}) | (_v{0} != _v{0}) else _t{0}",
    "min": "_t{0} = _v{0} if (_v{0} < _t{0}) | (_v{0} != _v{0}) else _t{0}",
}
_FINISH = {"sum": np.add.reduce, "max": np.maximum.reduce, "min": np.minimum.reduce}
#: An unsigned index spares Numba its test for a negative one.
_NAMES = {"_at": np.uintp, "float": np.float64, "int": np.int64, "inf": np.inf}


def run(function: Fused, count: int, arguments: tuple[Any, ...]) -> Array:
    """As `Backend.each`."""
    flat, size, kinds = flat_arguments(arguments), 0, function.reductions
    for place, (parameter, value) in enumerate(zip(function.parameters[1:], flat, strict=True)):
        if not parameter.is_array:
            flat[place] = parameter.dtype.type(value)
        elif value.dtype != parameter.dtype or not value.flags.c_contiguous:
            raise TypeError(
                f"{function.name}: {parameter.name} must be contiguous {parameter.dtype}"
            )
        else:
            flat[place], size = value.ravel(), size + value.size
    chunks, loop = max(1, min(size // _CHUNK, _MOST_CHUNKS, count)), _loop(function)
    partial = np.empty((len(kinds), chunks))

    def work(share: int, shares: int) -> None:
        first, last = share * chunks // shares, (share + 1) * chunks // shares
        loop(first, last, chunks, count, partial, *flat)

    on_every_core(work, chunks / _CHUNKS_FOR_A_THREAD)
    if chunks == 1 or not kinds:
        return partial[:, 0]
    return np.array([_FINISH[kind](row) for kind, row in zip(kinds, partial, strict=True)])


@functools.cache
def _loop(function: Fused) -> Loop:
    item, *names = (parameter.name for parameter in function.parameters)
    places = range(len(function.reductions))
    tree: Any = ast.parse(
        _LOOP.format(
            name=function.name,
            parameters=", ".join(names),
            item=item,
            totals=_listed(f"_t{k}" for k in places),
            starts=_listed(repr(REDUCTIONS[kind]) for kind in function.reductions),
            places=_listed(f"_partial[{k}, _chunk]" for k in places),
        )
    )
    tree.body[0].body[0].body[1].body = _Rewriter(function).statements()
    return TieredLoop(_defined(function, tree))


class _Helper(Loop):
    """Inlined into compiled loops, and plain Python to interpreted ones."""

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)


@functools.cache
def _helper(function: Function) -> Loop:
    names = ", ".join(parameter.name for parameter in function.parameters)
    tree: Any = ast.parse(f"def {function.name}({names}): pass")
    tree.body[0].body = _Rewriter(function).statements()
    return _Helper(_defined(function, tree), _nrt=False, no_cpython_wrapper=True, forceinline=True)


def _listed(items: Any) -> str:
    return f"({''.join(f'{item}, ' for item in items)})"


def _defined(function: Function, tree: Any) -> Callable[..., Any]:
    """The function, under the original's file and line, by which Numba keeps its code."""
    code = function.python.__code__
    nodes: list[Any] = list(ast.walk(tree))
    for node in nodes:
        if "lineno" in node._attributes:
            node.lineno = node.end_lineno = max(getattr(node, "lineno", 0), code.co_firstlineno)
            node.col_offset = node.end_col_offset = 0
    helpers = {name: _helper(called) for name, called in function.helpers.items()}
    names: dict[str, Any] = function.python.__globals__ | _NAMES | helpers
    exec(compile(tree, code.co_filename, "exec"), names)
    return names[function.name]


class _Rewriter(ast.NodeTransformer):
    """Makes indices unsigned, widens what is loaded, and has a loop's `return` accumulate."""

    def __init__(self, function: Function) -> None:
        self._function = function
        self._narrow = {p.name: p.dtype.kind for p in function.parameters if p.dtype.itemsize == 4}

    def statements(self) -> list[ast.stmt]:
        return self.visit(ast.Module(self._function.body(), [])).body

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        node.slice, kind = _call("_at", node.slice), self._narrow.get(ast.unparse(node.value))
        if kind is None or not isinstance(node.ctx, ast.Load):
            return node
        return _call("float" if kind == "f" else "int", node)

    def visit_Return(self, node: ast.Return) -> Any:
        self.generic_visit(node)
        if not isinstance(self._function, Fused):
            return node
        lines, kinds = [], self._function.reductions
        if node.value is not None:
            lines.append(
                f"{', '.join(f'_v{k}' for k in range(len(kinds)))} = {ast.unparse(node.value)}"
            )
        lines += [_ACCUMULATE[kind].format(k) for k, kind in enumerate(kinds)]
        return [*ast.parse("\n".join(lines)).body, ast.Continue()]


def _call(name: str, argument: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), [argument], [])
