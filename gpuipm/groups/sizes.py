"""How many rows of each stratum each group gets.

Where a share is not a whole number of rows, it is rounded up or down at random, with no bias, so
that each group's total is also within one of its share. That is Cox's controlled rounding (1987):
the fractions are moved round a cycle of the table until one is whole, again and again.
"""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from gpuipm.backend import CPU, Array
from gpuipm.backend.fused import Floats, Longs, fused
from gpuipm.errors import InputError

#: Shares are fractions, over at most this.
_DENOMINATOR = 2**32


@dataclass(frozen=True)
class Shares:
    """Each group's label, and its share as whole `parts` of their sum."""

    labels: Array
    parts: Array

    @classmethod
    def of(cls, groups: Any, n: int) -> "Shares":
        """As `split` takes them."""
        if isinstance(groups, Mapping):
            labels, count = list(groups), len(groups)
        elif _is_whole(groups):
            labels, count = [], int(groups)
        elif isinstance(groups, list | tuple | np.ndarray) and all(map(_is_whole, groups)):
            labels, count = [], len(groups)
            if sum(groups) != n or min(groups) < 1:
                raise InputError(
                    f"the sizes {list(map(int, groups))} must be positive, and add up to the {n} "
                    "rows. For shares, give each a label"
                )
        else:
            raise InputError(
                "groups must be a count, a list of whole sizes, or a mapping of labels to shares, "
                f"not {groups!r}"
            )
        if not 2 <= count <= n:
            raise InputError(f"{n} rows cannot be split into {count} groups: it takes 2 to {n}")
        if not labels:
            return cls(
                np.arange(count), np.ones(count, int) if _is_whole(groups) else np.array(groups)
            )
        is_plain = {type(label) for label in labels} in ({str}, {int}, {bool}, {float})
        array = np.array(labels) if is_plain else np.fromiter(labels, object)
        return cls(array, _parts(groups))

    def counts(self, sizes: Array, draws: int, rng: np.random.Generator) -> Array:
        """For each draw, stratum and group, the number of rows."""
        whole = int(self.parts.sum())
        floors, rests = np.divmod(np.outer(sizes, self.parts.astype(np.int64)), whole)
        if not rests.any():
            return np.tile(floors, (draws, 1, 1))
        # A last row makes each column's sum whole, as each row's is.
        rests = np.vstack([rests, -rests.sum(axis=0) % whole])
        orders = rng.permuted(np.tile(np.arange(len(rests)), (draws, 1)), axis=1)
        tables, (rows, columns) = rests[orders], rests.shape
        room = np.zeros((3, draws, columns + 1), np.int64)
        CPU.each(_round, draws, tables, rng.random(tables.shape), *room, rows, columns, whole)
        return floors + tables[np.arange(draws)[:, None], orders.argsort(axis=1)[:, :-1]] // whole


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _parts(shares: Mapping[Any, Any]) -> Array:
    for label, share in shares.items():
        if not isinstance(share, numbers.Real) or not 0 < float(share) < math.inf:
            raise InputError(f"the share of {label!r} must be a positive number, not {share!r}")
    given = [Fraction(float(share)) for share in shares.values()]
    fractions = [(share / sum(given)).limit_denominator(_DENOMINATOR) for share in given]
    whole = min(math.lcm(*(fraction.denominator for fraction in fractions)), _DENOMINATOR)
    return np.array([max(1, round(fraction * whole)) for fraction in fractions])


@fused()
def _round(
    i: int, tables: Longs, chances: Floats, first: Longs, path: Longs, through: Longs,
    rows: int, columns: int, whole: int,
) -> None:  # fmt: skip
    """`path` has the columns of a trail, and `through` the row by which it leaves each."""
    table = i * rows * columns
    own = i * (columns + 1)
    steps = 0
    for start in range(columns):
        while True:
            length = 0
            column = start
            row = -1
            closed = -1
            while closed < 0:
                # Leave this column by another row than we came.
                top = first[own + column]
                while top < rows and tables[table + top * columns + column] % whole == 0:
                    top += 1
                first[own + column] = top
                while top < rows and (
                    top == row or tables[table + top * columns + column] % whole == 0
                ):
                    top += 1
                if top == rows:
                    break
                row = top
                path[own + length] = column
                through[own + length] = row
                length += 1
                for k in range(length - 1):
                    if through[own + k] == row:
                        closed = k + 1
                if closed >= 0:
                    column = path[own + closed]
                else:
                    column = (column + 1) % columns
                    while tables[table + row * columns + column] % whole == 0:
                        column = (column + 1) % columns
                    for k in range(length):
                        if path[own + k] == column:
                            closed = k
            if closed < 0:
                break
            path[own + length] = column
            up = whole
            down = whole
            for k in range(own + closed, own + length):
                leaving = tables[table + through[k] * columns + path[k]]
                entering = tables[table + through[k] * columns + path[k + 1]]
                up = min(up, min(whole - leaving, entering))
                down = min(down, min(leaving, whole - entering))
            change = up if chances[table + steps] * (up + down) < down else -down
            steps += 1
            for k in range(own + closed, own + length):
                tables[table + through[k] * columns + path[k]] += change
                tables[table + through[k] * columns + path[k + 1]] -= change
