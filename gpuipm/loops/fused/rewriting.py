"""Rewriting a fused function as a loop over one chunk of its items, for Python or for Numba."""

import ast
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from gpuipm import lazy
from gpuipm.loops.compiled import Loop
from gpuipm.loops.fused.language import REDUCTIONS, Function, Fused, Parameter

_native = lazy.module("gpuipm.loops.fused.native")  # It loads Numba.

#: The words of a block that come before the arguments.
HEADER = 7

_INTERPRETED = "def {name}(_chunk, _chunks, _count, _partial, {parameters}):"
#: Bare pointers compile several times sooner than arrays do.
_COMPILED = """def {name}(_block, _chunk):
    _words, _reals = _to_int64(_block), _to_float64(_block)
    _chunks, _count, _partial = _words[1], _words[2], _to_float64(_words[3])
    {unpacking}"""
_LOOP = """
    {starts}
    for {item} in range(_chunk * _count // _chunks, (_chunk + 1) * _count // _chunks):
        pass
    {ends}
"""
_ACCUMULATE = {
    "sum": "_t{0} += _v{0}",
    "max": "_t{0} = _v{0} if (_v{0} > _t{0}) | (_v{0} != _v{0}) else _t{0}",
    "min": "_t{0} = _v{0} if (_v{0} < _t{0}) | (_v{0} != _v{0}) else _t{0}",
}
_NAMES = {"float": np.float64, "int": np.int64, "inf": np.inf}


def interpreted(function: Fused) -> Callable[..., None]:
    """A function of the chunk, the chunks, the items, the results and the arguments."""
    names = ", ".join(parameter.name for parameter in function.parameters[1:])
    return _loop(function, _INTERPRETED.format(name=function.name, parameters=names), {})


def compiled(function: Fused) -> Loop:
    """A function of a block's address and a chunk."""

    def value(place: int, p: Parameter) -> str:
        word = f"_reals[{place}]" if p.dtype.kind == "f" and not p.is_array else f"_words[{place}]"
        return f"{p.name} = _to_{p.dtype.name}({word})" if p.is_array else f"{p.name} = {word}"

    unpacking = "; ".join(value(*pair) for pair in enumerate(function.parameters[1:], HEADER))
    head = _COMPILED.format(name=function.name, unpacking=unpacking)
    loop = _loop(function, head, {f"_to_{name}": cast for name, cast in _native.POINTERS.items()})
    _KEPT.append(Loop(loop, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=False))
    return _KEPT[-1]


#: Machine code lasts only as long as its loop does.
_KEPT: list[Loop] = []


def _loop(function: Fused, head: str, names: dict[str, Any]) -> Callable[..., None]:
    kinds = list(enumerate(function.reductions))
    text = _LOOP.format(
        starts="; ".join(f"_t{k} = {REDUCTIONS[kind]}" for k, kind in kinds),
        item=function.parameters[0].name,
        ends="; ".join(f"_partial[{k} * _chunks + _chunk] = _t{k}" for k, _ in kinds),
    )
    tree: Any = ast.parse(head + text)
    tree.body[0].body[-1 - len(kinds)].body = _Rewriter(function).statements()
    return _defined(function, tree, names)


class _Helper(Loop):
    """Inlined into compiled loops, and plain Python to interpreted ones."""

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)


@lazy.once
def _helper(function: Function) -> Loop:
    names = ", ".join(parameter.name for parameter in function.parameters)
    tree: Any = ast.parse(f"def {function.name}({names}): pass")
    tree.body[0].body = _Rewriter(function).statements()
    python = _defined(function, tree, {})
    return _Helper(python, _nrt=False, no_cpython_wrapper=True, forceinline=True)


def _defined(function: Function, tree: Any, more: dict[str, Any]) -> Callable[..., Any]:
    """The function, under the original's file and line, by which Numba keeps its code."""
    code = function.python.__code__
    nodes: list[Any] = list(ast.walk(tree))
    for node in nodes:
        if "lineno" in node._attributes:
            node.lineno = node.end_lineno = max(getattr(node, "lineno", 0), code.co_firstlineno)
            node.col_offset = node.end_col_offset = 0
    helpers = {name: _helper(called) for name, called in function.helpers.items()}
    names: dict[str, Any] = function.python.__globals__ | _NAMES | helpers | more
    exec(compile(tree, code.co_filename, "exec"), names)
    return names[function.name]


class _Rewriter(ast.NodeTransformer):
    """Widens what is loaded, and has a loop's `return` accumulate."""

    def __init__(self, function: Function) -> None:
        self._function = function
        self._narrow = {p.name: p.dtype.kind for p in function.parameters if p.dtype.itemsize < 8}

    def statements(self) -> list[ast.stmt]:
        return self.visit(ast.Module(self._function.body(), [])).body

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if ast.unparse(node.func) == "run_of":
            pointers, i = ast.unparse(node.args[0]), ast.unparse(node.args[-1])
            node = cast(
                ast.Call,
                ast.parse(f"range({pointers}[{i}], {pointers}[{i} + 1])", mode="eval").body,
            )
        return self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        kind = self._narrow.get(ast.unparse(node.value))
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
