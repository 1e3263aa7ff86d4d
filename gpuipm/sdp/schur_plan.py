"""Laying out sparse constraints for the back ends' Schur loop."""

import numpy as np

from gpuipm.backend.arrays import Array, array_module, run_pointers, run_starts, stable_order
from gpuipm.backend.structures import Csr, SchurPlan
from gpuipm.sdp.entries import Entries
from gpuipm.sdp.layout import Group
from gpuipm.sdp.terms import Terms


def plan_schur(terms: Terms, group: Group, m: int) -> SchurPlan:
    """Lay out one group's sparse constraints. There must be at least one entry."""
    xp, n = array_module(terms.pivot), group.order
    piece_key = terms.entries.block * m + _rank_constraints(terms.entries, m)[terms.entries.matrix]
    order = stable_order(piece_key * n + terms.pivot)
    terms, piece_key = terms[order], piece_key[order]
    entries = terms.entries

    new_piece = run_starts(piece_key)
    piece_entries = _pointers(new_piece)
    piece_constraint, piece_block = entries.matrix[new_piece], entries.block[new_piece]
    by_constraint = stable_order(piece_constraint)

    position = (entries.block * n + entries.row) * n + entries.column
    _, first_use, inverse = xp.unique(position, return_index=True, return_inverse=True)
    by_use = stable_order(first_use)
    first_use, slot = first_use[by_use], stable_order(by_use)[inverse]
    block_slots = run_pointers(entries.block[first_use], group.count)

    new_term = run_starts(piece_key * n + terms.pivot)
    u, v = terms.factors(new_term)
    return SchurPlan(
        constraint_pointers=run_pointers(piece_constraint[by_constraint], m),
        constraint_pieces=by_constraint,
        piece_constraint=piece_constraint,
        piece_block=piece_block,
        piece_slot_end=xp.searchsorted(first_use, piece_entries[1:]),
        block_pieces=run_pointers(piece_block, group.count),
        block_slots=block_slots,
        slot_row=entries.row[first_use],
        slot_column=entries.column[first_use],
        weights=Csr(piece_entries, slot, entries.weight),
        piece_terms=xp.searchsorted(_pointers(new_term), piece_entries),
        u=u,
        v=v,
        max_slots=int((block_slots[1:] - block_slots[:-1]).max()),
    )


def _rank_constraints(entries: Entries, m: int) -> Array:
    """Put constraints with many entries last, where few others have to read them.

    Sizes are compared coarsely, so that most constraints keep their order and H is written
    along its rows.
    """
    xp = array_module(entries.value)
    size_class = xp.log2(1.0 + xp.bincount(entries.matrix, minlength=m)).astype(np.int64) // 2
    return stable_order(stable_order(size_class))


def _pointers(starts: Array) -> Array:
    xp = array_module(starts)
    return xp.concatenate([xp.flatnonzero(starts), xp.full(1, len(starts))])
