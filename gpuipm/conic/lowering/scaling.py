"""Units in which a program's data are near one. They are powers of two, so no digit is lost.

Rows and variables are scaled first, by A and P alone, so that no large bound or cost disturbs them.
That leaves two choices for each *part* of the program that shares no variable with the rest: a
common unit for its variables, and a weight for its objective. They bring b and q near one.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse

from gpuipm import lazy
from gpuipm.arrays import Array, sum_by
from gpuipm.conic.program import Candidate, Program

_csgraph = lazy.module("scipy.sparse.csgraph")

#: Sweeps that bring the geometric mean of each row and column to one; and then the largest entry.
_MEAN_SWEEPS, _LARGEST_SWEEPS = 6, 3
#: Exponents of two. Parts within this of the main one are treated as it is; and a program with a
#: semidefinite cone is left alone if all its units are within it, since `splitting` is tuned so.
_ALIKE = 10
#: A bound or a cost that is so far below the coefficients may be rounding, and sets no unit.
_NEGLIGIBLE = -40


class Scaling:
    """x = columns * (scaled x), and z = rows * (scaled z). `program` is in the new units.

    Attributes:
        weight: What the main part's objective is multiplied by.
        weights: The same for each variable's part.
        parts: The part of each variable, and that of each row.
    """

    def __init__(self, original: Program, *, always: bool = False) -> None:
        of_cones, of_columns = _balance(original)
        count, cone_part, column_part = _parts(original)
        of_rows, row_part = of_cones[original.layout.owner], cone_part[original.layout.owner]
        unit, weight = _units_and_weights(
            original, of_rows, of_columns, count, row_part, column_part
        )
        of_rows, of_columns = of_rows - unit[row_part], of_columns + unit[column_part]
        exponents = of_rows, of_columns, weight
        may_stay = bool(original.layout.cones.semidefinite) and not always
        is_needless = may_stay and all(abs(own).max(initial=0) <= _ALIKE for own in exponents)
        rows, columns, weights = (
            2.0 ** (np.round(own).clip(-1000, 1000) * (not is_needless)) for own in exponents
        )
        self.weights, self.parts = weights[column_part], (column_part, row_part)
        costs = columns * self.weights
        self.is_trivial, self.weight = (
            is_needless,
            float(np.median(self.weights) if len(costs) else 1.0),
        )
        self.columns, self.rows, self.slacks = columns, rows / weights[row_part], 1 / rows
        self.program = replace(
            original,
            q=original.q * costs,
            A=_scaled(original.A, rows, columns),
            b=original.b * rows,
            P=None if original.P is None else _scaled(original.P, costs, columns),
            offset=0.0,
        )

    def restore(self, found: Candidate) -> Candidate:
        """In the original's units."""
        return replace(found, x=found.x * self.columns, z=found.z * self.rows)


def _scaled(matrix: scipy.sparse.csr_array, rows: Array, columns: Array) -> scipy.sparse.csr_array:
    values = matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    return scipy.sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def _balance(program: Program) -> tuple[Array, Array]:
    """Exponents of two for the cones and the variables. The root of P counts as one more cone."""
    layout, n = program.layout, len(program.q)
    cone, column, logs = (
        layout.owner[program.entry_rows],
        program.A.indices,
        np.log2(program.sizes.data),
    )
    count = len(layout.lengths) + 1
    if program.P is not None:
        squared = np.flatnonzero((diagonal := program.P.diagonal()) > 0)
        cone, column = np.append(cone, np.full(len(squared), count - 1)), np.append(column, squared)
        logs = np.append(logs, np.log2(diagonal[squared]) / 2)
    # A row of one entry can take any unit, and would only slow the others' sweeps.
    in_cone = np.bincount(cone, minlength=count)
    shared = np.flatnonzero(in_cone[cone] > 1)
    ones = np.ones(len(shared))
    links = scipy.sparse.csr_array((ones, (cone[shared], column[shared])), (count, n))
    back, of_columns = links.T, np.zeros(n)
    cone_sums, column_sums = sum_by(cone, logs, count), sum_by(column[shared], logs[shared], n)
    in_cone, in_column = np.maximum(in_cone, 1), np.maximum(sum_by(column[shared], ones, n), 1)
    for _ in range(_MEAN_SWEEPS):
        of_cones = -(cone_sums + links @ of_columns) / in_cone
        of_columns = -(column_sums + back @ of_cones) / in_column
    for sweep in range(_LARGEST_SWEEPS):
        of_cones = -_largest_by(cone, logs + of_columns[column], count)
        if sweep < _LARGEST_SWEEPS - 1:
            sizes = (logs + of_cones[cone] + of_columns[column])[shared]
            of_columns -= _largest_by(column[shared], sizes, n) / 2
    return of_cones[:-1], of_columns


def _largest_by(keys: Array, values: Array, count: int) -> Array:
    """Zero for a key that has no value."""
    tops = np.full(count, -np.inf)
    np.maximum.at(tops, keys, values)
    return np.where(tops > -np.inf, tops, 0.0)


def _parts(program: Program) -> tuple[int, Array, Array]:
    """How many there are, and that of each cone and of each variable."""
    layout, A, n = program.layout, program.A, len(program.q)
    P = scipy.sparse.csr_array((n, n)) if program.P is None else program.P
    # The nodes are the variables and then the cones, whose rows of A are consecutive.
    pointers = np.concatenate([P.indptr, P.nnz + A.indptr[layout.starts + layout.lengths]])
    neighbours, size = np.append(P.indices, A.indices), n + len(layout.lengths)
    graph = scipy.sparse.csr_array((np.ones(len(neighbours)), neighbours, pointers), (size, size))
    count, labels = _csgraph.connected_components(graph, directed=False)
    return count, labels[n:], labels[:n]


def _units_and_weights(
    program: Program,
    of_rows: Array,
    of_columns: Array,
    count: int,
    row_part: Array,
    column_part: Array,
) -> tuple[Array, Array]:
    """Exponents of two for each part. NaN stands for a size that a part does not have."""

    def typical(values: Array, exponents: Array, part: Array) -> Array:
        used = np.flatnonzero(values)
        logs = np.log2(abs(values[used])) + exponents[used]
        tops = _largest_by(part[used], logs, count)[part[used]]
        counts = 1.0 * ((logs > tops + _NEGLIGIBLE) & (tops > _NEGLIGIBLE))
        with np.errstate(invalid="ignore"):
            return sum_by(part[used], logs * counts, count) / sum_by(part[used], counts, count)

    diagonal = 0 * program.q if program.P is None else program.P.diagonal()
    bounds, costs = (
        typical(program.b, of_rows, row_part),
        typical(program.q, of_columns, column_part),
    )
    curvatures = typical(diagonal, 2 * of_columns, column_part)
    unit = np.where(np.isnan(bounds), costs - curvatures, bounds)
    unit = _like_the_main_part(
        unit, populations := np.bincount(np.append(row_part, column_part), minlength=count)
    )
    sizes = np.fmax(costs + unit, curvatures + 2 * unit)

    # A part with no size of its own gets the unit that gives its objective the main part's size.
    size = _of_main_part(sizes, populations)
    implied = np.where(np.isnan(costs), (size - curvatures) / 2, size - costs)
    main = _of_main_part(unit, populations)
    unit = np.where(np.isnan(unit), np.where(abs(implied - main) > _ALIKE, implied, main), unit)
    sizes = _like_the_main_part(sizes, populations)
    return np.round(unit), -np.round(np.where(np.isnan(sizes), size, sizes))


def _of_main_part(values: Array, populations: Array) -> float:
    """That of the largest part which has one; or zero."""
    known = np.flatnonzero(~np.isnan(values))
    return float(values[known[populations[known].argmax()]]) if len(known) else 0.0


def _like_the_main_part(values: Array, populations: Array) -> Array:
    main = _of_main_part(values, populations)
    return np.where(abs(values - main) <= _ALIKE, main, values)
