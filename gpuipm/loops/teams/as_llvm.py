"""Writing a team's function in LLVM's language, with each real a number or a vector of lanes.

No operation is reordered or fused, so a problem's bits do not depend on the lanes or the processor.

The entry point takes the workspace, the tables, and an array of 64-bit *words*: the number of
problems, and then two for each argument. Those are an address and a stride, or a value and a zero.
"""

import itertools
import struct
from typing import Any

from gpuipm.loops.teams import Team
from gpuipm.loops.teams.code import Assign, Call, Effect, Loop, Routine, Tree, When

ENTRY = "enter"
_REALS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_INTEGERS = {"+": "add nsw", "-": "sub nsw", "*": "mul nsw", "//": "udiv", "%": "urem"}
_TESTS = {"<": "lt", "<=": "le", "==": "eq"}
#: A double's bits: its fraction has this many, and its exponent has this added to it.
_FRACTION, _BIAS = 52, 1023
#: Without this, LLVM halves the vectors on processors where the widest can slow the clock.
_WIDE = '"min-legal-vector-width"="512"'


def module_text(function: Team, lanes: int) -> str:
    """For `lanes` problems at a time. The last problem fills any lanes that are left over."""
    return _Writer(lanes).module(function.routines)


class _Writer:
    def __init__(self, lanes: int) -> None:
        self._lanes, self._numbers = lanes, itertools.count()
        self._real, self._bits, self._test = (
            kind if lanes == 1 else f"<{lanes} x {kind}>" for kind in ("double", "i64", "i1")
        )
        self._suffix = "f64" if lanes == 1 else f"v{lanes}f64"
        self._shared = f"{self._real}* noalias %work, i32* noalias %tables, i64* noalias %words"
        self._lines: list[str] = []
        #: What must be at the routine's start; and where each open loop ends.
        self._variables: list[str] = []
        self._exits: list[str] = []

    def module(self, routines: list[Routine]) -> str:
        real, parts = self._real, list(map(self._routine, routines))
        parts += [
            f"declare {real} @llvm.{name}.{self._suffix}({real})" for name in ("sqrt", "fabs")
        ]
        return (
            "\n".join(parts)
            + f"""
define void @{ENTRY}({self._shared}) {{
start:
  %count = load i64, i64* %words
  br label %next
next:
  %first = phi i64 [0, %start], [%after, %next]
  call {{}} @{routines[-1].name}({self._shared}, i64 %first)
  %after = add i64 %first, {self._lanes}
  %more = icmp slt i64 %after, %count
  br i1 %more, label %next, label %end
end:
  ret void
}}"""
        )

    def _routine(self, routine: Routine) -> str:
        self._lines, self._variables, kind = [], [], self._results(routine)
        self._block(routine.body)
        held = "undef"
        for k, result in enumerate(routine.results):
            held = self._new(f"insertvalue {kind} {held}, {self._typed(result)}, {k}")
        listed = [
            f"{'i64' if name[0] == 'i' else self._real} %{name}" for name in routine.parameters
        ]
        head = f"{kind} @{routine.name}({', '.join([self._shared, 'i64 %first', *listed])})"
        body = "\n".join([*self._variables, *self._lines, f"ret {kind} {held}"])
        return f"define internal {head} nounwind {_WIDE} {{\n{body}\n}}"

    def _results(self, routine: Routine) -> str:
        return "{" + ", ".join([self._real] * len(routine.results)) + "}"

    def _block(self, body: list[Any]) -> None:
        for statement in body:
            match statement:
                case Assign(name, operation, operands):
                    self._lines.append(f"%{name} = {self._operation(operation, *operands)}")
                case Effect(operation, operands):
                    self._effect(operation, *operands)
                case Call():
                    self._call(statement)
                case When(test, inner):
                    after = self._branch(self._new(f"icmp ne i64 {self._integer(test)}, 0"))
                    self._block(inner)
                    self._lines += [f"br label %{after}", f"{after}:"]
                case Loop(ranges, inner):
                    self._loop(ranges, inner)

    def _branch(self, test: str, otherwise: str = "") -> str:
        """Go on if the test holds. Returns the label for when it does not."""
        onward, otherwise = self._label(), otherwise or self._label()
        self._lines += [f"br i1 {test}, label %{onward}, label %{otherwise}", f"{onward}:"]
        return otherwise

    def _loop(self, ranges: tuple[tuple[str, Tree, Tree], ...], body: list[Any]) -> None:
        if not ranges:
            return self._block(body)
        (name, *bounds), top = ranges[0], self._label()
        start, stop = map(self._integer, bounds)
        self._variables.append(f"%{name}.at = alloca i64")
        self._lines += [f"store i64 {start}, i64* %{name}.at", f"br label %{top}", f"{top}:"]
        self._lines.append(f"%{name} = load i64, i64* %{name}.at")
        self._exits.append(self._branch(self._new(f"icmp slt i64 %{name}, {stop}")))
        self._loop(ranges[1:], body)
        after = self._new(f"add nsw i64 %{name}, 1")
        self._lines += [f"store i64 {after}, i64* %{name}.at", f"br label %{top}"]
        self._lines.append(f"{self._exits.pop()}:")
        return None

    def _call(self, call: Call) -> None:
        listed = [
            f"i64 {self._integer(value)}" if name[0] == "i" else self._typed(value)
            for name, value in zip(call.routine.parameters, call.arguments, strict=True)
        ]
        kind, passed = self._results(call.routine), ", ".join([self._shared, "i64 %first", *listed])
        found = self._new(f"call {kind} @{call.routine.name}({passed})")
        self._lines += [
            f"%{n} = extractvalue {kind} {found}, {k}" for k, n in enumerate(call.names)
        ]

    def _effect(self, operation: str, *operands: Any) -> None:
        real, value = self._real, self._typed(operands[-1])
        if operation == "declare":
            self._variables.append(f"%{operands[0]} = alloca {real}")
        if operation in ("declare", "set"):
            self._lines.append(f"store {value}, {real}* %{operands[0]}")
        elif operation == "store":
            self._lines.append(f"store {value}, {self._place(operands[0])}, align 8")
        elif operation == "write":
            for lane, place in enumerate(self._places_in_rows(*operands[:2])):
                own = self._new(f"extractelement {value}, i32 {lane}") if self._lanes > 1 else None
                self._lines.append(f"store {f'double {own}' if own else value}, {place}")
        else:
            holds = self._new(f"bitcast {self._holds(operands[0])} to i{self._lanes}")
            self._branch(self._new(f"icmp ne i{self._lanes} {holds}, 0"), self._exits[-1])

    def _operation(self, operation: str, *operands: Any) -> str:
        real, bits, typed, first = self._real, self._bits, self._typed, operands[0]
        match operation:
            case "+" | "-" | "*" | "/":
                return f"{_REALS[operation]} {typed(first)}, {self._value(operands[1])}"
            case "<" | "<=":
                return f"select {self._compared(operation, *operands)}, {typed(1.0)}, {typed(0.0)}"
            case "where":
                return f"select {self._holds(first)}, {typed(operands[1])}, {typed(operands[2])}"
            case "maximum" | "minimum":
                test = self._compared("<", *operands[:: 1 if operation == "maximum" else -1])
                return f"select {test}, {typed(operands[1])}, {typed(first)}"
            case "negative":
                return f"fneg {typed(first)}"
            case "abs" | "sqrt":
                name = "fabs" if operation == "abs" else operation
                return f"call {real} @llvm.{name}.{self._suffix}({typed(first)})"
            case "exponent":
                size = self._new(
                    f"bitcast {real} {self._new(self._operation('abs', first))} to {bits}"
                )
                biased = self._new(f"lshr {bits} {size}, {self._constant('i64', _FRACTION)}")
                whole = self._new(f"sitofp {bits} {biased} to {real}")
                return f"fsub {real} {whole}, {self._value(float(_BIAS))}"
            case "power_of_two":  # The sum's last bits are the biased exponent.
                total = self._new(self._operation("+", first, 2.0**_FRACTION + _BIAS))
                whole = self._new(f"bitcast {real} {total} to {bits}")
                shifted = self._new(f"shl {bits} {whole}, {self._constant('i64', _FRACTION)}")
                return f"bitcast {bits} {shifted} to {real}"
            case "load":
                return f"load {real}, {self._place(first)}, align 8"
            case "get":
                return f"load {real}, {real}* %{first}"
            case "over_team":
                return f"bitcast {typed(first)} to {real}"
            case "read":
                places = self._places_in_rows(*operands)
                return self._gathered([self._new(f"load double, {place}") for place in places])
            case "argument":
                own = self._new(f"bitcast i64 {self._word(1 + 2 * first)} to double")
            case _:
                own = self._new(f"sitofp i64 {self._integer(first)} to double")
        return self._gathered([own] * self._lanes)

    def _integer(self, tree: Tree) -> str:
        if not isinstance(tree, tuple):
            return f"%{tree}" if isinstance(tree, str) else str(tree)
        if tree[0] == "argument":
            return self._word(1 + 2 * tree[1])
        operation, parts = tree[0], list(map(self._integer, tree[1:]))
        if operation == "table":
            place = self._new(f"getelementptr inbounds i32, i32* %tables, i64 {parts[0]}")
            return self._new(f"sext i32 {self._new(f'load i32, i32* {place}')} to i64")
        if operation == "choose":
            test = self._new(f"icmp ne i64 {parts[0]}, 0")
            return self._new(f"select i1 {test}, i64 {parts[1]}, i64 {parts[2]}")
        if operation in _TESTS:
            test = f"icmp {'s' * (operation != '==')}{_TESTS[operation]} i64 {', '.join(parts)}"
            return self._new(f"zext i1 {self._new(test)} to i64")
        return self._new(f"{_INTEGERS[operation]} i64 {', '.join(parts)}")

    def _word(self, index: int) -> str:
        return self._new(
            f"load i64, i64* {self._new(f'getelementptr i64, i64* %words, i64 {index}')}"
        )

    def _place(self, index: Tree) -> str:
        real, index = self._real, self._integer(index)
        return f"{real}* " + self._new(f"getelementptr inbounds {real}, {real}* %work, i64 {index}")

    def _places_in_rows(self, argument: int, index: Tree) -> list[str]:
        new, index, last = self._new, self._integer(index), self._new(f"sub i64 {self._word(0)}, 1")
        start = new(f"inttoptr i64 {self._word(1 + 2 * argument)} to double*")
        stride, places = self._word(2 + 2 * argument), []
        for lane in range(self._lanes):
            own = new(f"add i64 %first, {lane}")
            own = new(f"select i1 {new(f'icmp slt i64 {own}, {last}')}, i64 {own}, i64 {last}")
            offset = new(f"add i64 {new(f'mul i64 {own}, {stride}')}, {index}")
            places.append("double* " + new(f"getelementptr double, double* {start}, i64 {offset}"))
        return places

    def _gathered(self, numbers: list[str]) -> str:
        held = "undef"
        for lane, number in enumerate(numbers if self._lanes > 1 else ()):
            held = self._new(f"insertelement {self._real} {held}, double {number}, i32 {lane}")
        return f"bitcast {self._real} {held if self._lanes > 1 else numbers[0]} to {self._real}"

    def _compared(self, sign: str, first: Any, second: Any) -> str:
        test = f"fcmp o{_TESTS[sign]} {self._typed(first)}, {self._value(second)}"
        return f"{self._test} {self._new(test)}"

    def _holds(self, test: Any) -> str:
        return f"{self._test} {self._new(f'fcmp une {self._typed(test)}, zeroinitializer')}"

    def _typed(self, operand: Any) -> str:
        return f"{self._real} {self._value(operand)}"

    def _value(self, operand: Any) -> str:
        if isinstance(operand, str):
            return f"%{operand}"
        return self._constant("double", "0x" + struct.pack(">d", operand).hex())

    def _constant(self, kind: str, text: object) -> str:
        return str(text) if self._lanes == 1 else f"<{', '.join([f'{kind} {text}'] * self._lanes)}>"

    def _new(self, text: str) -> str:
        self._lines.append(f"%t{(number := next(self._numbers))} = {text}")
        return f"%t{number}"

    def _label(self) -> str:
        return f"b{next(self._numbers)}"
