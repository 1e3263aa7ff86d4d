"""Writing a team's function as plain Python, for one problem, with the bits of the machine code."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from gpuipm.loops.teams import Team
from gpuipm.loops.teams.code import Assign, Call, Effect, Loop, Tree, When

_OPERATIONS = {
    "+": "{0} + {1}", "-": "{0} - {1}", "*": "{0} * {1}",
    "/": "{0} / {1} if {1} else by_zero({0}, {1})",
    "<": "1.0 if {0} < {1} else 0.0", "<=": "1.0 if {0} <= {1} else 0.0",
    "negative": "-{0}", "abs": "abs({0})", "sqrt": "sqrt({0}) if {0} >= 0 else nan",
    "where": "{1} if {0} else {2}",
    "maximum": "{1} if {1} > {0} else {0}", "minimum": "{1} if {1} < {0} else {0}",
    "exponent": "exponent({0})", "power_of_two": "ldexp(1.0, int({0}))",
    "of_integer": "float({0})", "load": "work[{0}]", "read": "float(given[{0}][{1}])",
    "argument": "float(given[{0}])", "get": "{0}", "over_team": "{0}",
    "declare": "{0} = {1}", "set": "{0} = {1}", "store": "work[{0}] = {1}",
    "write": "given[{0}][{1}] = {2}", "leave": "if not {0}: break",
}  # fmt: skip
_FORMS = {"table": "tables[{0}]", "argument": "given[{0}]", "choose": "({1} if {0} else {2})"}
_SHARED = "work", "tables", "given"


def _by_zero(a: float, zero: float) -> float:
    return a * math.copysign(math.inf, zero)


def _exponent(x: float) -> float:
    if not math.isfinite(x):
        return 1024.0
    return max(math.frexp(x)[1] - 1.0, -1023.0) if x else -1023.0


def interpreted(function: Team) -> Callable[[list[float], list[int], list[Any]], None]:
    """A function of the workspace, the tables, and the arguments with a row for each `Rows`."""
    lines = []
    for routine in function.routines:
        lines.append(f"def {routine.name}({', '.join([*_SHARED, *routine.parameters])}):")
        lines += _block(routine.body, " ")
        lines.append(f" return ({''.join(f'{_text(result)}, ' for result in routine.results)})")
    names: dict[str, Any] = vars(math) | {"by_zero": _by_zero, "exponent": _exponent}
    exec(compile("\n".join(lines), f"<team {function.name}>", "exec"), names)
    return names[function.routines[-1].name]


def _block(body: list[Any], indent: str) -> Iterator[str]:
    for statement in body:
        match statement:
            case Assign(name, operation, operands):
                yield f"{indent}{name} = {_OPERATIONS[operation].format(*map(_text, operands))}"
            case Effect(operation, operands):
                yield indent + _OPERATIONS[operation].format(*map(_text, operands))
            case Call(names, routine, arguments):
                listed = ", ".join([*_SHARED, *map(_text, arguments)])
                yield f"{indent}[{', '.join(names)}] = {routine.name}({listed})"
            case When(test, inner):
                yield f"{indent}if {_text(test)}:"
                yield from _block(inner, indent + " ")
            case Loop(ranges, inner):
                for depth, (name, start, stop) in enumerate(ranges):
                    bounds = f"{_text(start)}, {_text(stop)}"
                    yield f"{indent}{' ' * depth}for {name} in range({bounds}):"
                yield from _block(inner, indent + " " * len(ranges))


def _text(value: Tree) -> str:
    if not isinstance(value, tuple):
        return value if isinstance(value, str) else f"({value!r})"
    operation, *parts = value
    return _FORMS.get(operation, f"({{0}} {operation} {{1}})").format(*map(_text, parts))
