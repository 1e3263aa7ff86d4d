"""H_ij += <A_i, L A_j R> for sparse constraints, on every core. Importing this loads Numba.

For a term u v' + v u' of A_j, with a = L u, b = R v, c = L v and d = R u,

    2 sym(L (u v' + v u') R) = a b' + b a' + c d' + d c',

and if L = R the last two repeat the first two. Each piece has this sum evaluated in the cheapest
of three ways: at the slots, by itself; at the slots, beside seven others in the lanes of a vector;
or whole, as a product of two thin matrices, which suits many terms on a block full of slots.
"""

import functools
from typing import Any

import numpy as np

from gpuipm import deadline
from gpuipm.arrays import Array
from gpuipm.arrays.structures import SchurPlan
from gpuipm.backend.cpu.lanes.sharing import Shared
from gpuipm.backend.cpu.lanes.vectors import load, store
from gpuipm.loops.compiled import inner
from gpuipm.loops.lanes import LANES, aligned

_Sparse = tuple[Array, Array, Array]
_Arrays = tuple[Array, ...]

#: A product is formed in tiles of 4 rows by two vectors, from this many factors at a time.
_TILE_COLUMNS, _FACTORS = 2 * LANES, 64
#: In lanes, this many factors of each piece are used in one pass over the slots.
_LANE_FACTORS = _FACTORS // LANES
#: Costs, in processor cycles. For one factor: at a slot by itself or in lanes, to move one of its
#: entries into a lane, and for an entry of a product. Then for reading an entry of some A_i.
_ALONE, _IN_LANES, _INTO_LANE, _IN_PRODUCT, _READ_ALONE, _READ_IN_LANES = (
    1.5,
    0.6,
    3.0,
    0.12,
    4.0,
    1.0,
)
#: Sums of fewer multiplications than this are over before a thread has started.
_THREAD_WORK = 5 * 10**5
#: One of those multiplications takes as long as this many operations of a large product.
_SUM_COST = 20
_at = np.uintp


def add_sparse_schur(out: Array, plan: SchurPlan, left: Array, right: Array) -> None:
    """As `Backend.add_sparse_schur`. Each entry belongs to one constraint, and so to one thread."""
    n, each = left.shape[-1], 2 if left is right else 4
    # An odd number of vectors in a row keeps the rows from crowding one part of the cache.
    width = -(-n // _TILE_COLUMNS) * _TILE_COLUMNS + LANES
    pieces = plan.piece_constraint, plan.piece_slot_end, plan.piece_terms, plan.row_starts
    blocks = plan.block_pieces, plan.block_slots, plan.slot_row, plan.slot_column
    stacks = np.ascontiguousarray(left), np.ascontiguousarray(right)
    places = (plan.slot_row * width + plan.slot_column).astype(np.uint32)[plan.weights.columns]
    costs = _ALONE, _IN_LANES, _INTO_LANE, _IN_PRODUCT, _READ_ALONE, _READ_IN_LANES
    pointers, slots, weights = plan.weights.arrays
    sparse = (pointers, slots.view(np.uint32), weights, places), plan.u.arrays, plan.v.arrays

    def arguments(part: int, parts: int, share: int, shares: int) -> tuple[Any, ...]:
        lanes = aligned(n * _FACTORS), aligned(plan.max_slots * LANES), np.empty(LANES)
        # Pages of the product are not touched, and so cost nothing, unless one is formed.
        scratch = aligned(_FACTORS * width), aligned(width * width), np.empty(len(plan.slot_row))
        scratch[0][:] = 0.0
        batch = np.empty(LANES, np.int64)
        arrays = out.reshape(-1), *stacks
        return (
            *arrays, each, pieces, blocks, *sparse, scratch, lanes, batch, costs,
            part * shares + share, parts * shares,
        )  # fmt: skip

    per_block = len(plan.piece_constraint) / len(left) * len(plan.weights.values) / 2
    sums = per_block + plan.u.num_rows * (n + plan.max_slots) * each
    for part in range(parts := deadline.parts_for(_SUM_COST * sums)):
        deadline.check(_SUM_COST * sums)
        job = functools.partial(arguments, part, parts)
        _add_share((per_block + plan.u.num_rows * n * each) / _THREAD_WORK, job)


@Shared
def _add_share(arguments: Any) -> None:
    out, left, right, each, pieces, blocks, weights, u, v = arguments[0][:9]
    scratch, lanes, batch, costs, share, shares = arguments[0][9:]
    one_slot, in_lanes, into_lane, in_product, read_alone, read_in_lanes = costs
    (constraint, slot_end, terms, _), pointers, n = pieces, weights[0], left.shape[1]
    for block in range(len(left)):
        L, R, first, filled = left[block], right[block], blocks[1][block], 0
        start, end = blocks[0][block], blocks[0][block + 1]
        for piece in range(start, end):
            if constraint[piece] // LANES % shares == share:
                count, slots = each * (terms[piece + 1] - terms[piece]), slot_end[piece] - first
                entries = pointers[piece + 1] - pointers[start]
                at_slots, whole = one_slot * slots, in_product * n * (n + _TILE_COLUMNS) / 2
                alone = count * (whole if whole < at_slots else at_slots) + read_alone * entries
                if alone < count * (in_lanes * slots + into_lane * n) + read_in_lanes * entries:
                    _add_alone(
                        out,
                        L,
                        R,
                        each,
                        pieces,
                        blocks,
                        weights,
                        u,
                        v,
                        scratch,
                        block,
                        piece,
                        whole < at_slots,
                    )
                else:
                    batch[filled], filled = piece, filled + 1
            if filled == LANES or (filled and piece == end - 1):
                _add_in_lanes(
                    out,
                    L,
                    R,
                    each,
                    pieces,
                    blocks,
                    weights,
                    u,
                    v,
                    scratch[0],
                    lanes,
                    block,
                    batch[:filled],
                )
                filled = 0


@inner
def _add_alone(
    out: Array, L: Array, R: Array, each: int, pieces: _Arrays, blocks: _Arrays, weights: _Arrays,
    u: _Sparse, v: _Sparse, scratch: _Arrays, block: int, piece: int, is_whole: bool,
) -> None:  # fmt: skip
    constraint, slot_end, terms, row_starts = pieces
    (block_pieces, block_slots, slot_row, slot_column), (factors, product, at_slots) = (
        blocks,
        scratch,
    )
    width, most = len(factors) // _FACTORS, _FACTORS // each
    for term in range(terms[piece], terms[piece + 1], most):
        count = each * (most if term + most < terms[piece + 1] else terms[piece + 1] - term)
        for k in range(0, count, each):
            _fill_factors(L, R, u, v, term + k // each, each, factors, k * width, width)
        if is_whole:
            _multiply(factors, count, len(L), width, term == terms[piece], product)
            continue
        for k in range(0, count, 2):
            a, b, is_first = (
                factors[k * width :],
                factors[(k + 1) * width :],
                k == 0 and term == terms[piece],
            )
            for slot in range(_at(block_slots[block]), _at(slot_end[piece])):
                r, s = _at(slot_row[slot]), _at(slot_column[slot])
                at_slots[slot] = a[r] * b[s] + b[r] * a[s] + (0.0 if is_first else at_slots[slot])
    pointers, weight, j = weights[0], weights[2], constraint[piece]
    values, places = (product, weights[3]) if is_whole else (at_slots, weights[1])
    for other in range(_at(block_pieces[block]), _at(piece + 1)):
        total, i = 0.0, constraint[other]
        for entry in range(_at(pointers[other]), _at(pointers[other + _at(1)])):
            total += weight[entry] * values[_at(places[entry])]
        out[_at(row_starts[j] + i if j > i else row_starts[_at(i)] + j)] += 2 / each * total


@inner
def _add_in_lanes(
    out: Array, L: Array, R: Array, each: int, pieces: _Arrays, blocks: _Arrays, weights: _Arrays,
    u: _Sparse, v: _Sparse, factors: Array, lanes: _Arrays, block: int, batch: Array,
) -> None:  # fmt: skip
    (constraint, slot_end, terms, row_starts), (in_lanes, at_slots, totals) = pieces, lanes
    (block_pieces, block_slots, slot_row, slot_column), (pointers, slot_of, weight, _) = (
        blocks,
        weights,
    )
    width, first, last, most = len(factors) // _FACTORS, block_slots[block], batch[-1], 0
    for piece in batch:
        most = max(most, each * (terms[piece + 1] - terms[piece]))
    for done in range(0, most, _LANE_FACTORS):
        count = min(_LANE_FACTORS, most - done)
        for lane in range(len(batch)):
            for k in range(0, count, each):
                term = terms[batch[lane]] + (done + k) // each
                term = term if term < terms[batch[lane] + 1] else -1
                _fill_factors(L, R, u, v, term, each, factors, (lane * count + k) * width, width)
        for i in range(len(L)):
            for k in range(count):
                for lane in range(LANES):
                    in_lanes[_at((i * count + k) * LANES + lane)] = factors[
                        _at((lane * count + k) * width + i)
                    ]
        for slot in range(first, slot_end[last]):
            r, s = slot_row[_at(slot)] * count, slot_column[_at(slot)] * count
            sums = load(at_slots, slot - first) if done else 0.0
            for k in range(0, count, 2):
                sums += load(in_lanes, r + k) * load(in_lanes, s + k + 1)
                sums += load(in_lanes, r + k + 1) * load(in_lanes, s + k)
            store(at_slots, slot - first, sums)
    for other in range(block_pieces[block], last + 1):
        sums, i = 0.0, constraint[_at(other)]
        for entry in range(_at(pointers[_at(other)]), _at(pointers[_at(other + 1)])):
            sums += weight[entry] * load(at_slots, slot_of[entry] - first)
        store(totals, 0, sums)
        for lane in range(len(batch)):
            if other <= batch[lane]:
                j = constraint[_at(batch[lane])]
                place = row_starts[_at(j)] + i if j > i else row_starts[_at(i)] + j
                out[_at(place)] += 2 / each * totals[lane]


@inner
def _fill_factors(
    L: Array,
    R: Array,
    u: _Sparse,
    v: _Sparse,
    term: int,
    each: int,
    out: Array,
    at: int,
    width: int,
) -> None:
    """Rows a and b, and perhaps c and d, from place `at` on. They are zero for the term -1."""
    for k in range(each):
        matrix, (pointers, columns, values) = R if k & 1 else L, v if k in (1, 2) else u
        row = out[at + k * width : at + k * width + len(L)]
        for i in range(len(row)):
            row[i] = 0.0
        for entry in range(pointers[term], pointers[term + 1] if term >= 0 else 0):
            value, source = values[entry], matrix[columns[entry]]
            for i in range(len(row)):
                row[i] += value * source[i]


@inner
def _multiply(factors: Array, count: int, n: int, width: int, is_first: bool, out: Array) -> None:
    """Add sum_k f_k f_k'' to the upper triangle. k' is k's partner: 0 with 1, 2 with 3, ..."""
    for column in range(0, n, _TILE_COLUMNS):
        for row in range(0, min(n, column + _TILE_COLUMNS), 4):
            at = (row * width + column) // LANES
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = 0.0
            for k in range(count):
                partner, own = (k ^ 1) * (width // LANES) + column // LANES, k * width + row
                s, t = load(factors, partner), load(factors, partner + 1)
                f0, f1 = factors[_at(own)], factors[_at(own + 1)]
                f2, f3 = factors[_at(own + 2)], factors[_at(own + 3)]
                s0, s1, s2, s3 = s0 + f0 * s, s1 + f1 * s, s2 + f2 * s, s3 + f3 * s
                t0, t1, t2, t3 = t0 + f0 * t, t1 + f1 * t, t2 + f2 * t, t3 + f3 * t
            for s, t in ((s0, t0), (s1, t1), (s2, t2), (s3, t3)):
                store(out, at, s if is_first else s + load(out, at))
                store(out, at + 1, t if is_first else t + load(out, at + 1))
                at += width // LANES
