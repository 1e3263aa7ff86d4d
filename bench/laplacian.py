"""`solve_laplacian` beside its peers: python -m bench.laplacian [PART ...]

peers    to 1e-8, set-up included, beside PyAMG and approx-chol, each inside SciPy's CG
columns  fifty right-hand sides on a 100 x 100 grid, beside SciPy's splu

b is L times a random vector, so that float64 allows the tolerance however far the weights range.
"""

import argparse
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

from bench import harness

_TOL, _MOST_ITERATIONS = 1e-8, 300
_GRAPHS = ("2-D grid", "3-D grid", "hubs", "path", "random")


def laplacian(graph: str, nodes: int, decades: float) -> Any:
    """With weights spread evenly over that many decades."""
    import numpy as np
    import scipy.sparse as sp

    rng, dimensions = np.random.default_rng(0), {"2-D grid": 2, "3-D grid": 3}.get(graph, 1)
    node = np.arange((side := round(nodes ** (1 / dimensions))) ** dimensions).reshape(
        [side] * dimensions
    )
    tails, heads = (
        np.concatenate([np.delete(node, end, axis) for axis in range(dimensions)], axis=None)
        for end in (-1, 0)
    )
    if graph in ("hubs", "random"):  # Each node joins three earlier ones.
        tails = np.repeat(np.arange(1, nodes), 3)
        heads = (tails * rng.random(len(tails)) ** (4 if graph == "hubs" else 1)).astype(int)
    ends = tails.astype(np.int32), heads.astype(np.int32)
    half = sp.csr_array((10 ** rng.uniform(0, decades, len(tails)), ends), (node.size,) * 2)
    return sp.csr_array(sp.diags_array((half + half.T).sum(axis=1)) - half - half.T)


def _ours(L: Any, b: Any) -> Any:
    import gpuipm

    return gpuipm.solve_laplacian(L, b, tol=_TOL).x


def _by_cg(precondition: Callable[[Any], Any], L: Any, b: Any) -> Any:
    from scipy.sparse.linalg import cg

    return cg(L, b, rtol=_TOL, maxiter=_MOST_ITERATIONS, M=precondition(L))[0]


def _peers() -> dict[str, Callable[[Any], Any]]:
    import approx_chol
    import pyamg

    return {
        "PyAMG, Ruge-Stuben": lambda L: pyamg.ruge_stuben_solver(L).aspreconditioner(),
        "PyAMG, aggregation": lambda L: pyamg.smoothed_aggregation_solver(L).aspreconditioner(),
        "approx-chol": approx_chol.factorize,
    }


def _warm_up() -> None:
    _peers()
    _ours(L := laplacian("2-D grid", 10_000, 0), L @ range(10_000))


def _time(solver: str, graph: str, nodes: int, decades: float, runs: int) -> float:
    """Infinite if the tolerance is missed."""
    import numpy as np

    L = laplacian(graph, nodes, decades)
    b = L @ np.random.default_rng(1).standard_normal(L.shape[0])
    solve = _ours if solver == "gpuipm" else functools.partial(_by_cg, _peers()[solver])
    try:
        with warnings.catch_warnings(action="ignore"):
            (seconds,), (x,) = harness.median_times([lambda: solve(L, b)], runs)
    except ValueError:  # A peer's failure is a cell of the table.
        return math.inf
    return seconds if np.linalg.norm(b - L @ x) <= 2 * _TOL * np.linalg.norm(b) else math.inf


def peers(options: argparse.Namespace) -> None:
    """Each solver has a process of its own. A miss, or a run past --timeout, shows as inf."""
    workers, ratios = {name: harness.Worker(_warm_up) for name in ("gpuipm", *_peers())}, []
    harness.print_heading("graph", "decades", *(f"{name}, s" for name in workers), "ratio")
    for graph, decades in ((graph, decades) for graph in _GRAPHS for decades in (0, 12)):
        arguments = graph, options.nodes, decades, options.runs
        ours, *times = (
            worker.call(options.timeout * options.runs, _time, name, *arguments) or math.inf
            for name, worker in workers.items()
        )
        ratios.append(ours / min(times))
        harness.print_row([graph, decades, ours, *times, ratios[-1]])
    for worker in workers.values():
        worker.close()
    print(f"\nGeometric mean: {harness.geometric_mean(filter(None, ratios)):.3g}")


def columns(options: argparse.Namespace) -> None:
    """splu gets the matrix less its last node, which makes it definite."""
    import numpy as np
    from scipy.sparse.linalg import splu

    L, b = laplacian("2-D grid", 10_000, 0), np.random.default_rng(1).standard_normal((10_000, 50))
    b -= b.mean(axis=0)
    calls = [lambda: _ours(L, b), lambda: splu(L[:-1, :-1].tocsc()).solve(b[:-1])]
    calls[0]()
    (ours, theirs), _ = harness.median_times(calls, 3 * options.runs)
    print(f"\nFifty columns: {ours:.3g} s, and {theirs:.3g} s by splu; {ours / theirs:.3g} times.")


PARTS = {"peers": peers, "columns": columns}

if __name__ == "__main__":
    parser = harness.parser_for(__doc__, PARTS)
    parser.add_argument("--nodes", type=int, default=200_000)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--timeout", type=float, default=4, help="seconds a run")
    harness.run_parts(parser, PARTS)
