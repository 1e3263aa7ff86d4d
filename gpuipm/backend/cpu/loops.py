"""Linear algebra loops that NumPy cannot express, for the CPU back end."""

import numpy as np

from gpuipm.backend.arrays import Array
from gpuipm.backend.cpu.compiled import compiled, tiered

_TILE = 16
#: An unsigned index spares Numba its test for a negative one, which can double a loop's speed.
_at = np.uintp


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


@tiered
def csr_times_vector(pointers: Array, columns: Array, values: Array, x: Array, out: Array) -> None:
    """out = A x."""
    for row in range(len(out)):
        total = 0.0
        for entry in range(_at(pointers[row]), _at(pointers[row + 1])):
            total += values[entry] * x[_at(columns[entry])]
        out[row] = total


@compiled
def csr_times_matrix(pointers: Array, columns: Array, values: Array, x: Array, out: Array) -> None:
    """out = A X. Two entries at a time halve the passes over a row of it."""
    for row in range(len(out)):
        target, start, end = out[row], pointers[row], pointers[row + 1]
        for i in range(len(target)):
            target[i] = 0.0
        for entry in range(start, end, 2):
            other = entry + 1 if entry + 1 < end else entry
            a, b = values[entry], values[other] if other > entry else 0.0
            first, second = x[columns[entry]], x[columns[other]]
            for i in range(len(target)):
                target[i] += a * first[i] + b * second[i]


@compiled
def add_pairs(
    first: Array, second: Array, positions: Array, out: Array, V: Array, signs: Array
) -> None:
    """As `Backend.pair_adder` describes."""
    for pair in range(len(positions)):
        total = 0.0
        for k in range(len(signs)):
            total += signs[k] * V[first[pair], k] * V[second[pair], k]
        out[_at(positions[pair])] += total


@tiered
def laplacian_product(
    pointers: Array, columns: Array, weights: Array, ground: Array, x: Array, out: Array
) -> None:
    """L x. Differences come first, so that heavy edges' rounding does not drown light ones."""
    for row in range(len(x)):
        total = ground[row] * x[row]
        for entry in range(_at(pointers[row]), _at(pointers[row + 1])):
            total += weights[entry] * (x[row] - x[_at(columns[entry])])
        out[row] = total


@tiered
def solve_eliminated(
    order: Array,
    pointers: Array,
    columns: Array,
    shares: Array,
    inverse_pivots: Array,
    b: Array,
    x: Array,
    out: Array,
) -> None:
    """Solve with an Elimination, four entries at a time, so that their loads overlap."""
    n = len(b)
    for k in range(n):
        x[k] = b[_at(order[k])]
    for k in range(n):
        value = x[k]
        for e in range(pointers[k], pointers[k + 1], 4):
            p = columns[_at(e)]
            q = columns[_at(e + 1)]
            r = columns[_at(e + 2)]
            s = columns[_at(e + 3)]
            x[_at(p)] += shares[_at(e)] * value
            x[_at(q)] += shares[_at(e + 1)] * value
            x[_at(r)] += shares[_at(e + 2)] * value
            x[_at(s)] += shares[_at(e + 3)] * value
    for k in range(n - 1, -1, -1):
        value = inverse_pivots[k] * x[k]
        for e in range(pointers[k], pointers[k + 1], 4):
            p = columns[_at(e)]
            q = columns[_at(e + 1)]
            r = columns[_at(e + 2)]
            s = columns[_at(e + 3)]
            value += shares[_at(e)] * x[_at(p)] + shares[_at(e + 1)] * x[_at(q)]
            value += shares[_at(e + 2)] * x[_at(r)] + shares[_at(e + 3)] * x[_at(s)]
        x[k] = out[_at(order[k])] = value


@tiered
def cg_advance(x: Array, r: Array, p: Array, q: Array, step: float) -> None:
    """x += step p and r -= step q."""
    for i in range(len(x)):
        x[i] += step * p[i]
        r[i] -= step * q[i]


@compiled
def score_flips(matrix: Array, images: Array, changes: Array, scores: Array) -> None:
    """Each row of the matrix serves every signing while it is in the cache."""
    for i in range(len(matrix)):
        for b in range(len(scores)):
            z = images[b, i]
            for j in range(scores.shape[1]):
                value = z - changes[b, j] * matrix[i, j]
                value *= value
                value *= value
                value *= value
                scores[b, j] += value * value
