"""What makes a point a solution.

A solution is a pair x, z. With s = b - A x and r = P x + q + A'z, any feasible x* has

    objective(x*) - objective(x)  >=  r'(x* - x) - z's + z's*,

and z's* is not negative if z is in the dual cones. So x is optimal if s is in the cones, z is in
their duals, r = 0 and z's = 0. Each cone and each entry of r is judged by the rule of `own_terms`.
The *gap* adds up the sizes of all the terms of z's and r'x, and is measured against the objective,
with its constant or without, whichever is stricter.
"""

import math
from typing import Any

import numpy as np

from gpuipm.algebra import lowest_eigenvalues, negativities
from gpuipm.backend.arrays import Array, array_module, to_module
from gpuipm.conic.cones import RowLayout, matrices
from gpuipm.conic.program import Errors
from gpuipm.sdp.certificate.membership import second_order_depths, triple_shortfalls
from gpuipm.sdp.certificate.own_terms import ROUNDING, floors, own_errors
from gpuipm.sdp.data.columns import EXPONENTIAL

#: A miss of this share of a constraint's constant, or of one, is plain to see.
_PLAIN_MISS = 1e-3


def depths(layout: RowLayout, v: Array, *, dual: bool, inside_too: bool = False) -> Array:
    """For each cone, or its dual: minus how far v is outside it. The rows are the last axis.

    With `inside_too`, a symmetric cone gets how far v is inside it, where it is.
    """
    xp, cones, rows, numbers = array_module(v), layout.cones, layout.rows, layout.numbers
    flat = v.reshape(count := math.prod(v.shape[:-1]), layout.count)
    out = xp.empty((count, len(layout.lengths)))
    out[:, numbers["zero"]] = 0.0 if dual else -abs(flat[:, rows["zero"]])
    out[:, numbers["nonnegative"]] = flat[:, rows["nonnegative"]]
    if cones.second_order:
        lengths = np.tile(layout.lengths[numbers["second_order"]], count)
        found = second_order_depths(flat[:, rows["second_order"]].reshape(-1), lengths)
        out[:, numbers["second_order"]] = found.reshape(count, -1)
    for members, places in layout.matrix_rows():
        stack = matrices(flat, places).reshape(-1, *places.shape[1:])
        found = lowest_eigenvalues(stack) if inside_too else -negativities(stack)
        out[:, to_module(xp, members)] = found.reshape(count, -1)
    for kind, parameters in (
        ("exponential", [EXPONENTIAL] * cones.exponential),
        ("power", cones.power),
    ):
        if parameters:
            triples = flat[:, rows[kind]].reshape(-1, 3)
            found = triple_shortfalls(triples, np.tile(parameters, count), dual=dual)
            out[:, numbers[kind]] = -found.reshape(count, -1)
    out = out.reshape(*v.shape[:-1], len(layout.lengths))
    return out if inside_too else xp.minimum(out, 0.0)


@np.errstate(all="ignore")
def solution_errors(program: Any, x: Array, z: Array) -> Errors:
    """How far x and z are from a solution: of a `Program`, or of each of some `Programs`."""
    xp, layout, has_bound = array_module(x), program.layout, program.b < np.inf
    (image, row_terms), (push, push_terms) = program.times(x), program.adjoint(z)
    (pull, pull_terms), (in_rows, in_columns) = program.curvature(x), program.coefficients()
    b, slacks = xp.where(has_bound, program.b, 0.0), program.b - image
    s, r = xp.where(has_bound, slacks, 0.0), pull + program.q + push

    misses = -depths(layout, s, dual=False)
    coefficients, constants, terms = map(layout.largest, (in_rows, abs(b), row_terms))
    of_cones = own_errors(misses, coefficients, constants, terms)
    is_plain = misses + ROUNDING * terms > _PLAIN_MISS * (floors(coefficients) + constants)
    z_misses = layout.largest(xp.where(has_bound, 0.0, abs(z))) - depths(layout, z, dual=True)
    of_multipliers = own_errors(z_misses, xp.ones(1), xp.zeros(1), layout.largest(abs(z)))
    of_variables = own_errors(abs(r), in_columns, abs(program.q), push_terms + pull_terms)

    half, offset = (x * pull).sum(axis=-1) / 2, program.offset
    value = (program.q * x).sum(axis=-1) + half
    gap = abs(layout.total(z * s)).sum(axis=-1) + abs(r * x).sum(axis=-1)
    # The objective's terms cancel its constant only up to their rounding.
    gap = xp.maximum(
        gap / (1 + abs(value)), (gap - ROUNDING * abs(offset)) / (1 + abs(value + offset))
    )
    dual = xp.maximum(_largest(of_multipliers), _largest(of_variables))
    largest = xp.stack([_largest(of_cones), dual, xp.where(gap < np.inf, gap, np.inf)], axis=-1)
    slacks[..., layout.rows["zero"]] = 0.0
    is_excused = (is_plain & (layout.largest(program.b) < np.inf)).any(axis=-1)
    bound = offset - half - (b * z).sum(axis=-1)
    return Errors(
        of_cones, of_multipliers, of_variables, largest, is_excused, value + offset, bound, slacks
    )


@np.errstate(all="ignore")
def centrality_errors(program: Any, x: Array, z: Array, mu: float) -> Array:
    """On the central path, each cone's z's is mu times its degree. This is the largest miss.

    It is measured against that product, and the terms that make up z's.
    """
    xp, layout, has_bound = array_module(x), program.layout, program.b < np.inf
    (image, terms), wanted = program.times(x), mu * to_module(xp, layout.degrees)
    products = layout.total(xp.where(has_bound, z * (program.b - image), mu))
    sizes = layout.total(xp.where(has_bound, abs(z) * (abs(program.b) + terms), 0.0))
    return _largest((abs(products - wanted) / (wanted + sizes))[..., layout.cones.zero :])


def _largest(errors: Array) -> Array:
    xp = array_module(errors)
    return xp.maximum(errors.max(axis=-1), 0.0) if errors.shape[-1] else xp.zeros(errors.shape[:-1])
