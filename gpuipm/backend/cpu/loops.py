"""Linear algebra loops that NumPy cannot express, for the CPU back end."""

import numpy as np

from gpuipm.arrays import Array
from gpuipm.loops.compiled import compiled, tiered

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
def sort_by_counting(keys: Array, pointers: Array, order: Array) -> None:
    """As `Backend.group`. `pointers` starts as zeros, and has one to spare."""
    for key in keys:
        pointers[_at(key + 2)] += 1
    for k in range(2, len(pointers)):
        pointers[k] += pointers[k - 1]
    for i in range(len(keys)):
        place = _at(keys[i] + 1)
        order[_at(pointers[place])] = i
        pointers[place] += 1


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
