"""The default method: descend the barrier, round, and search, from many starts at once.

No one technique wins everywhere. Gradient descent does most of the work on random matrices,
Newton's method on ill-conditioned ones, and the search alone on Hadamard matrices.
"""

import math
from collections.abc import Iterator

import numpy as np

from gpuipm.arrays import to_host
from gpuipm.backend import Array
from gpuipm.discrepancy.family import Dense, Family, Matrices, SparseVectors
from gpuipm.discrepancy.incumbent import Incumbent, nearest_signs
from gpuipm.discrepancy.methods.descent import gradient_descent, newton_descent
from gpuipm.discrepancy.methods.enumeration import enumerate_signs, is_enumerable
from gpuipm.discrepancy.methods.sparse_search import sparse_search
from gpuipm.discrepancy.methods.tabu import tabu_search

#: Steps of each stage: for vectors, and for matrices, whose steps cost eigendecompositions.
_DESCENT_STEPS, _FLIPS = (1000, 400), (1200, 200)
#: No stage takes more steps than this for each sign.
_STEPS_PER_SIGN = 10
_NEWTON_STEPS, _SPARSE_ROUNDS = 100, 30
#: By default restarts are added, up to a batch, while the data's size times them is below this.
_EFFORT, _BATCH = 2**22, 16
#: Newton's method is tried where one Hessian costs no more than this.
_NEWTON_WORK = 2e10
#: Steps between records of the history.
_REPORT_EVERY = 100


def guided(family: Family, best: Incumbent, restarts: int | None, rng: np.random.Generator) -> None:
    """Improve `best`, through `restarts` tries in batches."""
    if is_enumerable(family):
        for batch, (signs, values) in enumerate(enumerate_signs(family, best, rng)):
            best.note(signs)
            if batch % _REPORT_EVERY == 0:
                best.report("enumeration", signs, family.backend.xp.minimum(values, best.value))
        best.bound = best.value
        return
    if isinstance(family, Matrices):
        family = family.diagonalized() or family
    left = restarts or max(1, min(_BATCH, _EFFORT // _step_cost(family)))
    while left:
        count, left = min(left, _BATCH), max(0, left - _BATCH)
        _search(family, best, _descend(family, best, count, rng), rng)


def _step_cost(family: Family) -> int:
    """One step of one try, in multiplications of a dense matrix's entries."""
    if isinstance(family, SparseVectors):
        return 10 * (family.size + family.rows + family.n)
    return family.size + 30 * family.rows + (family.rows**3 if isinstance(family, Matrices) else 0)


def _descend(family: Family, best: Incumbent, count: int, rng: np.random.Generator) -> Array:
    """The best `count` signings of several descents."""
    xp, balanced, is_matrix = family.backend.xp, best.balanced, isinstance(family, Matrices)

    def follow(stage: str, points: Iterator[Array], every: int) -> Array:
        for step, x in enumerate(points):
            best.note(x)
            if step % every == 0:
                best.report(stage, x, family.discrepancy(family.image(x)))
        signs = nearest_signs(x, balanced=balanced)
        best.offer(signs, family.discrepancy(family.image(signs)))
        return signs

    steps = min(_DESCENT_STEPS[is_matrix], _STEPS_PER_SIGN * family.n)
    points = gradient_descent(family, count, steps, rng, balanced=balanced)
    found = [follow("descent", points, _REPORT_EVERY)]
    affordable = family.n**2 * (family.n + family.rows) <= _NEWTON_WORK
    if isinstance(family, Dense) and not is_matrix and affordable:
        for _ in range(math.ceil(count / 4)):
            points = newton_descent(family, _NEWTON_STEPS, rng, balanced=balanced)
            found.append(follow("newton", points, 10))
    signs = xp.concatenate(found)
    return signs[xp.argsort(family.discrepancy(family.image(signs)))[:count]]


def _search(family: Family, best: Incumbent, starts: Array, rng: np.random.Generator) -> None:
    backend, balanced = family.backend, best.balanced
    if isinstance(family, SparseVectors):
        for start in to_host(starts):
            rounds = sparse_search(family.host, start, _SPARSE_ROUNDS, rng, balanced=balanced)
            for step, (signs, value) in enumerate(rounds):
                _consider(best, backend.put(signs[None]), backend.xp.full(1, value), step % 10 == 0)
        return
    assert isinstance(family, Dense)
    flips = min(_FLIPS[isinstance(family, Matrices)], _STEPS_PER_SIGN * family.n)
    steps = tabu_search(family, starts, flips, rng, balanced=balanced)
    for step, (signs, values) in enumerate(steps):
        _consider(best, signs, values, step % _REPORT_EVERY == 0)


def _consider(best: Incumbent, signs: Array, values: Array, report: bool) -> None:
    best.note(signs)
    if report:
        best.offer(signs, values)
        best.report("search", signs, values)
