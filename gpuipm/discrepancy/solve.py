"""`minimize_discrepancy`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuipm.arrays import array_module, to_host, to_module
from gpuipm.backend import Backend
from gpuipm.backend.selection import choose_backend, on_the_datas_device, run_on
from gpuipm.discrepancy.incumbent import Incumbent
from gpuipm.discrepancy.lower_bound import lower_bound
from gpuipm.discrepancy.methods.guided import guided
from gpuipm.discrepancy.methods.walk import walk_to_signs
from gpuipm.discrepancy.problem import Problem
from gpuipm.discrepancy.result import DiscrepancyIteration, DiscrepancyResult
from gpuipm.options import check_choice, check_count, generator
from gpuipm.progress import Monitor, StopReason

METHODS = ("guided", "walk")

#: A discrepancy within this share of its lower bound meets it, but for rounding.
_MEETS = 1e-12


@on_the_datas_device
def minimize_discrepancy(
    A: Any,
    *,
    method: str = "guided",
    equal_halves: bool = False,
    restarts: int | None = None,
    seed: int | np.random.Generator | None = 0,
    time_limit: float | None = None,
    backend: str | None = None,
    verbose: bool = False,
    callback: Callable[[DiscrepancyIteration], object] | None = None,
) -> DiscrepancyResult:
    """Find signs x with small max |A x|, or small spectral norm of sum x_i A_i.

    Args:
        A: An (m, n) matrix, dense or sparse, or an (n, d, d) stack of symmetric matrices.
        method: "guided" descends the barrier and then searches; it enumerates if n is small.
            "walk" is the thesis's random walk.
        equal_halves: Use as many plus as minus signs, or one more of either if n is odd.
        restarts: The effort, as a number of independent tries. By default one walk, or as many
            guided tries as take some seconds.
        seed: The same seed gives the same signs on the same back end. None is a fresh one.
        time_limit: Return the best so far after about this many seconds.
        backend: "auto", "cpu", "cuda" or "cuda:N". The default is $GPUIPM_BACKEND, or "auto".
        verbose: Print the history on standard error as it is made.
        callback: Called with each record of the history. Return True to stop.
    """
    check_choice("method", method, METHODS)
    if restarts is not None:
        check_count("restarts", restarts, least=1)
    rng = generator(seed)
    monitor = Monitor(verbose=verbose, callback=callback, time_limit=time_limit)
    problem = Problem.of(A)

    def solve(engine: Backend) -> DiscrepancyResult:
        monitor.history.clear()
        if not problem.largest:
            signs = rng.permutation(1 - 2 * (np.arange(problem.n) % 2)) * rng.choice([-1, 1])
            bound, reason = 0.0, StopReason.CONVERGED
        else:
            family = problem.family(engine)
            best = Incumbent(family, monitor, problem.unit, balanced=bool(equal_halves))
            # The bound can cost an eigendecomposition, which a time limit may not leave room for.
            best.bound = lower_bound(family, quick=time_limit is not None)
            search = guided if method == "guided" else walk_to_signs
            reason = best.run(lambda: search(family, best, restarts, rng))
            signs, bound = to_host(best.signs).astype(np.int64), best.bound * problem.unit
        discrepancy = problem.discrepancy(signs)
        bound = max(0.0, bound - problem.blur)
        rounding = 0.0 if problem.blur else _MEETS * max(bound, problem.largest)
        # Two discrepancies of whole numbers that differ at all differ by one.
        optimal = discrepancy <= bound + (min(rounding, 0.5) if problem.is_whole else rounding)
        return DiscrepancyResult(
            signs=to_module(array_module(problem.home), signs),
            discrepancy=discrepancy,
            lower_bound=discrepancy if discrepancy <= bound * (1 + _MEETS) else bound,
            optimal=optimal,
            stop_reason=reason,
            method=method,
            backend=engine.name,
            iterations=monitor.iterations,
            history=tuple(monitor.history),
        )

    return run_on(choose_backend(backend, work=problem.work, data=problem.home), solve)
