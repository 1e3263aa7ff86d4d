"""Diagonal entries that the constraints force to zero, and the smaller program that they leave.

A zero on the diagonal of a semidefinite matrix empties its row and column, and that may force the
next. A point can miss each such zero by 1e-14, and its row by 1e-7, and the next by far more, while
it meets every constraint to the tolerance. So only the smaller program can be trusted.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuipm.arrays import Array, array_module, to_module
from gpuipm.conic.cones import RowLayout
from gpuipm.conic.program import Candidate, Program
from gpuipm.conic.restating.base import Restatement

#: A solution stands if the entries that must be zero are within this many tolerances of it.
NEAR_FACE = 100


def forcing_rows(program: Any, is_equality: Array, is_single: Array, alive: Array) -> Array:
    """The rows that can hold only if all their variables are zero; and the signed rows with none.

    The variables that are not `alive` are known to be zero. A row `is_single` if it has one other.
    This serves a `Program`, and each of some `Programs`.
    """
    xp, is_signed = array_module(program.b), _are_signed(program.layout)
    sizes = program.times(alive)[1]
    has_no_constant = program.b + 0 * sizes == 0
    bounds = has_no_constant & to_module(xp, is_signed & is_single)
    signs = -xp.sign(program.adjoint(1.0 * bounds)[0]) * alive
    pull = program.times(signs)[0]
    is_sum = to_module(xp, is_equality) & (to_module(xp, is_single) | (abs(pull) == sizes))
    return has_no_constant & (is_sum | (to_module(xp, is_signed) & (pull == sizes)))


def may_have_a_face(programs: Any, count: int, entries_in_rows: Array) -> Array:
    """For each: whether the first round of `smaller_face` would empty a diagonal entry."""
    xp, layout = array_module(programs.b), programs.layout
    is_equality = np.arange(layout.count) < layout.cones.zero
    ones = xp.ones((count, programs.q.shape[1]))
    forcing = forcing_rows(programs, is_equality, entries_in_rows == 1, ones)
    alive = 1.0 * (programs.adjoint(1.0 * forcing)[1] == 0)
    is_empty = (programs.times(alive)[1] == 0) & (programs.b == 0)
    return (is_empty & to_module(xp, _are_on_diagonals(layout))).any(axis=-1)


def smaller_face(program: Program) -> tuple[Restatement, Array] | None:
    """With the emptied entries as equalities; and their rows. None if no matrix has any."""
    layout, alive, pattern = program.layout, np.ones(len(program.q)), program.sizes.sign()
    is_emptied = np.zeros(layout.count, bool)
    stacks = [places for _, places in layout.matrix_rows()]
    for _ in range(len(alive) + 1):  # Each round but the last settles a variable or a row.
        counts, known = pattern @ alive, (alive.sum(), is_emptied.sum())
        for places in stacks:
            is_zero = ((counts == 0) & (program.b == 0))[places.diagonal(0, 1, 2)]
            is_emptied[places[is_zero[:, :, None] | is_zero[:, None]]] = True
        is_equality = is_emptied | (np.arange(layout.count) < layout.cones.zero)
        alive[pattern.T @ (1.0 * forcing_rows(program, is_equality, counts == 1, alive)) > 0] = 0.0
        if (alive.sum(), is_emptied.sum()) == known:
            break
    if not is_emptied.any():
        return None

    is_left = _are_on_diagonals(layout) & ~is_emptied
    orders = layout.total(1 * is_left)[layout.numbers["semidefinite"]]
    zero = layout.cones.zero + int(is_emptied.sum())
    cones = replace(layout.cones, zero=zero, semidefinite=tuple(orders[orders > 0].tolist()))
    order = np.argsort(~is_equality, kind="stable")

    def restore(found: Candidate) -> Candidate:
        return replace(found, z=found.z[np.argsort(order)])

    smaller = replace(program, A=program.A[order], b=program.b[order], layout=RowLayout(cones))
    return Restatement(smaller, restore, proves_rays=True), np.flatnonzero(is_emptied)


def _are_on_diagonals(layout: RowLayout) -> Array:
    mask = np.zeros(layout.count, bool)
    for _, places in layout.matrix_rows():
        mask[places.diagonal(0, 1, 2)] = True
    return mask


def _are_signed(layout: RowLayout) -> Array:
    """The rows whose slacks cannot be negative: inequalities and diagonal entries."""
    mask = _are_on_diagonals(layout)
    mask[layout.rows["nonnegative"]] = True
    return mask
