"""Passing sizes, tables and the places of vectors to a team's function, all in one array."""

import functools
import itertools
import typing
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuipm.backend.arrays import Array
from gpuipm.backend.teams.values import Int, Table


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
        fields = list(_leaves(record))
        numbers, tables, end = [], [], len(fields)
        for kind, value in fields:
            numbers.append(end if kind is Table else value)
            if kind is Table:
                tables.append(value)
                end += len(value)
        return cls(np.concatenate([numbers, *tables], dtype=np.int32), workspace.size)


@functools.cache
def _fields(kind: Any) -> list[tuple[str, Any]]:
    hints = typing.get_type_hints(kind).items()
    return [(name, hint) for name, hint in hints if typing.get_origin(hint) is not typing.ClassVar]


def _leaves(record: Record) -> Iterator[tuple[type, Any]]:
    for name, kind in _fields(type(record)):  # type: ignore[arg-type]
        if isinstance(value := getattr(record, name), Record):
            yield from _leaves(value)
        else:
            yield kind, value


def symbols_for(kind: Any, places: Iterator[int] | None = None) -> Any:
    """The record that a team's function sees."""
    places = places or itertools.count()
    if Record in kind.__mro__:
        return kind(**{name: symbols_for(own, places) for name, own in _fields(kind)})
    number = Int(("table", next(places)))
    return number if kind is Int else kind(number)
