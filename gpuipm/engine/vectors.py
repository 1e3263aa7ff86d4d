"""Points and sparse matrices, as views of a team's workspace."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from gpuipm.loops.teams import Int, Real, Record, Sum, Table, Vector, span, together, when

_PARTS = 4


class Point(NamedTuple):
    """The variables, the multipliers and the slacks, one after another; or a direction."""

    x: Vector
    z: Vector
    s: Vector


class Sparse(Record):
    """Row i has the entries from starts[i] up to ends[i]. Their values lie at `places`."""

    starts: Table
    ends: Table
    columns: Table
    places: Table
    values: Vector

    def entries(self, i: Int) -> Iterator[tuple[Int, Real]]:
        """A loop over the column and the value of each entry of a row."""
        for k in span(self.starts[i], self.ends[i]):
            yield self.columns[k], self.values[self.places[k]]

    def times(self, i: Int, v: Vector) -> Real:
        """One row's product with a vector."""
        return sum_over(
            self.starts[i], self.ends[i], lambda k: self.values[self.places[k]] * v[self.columns[k]]
        )

    def times_with_size(self, i: Int, v: Vector) -> tuple[Real, Real]:
        """That, and the sum of its terms' sizes."""
        total, size = Sum(), Sum()
        for j, value in self.entries(i):
            total.add(term := value * v[j])
            size.add(abs(term))
        return total.value, size.value


def sum_over(first: Int | int, last: Int, term: Callable[[Int], Real]) -> Real:
    """By one thread. A long sum is kept in parts, so that no addition waits for the last."""
    total, rounds = Sum(), (last - first) // _PARTS
    with when(rounds):
        parts = [Sum() for _ in range(_PARTS)]
        for k in span(rounds):
            for offset, part in enumerate(parts):
                part.add(term(first + _PARTS * k + offset))
        total.add((parts[0].value + parts[1].value) + (parts[2].value + parts[3].value))
    for k in span(first + _PARTS * rounds, last):
        total.add(term(k))
    return total.value


def dot(count: Int, a: Vector, b: Vector) -> Real:
    """The inner product of two vectors, found by the team."""
    total = Sum()
    for i in together(count):
        total.add(a[i] * b[i])
    return total.value


def fill(count: Int, out: Vector, value: float) -> None:
    """Set every entry."""
    for i in together(count):
        out[i] = value
