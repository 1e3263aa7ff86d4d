"""Points and sparse matrices, as views of a team's workspace."""

from collections.abc import Iterator
from typing import NamedTuple

from gpuipm.backend.teams import Int, Real, Record, Sum, Table, Vector, span, together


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
        total = Sum()
        for j, value in self.entries(i):
            total.add(value * v[j])
        return total.value

    def times_with_size(self, i: Int, v: Vector) -> tuple[Real, Real]:
        """That, and the sum of its terms' sizes."""
        total, size = Sum(), Sum()
        for j, value in self.entries(i):
            total.add(term := value * v[j])
            size.add(abs(term))
        return total.value, size.value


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
