"""`round_fractional`."""

from typing import Any

import numpy as np

from gpuipm.arrays import array_module, is_sparse, to_host, to_module
from gpuipm.backend import Array, Backend
from gpuipm.backend.selection import choose_backend, on_the_datas_device, run_on
from gpuipm.discrepancy.methods import window
from gpuipm.discrepancy.methods.walk import batch_size, walk
from gpuipm.discrepancy.problem import Problem
from gpuipm.errors import InputError
from gpuipm.inputs import as_floats
from gpuipm.memory import require_host_memory
from gpuipm.options import check_count, generator


@on_the_datas_device
def round_fractional(
    A: Any,
    x: Any,
    *,
    hold: Any = None,
    draws: int | None = None,
    seed: int | np.random.Generator | None = None,
    backend: str | None = None,
) -> Array:
    """Random signs whose expectation is x, and for which A (signs - x) is small.

    Args:
        A: As for `minimize_discrepancy`.
        x: A point of the cube [-1, 1]^n. For probabilities p, pass 2 p - 1.
        hold: True, to keep the sum of x in every draw; or a label for each coordinate, to keep
            the sum over each label too. A sum that no signs have becomes one of the two nearest.
        draws: Make this many independent draws, as the rows of the result.
        seed: The same seed gives the same signs on the same back end. The default is a fresh one.
        backend: "auto", "cpu", "cuda" or "cuda:N". The default is $GPUIPM_BACKEND, or "auto".

    Returns:
        int64 signs, of shape (n,) or (draws, n).
    """
    if draws is not None:
        check_count("draws", draws)
    rng, problem, start = generator(seed), Problem.of(A), to_host(as_floats(x, "x"))
    if start.shape != (problem.n,):
        raise InputError(
            f"x must have one entry for each of the {problem.n} signs, not shape {start.shape}"
        )
    if (outside := abs(start) > 1 + 1e-12).any():
        raise InputError(
            f"x[{outside.argmax()}] is {start[outside.argmax()]}, which is outside [-1, 1]"
        )
    count, held = 1 if draws is None else draws, _sets(hold, problem.n)
    require_host_memory(16 * count * problem.n, f"{count} draws")
    points = np.tile(start.clip(-1, 1), (count, 1))

    def by_barrier(engine: Backend) -> Array:
        if not problem.largest:
            return np.where(rng.uniform(-1, 1, points.shape) < points, 1, -1)
        family, ends = problem.family(engine), np.empty(points.shape)
        for first in range(0, count, batch_size(family)):
            moving = engine.put(points[first : first + batch_size(family)].copy())
            for _ in walk(family, moving, rng, balanced=False):
                pass
            ends[first : first + len(moving)] = to_host(moving)
        return ends

    def by_window(engine: Backend) -> Array:
        ends, share = np.empty(points.shape), float((abs(start) < 1).mean())
        walker = window.Walk(engine, rows, sets, hold_pool=held is not None, share=share)
        for batch in window.batches(count, *rows.shape):
            ends[batch] = walker.finish(points[batch], rng)
        return ends

    few = min(window.MOST_RANK, window.BLOCKED_SHARE * problem.n)
    if problem.n and (
        held is not None or (problem.data.ndim == 2 and problem.data.shape[0] <= few)
    ):
        members = _members(problem)
        rows, sets = window.principal_rows(members), _counted(members) if held is None else held
        solve, work = by_window, window.work(count, *rows.shape)
    else:
        solve, work = by_barrier, problem.work
    signs = run_on(choose_backend(backend, work=work, data=problem.home), solve).astype(np.int64)
    return to_module(array_module(problem.home, x), signs[0] if draws is None else signs)


def _sets(hold: Any, n: int) -> Array | None:
    if hold is None or isinstance(hold, bool | np.bool_):
        return np.zeros(n, np.int64) if hold else None
    if (labels := to_host(hold)).shape != (n,):
        raise InputError(f"hold must be True, or a label for each of the {n} signs")
    try:
        return np.unique(labels, return_inverse=True)[1]
    except TypeError:
        raise InputError("the labels of hold must be all numbers, or all text") from None


def _members(problem: Problem) -> Array:
    """What each sign multiplies, as a row on the host."""
    data = problem.data
    if is_sparse(data):
        require_host_memory(24 * data.shape[0] * problem.n, "holding sums, which makes A dense,")
        return data.T.toarray()
    return to_host(data).T if data.ndim == 2 else to_host(data).reshape(problem.n, -1)


def _counted(members: Array) -> Array:
    """The sets that rows of A count, as far as they are disjoint. Their sums are held."""
    sets = np.full(len(members), window.POOL)
    for k, row in enumerate(members.T):
        support = np.flatnonzero(row)
        if len(support) and not np.ptp(row[support]) and (sets[support] == window.POOL).all():
            sets[support] = k
    return sets
