"""Local search for large sparse matrices, where a flip touches few rows. It runs on the host.

It aims just below the best discrepancy so far. Each step takes a row that is over that target,
and flips the one of its columns that does least harm to the others, as WalkSAT does.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuipm.arrays import Array
from gpuipm.loops.compiled import compiled, inner

#: This share of the steps takes a random helpful column, to escape local minima.
_NOISE = 0.05
#: A longer row has only this many of its columns tried.
_CANDIDATES = 32
#: The target is this share of the best discrepancy.
_AMBITION = 0.99
_MULTIPLIER, _MODULUS = 48271, 2**31 - 1


def sparse_search(
    matrix: Any, x: Array, rounds: int, rng: np.random.Generator, *, balanced: bool
) -> Iterator[tuple[Array, float]]:
    """Search from the signs x. Yields the best signs and their discrepancy after each round."""
    by_row, best, x = matrix.tocsr(), x, x.copy()
    rows, columns = (
        (form.indptr.astype(np.int64), form.indices.astype(np.int64), form.data)
        for form in (by_row, matrix)
    )
    least = float(abs(by_row @ x).max())
    yield best, least
    for _ in range(rounds):
        z, target, state = by_row @ x, _AMBITION * least, rng.integers(1, _MODULUS, size=1)
        listed = abs(z) > target
        over = np.argsort(~listed, kind="stable")
        _descend(rows, columns, x, z, target, balanced, listed, over, state)
        value = float(abs(by_row @ x).max())
        if value < least and (abs(x.sum()) < 2 or not balanced):
            best, least = x.copy(), value
        yield best, least


@compiled
def _descend(
    by_row: tuple[Array, Array, Array],
    by_column: tuple[Array, Array, Array],
    x: Array,
    z: Array,
    target: float,
    balanced: bool,
    listed: Array,
    over: Array,
    state: Array,
) -> None:
    """Flip until no row is over the target, or for as many steps as there are signs.

    `listed` marks the rows that are over it, and `over` begins with them.
    """
    row_pointers, columns, row_values = by_row
    size, total, steps, last = int(listed.sum()), x.sum(), len(x), -1
    while size and steps:
        at = int(_uniform(state) * size)
        row = over[at]
        if abs(z[row]) <= target:
            listed[row], over[at], size = False, over[size - 1], size - 1
            continue
        steps -= 1
        start, length = row_pointers[row], row_pointers[row + 1] - row_pointers[row]
        offset, careless = int(_uniform(state) * length), _uniform(state) < _NOISE
        choice, lowest = -1, np.inf
        for i in range(min(length, _CANDIDATES)):
            entry = start + (offset + i) % length
            column = columns[entry]
            if x[column] * row_values[entry] * z[row] > 0 and column != last:
                harm = 0.0 if careless else _harm(by_column, column, x, z, target)
                if harm < lowest:
                    choice, lowest = column, harm
        last = choice
        while choice >= 0:
            total -= 2 * x[choice]
            size = _flip(by_column, choice, x, z, target, listed, over, size)
            is_off = balanced and abs(total) > 1
            choice = _counterweight(by_column, x, z, target, total, state) if is_off else -1


@inner
def _harm(
    by_column: tuple[Array, Array, Array], column: int, x: Array, z: Array, target: float
) -> float:
    """How much a flip adds to the rows' excess over the target."""
    pointers, rows, values = by_column
    harm = 0.0
    for entry in range(pointers[column], pointers[column + 1]):
        before = z[rows[entry]]
        after = before - 2 * x[column] * values[entry]
        harm += max(0.0, abs(after) - target) - max(0.0, abs(before) - target)
    return harm


@inner
def _flip(
    by_column: tuple[Array, Array, Array],
    column: int,
    x: Array,
    z: Array,
    target: float,
    listed: Array,
    over: Array,
    size: int,
) -> int:
    """Flip a sign, and list the rows that it takes over the target. Returns the list's size."""
    pointers, rows, values = by_column
    x[column] = -x[column]
    for entry in range(pointers[column], pointers[column + 1]):
        row = rows[entry]
        z[row] += 2 * x[column] * values[entry]
        if abs(z[row]) > target and not listed[row]:
            listed[row], over[size], size = True, row, size + 1
    return size


@inner
def _counterweight(
    by_column: tuple[Array, Array, Array],
    x: Array,
    z: Array,
    target: float,
    total: float,
    state: Array,
) -> int:
    """The least harmful of a few random columns whose sign is ahead."""
    choice, lowest, tried = -1, np.inf, 0
    while tried < _CANDIDATES and lowest > 0:
        column = int(_uniform(state) * len(x))
        if x[column] * total > 0:
            tried += 1
            harm = _harm(by_column, column, x, z, target)
            if harm < lowest:
                choice, lowest = column, harm
    return choice


@inner
def _uniform(state: Array) -> float:
    """A number between 0 and 1, by Park and Miller's generator."""
    state[0] = state[0] * _MULTIPLIER % _MODULUS
    return state[0] / _MODULUS
