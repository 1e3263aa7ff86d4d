"""Writing each sparse constraint matrix as a short sum of terms u v' + v u', for the Schur loop.

The Schur loop pays by the term. Entries that share a row or column p make one term, with
u = e_p, so the arrow shapes of Lyapunov inequalities cost one term and not n. A matrix of rank
one, such as the all-ones matrix of a partitioning problem, is one term however dense it is.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpuipm.arrays import (
    Array,
    array_module,
    count_up,
    distinct,
    run_pointers,
    run_starts,
    stable_order,
)
from gpuipm.arrays.structures import Csr, SchurPlan
from gpuipm.sdp.data.entries import RANK_ONE_TOL, Entries
from gpuipm.sdp.data.layout import Group


@dataclass(frozen=True)
class Terms:
    """One group's entries. Those of one matrix and block with one pivot make a term."""

    entries: Entries
    pivot: Array
    #: Where the matrix has rank one, its first diagonal entry; elsewhere zero.
    corner: Array

    @classmethod
    def of(cls, entries: Entries, group: Group) -> "Terms":
        """Find terms for entries whose indices count within the group."""
        xp, n = array_module(entries.value), group.order
        piece = entries.matrix * group.count + entries.block
        order = stable_order((piece * n + entries.row) * n + entries.column)
        entries, piece = entries[order], xp.cumsum(run_starts(piece[order])) - 1
        first = xp.flatnonzero(run_starts(piece))[piece]
        rank_one = _is_rank_one(entries, piece, first, n)
        pivot = xp.where(rank_one, entries.row[first], _busier_end(entries, piece, n))
        return cls(entries, pivot, entries.value[first] * rank_one)

    def __getitem__(self, selection: Array) -> "Terms":
        return Terms(self.entries[selection], self.pivot[selection], self.corner[selection])

    def count(self, group: Group, m: int) -> Array:
        """The number of terms in each constraint."""
        xp, span = array_module(self.pivot), group.count * group.order
        keys = distinct(self.entries.matrix * span + self.entries.block * group.order + self.pivot)
        return xp.bincount(keys // span, minlength=m)

    def factors(self, new_term: Array) -> tuple[Csr, Csr]:
        """u and v, a row a term, where `new_term` marks the first entry of each."""
        xp, entries = array_module(self.pivot), self.entries
        term, count = xp.cumsum(new_term) - 1, int(xp.count_nonzero(new_term))
        rank_one, other_end = self.corner != 0, entries.row + entries.column - self.pivot
        # A rank-one matrix with first row a is a a' / a_1, so u = a and v = a / (2 a_1).
        in_u = xp.flatnonzero(xp.where(rank_one, entries.row == self.pivot, new_term))
        in_v = xp.flatnonzero(~rank_one | (entries.row == self.pivot))
        u_column = xp.where(rank_one, other_end, self.pivot)
        u_value = xp.where(rank_one, entries.value, 1.0)
        v_value = entries.value / xp.where(
            rank_one, 2 * self.corner, 1.0 + (other_end == self.pivot)
        )
        return (
            Csr.from_triplets(term[in_u], u_column[in_u], u_value[in_u], count),
            Csr.from_triplets(term[in_v], other_end[in_v], v_value[in_v], count),
        )


def _busier_end(entries: Entries, piece: Array, n: int) -> Array:
    """Each entry's row or column, whichever has more entries in the same piece."""
    xp = array_module(piece)
    ends = xp.concatenate([piece * n + entries.row, piece * n + entries.column])
    _, inverse, counts = xp.unique(ends, return_inverse=True, return_counts=True)
    degree = counts[inverse].reshape(2, -1)
    return xp.where(degree[0] >= degree[1], entries.row, entries.column)


def _is_rank_one(entries: Entries, piece: Array, first: Array, n: int) -> Array:
    """For sorted entries: whether the piece is a full triangle with a_rc a_11 = a_1r a_1c."""
    xp, value = array_module(piece), entries.value
    top = xp.flatnonzero(entries.row == entries.row[first])
    width, size = xp.bincount(piece[top]), xp.bincount(piece)
    full = (width > 1) & (2 * size == width * (width + 1))
    if not full.any():
        return full[piece]
    keys = piece[top] * n + entries.column[top]

    def first_row(index: Array) -> Array:
        at = xp.minimum(xp.searchsorted(keys, piece * n + index), len(keys) - 1)
        return value[top[at]] * (keys[at] == piece * n + index)

    product = first_row(entries.row) * (first_row(entries.column) / value[first])
    wrong = xp.flatnonzero(~(abs(product - value) <= RANK_ONE_TOL * abs(value)))
    return (full & (xp.bincount(piece[wrong], minlength=len(size)) == 0))[piece]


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
        row_starts=m * xp.arange(m),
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


def packed(plan: SchurPlan) -> SchurPlan:
    """The plan with each piece as a constraint, and one packed lower triangle for each block."""
    pieces, counts = np.arange(len(plan.piece_block)), np.diff(plan.block_pieces)
    within = count_up(counts)
    return replace(
        plan,
        constraint_pointers=np.append(pieces, len(pieces)),
        constraint_pieces=pieces,
        piece_constraint=pieces,
        row_starts=np.cumsum(within + 1) - pieces - 1,
    )
