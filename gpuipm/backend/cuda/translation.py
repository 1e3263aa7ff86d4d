"""Writing fused functions as CUDA C++."""

import ast
import math
import re
from collections.abc import Iterator
from typing import Any

from gpuipm.loops.fused.language import REDUCTIONS, Function, Fused, Parameter

C_TYPES = {
    "float64": "double",
    "float32": "float",
    "int64": "Index",
    "int32": "int",
    "bool": "bool",
}

#: A run of more places than this is shared by the threads of a block.
LONG_RUN = 128

_OPERATORS: dict[type, str] = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "/", ast.Mod: "%",
    ast.BitAnd: "&", ast.BitOr: "|", ast.BitXor: "^", ast.LShift: "<<", ast.RShift: ">>",
    ast.And: "&&", ast.Or: "||", ast.Not: "!", ast.USub: "-",
    ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=",
}  # fmt: skip
_BUILT_IN = {
    "abs": "magnitude",
    "min": "smaller",
    "max": "larger",
    "int": "Index",
    "float": "double",
}

_KERNEL = """
KERNEL void {name}({parameters}) {{
    {start}
    for (Index i = grid_thread(); i < count; i += grid_threads()) {{
        {if_short}{name}_item<false>({arguments});
    }}{long_runs}
    {finish}
}}
"""


_IF_SHORT = "if ({runs}_pointers_[i + 1] - {runs}_pointers_[i] <= {most}) "
_LONG_RUNS = """
    for (Index k = blockIdx.x; k < {runs}_num_long_; k += gridDim.x) {{
        const Index i = {runs}_long_[k];
        if (i < count) {name}_item<true>({arguments});
    }}"""


def kernel_name(function: Function) -> str:
    """With its module's name, since two modules may use one name."""
    return f"{function.python.__module__.rpartition('.')[2]}_{function.name.strip('_')}"


def kernel_text(function: Fused) -> str:
    """A kernel of `count`, the parameters and `partial`, which gets each block's reductions."""
    name, kinds = kernel_name(function), list(enumerate(function.reductions))
    parameters = ["Index count", *map(declaration, function.parameters[1:])]
    arguments = [
        "i",
        *(f"{p.name}_" for p in function.parameters[1:]),
        *(f"t{k}" for k, _ in kinds),
    ]
    finish = "keep_reduced(t{0}, {1}, partial + {0} * gridDim.x + blockIdx.x);"
    loops = [node.iter for node in function.body() if isinstance(node, ast.For)]
    runs = "".join(re.findall(r"run_of\((\w+)_pointers", " ".join(map(ast.unparse, loops))))
    fields = {"name": name, "arguments": ", ".join(arguments), "runs": runs, "most": LONG_RUN}
    kernel = _KERNEL.format(
        **fields,
        if_short=_IF_SHORT.format(**fields) * bool(runs),
        long_runs=_LONG_RUNS.format(**fields) * bool(runs),
        parameters=", ".join(parameters + ["double* partial"] * bool(kinds)),
        start=" ".join(f"double t{k} = {literal(REDUCTIONS[kind])};" for k, kind in kinds),
        finish=" ".join(finish.format(k, kind.upper()) for k, kind in kinds),
    )
    parts = [Writer(each).text() for each in (*function.helpers.values(), function)]
    return "\n".join(['#include "common.cuh"', *parts, kernel])


def declaration(parameter: Parameter) -> str:
    """Python's names get an underscore, since some are keywords here."""
    return f"{C_TYPES[parameter.dtype.name]}{'*' * parameter.is_array} {parameter.name}_"


def literal(value: Any) -> str:
    """A number, with 64 bits."""
    if isinstance(value, float) and math.isinf(value):
        return f"({'-' * (value < 0)}infinite())"
    return f"({value!r})" if isinstance(value, float) else f"({int(value)}LL)"


class Writer:
    """One function as a device function. A variable is a double if anything real is put in it."""

    def __init__(self, function: Function) -> None:
        self.function, self.body = function, function.body()
        self._real = {p.name for p in function.parameters if p.dtype.kind == "f"}
        nodes = [node for statement in self.body for node in ast.walk(statement)]
        stored = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        self._locals = sorted(stored - {p.name for p in function.parameters})
        pairs = [pair for node in nodes for pair in _assignments(node)]
        for _ in self._locals:
            self._real |= {t.id for t, v in pairs if isinstance(t, ast.Name) and self._is_real(v)}

    def text(self) -> str:
        """The definition."""
        function, name, prefix = self.function, kernel_name(self.function), ""
        parameters = [f"[[maybe_unused]] {declaration(p)}" for p in function.parameters]
        result = {float: "double", None: "void"}.get(
            function.python.__annotations__["return"], "Index"
        )
        if isinstance(function, Fused):
            parameters += [f"double& t{k}" for k in range(len(function.reductions))]
            prefix, result, name = "template <bool SHARED>\n", "void", f"{name}_item"
        lines = [f"[[maybe_unused]] {self._type(v in self._real)} {v}_ = 0;" for v in self._locals]
        head = f"{prefix}__device__ inline {result} {name}({', '.join(parameters)})"
        return f"{head} {_braced([*lines, *map(self.statement, self.body)])}"

    def statement(self, node: ast.stmt) -> str:
        """Raises SyntaxError for what is outside the language."""
        write = self.expression
        match node:
            case ast.Assign(targets=[ast.Tuple()]):
                pairs = list(enumerate(_assignments(node)))
                loads = [f"const auto v{k} = {write(value)};" for k, (_, value) in pairs]
                return _braced(loads + [f"{self._place(t)} = v{k};" for k, (t, _) in pairs])
            case ast.Assign(targets, value):
                return f"{' = '.join(map(self._place, targets))} = {write(value)};"
            case ast.AugAssign(target, op, value):
                return f"{self._place(target)} = {write(ast.BinOp(target, op, value))};"
            case ast.If(test, body, orelse):
                otherwise = f" else {self.block(orelse)}" if orelse else ""
                return f"if ({write(test)}) {self.block(body)}{otherwise}"
            case ast.While(test, body, []):
                return f"while ({write(test)}) {self.block(body)}"
            case ast.For(ast.Name(name), ast.Call(ast.Name("range"), bounds), body, []):
                start, end, step = [*["0"][: len(bounds) == 1], *map(write, bounds), "1"][:3]
                goes_on = f"at {'>' if step.startswith('(-') else '<'} end"
                head = f"for (Index at = {start}, end = {end}; {goes_on}; at += {step})"
                return f"{head} {_braced([f'{name}_ = at;', *map(self.statement, body)])}"
            case ast.For(ast.Name(name), ast.Call(ast.Name("run_of"), [pointers, *_, i]), body, []):
                return self._shared_loop(name, f"{write(pointers)}[{write(i)}", body)
            case ast.Return(value) if isinstance(self.function, Fused) and value is not None:
                values = value.elts if isinstance(value, ast.Tuple) else [value]
                kinds = enumerate(zip(self.function.reductions, values, strict=True))
                folds = [
                    f"t{k} = folded(t{k}, {write(v)}, {kind.upper()});" for k, (kind, v) in kinds
                ]
                return _braced([*folds, "return;"])
            case ast.Return(value):
                return f"return {write(value)};" if value else "return;"
            case ast.Expr(value):
                return f"{write(value)};"
            case ast.Break() | ast.Continue():
                return f"{ast.unparse(node)};"
        raise self._unknown(node)

    def _shared_loop(self, name: str, pointer: str, body: list[ast.stmt]) -> str:
        """Where a block shares the loop, its first thread goes on alone, with the sums."""
        start, step = f"{pointer}] + (SHARED ? threadIdx.x : 0)", "SHARED ? THREADS : 1"
        head = f"for (Index at = {start}, end = {pointer} + 1]; at < end; at += {step})"
        nodes = [node for statement in body for node in ast.walk(statement)]
        sums = sorted({self._place(n.target) for n in nodes if isinstance(n, ast.AugAssign)})
        gather = [f"{total} = over_lanes({total}, THREADS);" for total in sums]
        loop = f"{head} {_braced([f'{name}_ = at;', *map(self.statement, body)])}"
        return f"{loop}\nif (SHARED) {_braced([*gather, 'if (threadIdx.x) return;'])}"

    def block(self, statements: list[ast.stmt]) -> str:
        """In braces."""
        return _braced(list(map(self.statement, statements)))

    def expression(self, node: ast.expr) -> str:
        """Of type double or Index."""
        write = self.expression
        match node:
            case ast.Constant(value):
                return literal(value)
            case ast.Name(name):
                return f"{name}_"
            case ast.Subscript():
                return f"{self._type(self._is_real(node))}({self._place(node)})"
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                cast = "double" if isinstance(op, ast.Div) else ""
                return f"({cast}({write(left)}) {_OPERATORS[type(op)]} {write(right)})"
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return f"({_OPERATORS[type(op)]}{write(operand)})"
            case ast.BoolOp(op, values):
                return f"Index({f' {_OPERATORS[type(op)]} '.join(map(write, values))})"
            case ast.Compare(left, ops, rights):
                links = zip([left, *rights], ops, rights, strict=False)
                tests = (f"{write(a)} {_OPERATORS[type(op)]} {write(b)}" for a, op, b in links)
                return f"Index({' && '.join(tests)})"
            case ast.IfExp(test, body, orelse):
                return f"({write(test)} ? {write(body)} : {write(orelse)})"
            case ast.Call(ast.Name(name), arguments):
                called = self.function.helpers.get(name)
                name = kernel_name(called) if called else _BUILT_IN.get(name, name)
                kind = f"<{self._type(self._is_real(node))}>" * (name in ("smaller", "larger"))
                return f"{name}{kind}({', '.join(map(write, arguments))})"
        raise self._unknown(node)

    def _place(self, node: ast.expr) -> str:
        if isinstance(node, ast.Subscript):
            return f"{self.expression(node.value)}[{self.expression(node.slice)}]"
        return self.expression(node)

    def _is_real(self, node: ast.expr) -> bool:
        match node:
            case ast.Constant(value):
                return isinstance(value, float)
            case ast.Name(name) | ast.Subscript(ast.Name(name)):
                return name in self._real
            case ast.BinOp(left, op, right):
                return isinstance(op, ast.Div) or self._is_real(left) or self._is_real(right)
            case ast.UnaryOp(ast.USub(), operand):
                return self._is_real(operand)
            case ast.IfExp(_, body, orelse):
                return self._is_real(body) or self._is_real(orelse)
            case ast.Call(ast.Name(name)) if name in self.function.helpers:
                return self.function.helpers[name].python.__annotations__["return"] is float
            case ast.Call(ast.Name(name), arguments):
                return name != "int" and (
                    name in ("float", "sqrt") or any(map(self._is_real, arguments))
                )
        return False

    @staticmethod
    def _type(is_real: bool) -> str:
        return "double" if is_real else "Index"

    def _unknown(self, node: ast.AST) -> SyntaxError:
        return SyntaxError(f"{self.function.name} cannot be fused: {ast.unparse(node)}")


def _assignments(node: ast.AST) -> Iterator[tuple[ast.expr, ast.expr]]:
    match node:
        case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
            yield from zip(targets, values, strict=True)
        case ast.Assign(targets, value):
            yield from ((target, value) for target in targets)
        case ast.AugAssign(target, op, value):
            yield target, ast.BinOp(target, op, value)


def _braced(statements: list[str]) -> str:
    return "{\n    " + "\n".join(statements).replace("\n", "\n    ") + "\n}"
