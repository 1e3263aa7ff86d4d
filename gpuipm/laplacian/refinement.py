"""Solving with the caller's matrix for one right-hand side after another, on one set-up."""

from dataclasses import dataclass

import numpy as np

from gpuipm.backend import CPU, Array, Backend
from gpuipm.errors import InputError
from gpuipm.laplacian.inverse import Inverse
from gpuipm.laplacian.matrix import DominantMatrix

#: A restart that leaves more than this share of the residual shows that rounding has won.
_STAGNATION = 0.5
#: Conjugate gradients are restarted from the true residual when theirs has fallen this far, which
#: is about the rounding of their weights.
_RESTART = 1e-7
#: A ground below this share of the weights could carry b's sum only at a potential whose own
#: rounding is as large as b.
_LEAST_GROUND = 2.0**-50


@dataclass(frozen=True)
class Solution:
    """x, and |b - L x| / |b| by a plain product with the caller's matrix."""

    x: Array
    residual: float
    iterations: int
    #: The share of |b| that no x of least norm can reach: rounding in b's sum, or in L's.
    stray: float


class Solver:
    """Decides which components of the graph float, and solves by iterative refinement.

    Where every row sum could be rounding, and b sums to zero, the component is taken to float and
    x to have mean zero. If that misses the tolerance, and the row sums could as well be a ground,
    they are taken as one.
    """

    def __init__(
        self, engine: Backend, matrix: DominantMatrix, tol: float, limit: int, columns: int
    ) -> None:
        """`columns` is the number of right-hand sides to come."""
        self._engine, self._matrix, self._tol, self._limit = engine, matrix, tol, limit
        self._columns, parts = columns, matrix.components
        self._prepared: tuple[Array, Inverse] | None = None
        weight = parts.sums(abs(matrix.lifted(matrix.given.diagonal())))
        self._drains = parts.may_be_grounded & (parts.sums(matrix.excess) > _LEAST_GROUND * weight)

    def solve(self, b: Array, noise: Array) -> Solution:
        """`noise` bounds the rounding of each entry of b."""
        parts = self._matrix.components
        # With |b| near one no square can underflow, and a power of two changes no rounding.
        unit = 2.0 ** min(1023, int(np.frexp(abs(b).max())[1]))
        b = b / unit
        floating = self._floating(b, noise / unit, unit)
        best = self._refine(b, floating, self._limit)
        used, certain = best.iterations, floating & ~parts.may_be_grounded
        if best.residual > self._tol and (certain != floating).any():
            other = self._refine(b, certain, self._limit - used)
            used += other.iterations
            best = other if other.residual <= self._tol else best
        return Solution(unit * best.x, best.residual, used, best.stray)

    def _floating(self, b: Array, noise: Array, unit: float) -> Array:
        """The components that may float, and on which b sums to zero."""
        matrix, parts, lifted = self._matrix, self._matrix.components, self._matrix.lifted(b)
        totals, (size,) = parts.sums(lifted), CPU.norms(lifted)
        allowed = self._tol * size * np.sqrt(parts.size) + parts.sums(abs(matrix.lifted(noise)))
        balanced = abs(totals) <= allowed
        if (stuck := parts.may_float & ~balanced & ~self._drains).any():
            node = int(stuck[parts.label].argmax())
            raise InputError(
                f"L x = b has no solution: b sums to {unit * totals[parts.label[node]]:.3g}, not "
                f"zero, on the component of node {node}. Subtract its mean there"
            )
        return parts.may_float & balanced

    def _inverse(self, floating: Array) -> Inverse:
        if self._prepared is None or (self._prepared[0] != floating).any():
            matrix = self._matrix
            ground = matrix.excess * ~floating[matrix.components.label]
            # Grounding one node of a floating component moves its solution by a constant. Without
            # that, the rounding in a residual's sum would be magnified without limit.
            degree, label = matrix.links.sum(axis=1), matrix.components.label
            largest, heaviest = np.zeros(len(floating)), np.zeros(len(floating), np.int64)
            np.maximum.at(largest, label, degree)
            nodes = np.flatnonzero(degree == largest[label])
            heaviest[label[nodes]] = nodes
            ground[heaviest[floating]] = largest[floating]
            self._prepared = (
                floating,
                Inverse(self._engine, matrix.links, ground, len(floating), self._columns),
            )
        return self._prepared[1]

    def _refine(self, b: Array, floating: Array, limit: int) -> Solution:
        """Restart from the true residual while that helps."""
        matrix, parts = self._matrix, self._matrix.components
        inverse, target = self._inverse(floating), matrix.lifted(b)
        size, lifted_size = CPU.norms(b, target)
        x, potentials, residual = 0 * b, 0 * target, parts.centred(target, floating)
        (error,), least, stray, iterations = CPU.norms(residual), size, 0.0, 0
        goal = 0.5 * self._tol * lifted_size
        while least > self._tol * size and error > 0 and iterations < limit:
            aim = max(min(goal, 0.1 * error), _RESTART * error)
            step, used = inverse.apply(residual, aim, limit - iterations)
            iterations += used
            trial = matrix.lowered(parts.centred(potentials + step, floating))
            potentials = matrix.lifted(trial)
            whole = target - matrix.times(potentials)
            residual, previous = parts.centred(whole, floating), error
            error, beyond, plain = CPU.norms(residual, whole - residual, b - matrix.given @ trial)
            if plain < least:
                x, least, stray = trial, plain, beyond / lifted_size
            if error < 0.1 * beyond > goal:
                break
            if not error < _STAGNATION * previous and not inverse.drop_factor():
                break
        return Solution(x, least / (size or 1.0), iterations, stray)
