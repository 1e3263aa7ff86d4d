"""Parametrised models, in batches and re-solved: python -m bench.families [PART ...]

batches    seconds a problem in batches of 1024, beside a loop over Clarabel and beside Moreau
re-solves  one `problem.solve` after a parameter has changed, beside Clarabel
gradients  the forward and backward passes beside Moreau's, and a PyTorch layer beside diffcp's

The models are in `problems/families.py`, or in another --file that defines `FAMILIES`. Every
solver has one thread and its default accuracy, and our times include the check.
"""

import argparse
import contextlib
import functools
import importlib.util
import math
import runpy
import statistics
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bench import harness

#: Problems in a batch; those that a peer is timed on; and re-solves.
_COUNT, _FEW, _RE_SOLVES = 1024, 128, 40
#: The problems that diffcp is timed on.
_VERY_FEW = 32


def _family(file: Path, index: int, count: int) -> tuple[Any, list[Any]]:
    import numpy as np

    family = runpy.run_path(str(file))["FAMILIES"][index]()
    return family, family.draw(np.random.default_rng(0), count)


def _standard(file: Path, index: int) -> tuple[Any, dict[str, Any], list[Any]]:
    """Our solver, a batch's values, and its first few problems as CVXPY gives them to a solver.

    Putting the data into this form is not timed, for any solver.
    """
    import numpy as np
    import scipy.sparse

    import gpuipm
    from gpuipm.interfaces.dpp.affine import cones_of

    (family, draws), given = _family(file, index, _COUNT), []
    for k in range(_COUNT):
        for parameter, values in zip(family.parameters, draws, strict=True):
            parameter.value = values[k]
        given.append(family.problem.get_problem_data("CLARABEL")[0])
    no_P = scipy.sparse.csr_array((len(given[0]["c"]),) * 2)
    programs = [
        gpuipm.ConeProgram(own["c"], own["A"], own["b"], cones_of(own["dims"]), own.get("P", no_P))
        for own in given
    ]
    batch = {name: np.array([getattr(own, name) for own in programs]) for name in "qb"}
    batch |= {name: np.array([getattr(own, name).data for own in programs]) for name in "AP"}
    return gpuipm.ConeSolver(programs[0], backend="cpu"), batch, given[:_FEW]


def _clarabel_loop(given: list[Any]) -> Callable[[], Any]:
    import clarabel
    import scipy.sparse as sp
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

    settings, cones = clarabel.DefaultSettings(), dims_to_solver_cones(given[0]["dims"])
    settings.verbose, settings.max_threads = False, 1
    none = sp.csc_matrix((len(given[0]["c"]),) * 2)
    data = [
        (sp.csc_matrix(sp.triu(own.get("P", none))), own["c"], sp.csc_matrix(own["A"]), own["b"])
        for own in given
    ]
    return lambda: [clarabel.DefaultSolver(*own, cones, settings).solve().obj_val for own in data]


def _moreau_passes(problem: Any, batch: dict[str, Any], weights: Any) -> list[Callable[[], Any]]:
    """Forward and backward, on the first few problems."""
    import moreau

    own, (m, n) = problem.cones, problem.A.shape
    cones = moreau.Cones(
        num_zero_cones=own.zero,
        num_nonneg_cones=own.nonnegative,
        so_cone_dims=list(own.second_order),
        psd_dims=list(own.semidefinite),
        num_exp_cones=own.exponential,
        power_alphas=list(own.power),
    )
    pattern = [part for M in (problem.P, problem.A) for part in (M.indptr, M.indices)]
    settings = moreau.Settings(device="cpu", batch_size=_FEW, enable_grad=True)
    solver, few = moreau.CompiledSolver(n, m, *pattern, cones, settings), slice(_FEW)

    def forward() -> None:
        solver.setup(batch["P"][few], batch["A"][few])
        solver.solve(batch["q"][few], batch["b"][few])

    return [forward, lambda: solver.backward(weights[few])]


def _batch_times(file: Path, index: int, with_peers: bool) -> list[float]:
    import numpy as np

    solver, batch, few = _standard(file, index)
    calls = [lambda: solver.solve(**batch).objective, *[_clarabel_loop(few)] * with_peers]
    with warnings.catch_warnings(action="ignore"):
        if with_peers and importlib.util.find_spec("moreau"):
            calls.append(_moreau_passes(solver.problem, batch, None)[0])
        times, (ours, *theirs) = harness.median_times(calls, 5)
    if with_peers and not np.allclose(ours[:_FEW], theirs[0], rtol=1e-5, atol=1e-5):
        raise RuntimeError("the objectives disagree")
    return [times[0] / _COUNT, *(seconds / _FEW for seconds in times[1:])]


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
    columns = zip(*ratios, strict=True)
    means = (harness.geometric_mean(filter(math.isfinite, own)) for own in columns)
    harness.print_row(["geometric mean", *[""] * len(times[0]), *means])


def batches(options: argparse.Namespace) -> None:
    """Medians of five runs."""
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

    (ours, values), theirs = _family(file, index, _RE_SOLVES), _family(file, index, 0)[0]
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


def _gradient_times(file: Path, index: int) -> list[float]:
    """Ours forward and backward, and Moreau's."""
    import numpy as np

    solver, batch, _ = _standard(file, index)
    result, weights = solver.solve(**batch), np.random.default_rng(1).normal(size=batch["q"].shape)
    calls = [lambda: solver.solve(**batch), lambda: solver.gradient(result, x=weights)]
    with warnings.catch_warnings(action="ignore"):
        times = harness.median_times(calls + _moreau_passes(solver.problem, batch, weights), 5)[0]
    return [seconds / (_COUNT if k < 2 else _FEW) for k, seconds in enumerate(times)]


def _layer_times(file: Path, index: int) -> list[float]:
    """Both passes, for us and for diffcp; which gets NaN if it cannot take the model."""
    import torch
    from cvxpylayers.torch import CvxpyLayer

    from gpuipm.interfaces.cvxpylayers import GPUIPM

    torch.set_num_threads(1)
    (family, values), times = _family(file, index, _FEW), []

    def both_passes(layer: Any, count: int) -> None:
        (output,) = layer(*(torch.tensor(own[:count], requires_grad=True) for own in values))
        (output**3).sum().backward()

    for solver, count in ((GPUIPM(backend="cpu"), _FEW), ("DIFFCP", _VERY_FEW)):
        layer = CvxpyLayer(family.problem, family.parameters, [family.output], solver=solver)
        try:
            times += [
                harness.median_times([functools.partial(both_passes, layer, count)], 3)[0][0]
                / count
            ]
        except ValueError:
            times += [math.nan]
    return times


def _large_times() -> list[list[Any]]:
    """One problem of each kind."""
    import cvxpy as cp
    import numpy as np
    import scipy.sparse

    import gpuipm
    from gpuipm.interfaces.dpp.affine import cones_of

    rng, X, x = (
        np.random.default_rng(0),
        cp.Variable((100, 100), symmetric=True),
        cp.Variable(10**4),
    )
    C, edges = rng.uniform(-1, 1, X.shape), np.nonzero(np.triu(rng.random(X.shape) < 0.1, 1))
    G, elliptope = scipy.sparse.random(3000, x.size, 4 / x.size, random_state=0), cp.diag(X) == 1
    models = {
        "nearest correlation matrix": (cp.sum_squares(X - C - C.T), [X >> 0, elliptope]),
        "max-cut": (cp.trace(C @ X), [X >> 0, elliptope]),
        "Lovász theta": (-cp.sum(X), [X >> 0, cp.trace(X) == 1, X[edges] == 0]),
        "sparse QP": (cp.sum_squares(x) + rng.normal(size=x.size) @ x, [G @ x <= 0.1, x >= -1]),
    }
    rows = []
    for name, (objective, constraints) in models.items():
        data = cp.Problem(cp.Minimize(objective), constraints).get_problem_data("CLARABEL")[0]
        parts = data["c"], data["A"], data["b"], cones_of(data["dims"]), data.get("P")
        solver = gpuipm.ConeSolver(gpuipm.ConeProgram(*parts), backend="cpu")
        backward = functools.partial(
            solver.gradient, solver.solve(), x=rng.normal(size=len(parts[0]))
        )
        calls: list[Any] = [solver.solve, backward]
        times, (_, found) = harness.median_times(calls, 3)
        rows.append([name, *times, times[1] / times[0], found.status])
    return rows


def gradients(options: argparse.Namespace) -> None:
    """Medians of five runs, or of three for a layer."""
    times = _in_a_worker(1, _gradient_times, options.file)
    titles = (f"{who} {way}, ms" for who in ("gpuipm", "Moreau") for way in ("forward", "backward"))
    harness.print_heading("family", *titles, "backward over forward", "both, times Moreau")
    _print_table(options.file, times, [[b / a, (c + d) / (a + b)] for a, b, c, d in times])
    if importlib.util.find_spec("torch"):
        times = _in_a_worker(1, _layer_times, options.file)
        harness.print_heading("family", "our layer, ms", "diffcp's, ms", "times diffcp")
        _print_table(options.file, times, [[theirs / ours] for ours, theirs in times])
    harness.print_heading("problem", "solve, s", "gradient, s", "ratio", "status")
    with contextlib.closing(harness.Worker(dict)) as worker:
        for row in worker.call(600, _large_times) or []:
            harness.print_row(row)


PARTS = {"batches": batches, "re-solves": re_solves, "gradients": gradients}

if __name__ == "__main__":
    parser = harness.parser_for(__doc__, PARTS)
    parser.add_argument("--file", type=Path, default=harness.PROBLEMS / "families.py")
    harness.run_parts(parser, PARTS)
