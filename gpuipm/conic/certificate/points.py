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
from gpuipm.arrays import Array, array_module, sum_by, to_module
from gpuipm.conic.cones import RowLayout, matrices
from gpuipm.conic.program import Errors
from gpuipm.sdp.certificate.membership import second_order_depths, triple_shortfalls
from gpuipm.sdp.certificate.own_terms import ROUNDING, floors, own_errors
from gpuipm.sdp.data.columns import EXPONENTIAL

#: A miss of this share of a constraint's constant, or of one, is plain to see.
PLAIN_MISS = 1e-3
#: Methods may set a larger bound or cost aside.
HUGE = 1e7
#: A cost is lost if its equation is missed by this share of its terms. Below the second share of
#: the largest cost, it may be rounding.
_LOST, _DUST = 0.01, 1e-13
#: A lost cost below this may be that of a variable in tiny units.
_FAINT = 1e-6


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
    is_plain = misses + ROUNDING * terms > PLAIN_MISS * (floors(coefficients) + constants)
    z_sizes, beyond_rounding = layout.largest(abs(z)), misses - ROUNDING * terms
    is_aside = (z_sizes == 0) & (constants > HUGE) & (beyond_rounding > 0)
    of_cones = xp.maximum(of_cones, xp.where(is_aside, beyond_rounding / floors(coefficients), 0.0))
    if has_squares := bool(layout.cones.second_order and program.rotations):
        chosen = to_module(xp, program.rotations.cones)
        rotated = _rotated_errors(program, x, s, floors(in_rows) + abs(b) + row_terms)
        of_cones[..., chosen] = xp.maximum(of_cones.take(chosen, axis=-1), rotated)
    z_misses = layout.largest(xp.where(has_bound, 0.0, abs(z))) - depths(layout, z, dual=True)
    of_multipliers = own_errors(z_misses, xp.ones(1), xp.zeros(1), z_sizes)
    of_variables = own_errors(abs(r), in_columns, abs(program.q), push_terms + pull_terms)

    half, offset = (x * pull).sum(axis=-1) / 2, program.offset
    value = (program.q * x).sum(axis=-1) + half
    gap = abs(layout.total(z * s)).sum(axis=-1) + abs(r * x).sum(axis=-1)
    # A small cost can pass unbalanced, and still matter if x may travel far.
    rooms, costs = abs(s) / xp.where(in_rows > 0, in_rows, np.inf), abs(program.q)
    is_lost = abs(r) > _LOST * (costs + push_terms + pull_terms)
    dust = _DUST * _largest(costs)[..., None]
    gap += (costs * (is_lost & (costs > dust))).sum(axis=-1) * _largest(rooms)
    # The objective's terms cancel its constant only up to their rounding.
    gap = xp.maximum(
        gap / (1 + abs(value)), (gap - ROUNDING * abs(offset)) / (1 + abs(value + offset))
    )
    dual = xp.maximum(_largest(of_multipliers), _largest(of_variables))
    largest = xp.stack([_largest(of_cones), dual, xp.where(gap < np.inf, gap, np.inf)], axis=-1)
    slacks[..., layout.rows["zero"]] = 0.0
    is_excused = (is_plain & (layout.largest(program.b) < np.inf)).any(axis=-1)
    # Slacks that are not those of idle bounds show how large x is, whatever its origin.
    extent = xp.maximum(_largest(xp.where(abs(b) <= 2 * row_terms, rooms, 0.0)), 1.0)[..., None]
    is_visible = (beyond_rounding > PLAIN_MISS * floors(coefficients) * extent).any(axis=-1)
    is_faint = (costs > xp.minimum(dust, _DUST)) & (costs < _FAINT)
    if has_squares:  # The multipliers that would balance such a cost may be too small to check.
        is_idle = (z_sizes.take(chosen, axis=-1) < 100 * _FAINT).any(axis=-1)[..., None]
        is_squared = ~np.isin(np.arange(x.shape[-1]), program.rotations.column)
        is_lost |= is_idle & to_module(xp, is_squared)
    is_faint = (is_faint & is_lost).any(axis=-1)
    bound = offset - half - (b * z).sum(axis=-1)
    return Errors(
        of_cones, of_multipliers, of_variables, largest, is_excused, is_visible, is_faint,
        value + offset, bound, slacks,
    )  # fmt: skip


def _rotated_errors(program: Any, x: Array, s: Array, row_sizes: Array) -> Array:
    """The least e for which u + e U and v + e V hold |w| - e W, where capitals are own terms."""
    xp, turn, layout = array_module(x), program.rotations, program.layout
    heads, partners = (to_module(xp, rows) for rows in (turn.heads, turn.partners))
    on_heads, on_partners = program.entries_at(turn.in_heads), program.entries_at(turn.in_partners)
    count, values = math.prod(x.shape[:-1]), x.take(to_module(xp, turn.column), axis=-1)
    keys = (to_module(xp, turn.owner) + len(turn) * xp.arange(count)[:, None]).reshape(-1)

    def by_cone(terms: Array) -> Array:
        if not len(keys):
            return xp.zeros((*x.shape[:-1], len(turn)))
        sums = sum_by(keys, (terms + 0 * values).reshape(-1), count * len(turn))
        return sums.reshape(*x.shape[:-1], len(turn))

    def side(sign: int) -> tuple[Array, Array]:
        entries = on_heads + sign * on_partners
        constant = program.b.take(heads, axis=-1) + sign * program.b.take(partners, axis=-1)
        sizes = floors(by_cone(abs(entries))) + abs(constant) + by_cone(abs(entries * values))
        return constant - by_cone(entries * values), sizes

    (u, U), (v, V), is_rest = side(1), side(-1), np.ones(layout.count)
    is_rest[turn.heads] = is_rest[turn.partners] = 0.0
    rest, cones = to_module(xp, is_rest), to_module(xp, turn.cones)
    w = xp.sqrt(layout.total((s * rest) ** 2).take(cones, axis=-1))
    W, mean = layout.largest(row_sizes * rest).take(cones, axis=-1), xp.sqrt(U) * xp.sqrt(V)
    u, v, w = u / U, v / V, w / mean
    excess, slope = xp.maximum(w * w - u * v, 0.0), abs(u) + abs(v) + 2 * w * W / mean + 1e-300
    errors = xp.maximum(2 * excess / (slope + xp.sqrt(slope**2 + 4 * excess)), -xp.minimum(u, v))
    return xp.where(errors < np.inf, errors, np.inf)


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
