"""Passing sizes, tables and the places of vectors to a team's function, all in one array."""

import functools
import itertools
import operator
import typing
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuipm.arrays import Array
from gpuipm.loops.teams.values import Int, Table


class Record:
    """Its annotated fields are of the types `Int`, `Table`, `Vector`, `Cell`, or other records.

    The host fills them with integers, arrays of integers, and places from a `Workspace`. A team's
    function gets an object of the same class, with symbols in their place.
    """

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)


class Workspace:
    """Hands out places among the numbers that each problem has to work in."""

    def __init__(self) -> None:
        self.size = 0

    def take(self, count: int = 1) -> int:
        """The place of a new `Vector` or `Cell`. Its content is undefined."""
        self.size += int(count)
        return self.size - int(count)


@dataclass(frozen=True)
class Packed:
    """A record as one array, with a number for each field first; and its workspace's size."""

    tables: Array
    size: int

    @classmethod
    def of(cls, record: Record, workspace: Workspace) -> "Packed":
        """A table's number is where its entries start."""
        read, are_tables = _flattened(type(record))  # type: ignore[arg-type]
        numbers = list(read(record))
        tables, end = [numbers[place] for place in are_tables], len(numbers)
        for place, table in zip(are_tables, tables, strict=True):
            numbers[place], end = end, end + len(table)
        return cls(np.concatenate([numbers, *tables], dtype=np.int32), workspace.size)


@functools.cache
def _fields(kind: Any) -> list[tuple[str, Any]]:
    hints = typing.get_type_hints(kind).items()
    return [(name, hint) for name, hint in hints if typing.get_origin(hint) is not typing.ClassVar]


def _leaves(kind: Any, prefix: str = "") -> Iterator[tuple[str, type]]:
    """The path and the type of each field, with those of inner records in their place."""
    for name, own in _fields(kind):
        if Record in own.__mro__:
            yield from _leaves(own, f"{prefix}{name}.")
        else:
            yield prefix + name, own


@functools.cache
def _flattened(kind: Any) -> tuple[Callable[[Record], Sequence[Any]], list[int]]:
    """A function that reads all of a record's fields, and which of them are tables."""
    paths, kinds = zip(*_leaves(kind), strict=True)
    read = operator.attrgetter(*paths)
    tables = [place for place, own in enumerate(kinds) if own is Table]
    return read if len(paths) > 1 else lambda record: [read(record)], tables


@functools.cache
def blank(kind: Any) -> Any:
    """A record with no inner ones, whose numbers are all zero and whose tables are empty."""
    nothing = np.zeros(0, np.int64)
    return kind(**{name: nothing if own is Table else 0 for name, own in _fields(kind)})


def symbols_for(kind: Any, places: Iterator[int] | None = None) -> Any:
    """The record that a team's function sees."""
    places = places or itertools.count()
    if Record in kind.__mro__:
        return kind(**{name: symbols_for(own, places) for name, own in _fields(kind)})
    number = Int(("table", next(places)))
    return number if kind is Int else kind(number)
