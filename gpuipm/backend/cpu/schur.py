"""H_ij += <A_i, L A_j R> for sparse constraints, on every core. Importing this loads Numba.

For a term u v' + v u' of A_j, with a = L u, b = R v, c = L v and d = R u,

    2 sym(L (u v' + v u') R) = a b' + b a' + c d' + d c',

and if L = R the last two repeat the first two. A piece with few terms has this sum evaluated at the
slots alone, beside seven others in the lanes of a vector. One with many has it formed whole, as a
product of two thin matrices.
"""

import numpy as np

from gpuipm.backend.arrays import Array
from gpuipm.backend.cpu.compiled import compiled, on_every_core
from gpuipm.backend.cpu.intrinsics import LANES, load, multiply_add, spread, store
from gpuipm.backend.structures import SchurPlan

_Sparse = tuple[Array, Array, Array]

#: A product is formed in tiles of 4 rows by two vectors, from this many factors at a time.
_TILE_COLUMNS, _FACTORS = 2 * LANES, 64
#: In lanes, this many factors are used in one pass over the slots.
_LANE_FACTORS = 8
#: One term at one slot costs as much as this many entries of a product.
_SLOT_COST = 8
#: Reading a product alone and not in lanes costs this many of its entries for each of A's.
_READ_COST = 16
#: Sums of fewer multiplications than this are over before a thread has started.
_THREAD_WORK = 10**6
_at = np.uintp


def add_sparse_schur(out: Array, plan: SchurPlan, left: Array, right: Array) -> None:
    """As `Backend.add_sparse_schur`. Each entry belongs to one constraint, and so to one thread."""
    n, each = left.shape[-1], 2 if left is right else 4
    width = -(-n // _TILE_COLUMNS) * _TILE_COLUMNS
    pieces = plan.piece_constraint, plan.piece_slot_end, plan.piece_terms, plan.row_starts
    blocks = plan.block_pieces, plan.block_slots, plan.slot_row, plan.slot_column
    stacks = np.ascontiguousarray(left), np.ascontiguousarray(right)

    def work(share: int, shares: int) -> None:
        lanes = np.empty(n * _LANE_FACTORS * LANES), np.zeros(plan.max_slots * LANES)
        # Pages of the product are not touched, and so cost nothing, unless one is formed.
        scratch = *lanes, np.zeros(_FACTORS * width), np.empty(width * width), np.empty(LANES)
        sparse = plan.weights.arrays, plan.u.arrays, plan.v.arrays
        batch = np.empty(LANES, np.int64)
        _add_share(
            out.reshape(-1), *stacks, each, pieces, blocks, *sparse, scratch, batch, share, shares
        )

    per_block = len(plan.piece_constraint) / (len(plan.block_pieces) - 1)
    on_every_core(work, per_block * (len(plan.weights.values) + 4 * n * len(left)) / _THREAD_WORK)


@compiled
def _add_share(
    out: Array, left: Array, right: Array, each: int, pieces: tuple[Array, ...],
    blocks: tuple[Array, ...], weights: _Sparse, u: _Sparse, v: _Sparse,
    scratch: tuple[Array, ...], batch: Array, share: int, shares: int,
) -> None:  # fmt: skip
    constraint, slot_end, terms, row_starts = pieces
    block_pieces, block_slots, slot_row, slot_column = blocks
    pointers, slot_of, weight = weights
    in_lanes, at_slots, factors, product, totals = scratch
    n, width, scale = left.shape[1], len(factors) // _FACTORS, 2 / each
    for block in range(len(block_pieces) - 1):
        L, R, first, filled = left[block], right[block], block_slots[block], 0
        start, end = block_pieces[block], block_pieces[block + 1]
        for piece in range(start, end):
            j, count = constraint[piece], terms[piece + 1] - terms[piece]
            saving = count * (_SLOT_COST * (slot_end[piece] - first) - width * width / 2)
            is_mine = j // LANES % shares == share
            if is_mine and saving > _READ_COST * (pointers[piece + 1] - pointers[start]):
                for term in range(terms[piece], terms[piece + 1], _FACTORS // each):
                    taken = min(_FACTORS // each, terms[piece + 1] - term)
                    for t in range(taken):
                        _fill_factors(L, R, u, v, term + t, each, factors, t * each * width, width)
                    _multiply(factors, taken * each, n, width, term == terms[piece], product)
                for other in range(start, piece + 1):
                    total = 0.0
                    for entry in range(_at(pointers[other]), _at(pointers[other + 1])):
                        own = _at(slot_of[entry])
                        total += (
                            weight[entry] * product[_at(slot_row[own] * width + slot_column[own])]
                        )
                    k = constraint[other]
                    out[_at(row_starts[j] + k if j > k else row_starts[k] + j)] += scale * total
            elif is_mine:
                batch[filled], filled = piece, filled + 1
            if filled < LANES and not (filled and piece == end - 1):
                continue

            last, most = batch[filled - 1], 0
            for lane in range(filled):
                most = max(most, terms[batch[lane] + 1] - terms[batch[lane]])
            for done in range(0, most, _LANE_FACTORS // each):
                count = min(_LANE_FACTORS // each, most - done) * each
                for lane in range(filled):
                    for k in range(0, count, each):
                        term = terms[batch[lane]] + done + k // each
                        term = term if term < terms[batch[lane] + 1] else -1
                        _fill_factors(L, R, u, v, term, each, factors, k * width, width)
                    for k in range(count):
                        for i in range(n):
                            in_lanes[_at((i * count + k) * LANES + lane)] = factors[
                                _at(k * width + i)
                            ]
                for slot in range(first, slot_end[last]):
                    r, s = (
                        slot_row[_at(slot)] * count * LANES,
                        slot_column[_at(slot)] * count * LANES,
                    )
                    sums = load(at_slots, (slot - first) * LANES) if done else spread(0.0)
                    for k in range(0, count * LANES, 2 * LANES):
                        sums = multiply_add(
                            load(in_lanes, r + k), load(in_lanes, s + k + LANES), sums
                        )
                        sums = multiply_add(
                            load(in_lanes, r + k + LANES), load(in_lanes, s + k), sums
                        )
                    store(at_slots, (slot - first) * LANES, sums)
            for other in range(start, last + 1):
                sums, k = spread(0.0), constraint[other]
                for entry in range(_at(pointers[other]), _at(pointers[other + 1])):
                    values = load(at_slots, (slot_of[entry] - first) * LANES)
                    sums = multiply_add(spread(weight[entry]), values, sums)
                store(totals, 0, sums)
                for lane in range(filled):
                    if other <= batch[lane]:
                        j = constraint[_at(batch[lane])]
                        out[_at(row_starts[_at(j)] + k if j > k else row_starts[_at(k)] + j)] += (
                            scale * totals[lane]
                        )
            filled = 0


@compiled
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


@compiled
def _multiply(factors: Array, count: int, n: int, width: int, is_first: bool, out: Array) -> None:
    """Add sum_k f_k f_k'' to the upper triangle, where k' is k's partner: 0 with 1, 2 with 3, ..."""
    for column in range(0, width, _TILE_COLUMNS):
        for row in range(0, min(n, column + _TILE_COLUMNS), 4):
            at = row * width + column
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = spread(0.0)
            for k in range(count):
                partner, own = (k ^ 1) * width + column, k * width + row
                s, t = load(factors, partner), load(factors, partner + LANES)
                f = spread(factors[_at(own)])
                s0, t0 = multiply_add(f, s, s0), multiply_add(f, t, t0)
                f = spread(factors[_at(own + 1)])
                s1, t1 = multiply_add(f, s, s1), multiply_add(f, t, t1)
                f = spread(factors[_at(own + 2)])
                s2, t2 = multiply_add(f, s, s2), multiply_add(f, t, t2)
                f = spread(factors[_at(own + 3)])
                s3, t3 = multiply_add(f, s, s3), multiply_add(f, t, t3)
            for s, t in ((s0, t0), (s1, t1), (s2, t2), (s3, t3)):
                if not is_first:
                    s = multiply_add(spread(1.0), load(out, at), s)
                    t = multiply_add(spread(1.0), load(out, at + LANES), t)
                store(out, at, s)
                store(out, at + LANES, t)
                at += width
