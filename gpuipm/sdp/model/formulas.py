"""Choosing the Schur formula for each constraint by its cost (after Fujisawa, Kojima, Nakata).

Costs are in BLAS floating point operations. They need only be right to a factor of two.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpuipm.arrays import Array, array_module, distinct, run_pointers, to_host
from gpuipm.backend import Backend
from gpuipm.sdp.data.entries import COST, Entries
from gpuipm.sdp.data.form import Form
from gpuipm.sdp.data.layout import CallerLayout, Group
from gpuipm.sdp.model.constraints import Constraints, Pattern, SparsePart
from gpuipm.sdp.model.dense import DensePart, HermitianPart
from gpuipm.sdp.model.few_slots import FewSlots
from gpuipm.sdp.model.pattern import Hessian
from gpuipm.sdp.model.terms import Terms

#: One indexed multiply-add of the sparse loop.
_GATHER_COST = 30
#: One term at one slot, or one entry read, which that loop does for several constraints at once.
_LANE_COST = 10
#: The overhead of one small dense matrix in a batch.
_MATRIX_COST = 4000
#: One entry of K, where slots are few.
_PAIR_COST = 120
#: Below this, a build takes about a millisecond, and is not worth loading the compiled loops.
_NEGLIGIBLE_COST = 2e7
#: A cone that this share of the constraints' entries fills goes with the dense ones.
_CROWDED_FILL = 0.25
#: With fewer constraints, a second group costs more in overhead than it can save.
_FEW_CONSTRAINTS = 64
#: Dense storage may take this many times the room of the entries, or this many numbers.
_MAX_EXPANSION, _SMALL_STORAGE = 30, 2**22
#: Using a Hermitian structure takes as long as this many calls in each step.
_HERMITIAN_CALLS = 100
#: Sparse products with S pay below this fill, and from this order.
_PATTERN_FILL, _PATTERN_ORDER = 0.08, 128

SPARSE, CROWDED, GIVEN_DENSE = range(3)


def cone_kinds(problem: Form, caller: CallerLayout, cone: Array) -> Array:
    """Sort cones into kinds that should not share a group."""
    m, orders = len(problem.b), np.bincount(cone)
    kind = np.full(len(orders), SPARSE)
    if m >= _FEW_CONSTRAINTS:
        xp = array_module(problem.b)
        rows, _ = caller.indices(problem.entries)
        counts = np.bincount(cone, to_host(xp.bincount(rows, minlength=len(cone))))
        kind[(counts >= _CROWDED_FILL * m * orders * (orders + 1) / 2) & (orders > 1)] = CROWDED
    kind[cone[caller.first_index[list(problem.stacks)]]] = GIVEN_DENSE
    return kind


def store_group(
    problem: Form,
    caller: CallerLayout,
    group: Group,
    entries: Entries,
    hessian: Hessian | None,
    backend: Backend,
) -> Constraints:
    """Arrange one group's constraints. `entries` count within the group, and include C's."""
    stored = _arrange(problem, caller, group, entries, by_terms=not hessian or hessian.is_sparse)
    if stored.dense and _is_worth_folding(problem, caller, group, backend):
        stored = replace(stored, dense=HermitianPart.of(stored.dense.rows, stored.dense.stacks))
    if hessian and hessian.is_sparse and stored.sparse:
        stored = replace(stored, sparse=stored.sparse.for_sparse(hessian, backend))
    return backend.put(stored)


def _is_worth_folding(problem: Form, caller: CallerLayout, group: Group, backend: Backend) -> bool:
    """Whether the group was given as dense Hermitian matrices, and is large enough to use that."""
    blocks = set(caller.block[group.members[:, 0]].tolist())
    is_hermitian = blocks <= problem.complex_blocks & problem.stacks.keys() and group.order > 2
    work = len(problem.b) * group.length * group.order
    return is_hermitian and work > _HERMITIAN_CALLS * backend.call_cost


def _arrange(
    problem: Form, caller: CallerLayout, group: Group, entries: Entries, *, by_terms: bool
) -> Constraints:
    xp, m = array_module(problem.b), len(problem.b)
    blocks = caller.block[group.members[:, 0]].tolist()
    if blocks[0] in problem.stacks:
        stacks = [problem.stacks[block] for block in blocks]
        joined = stacks[0][:, None] if len(stacks) == 1 else xp.stack(stacks, axis=1)
        return Constraints(dense=DensePart(xp.arange(m), joined))
    pattern = _pattern(entries, group)
    entries = entries[xp.flatnonzero(entries.matrix != COST)]
    if not len(entries):
        return Constraints(pattern=pattern)
    terms = Terms.of(entries, group)
    if by_terms:
        return Constraints(sparse=SparsePart.build(terms, group, m), pattern=pattern)
    costs = _Costs.of(terms, group, m)
    if min(costs.few, costs.gram) <= max(costs.mixed, _NEGLIGIBLE_COST):
        # A Gram product is the more accurate, since rounding cannot make it indefinite.
        if costs.gram > max(costs.few, _NEGLIGIBLE_COST):
            return Constraints(few=FewSlots.build(entries, group), pattern=pattern)
        return Constraints(dense=DensePart.build(entries, group), pattern=pattern)
    is_dense = costs.better_dense[terms.entries.matrix]
    dense, sparse = xp.flatnonzero(is_dense), xp.flatnonzero(~is_dense)
    return Constraints(
        sparse=SparsePart.build(terms[sparse], group, m) if len(sparse) else None,
        dense=DensePart.build(terms.entries[dense], group) if len(dense) else None,
        pattern=pattern,
    )


@dataclass(frozen=True)
class _Costs:
    """One build of a group's share of H, by each formula. Infinite where it would not fit."""

    few: float
    gram: float
    #: Each constraint by terms, or by products if it is in the mask `better_dense`.
    mixed: float
    better_dense: Array

    @classmethod
    def of(cls, terms: Terms, group: Group, m: int) -> "_Costs":
        xp, entries, n, k = array_module(terms.pivot), terms.entries, group.order, group.count
        sizes = xp.bincount(entries.matrix, minlength=m)
        active, slots = int(xp.count_nonzero(sizes)), len(distinct(entries.stack_positions(n)[0]))
        per_block = xp.bincount(entries.block, minlength=k).astype(np.float64)
        pieces = xp.bincount(distinct(entries.matrix * k + entries.block) % k, minlength=k)

        by_terms = (
            terms.count(group, m) * (_GATHER_COST * n + _LANE_COST * slots / k) + sizes * n * 8
        )
        by_products = k * (4 * n**3 + _GATHER_COST * n * n + (_MATRIX_COST if n > 1 else 0))
        inner_products = (
            float(((_LANE_COST * per_block + 2 * _GATHER_COST * pieces) * pieces).sum()) / 2
        )
        gram = active * by_products + active**2 * (group.length / 2 + _GATHER_COST)
        few = slots**2 * (_PAIR_COST + 2 * active) + active**2 * (2 * slots + _GATHER_COST)
        room = max(_MAX_EXPANSION * len(entries), _SMALL_STORAGE)
        return cls(
            few=few if 12 * slots**2 + active * (active + 2 * slots) <= room else math.inf,
            gram=gram if active * group.length <= room else math.inf,
            mixed=float(xp.minimum(by_terms, by_products).sum()) + inner_products,
            better_dense=(by_terms > 2 * by_products) & (n > 1),
        )


def _pattern(entries: Entries, group: Group) -> Pattern | None:
    xp, n = array_module(entries.value), group.order
    if n < _PATTERN_ORDER:
        return None
    rows = xp.arange(group.count * n)
    used = xp.zeros(group.length, dtype=bool)
    for position in (*entries.stack_positions(n), rows * n + rows % n):
        used[position] = True
    if int(xp.count_nonzero(used)) > _PATTERN_FILL * group.length:
        return None
    positions = xp.flatnonzero(used)
    columns = positions // (n * n) * n + positions % n
    return Pattern(run_pointers(positions // n, len(rows)), columns.astype(np.int32), positions)
