"""The decorators, and the plain form of a function that both translations start from."""

import ast
import inspect
import typing
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Annotated, Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from gpuipm.arrays import Array

F = TypeVar("F", bound=Callable[..., Any])

Floats: TypeAlias = Annotated[Array, np.float64]
Singles: TypeAlias = Annotated[Array, np.float32]
Longs: TypeAlias = Annotated[Array, np.int64]
Ints: TypeAlias = Annotated[Array, np.int32]
Flags: TypeAlias = Annotated[Array, np.bool_]

sqrt: Callable[[float], float] = np.sqrt

#: Each reduction, with its result over no items.
REDUCTIONS = {"sum": 0.0, "max": -np.inf, "min": np.inf}


class Runs(NamedTuple):
    """Item i owns the places from pointers[i] up to pointers[i + 1]. Made by `Backend.runs`."""

    pointers: Ints
    #: The items whose runs a device gives to a whole block of threads, and their number.
    long: Ints
    num_long: int


def run_of(runs: Runs, item: int) -> range:
    """The item's own places, for a loop that many threads may share.

    A function may have one, outside any other statement. Nothing is stored before it. Its passes
    are independent but for sums, which start from zero and grow by `+=`.
    """
    return range(runs.pointers[item], runs.pointers[item + 1])


class Parameter(NamedTuple):
    """An array of a type, or one number of it."""

    name: str
    dtype: np.dtype[Any]
    is_array: bool


class Function:
    """A function in the language. Its source is not read until it is first used."""

    def __init__(self, python: Callable[..., Any]) -> None:
        self.python, self.name = python, python.__name__

    @cached_property
    def _declared(self) -> dict[str, list[Parameter]]:
        hints = typing.get_type_hints(self.python, include_extras=True)
        return {name: _flattened(name, hint) for name, hint in hints.items() if name != "return"}

    @cached_property
    def parameters(self) -> list[Parameter]:
        """With each NamedTuple `rows` replaced by its fields, `rows_pointers` and so on."""
        return [parameter for listed in self._declared.values() for parameter in listed]

    @cached_property
    def helpers(self) -> dict[str, "Function"]:
        """Those that it calls, directly or not, each after any that it calls itself."""
        found: dict[str, Function] = {}
        for name in self.python.__code__.co_names:
            if isinstance(value := self.python.__globals__.get(name), Function):
                found |= value.helpers | {name: value}
        return found

    def body(self) -> list[ast.stmt]:
        """A fresh tree in terms of `parameters`, with no docstring, and constants filled in."""
        lines, first = inspect.getsourcelines(self.python)
        tree: Any = ast.increment_lineno(ast.parse("".join(lines)), first - 1).body[0]
        statements = tree.body[1:] if ast.get_docstring(tree) else tree.body
        flattener = _Flattener(self._declared, self.python)
        return [flattener.visit(statement) for statement in statements]


class Fused(Function):
    """A function of an item's number, for `Backend.each`."""

    def __init__(self, python: Callable[..., Any], reductions: tuple[str, ...]) -> None:
        super().__init__(python)
        self.reductions = reductions


def fused(*reductions: str) -> Callable[[Callable[..., Any]], Fused]:
    """Mark a loop's body. Each value that it returns has a reduction: "sum", "max" or "min".

    A NaN among the values makes the result NaN. It may not return from inside a loop of its own.
    """
    return lambda python: Fused(python, reductions)


def helper(python: F) -> F:
    """Mark a function that loops call. It returns one number, or nothing."""
    marked: Any = Function(python)
    return marked


def flat_arguments(arguments: Sequence[Any]) -> list[Any]:
    """A call's arguments, to match `parameters`."""
    flat: list[Any] = []
    for argument in arguments:
        if isinstance(argument, tuple):
            flat += flat_arguments(argument)
        else:
            flat.append(argument)
    return flat


def _flattened(name: str, hint: Any) -> list[Parameter]:
    if hint in (int, bool, float):
        return [Parameter(name, np.dtype(np.float64 if hint is float else np.int64), False)]
    if typing.get_origin(hint) is Annotated:
        return [Parameter(name, np.dtype(hint.__metadata__[0]), True)]
    fields = typing.get_type_hints(hint, include_extras=True).items()
    return [each for field, inner in fields for each in _flattened(f"{name}_{field}", inner)]


class _Flattener(ast.NodeTransformer):
    def __init__(self, declared: dict[str, list[Parameter]], python: Callable[..., Any]) -> None:
        self._names = [parameter.name for listed in declared.values() for parameter in listed]
        self._globals, self._own = python.__globals__, set(python.__code__.co_varnames)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = ast.unparse(node).replace(".", "_")
        return ast.copy_location(ast.Name(name, node.ctx), node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        value = None if node.id in self._own else self._globals.get(node.id)
        if isinstance(value, int | float):
            return ast.copy_location(ast.Constant(value), node)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        node.args = [each for argument in node.args for each in self._fields(argument)]
        return node

    def _fields(self, node: ast.expr) -> list[ast.expr]:
        if not isinstance(node, ast.Name) or node.id in self._names:
            return [node]
        names = [name for name in self._names if name.startswith(f"{node.id}_")]
        return [ast.copy_location(ast.Name(name, ast.Load()), node) for name in names] or [node]
