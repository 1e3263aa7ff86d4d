"""Loops, variables and routines; and the `team` decorator, which records them."""

import contextlib
import functools
import math
import operator
import typing
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, TypeVar

from gpuipm import lazy
from gpuipm.loops.teams.code import Call, Effect, Loop, Recorder, Routine, When, recorder
from gpuipm.loops.teams.records import symbols_for
from gpuipm.loops.teams.values import (
    Int,
    Real,
    Rows,
    Table,
    Vector,
    computed,
    maximum,
    minimum,
    operand,
    tree,
)

F = TypeVar("F", bound=Callable[..., Any])


class Variable:
    """A real that a `span` may change. Each thread has its own."""

    def __init__(self, value: Any) -> None:
        self._name, self._depth = recorder().name("v"), len(recorder().bodies)
        recorder().add(Effect("declare", (self._name, operand(value))))

    @property
    def value(self) -> Real:
        """What it holds now."""
        return computed("get", self._name)

    def set(self, value: Any) -> None:
        """Change that."""
        if self._is_outside_shared_loop():
            raise TypeError("a shared loop can change only a Sum, a Least or a Most from outside")
        recorder().add(Effect("set", (self._name, operand(value))))

    def _is_outside_shared_loop(self) -> bool:
        return (shared := recorder().shared) is not None and self._depth <= shared[0]


class _Accumulator(Variable):
    """A shared loop may add to one too. Each thread keeps a part, and those are then combined."""

    kind: ClassVar[str]
    neutral: ClassVar[float]
    combine: ClassVar[Callable[[Any, Any], Real]]

    def __init__(self, value: Any = None) -> None:
        super().__init__(self.neutral if value is None else value)

    def add(self, value: Any) -> None:
        """Take in one more value."""
        name, shared = self._name, recorder().shared
        if shared and self._is_outside_shared_loop():
            name = shared[1].setdefault(self, recorder().name("v"))
        total = type(self).combine(computed("get", name), value)
        recorder().add(Effect("set", (name, operand(total))))


class Sum(_Accumulator):
    """The sum of what is added."""

    kind, neutral, combine = "sum", 0.0, operator.add


class Least(_Accumulator):
    """The least of what is added. It passes over a NaN."""

    kind, neutral, combine = "min", math.inf, minimum


class Most(_Accumulator):
    """The largest of what is added. It passes over a NaN."""

    kind, neutral, combine = "max", -math.inf, maximum


def span(first: Int | int, second: Int | int | None = None) -> Iterator[Int]:
    """As `range`, with one or two arguments."""
    start, stop = (0, first) if second is None else (first, second)
    loop = Loop(((name := recorder().name("i"), tree(start), tree(stop)),), [], is_shared=False)
    with recorder().inside(loop.body):
        yield Int(name)
    recorder().add(loop)


def together(first: Int | int, second: Int | int | None = None) -> Iterator[Int]:
    """As `span`, with the passes shared by the team, and a barrier on each side."""
    for (index,) in _shared((0, first) if second is None else (first, second)):
        yield index


def grid(rows: Int, columns: Int) -> Iterator[tuple[Int, ...]]:
    """As `together`, for each pair of a row and a column."""
    return _shared((0, rows), (0, columns))


def _shared(*bounds: tuple[Int | int, Int | int]) -> Iterator[tuple[Int, ...]]:
    own, parts = recorder(), dict[_Accumulator, str]()
    if own.shared is not None:
        raise TypeError("a shared loop cannot hold another: use `span`")
    ranges = tuple((own.name("i"), tree(start), tree(stop)) for start, stop in bounds)
    loop, own.shared = Loop(ranges, [], is_shared=True), (len(own.bodies), parts)
    with own.inside(loop.body):
        yield tuple(Int(name) for name, _, _ in ranges)
    own.shared = None
    for accumulator, part in parts.items():
        own.add(Effect("declare", (part, accumulator.neutral)))
    own.add(loop)
    for accumulator, part in parts.items():
        accumulator.add(computed("over_team", operand(computed("get", part)), accumulator.kind))


def leave_unless(test: Any) -> None:
    """End the innermost `span`, unless the test holds for some problem in the lanes.

    So a problem may get passes that it did not ask for. Those must leave its results as they are.
    """
    recorder().add(Effect("leave", (operand(test),)))


@contextlib.contextmanager
def when(test: Int) -> Iterator[None]:
    """The statements inside run only if the test is not zero."""
    with recorder().inside(body := list[Any]()):
        yield
    recorder().add(When(test.tree, body))


def subroutine(function: F) -> F:
    """Mark a long function with several callers, so that its code is written only once.

    It is recorded again for each choice of the arguments that are not numbers, vectors or tables.
    It may return a real, or a tuple of them.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        own, kinds = recorder(), list(map(_kind_of, arguments))
        fixed = (kind or argument for kind, argument in zip(kinds, arguments, strict=True))
        if (key := (function, own.shared is None, *fixed)) not in own.known:
            own.known[key] = _define(function, kinds, arguments)
        routine, is_tuple = own.known[key]
        passed = [
            operand(argument) if kind is Real else tree(getattr(argument, "start", argument))
            for kind, argument in zip(kinds, arguments, strict=True)
            if kind
        ]
        names = tuple(own.name("r") for _ in routine.results)
        own.add(Call(names, routine, tuple(passed)))
        return tuple(map(Real, names)) if is_tuple else Real(names[0]) if names else None

    marked: Any = call
    return marked


def _kind_of(argument: Any) -> type | None:
    kinds = {float: Real, int: Int, Real: Real, Int: Int, Vector: Vector, Table: Table}
    return kinds.get(type(argument))


def _define(function: Any, kinds: list[Any], arguments: tuple[Any, ...]) -> tuple[Routine, bool]:
    own = recorder()
    routine, shared = Routine(own.name(function.__name__.strip("_") + "_"), []), own.shared

    def parameter(kind: Any) -> Any:
        routine.parameters.append(name := own.name("r" if kind is Real else "i"))
        return kind(name) if kind in (Real, Int) else kind(Int(name))

    own.shared = shared and (0, {})
    with own.defining(routine):
        pairs = zip(kinds, arguments, strict=True)
        found = function(*(parameter(kind) if kind else argument for kind, argument in pairs))
        results = found if isinstance(found, tuple) else () if found is None else (found,)
        routine.results = tuple(map(operand, results))
    own.shared = shared
    return routine, isinstance(found, tuple)


class Team:
    """A function of a `Record`, and then of any `Rows`, `Int` and `Real` arguments."""

    def __init__(self, python: Callable[..., None]) -> None:
        self.python, self.name = python, python.__name__

    @property
    @lazy.once
    def kinds(self) -> list[Any]:
        """The type of each argument."""
        return [
            kind for name, kind in typing.get_type_hints(self.python).items() if name != "return"
        ]

    @property
    @lazy.once
    def routines(self) -> list[Routine]:
        """The last is the function itself."""
        own, (plan, *kinds) = Recorder(), self.kinds
        with own.defining(Routine(self.name.strip("_"), [])):
            symbols: dict[type, Callable[[int], Any]] = {
                Rows: Rows,
                Int: lambda k: Int(("argument", k)),
                Real: lambda k: computed("argument", k),
            }
            self.python(symbols_for(plan), *(symbols[kind](k) for k, kind in enumerate(kinds)))
        return own.routines


def team(python: Callable[..., None]) -> Team:
    """Mark a function for `Backend.run_team`."""
    return Team(python)
