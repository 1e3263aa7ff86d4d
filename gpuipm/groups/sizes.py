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
from gpuipm.errors import InputError
from gpuipm.loops.fused import Floats, Longs, fused

#: Shares are fractions, over at most this.
_DENOMINATOR = 2**32


@dataclass(frozen=True)
class Shares:
    """Each group's label, and for each stratum its share, as whole `parts` of a `whole`."""

    labels: Array
    parts: Array
    whole: int

    @classmethod
    def of(cls, groups: Any, n: int, strata: int) -> "Shares":
        """From a count, a list of sizes or a mapping of labels to shares, for all strata alike."""
        if isinstance(groups, Mapping):
            _check_count(len(groups), n)
            one = cls.for_each_stratum([groups])
            return cls(one.labels, np.broadcast_to(one.parts, (strata, len(groups))), one.whole)
        if is_whole(groups):
            _check_count(groups, n)
            groups = np.ones(groups, np.int64)
        elif not isinstance(groups, list | tuple | np.ndarray) or not all(map(is_whole, groups)):
            raise InputError(
                "groups must be a count, a list of whole sizes, or a mapping of labels to shares, "
                f"not {groups!r}"
            )
        elif sum(groups) != n or min(groups) < 1:
            raise InputError(
                f"the sizes {list(map(int, groups))} must be positive, and add up to the {n} "
                "rows. For shares, give each a label"
            )
        _check_count(count := len(groups), n)
        parts = np.array(groups, np.int64)
        return cls(np.arange(count), np.broadcast_to(parts, (strata, count)), int(parts.sum()))

    @classmethod
    def for_each_stratum(cls, shares: list[Mapping[Any, Any]]) -> "Shares":
        """A label that a stratum does not name gets none of it."""
        labels = list(dict.fromkeys(label for own in shares for label in own))
        fractions = list(map(_fractions, shares))
        whole = math.lcm(*(share.denominator for own in fractions for share in own.values()))
        whole = min(whole, _DENOMINATOR)
        parts = np.array([[math.ceil(own.get(k, 0) * whole) for k in labels] for own in fractions])
        is_plain = {type(label) for label in labels} in ({str}, {int}, {bool}, {float})
        array = np.array(labels) if is_plain else np.fromiter(labels, object)
        return cls(array, _with_sums(parts, whole), whole)

    def quotas(self, sizes: Array, taken: Array) -> Array:
        """For each stratum and group, the rows that it has yet to get, in parts of `whole`.

        `taken` has those that it has. If that is too many, the other groups share the shortage.
        """
        quotas = sizes[:, None] * self.parts - taken * self.whole
        if (is_short := (quotas < 0).any(axis=1)).any():
            wanted = np.maximum(quotas[is_short], 0)
            left = quotas[is_short].sum(axis=1)
            scaled = wanted * (left / wanted.sum(axis=1))[:, None]
            quotas[is_short] = _with_sums(scaled.astype(np.int64), left)
        return quotas


def rounded(quotas: Array, whole: int, draws: int, rng: np.random.Generator) -> Array:
    """For each draw, stratum and group, a whole number of rows whose expectation is the quota."""
    floors, rests = np.divmod(quotas, whole)
    if not rests.any():
        return np.tile(floors, (draws, 1, 1))
    # A last row makes each column's sum whole, as each row's is.
    rests = np.vstack([rests, -rests.sum(axis=0) % whole])
    orders = rng.permuted(np.tile(np.arange(len(rests)), (draws, 1)), axis=1)
    tables, (rows, columns) = rests[orders], rests.shape
    room = np.zeros((3, draws, columns + 1), np.int64)
    CPU.each(_round, draws, tables, rng.random(tables.shape), *room, rows, columns, whole)
    return floors + tables[np.arange(draws)[:, None], orders.argsort(axis=1)[:, :-1]] // whole


def is_whole(value: Any) -> bool:
    """Whether it is an integer of any library, and not a boolean."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _check_count(count: int, n: int) -> None:
    if not 2 <= count <= n:
        raise InputError(f"{n} rows cannot be split into {count} groups: it takes 2 to {n}")


def _fractions(shares: Mapping[Any, Any]) -> dict[Any, Fraction]:
    for label, share in shares.items():
        if not isinstance(share, numbers.Real) or not 0 < float(share) < math.inf:
            raise InputError(f"the share of {label!r} must be a positive number, not {share!r}")
    given = {label: Fraction(float(share)) for label, share in shares.items()}
    total = sum(given.values())
    return {label: (own / total).limit_denominator(_DENOMINATOR) for label, own in given.items()}


def _with_sums(table: Array, sums: Array | int) -> Array:
    """Each row's largest entry takes up what rounding has left over."""
    table[np.arange(len(table)), table.argmax(axis=1)] += sums - table.sum(axis=1)
    return table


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
