"""Linear algebra loops that NumPy cannot express, for the CPU back end."""

import numpy as np

from gpuipm.backend.arrays import Array
from gpuipm.backend.compiled import compiled

_Sparse = tuple[Array, Array, Array]

_TILE = 16


@compiled
def blend_triangles(stack: Array, lower_share: float) -> None:
    """Set both M_ij and M_ji (i > j) to lower_share * M_ij + (1 - lower_share) * M_ji."""
    n = stack.shape[1]
    for block in range(len(stack)):
        matrix = stack[block]
        for top in range(0, n, _TILE):
            for left in range(0, top + 1, _TILE):
                for i in range(top, min(top + _TILE, n)):
                    for j in range(left, min(left + _TILE, i)):
                        value = lower_share * matrix[i, j] + (1 - lower_share) * matrix[j, i]
                        matrix[i, j] = value
                        matrix[j, i] = value


@compiled
def csr_times_vector(pointers: Array, columns: Array, values: Array, x: Array, out: Array) -> None:
    """out = A x."""
    for row in range(len(out)):
        total = 0.0
        for entry in range(np.uintp(pointers[row]), np.uintp(pointers[row + 1])):
            total += values[entry] * x[np.uintp(columns[entry])]
        out[row] = total


@compiled
def csr_times_matrix(pointers: Array, columns: Array, values: Array, x: Array, out: Array) -> None:
    """out += A X."""
    for row in range(len(out)):
        _add_combination((pointers, columns, values), row, x, out[row])


@compiled
def _add_combination(sparse: _Sparse, row: int, matrix: Array, out: Array) -> None:
    """out += (one row of a sparse matrix) @ matrix."""
    pointers, columns, values = sparse
    for entry in range(pointers[row], pointers[row + 1]):
        value, source = values[entry], columns[entry]
        for i in range(len(out)):
            out[i] += value * matrix[source, i]


@compiled
def add_sparse_schur(
    out: Array,
    left: Array,
    right: Array,
    order: Array,
    pieces: tuple[Array, Array, Array, Array],
    blocks: tuple[Array, Array],
    slots: tuple[Array, Array],
    weights: _Sparse,
    u: _Sparse,
    v: _Sparse,
) -> None:
    """out_ij += <A_i, L A_j R>, as SchurPlan describes.

    For a term u v' + v u', with a = L u, b = R v, c = L v and d = R u,
    2 sym(L (u v' + v u') R) = a b' + b a' + c d' + d c'.
    Unsigned indices spare Numba its test for negative ones, which doubles the speed.
    """
    piece_constraint, piece_block, piece_slot_end, piece_terms = pieces
    block_pieces, block_slots = blocks
    slot_row, slot_column = slots
    pointers, slot_of, weight = weights
    n = left.shape[1]
    a, b, c, d = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    at_slots = np.empty(len(slot_row))
    for piece in order:
        block = piece_block[piece]
        first, end = np.uintp(block_slots[block]), np.uintp(piece_slot_end[piece])
        for slot in range(first, end):
            at_slots[slot] = 0.0
        for term in range(piece_terms[piece], piece_terms[piece + 1]):
            for i in range(n):
                a[i] = b[i] = c[i] = d[i] = 0.0
            for entry in range(u[0][term], u[0][term + 1]):
                value, source = u[2][entry], u[1][entry]
                for i in range(n):
                    a[i] += value * left[block, source, i]
                    d[i] += value * right[block, source, i]
            for entry in range(v[0][term], v[0][term + 1]):
                value, source = v[2][entry], v[1][entry]
                for i in range(n):
                    b[i] += value * right[block, source, i]
                    c[i] += value * left[block, source, i]
            for slot in range(first, end):
                r, s = np.uintp(slot_row[slot]), np.uintp(slot_column[slot])
                at_slots[slot] += a[r] * b[s] + b[r] * a[s] + c[r] * d[s] + d[r] * c[s]
        j = np.uintp(piece_constraint[piece])
        for other in range(np.uintp(block_pieces[block]), np.uintp(piece + 1)):
            total = 0.0
            for entry in range(np.uintp(pointers[other]), np.uintp(pointers[other + np.uintp(1)])):
                total += weight[entry] * at_slots[np.uintp(slot_of[entry])]
            k = np.uintp(piece_constraint[other])
            out[max(j, k), min(j, k)] += 0.5 * total
