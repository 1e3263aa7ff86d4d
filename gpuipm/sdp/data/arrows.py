"""Second-order cones as semidefinite blocks, for formats and methods that have no such cone.

|z| <= t just when the arrow [[t, z'], [z, t I]] is semidefinite, so that is the cone's S. Its
variables are then (tr X, 2 X_01, 2 X_02, ...). A rotated cone, |z|^2 <= 2 t u, is kept as the plain
one in ((t + u) / sqrt 2, (t - u) / sqrt 2, z). Its arrow is [[2 t, z'], [z, u I]].
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.arrays import Array, array_module, count_up, sum_by, to_module
from gpuipm.sdp.data.columns import Columns
from gpuipm.sdp.data.entries import COST, Entries
from gpuipm.sdp.data.form import Form, Solution
from gpuipm.sdp.data.layout import CallerLayout


@dataclass(frozen=True)
class Arrows:
    """Where a form's cones go among its blocks, and how many of the last are rotated."""

    position: int
    rotated: int = 0

    def orders(self, lengths: Array) -> Array:
        """The order of each arrow."""
        return lengths - self._is_rotated(lengths)

    def rotation(self, lengths: Array, total: int) -> Any:
        """The map, its own inverse, between the rotated cones' variables and the plain ones'."""
        t, diagonal = (np.cumsum(lengths) - lengths)[self._is_rotated(lengths)], np.ones(total)
        diagonal[t], diagonal[t + 1] = math.sqrt(0.5), -math.sqrt(0.5)
        beside = np.full(2 * len(t), math.sqrt(0.5)), (np.append(t, t + 1), np.append(t + 1, t))
        return scipy.sparse.diags_array(diagonal) + scipy.sparse.coo_array(beside, (total, total))

    def expand(self, form: Form) -> Form:
        """The same problem with a block in place of each cone."""
        columns, xp, count = form.columns, array_module(form.b), len(form.columns.lengths)
        if not count:
            return form
        stacked = columns.stacked(len(form.b)) @ self.rotation(columns.lengths, len(columns))
        cone, row, column, variable, value = self._places(columns.lengths)
        to_arrows = (value, (variable, np.arange(len(cone))))
        found = (stacked @ scipy.sparse.csr_array(to_arrows, (len(columns), len(cone)))).tocoo()
        at, matrix = found.col, found.row.astype(np.int64) + COST
        arrows = Entries(matrix, self.position + cone[at], row[at], column[at], found.data)

        def moved(block: Any) -> Any:
            return block + count * (block >= self.position)

        others = replace(form.entries, block=moved(form.entries.block))
        orders = self.orders(columns.lengths).tolist()
        return replace(
            form,
            sizes=(*form.sizes[: self.position], *orders, *form.sizes[self.position :]),
            entries=Entries.join(xp, [others, arrows[arrows.value != 0]]),
            columns=Columns.of(stacked[:, columns.second_order :], (), columns.triples).on(xp),
            stacks={moved(block): stack for block, stack in form.stacks.items()},
            complex_blocks=frozenset(map(moved, form.complex_blocks)),
        )

    def contract(self, form: Form, found: Solution) -> Solution:
        """A solution of `expand(form)` as one of `form`. The arrows must be plain, and last."""
        lengths, xp = form.columns.lengths, array_module(found.y)
        if not len(lengths):
            return found
        cone, row, column, variable, _ = self._places(lengths)
        start, sizes = CallerLayout(form.sizes).length, lengths**2
        at = to_module(xp, start + (np.cumsum(sizes) - sizes)[cone] + row * lengths[cone] + column)
        weight = to_module(xp, 1.0 + (row != column))
        x = sum_by(to_module(xp, variable), weight * found.X[at], int(lengths.sum()))
        s = found.S[at[: len(x)]]
        x, s = xp.concatenate([x, found.x]), xp.concatenate([s, found.s])
        return Solution(found.X[:start], x, found.y, found.S[:start], s)

    def matrices(self, lengths: Array, x: Array, s: Array) -> tuple[list[Array], list[Array]]:
        """X and S for each cone, from its variables as the file has them."""
        X, S, is_rotated = [x] * len(lengths), [s] * len(lengths), self._is_rotated(lengths)
        kinds, starts = 2 * lengths + is_rotated, np.cumsum(lengths) - lengths
        for kind in np.unique(kinds).tolist():
            cones, (length, rotated) = np.flatnonzero(kinds == kind), divmod(kind, 2)
            at = starts[cones, None] + np.arange(length)
            stacks = _primal_arrows(x[at], rotated), _dual_arrows(s[at], rotated)
            for cone, primal, dual in zip(cones.tolist(), *stacks, strict=True):
                X[cone], S[cone] = primal, dual
        return X, S

    def _is_rotated(self, lengths: Array) -> Array:
        return np.arange(len(lengths)) >= len(lengths) - self.rotated

    def _places(self, lengths: Array) -> tuple[Array, ...]:
        """For each arrow's first row, then the rest of its diagonal: a variable's multiple."""
        orders, rotated = self.orders(lengths), self._is_rotated(lengths)
        cone, index = np.repeat(np.arange(len(orders)), orders), count_up(orders)
        first, rest = (np.cumsum(lengths) - lengths)[cone], index > 0
        return (
            np.append(cone, cone[rest]),
            np.append(0 * index, index[rest]),
            np.append(index, index[rest]),
            np.append(first + rest * (index + rotated[cone]), (first + rotated[cone])[rest]),
            np.append(1.0 + (rotated[cone] & ~rest), np.ones(rest.sum())),
        )


def _dual_arrows(s: Array, rotated: int) -> Array:
    S = s[:, rotated, None, None] * np.eye(s.shape[1] - rotated)
    S[:, 0, 0], S[:, 0, 1:], S[:, 1:, 0] = (1 + rotated) * s[:, 0], *[s[:, 1 + rotated :]] * 2
    return S


def _primal_arrows(x: Array, rotated: int) -> Array:
    """A matrix of rank one with the right first row, and what trace is left on its diagonal."""
    z = x[:, 1 + rotated :] / 2
    square, order = (z * z).sum(axis=1), z.shape[1] + 1
    corner = x[:, 0] / 2 + (0 if rotated else np.sqrt((x[:, 0] ** 2 / 4 - square).clip(0)))
    v = np.column_stack([corner, z]) / np.sqrt(np.where(corner > 0, corner, np.inf))[:, None]
    X = v[:, :, None] * v[:, None, :]
    if rotated and order > 1:
        rest = np.arange(1, order)
        X[:, rest, rest] += (x[:, 1] - X[:, rest, rest].sum(axis=1))[:, None] / (order - 1)
    return X
