"""Writing a team's function as CUDA C++, with a block of threads for each problem."""

import math
from collections.abc import Iterator
from typing import Any

from gpuipm.loops.teams import Int, Rows, Team
from gpuipm.loops.teams.code import Assign, Call, Effect, Loop, Routine, Tree, When

_OPERATIONS = {
    "+": "{0} + {1}", "-": "{0} - {1}", "*": "{0} * {1}", "/": "{0} / {1}",
    "<": "{0} < {1}", "<=": "{0} <= {1}",
    "negative": "-{0}", "abs": "fabs({0})", "sqrt": "sqrt({0})", "where": "{0} != 0 ? {1} : {2}",
    "maximum": "larger({0}, {1})", "minimum": "smaller({0}, {1})",
    "exponent": "double((__double_as_longlong(fabs({0})) >> 52) - 1023)",
    "power_of_two": "__longlong_as_double(Index({0} + 1023) << 52)",
    "of_integer": "{0}", "load": "work[{0}]", "read": "given.a{0}[{1}]", "argument": "given.a{0}",
    "get": "{0}", "over_team": "over_team({0}, {1})",
    "declare": "double {0} = {1};", "set": "{0} = {1};", "store": "work[{0}] = {1};",
    "write": "given.a{0}[{1}] = {2};", "leave": "if ({0} == 0) break;",
}  # fmt: skip
_FORMS = {
    "table": "tables[{0}]", "argument": "int(given.a{0})", "choose": "({0} ? {1} : {2})",
    "//": "({0} / {1})",
}  # fmt: skip
_WORDS = {"sum": "SUM", "max": "MAX", "min": "MIN"}
_UNUSED = "[[maybe_unused]]"
_SHARED = "double* work", "const int* tables", "const Given& given"
#: A routine of fewer statements than this may be copied into its callers.
_SHORT = 12

_KERNEL = """#include "common.cuh"
namespace {name}_team {{
struct Given {{ {fields} }};
template <int N> struct Results {{ double r[N + 1]; }};
{routines}
}}
KERNEL void {name}(Index count, const int* tables, double* all, Index size, {parameters}) {{
    {workspace}
    for (Index i = blockIdx.x; i < count; i += gridDim.x) {{
        {name}_team::{main}(work, tables, {{{values}}});
    }}
}}
"""


def team_name(function: Team, room: int) -> str:
    """That of its kernel."""
    return f"{function.python.__module__.rpartition('.')[2]}_{function.name.strip('_')}_{room}"


def team_text(function: Team, room: int) -> str:
    """With a workspace of `room` numbers in shared memory; or for zero, a block's part of `all`.

    Each `Rows` argument is an array and its stride.
    """
    fields, parameters, values = [], [], []
    for k, kind in enumerate(function.kinds[1:]):
        fields.append(f"{'double*' if kind is Rows else 'Index' if kind is Int else 'double'} a{k}")
        parameters += [fields[-1], *[f"Index stride{k}"] * (kind is Rows)]
        values.append(f"a{k} + i * stride{k}" if kind is Rows else f"a{k}")
    in_global = "double* const work = all + blockIdx.x * size;"
    return _KERNEL.format(
        name=team_name(function, room),
        fields=" ".join(f"{field};" for field in fields),
        routines="\n".join(line for routine in function.routines for line in _routine(routine)),
        parameters=", ".join(parameters),
        workspace=f"__shared__ double work[{room}];" if room else in_global,
        main=function.routines[-1].name,
        values=", ".join(values),
    )


def _routine(routine: Routine) -> Iterator[str]:
    own = (f"{'int' if name[0] == 'i' else 'double'} {name}" for name in routine.parameters)
    listed = ", ".join(f"{_UNUSED} {parameter}" for parameter in (*_SHARED, *own))
    lines = list(_block(routine.body))
    inlining = "inline" if len(lines) < _SHORT else "__attribute__((noinline))"
    yield f"__device__ {inlining} Results<{len(routine.results)}> {routine.name}({listed}) {{"
    yield from lines
    yield f"return {{{{{', '.join(map(_text, routine.results))}}}}};\n}}"


def _block(body: list[Any]) -> Iterator[str]:
    for statement in body:
        match statement:
            case Assign(name, operation, operands):
                value = _OPERATIONS[operation].format(*map(_text, operands))
                yield f"{_UNUSED} const double {name} = {value};"
            case Effect(operation, operands):
                yield _OPERATIONS[operation].format(*map(_text, operands))
            case Call(names, routine, arguments):
                call = (
                    f"{routine.name}({', '.join(['work, tables, given', *map(_text, arguments)])});"
                )
                yield f"const auto all_{names[0]} = {call}" if names else call
                for k, name in enumerate(names):
                    yield f"{_UNUSED} const double {name} = all_{names[0]}.r[{k}];"
            case When(test, inner):
                yield from (f"if ({_text(test)}) {{", *_block(inner), "}")
            case Loop(((name, start, stop),), inner, False):
                yield f"for (int {name} = {_text(start)}; {name} < {_text(stop)}; ++{name}) {{"
                yield from (*_block(inner), "}")
            case Loop():
                yield from _shared(statement)


def _shared(loop: Loop) -> Iterator[str]:
    """A loop with no pass needs no barrier. Every thread sees that alike."""
    lengths = [f"({_text(stop)} - {_text(start)})" for _, start, stop in loop.ranges]
    yield f"if (const int passes = {' * '.join(lengths)}; passes > 0) {{\n__syncthreads();"
    yield "for (int pass = threadIdx.x; pass < passes; pass += THREADS) {"
    within = ["pass"] if len(lengths) == 1 else [f"pass {sign} {lengths[1]}" for sign in "/%"]
    for (name, start, _), offset in zip(loop.ranges, within, strict=True):
        yield f"{_UNUSED} const int {name} = {_text(start)} + {offset};"
    yield from (*_block(loop.body), "}\n__syncthreads();\n}")


def _text(value: Tree) -> str:
    if isinstance(value, tuple):
        operation, *parts = value
        return _FORMS.get(operation, f"({{0}} {operation} {{1}})").format(*map(_text, parts))
    if isinstance(value, float) and not math.isfinite(value):
        return f"({math.copysign(1.0, value) * (value == value)} * infinite())"
    return (
        f"({value!r})"
        if isinstance(value, float) or str(value)[0] == "-"
        else _WORDS.get(value, str(value))
    )
