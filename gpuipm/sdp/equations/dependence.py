"""Finding constraints, and free variables, that are linear combinations of others.

A consistent one is dropped. An inconsistent one is a proof of infeasibility.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.sdp.equations.cholesky import factorize, gram_matrix
from gpuipm.sdp.equations.normal import NormalEquations, Redundancy
from gpuipm.sdp.model.model import Model, Point

#: At the start H is a Gram matrix of the constraints. A pivot below this is worth a look.
_SUSPICIOUS_PIVOT = 1e-9
#: Two shifts of the diagonal. A dependent row's pivot is all shift, and grows with it.
_SMALL_SHIFT, _LARGE_SHIFT = 1e-13, 1e-12
#: A combination of unit rows shorter than this is zero but for rounding.
_ZERO = 1e-12
_REFINEMENTS = 3


class Inconsistent(Exception):
    """Carries a ray: y with A'y = 0, F'y = 0 and b'y < 0, or u with F u = 0 and c'u > 0."""

    def __init__(self, y_ray: Point | None, X_ray: Point | None) -> None:
        super().__init__()
        self.y_ray, self.X_ray = y_ray, X_ray


def looks_dependent(backend: Backend, equations: NormalEquations) -> bool:
    """Whether the equations at a multiple of the identity are close to singular."""
    factors = [f for f in (equations.factor, equations.free_factor) if f and len(f.diagonal)]
    return min(backend.floats(*(f.pivots.min() for f in factors)), default=1) < _SUSPICIOUS_PIVOT


def find_redundancy(model: Model, tol: float) -> Redundancy:
    """Analyse the rows of [A F P] and the columns of F. Raises Inconsistent, beyond `tol`."""
    backend, F = model.backend, model.free_columns

    def row_gram() -> Array:
        H = model.schur([cone.identity() for cone in model.cones])
        backend.add_gram(H, F)
        return H

    def on_rows(y: Array) -> tuple[Array, Array]:
        sides = model.adjoint(y), model.free_adjoint(y)
        pull = model.quadratic(y) if model.is_quadratic else 0 * y
        # P has the units of a Gram matrix, so P y over its rows' roots has those of A'y.
        pulled = pull / backend.xp.sqrt(model.scales.quadratic_rows * model.scales.rows)
        return backend.xp.concatenate([*sides, pulled]), model.apply(*sides) + pull

    def on_columns(u: Array) -> tuple[Array, Array]:
        return (total := backend.matmul(F, u)), model.free_adjoint(total)

    rows, y_ray = _analyse(backend, row_gram, on_rows, -model.b, tol)
    columns, free_ray = _analyse(
        backend, lambda: gram_matrix(backend, F.T), on_columns, model.free_cost, tol
    )
    if y_ray is not None or free_ray is not None:
        zero = model.zero_point()
        raise Inconsistent(
            None if y_ray is None else replace(zero, y=y_ray),
            None if free_ray is None else replace(zero, free=free_ray),
        )
    return Redundancy(rows, columns)


def _analyse(
    backend: Backend,
    gram: Callable[[], Array],
    combine: Callable[[Array], tuple[Array, Array]],
    target: Array,
    tol: float,
) -> tuple[Array | None, Array | None]:
    """For vectors v_i: a mask of dependent ones, and any z with sum z_i v_i = 0 < target'z.

    `gram` lists the <v_i, v_j>. `combine(z)` gives sum z_i v_i, and its inner product with each.
    """
    xp = backend.xp
    if not len(target):
        return None, None
    small = factorize(backend, gram, shift=_SMALL_SHIFT)
    lengths, pivots, empty = xp.sqrt(small.diagonal), small.pivots, small.empty
    del small
    dependent = empty | (factorize(backend, gram, shift=_LARGE_SHIFT).pivots > 5 * pivots)
    if not dependent.any():
        return None, None
    factor = factorize(backend, gram, pinned=dependent)

    def solve(z: Array, rhs: Array | float) -> Array:
        """Change z's independent entries until those products are `rhs` on them."""
        for _ in range(_REFINEMENTS):
            z = z + factor.solve(rhs - combine(z)[1])
        return z

    # Vectors that are merely close to dependent must stay: they still constrain the solution.
    trial = backend.put(np.random.default_rng(0).standard_normal(len(target)))
    null = solve(trial * dependent / lengths, 0.0)
    remainder, size = backend.norms(combine(null)[0], null * lengths)
    if remainder > _ZERO * size:
        dependent = empty
        factor = factorize(backend, gram, pinned=dependent)

    misfit = dependent * (target - combine(solve(xp.zeros(len(target)), target))[1])
    inconsistency, size = backend.norms(misfit / lengths, target / lengths)
    return dependent, solve(misfit / lengths**2, 0.0) if inconsistency > tol * size else None
