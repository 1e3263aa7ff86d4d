"""The recorded form of a team's function, from which each back end writes its own code.

An integer is a tree, such as ("+", "i3", ("table", 7)), whose leaves are numbers and names. A real
is a number, or the name that one statement gave it.
"""

import contextlib
import itertools
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

Tree: TypeAlias = Any
Operand: TypeAlias = str | float


class Assign(NamedTuple):
    """name = operation(*operands). `values.py` has the operations."""

    name: str
    operation: str
    operands: tuple[Any, ...]


class Effect(NamedTuple):
    """One of: declare(variable, value), set(variable, value), store(place, value),
    write(argument, place, value), and leave(unless)."""

    operation: str
    operands: tuple[Any, ...]


class Loop(NamedTuple):
    """Nested loops, each with its index, start and stop. The team may share the passes."""

    ranges: tuple[tuple[str, Tree, Tree], ...]
    body: list[Any]
    is_shared: bool


class When(NamedTuple):
    """Statements for when an integer is not zero."""

    test: Tree
    body: list[Any]


@dataclass
class Routine:
    """A parameter is an integer if its name starts with "i", and otherwise a real."""

    name: str
    parameters: list[str]
    body: list[Any] = field(default_factory=list)
    results: tuple[Operand, ...] = ()


class Call(NamedTuple):
    """names = routine(*arguments)."""

    names: tuple[str, ...]
    routine: Routine
    arguments: tuple[Any, ...]


class Recorder:
    """Collects routines, each after those that it calls."""

    def __init__(self) -> None:
        self.routines: list[Routine] = []
        #: What `subroutine` has recorded, by the function and its fixed arguments.
        self.known: dict[Any, Any] = {}
        #: The bodies that are open, from the routine's own inwards.
        self.bodies: list[list[Any]] = []
        #: While a shared loop is open: its depth, and the accumulators that it has changed.
        self.shared: tuple[int, dict[Any, Any]] | None = None
        self._numbers = itertools.count()

    def name(self, prefix: str) -> str:
        """One that has not been used."""
        return f"{prefix}{next(self._numbers)}"

    def add(self, statement: Any) -> None:
        """To the innermost body."""
        self.bodies[-1].append(statement)

    @contextlib.contextmanager
    def inside(self, body: list[Any]) -> Iterator[None]:
        """Meanwhile, statements go to this body."""
        self.bodies.append(body)
        yield
        self.bodies.pop()

    @contextlib.contextmanager
    def defining(self, routine: Routine) -> Iterator[None]:
        """Meanwhile, statements go to this routine, and see nothing of its caller."""
        outer, self.bodies = self.bodies, [routine.body]
        token = _RECORDER.set(self)
        try:
            yield
        finally:
            _RECORDER.reset(token)
            self.bodies = outer
        self.routines.append(routine)


_RECORDER = ContextVar[Recorder]("recorder")
recorder = _RECORDER.get
