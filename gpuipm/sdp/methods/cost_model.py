"""Predicting which method is faster, from sizes and structure. Costs are in BLAS operations."""

import math

import numpy as np
import scipy.sparse

from gpuipm.arrays import distinct, to_host
from gpuipm.backend.costs import Work
from gpuipm.sdp.data.entries import COST
from gpuipm.sdp.data.form import Form
from gpuipm.sdp.methods.barrier.long_step import MAINTAINED_ORDER
from gpuipm.sdp.methods.low_rank.spheres import has_fixed_diagonal
from gpuipm.sdp.methods.splitting.iteration import step_work
from gpuipm.sdp.model.model import Model
from gpuipm.sparse import symbolic

#: Typical iteration counts.
_PRIMAL_DUAL_STEPS, _DUAL_BARRIER_STEPS = 15, 27
#: A step's calls, with its waits; and its traffic for each number of X, H or the data.
_STEP_CALLS, _STEP_BYTES = 500, 100
#: Python's overhead for one group in one iteration.
_OVERHEAD = 5e7
#: A pass over dense constraints is bound by memory: this many operations for each number.
_PASS = 15
#: Splitting is tried if it can afford this many steps. It often needs a few hundred.
_FEWEST_SPLITTING_STEPS = 600
#: A problem that suits it often needs under this many. Its constraints then number at least this
#: share of X's entries, and none uses more. They hold at most so many coefficients for each entry.
_FEWEST_IF_SUITED, _LEAST_SHARE, _MOST_COEFFICIENTS = 50, 0.25, 3
#: With no block of this order, the calls of an interior point solve cost less than a trial does.
_LEAST_ORDER = 16
#: With more constraints than the first, and entries of H than the second, splitting goes first.
_MANY_CONSTRAINTS, _MANY_ENTRIES = 20_000, 3e7
#: Cliques up to this order are small, if they are also at most this share of their block.
_THIN, _THIN_SHARE = 30, 0.02
#: The low-rank method is tried from this order, and below this fill of C.
_LOW_RANK_ORDER, _LOW_RANK_FILL = 240, 0.05
#: Python's overhead for one of its sweeps.
_SWEEP_OVERHEAD = 2.5e5


def iteration_work(problem: Form) -> float:
    """Roughly the operations in one iteration, before any analysis of the problem."""
    m = float(len(problem.b))
    dense = sum(stack.size * (4 * stack.shape[-1] + m) for stack in problem.stacks.values())
    return m**3 / 3 + 8 * sum(float(n) ** 3 for n in problem.sizes if n > 0) + dense


def solve_work(problem: Form) -> Work:
    """Roughly that of a whole solve, for choosing a back end.

    With only small blocks and few entries, H is likely to be sparse, and so far cheaper.
    """
    m, largest = float(len(problem.b)), max(problem.sizes, default=0)
    pairs = min(m, largest**2 + 20 * (len(problem.entries) + len(problem.columns.value)) / (m + 1))
    factor = m * (m if problem.stacks else pairs) ** 2 / 3
    products = sum(4.0 * stack.size * stack.shape[-1] for stack in problem.stacks.values())
    numbers = m * pairs + sum(n * n if n > 0 else -n for n in problem.sizes) + len(problem.entries)
    step = iteration_work(problem) - m**3 / 3 + factor
    parts = _STEP_CALLS, step, (factor + products) / 2, _STEP_BYTES * numbers
    return Work(*(_PRIMAL_DUAL_STEPS * part for part in parts))


def is_too_large_to_analyse(problem: Form) -> bool:
    """Whether several blocks give H so many entries that listing them is a long job in itself."""
    count, entries = len(problem.sizes), problem.entries
    if sum(n > 1 for n in problem.sizes) < 2 or len(problem.b) < _MANY_CONSTRAINTS:
        return False
    blocks = to_host(distinct((entries.matrix - COST) * count + entries.block)) % count
    members = np.bincount(blocks, minlength=count)[np.array(problem.sizes) > 1]
    return bool(np.square(members.astype(float)).sum() / 2 > _MANY_ENTRIES)


def dense_rival(problem: Form) -> float:
    """What an interior point solve would cost with a dense H."""
    return _PRIMAL_DUAL_STEPS * iteration_work(problem)


def splitting_rival(problem: Form, model: Model) -> float:
    """What an interior point solve would cost; or zero, if splitting is not worth trying first."""
    if any(c.all_dense and len(c.dense.rows) == model.m for c in model.constraints if c.dense):
        return 0.0  # A A' would cost as much as a Hessian.
    cubes = sum(group.count * float(group.order) ** 3 for group in model.groups)
    build = 0.0 if model.hessian.is_sparse else _PASS * 10 * model.m**2
    newton = model.hessian.cost + build + 15 * cubes + 4 * _OVERHEAD * len(model.cones)
    rival = _PRIMAL_DUAL_STEPS * newton
    fewest = _FEWEST_IF_SUITED if _suits_splitting(problem) else _FEWEST_SPLITTING_STEPS
    return rival if rival >= fewest * step_work(model) else 0.0


def _suits_splitting(problem: Form) -> bool:
    """Whether many short constraints tie X down, as when a model bounds or links its entries.

    A A' is then nearly diagonal. A sum of squares is like that too, but has no interior.
    """
    numbers = len(problem.columns) + sum(
        n * n // 4 if k in problem.complex_blocks else n * (n + 1) // 2 if n > 0 else -n
        for k, n in enumerate(problem.sizes)
    )
    rows = to_host(problem.entries.matrix)
    lengths = np.bincount(np.append(rows[rows != COST], to_host(problem.columns.row)))
    if len(problem.b) < _LEAST_SHARE * numbers or max(problem.sizes, default=0) < _LEAST_ORDER:
        return False
    is_short = lengths.max(initial=0) <= _LEAST_SHARE * numbers
    is_sparse = lengths.sum() <= _MOST_COEFFICIENTS * numbers
    return is_short and is_sparse and not is_sum_of_squares(problem)


def low_rank_budget(problem: Form) -> float:
    """The products of S with a vector that are worth trying before another method; or zero."""
    n, entries = max(problem.sizes, default=0), len(problem.entries)
    if problem.stacks or n < _LOW_RANK_ORDER or entries > _LOW_RANK_FILL * n * n:
        return 0.0
    if not has_fixed_diagonal(problem) or _is_thin(problem):
        return 0.0
    return (
        _DUAL_BARRIER_STEPS
        * (2.0 * float(n) ** 3 + _OVERHEAD / 5)
        / (60 * entries + 200 * n + _SWEEP_OVERHEAD)
    )


def _is_thin(problem: Form) -> bool:
    """Whether one block falls into small cliques, like a band.

    That is the best case for decomposition, and the worst for a method that talks to neighbours.
    """
    entries, n = problem.all_entries(), problem.sizes[0]
    links = entries[entries.row != entries.column]
    half = scipy.sparse.csr_array((np.ones(len(links), bool), (links.row, links.column)), (n, n))
    return symbolic.has_short_columns((half + half.T).tocsr(), min(_THIN, int(_THIN_SHARE * n)))


def prefers_dual_barrier(model: Model) -> bool:
    """Whether twice the steps, each sparing the work on X and most of a dense build, is a gain."""
    if len(model.cones) > len(model.groups) or model.is_quadratic:
        return False  # It has only the blocks' barrier.
    if model.hessian.order > model.m:
        return False  # It would not repair the shift of a border.
    if not (model.scales.max_b and model.scales.max_c):
        return False  # The primal-dual method finds a merely feasible point in a few steps.
    primal_dual = dual = model.hessian.cost + _OVERHEAD * len(model.groups)
    for group, constraints in zip(model.groups, model.constraints, strict=True):
        n, cubes = group.order, group.count * float(group.order) ** 3
        rows = len(constraints.dense.rows) if constraints.dense else 0
        build, sweep = rows * (4 * cubes + rows * group.length / 2), _PASS * rows * group.length
        if constraints.all_dense:
            primal_dual += build + 8 * sweep + 60 * cubes
            # X has rank at most sqrt(2 m), and about twice as many directions of S change.
            share = min(1.0, 1.5 * math.sqrt(2 * model.m) / n) if n >= MAINTAINED_ORDER else 1.0
            dual += share * build + 3 * sweep + 20 * cubes
        else:
            primal_dual += build + (9 if constraints.pattern else 15) * cubes
            dual += build + 1.5 * cubes
    return _DUAL_BARRIER_STEPS * dual < _PRIMAL_DUAL_STEPS * primal_dual


def has_maintained_hessian(model: Model) -> bool:
    """Whether the dual barrier method would update some of H at low rank."""
    pairs = zip(model.groups, model.constraints, strict=True)
    return any(c.all_dense and group.order >= MAINTAINED_ORDER for group, c in pairs)


def is_sum_of_squares(problem: Form) -> bool:
    """Whether the largest block is a Gram matrix: the constraints share its entries out.

    Each constraint then matches one coefficient of a polynomial. Such problems seldom have an
    interior, and from a large start the moments y stay too large to be found accurately.
    """
    n, entries = max(problem.sizes, default=0), problem.entries
    if n < 2 or (block := problem.sizes.index(n)) in problem.complex_blocks:
        return False
    owners, slots = (
        entries.matrix[(entries.block == block) & (entries.matrix != COST)],
        n * (n + 1) / 2,
    )
    return abs(len(owners) / slots - 1) < 0.1 and 2 * n <= len(distinct(owners)) <= slots / 1.5
