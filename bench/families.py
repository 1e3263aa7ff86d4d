"""Parametrised models, in batches and re-solved: python -m bench.families [PART ...]

batches    seconds a problem in batches of 1024, beside a loop over Clarabel and beside Moreau
re-solves  one `problem.solve` after a parameter has changed, beside Clarabel

The models come from a file that defines `FAMILIES`, `standard_form` and `moreau_batch`. Every
solver has one thread and its default accuracy, and our times include the check.
"""

import argparse
import contextlib
import functools
import importlib.util
import runpy
import statistics
import warnings
from pathlib import Path
from typing import Any

from bench import harness

#: Problems in a batch; those that a peer is timed on; and re-solves.
_COUNT, _FEW, _RE_SOLVES = 1024, 128, 40


def _family(file: Path, index: int, count: int) -> tuple[dict[str, Any], Any, list[Any]]:
    import numpy as np

    names = runpy.run_path(str(file))
    family = names["FAMILIES"][index]()
    return names, family, family.draw(np.random.default_rng(0), count)


def _clarabel_loop(batch: Any) -> Any:
    import clarabel
    import scipy.sparse as sp
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

    settings, cones = clarabel.DefaultSettings(), dims_to_solver_cones(batch.dims)
    settings.verbose, settings.max_threads = False, 1
    data = [
        (sp.csc_matrix(sp.triu(P)), q, sp.csc_matrix(A), b)
        for P, q, A, b in zip(*batch[:4], strict=True)
    ]
    return lambda: [clarabel.DefaultSolver(*own, cones, settings).solve().obj_val for own in data]


def _batch_times(file: Path, index: int, with_peers: bool) -> list[float]:
    """Putting the data into the standard form is not counted, for any solver."""
    import numpy as np

    import gpuipm
    from gpuipm.interfaces.dpp.affine import cones_of

    names, family, values = _family(file, index, _COUNT)
    batch = names["standard_form"](family, values)
    first = gpuipm.ConeProgram(batch.q[0], batch.A[0], batch.b[0], cones_of(batch.dims), batch.P[0])
    solver, (A, P) = (
        gpuipm.ConeSolver(first, backend="cpu"),
        (np.array([M.data for M in own]) for own in (batch.A, batch.P)),
    )
    few = type(batch)(*(own[:_FEW] for own in batch[:4]), batch.dims)
    calls = [
        lambda: solver.solve(q=batch.q, b=batch.b, A=A, P=P).objective,
        *[_clarabel_loop(few)] * with_peers,
    ]
    times, (ours, *theirs) = harness.median_times(calls, 5)
    if not all(np.allclose(ours[:_FEW], own, rtol=1e-5, atol=1e-5) for own in theirs):
        raise RuntimeError("the objectives disagree")
    found = [times[0] / _COUNT, *(seconds / _FEW for seconds in times[1:])]
    if with_peers and importlib.util.find_spec("moreau"):
        with warnings.catch_warnings(action="ignore"):
            found.append(names["moreau_batch"](few, np.ones(few.q.shape))[0])
    return found


def _names(file: Path) -> list[str]:
    return [build.__name__ for build in runpy.run_path(str(file))["FAMILIES"]]


def _in_a_worker(threads: int, function: Any, file: Path, *arguments: Any) -> list[list[float]]:
    harness.use_threads(threads)
    with contextlib.closing(harness.Worker(dict)) as worker:
        return [
            worker.call(600, function, file, k, *arguments) or [] for k in range(len(_names(file)))
        ]


def _print_table(file: Path, times: list[list[float]], ratios: list[list[float]]) -> None:
    for name, own, others in zip(_names(file), times, ratios, strict=True):
        harness.print_row([name, *(1e3 * seconds for seconds in own), *others])
    means = map(harness.geometric_mean, zip(*ratios, strict=True))
    harness.print_row(["geometric mean", *[""] * len(times[0]), *means])


def batches(options: argparse.Namespace) -> None:
    """Medians of five runs; for Moreau the best of three."""
    one, two = (
        _in_a_worker(threads, _batch_times, options.file, threads == 1) for threads in (1, 2)
    )
    peers = ["Clarabel", "Moreau"][: len(one[0]) - 1]
    titles = *(f"{name}, ms" for name in ("gpuipm", *peers)), *(f"times {name}" for name in peers)
    harness.print_heading("family", *titles, "two threads over one")
    ratios = [
        [*(peer / own[0] for peer in own[1:]), own[0] / both[0]]
        for own, both in zip(one, two, strict=True)
    ]
    _print_table(options.file, one, ratios)


def _re_solve_times(file: Path, index: int) -> list[float]:
    """The two solvers take turns, each on a model of its own."""
    from gpuipm.interfaces.cvxpy import GPUIPM

    (_, ours, values), theirs = _family(file, index, _RE_SOLVES), _family(file, index, 0)[1]
    times: list[list[float]] = [[], []]
    for each in zip(*values, strict=True):
        for family, solver, own in zip((ours, theirs), (GPUIPM(), "CLARABEL"), times, strict=True):
            for parameter, value in zip(family.parameters, each, strict=True):
                parameter.value = value
            own.append(harness.timed(functools.partial(family.problem.solve, solver=solver))[0])
    return list(map(statistics.median, times))


def re_solves(options: argparse.Namespace) -> None:
    """Medians, with all of CVXPY's own work."""
    times = _in_a_worker(1, _re_solve_times, options.file)
    harness.print_heading("family", "gpuipm, ms", "Clarabel, ms", "times Clarabel")
    _print_table(options.file, times, [[theirs / ours] for ours, theirs in times])


PARTS = {"batches": batches, "re-solves": re_solves}

if __name__ == "__main__":
    parser = harness.parser_for(__doc__, PARTS)
    parser.add_argument("--file", type=Path, default=harness.DATA.parent / "families.py")
    harness.run_parts(parser, PARTS)
