"""Maximum flow: python -m bench.flow [PART ...]

peers       five families at 10^6 arcs, beside OR-Tools and SciPy
scaling     time from 10^5 to 10^6 arcs, and peak memory
huge        one grid of 10^7 arcs
laplacians  iterations to 1e-8 on the Laplacians that those solves meet
steps       the thesis's two methods: steps against m, with unit capacities
"""

import argparse
import contextlib
import functools
import importlib.util
import statistics
from collections.abc import Callable
from typing import Any
from unittest import mock

from bench import harness

_FAMILIES = ("2-D grid", "3-D grid", "GENRMF wide", "GENRMF long", "matching")
_GRIDS = _FAMILIES[:2]


def network(family: str, arcs: float) -> tuple[Any, int, int]:
    """A member of a family with about this many arcs."""
    from gpuipm import gallery

    s = arcs / 1e6
    builders: list[Callable[[], tuple[Any, int, int]]] = [
        lambda: gallery.grid_network(*[round(500 * s ** (1 / 2))] * 2),
        lambda: gallery.grid_network(*[round(56 * s ** (1 / 3))] * 3),
        lambda: gallery.genrmf_network(round(128 * s**0.4), round(12 * s**0.2)),
        lambda: gallery.genrmf_network(round(24 * s**0.25), round(360 * s**0.5)),
        lambda: gallery.matching_network(round(2e5 * s)),
    ]
    return builders[_FAMILIES.index(family)]()


def _ours(arcs: Any, source: int, sink: int) -> Any:
    import gpuipm

    return gpuipm.max_flow(
        gpuipm.FlowNetwork(arcs.tails, arcs.heads, arcs.capacities), source, sink
    )


def _warm_up() -> None:
    _ours(*network(_FAMILIES[0], 1e5))


def _or_tools(arcs: Any, source: int, sink: int) -> int:
    from ortools.graph.python import max_flow

    solver = max_flow.SimpleMaxFlow()
    solver.add_arcs_with_capacity(arcs.tails, arcs.heads, arcs.capacities)
    solver.solve(source, sink)
    return solver.optimal_flow()


def _scipy(arcs: Any, source: int, sink: int) -> int:
    import scipy.sparse

    entries = (
        arcs.capacities.astype("int32"),
        (arcs.tails.astype("int32"), arcs.heads.astype("int32")),
    )
    matrix = scipy.sparse.csr_array(entries, shape=(arcs.num_nodes,) * 2)
    return scipy.sparse.csgraph.maximum_flow(matrix, source, sink).flow_value


def peers(options: argparse.Namespace) -> None:
    """Each solver starts from the same arrays."""
    rivals = {"OR-Tools": _or_tools} if importlib.util.find_spec("ortools") else {}
    rivals["SciPy"] = _scipy
    _warm_up()
    harness.print_heading(
        "family", "steps", "interior value", "crossover", "gpuipm, s", *(f"{r}, s" for r in rivals)
    )
    ratios: dict[str, list[float]] = {name: [] for name in rivals}
    for family in _FAMILIES:
        problem, times = network(family, 1e6), []
        ours, result = harness.best_time(functools.partial(_ours, *problem))
        for name, rival in rivals.items():
            seconds, value = harness.best_time(functools.partial(rival, *problem))
            if value != result.value:
                raise SystemExit(f"{name} finds {value} on {family}, and gpuipm {result.value}")
            times.append(seconds)
            ratios[name].append(ours / seconds)
        shares = (
            f"{result.interior_value / result.value:.2%}",
            f"{result.crossover_seconds / ours:.0%}",
        )
        harness.print_row([family, result.iterations, *shares, ours, *times])
    means = map(harness.geometric_mean, ratios.values())
    harness.print_row(["geometric mean of gpuipm's time over theirs", "", "", "", "", *means])


def _measure(family: str, arcs: float) -> tuple[int, float, float]:
    problem = network(family, arcs)
    seconds, _ = harness.best_time(functools.partial(_ours, *problem))
    return problem[0].num_arcs, seconds, harness.peak_megabytes()


def _print_sizes(families: tuple[str, ...], sizes: tuple[float, ...]) -> None:
    harness.print_heading("family", "arcs", "seconds", "over the first size", "peak MB")
    for family in families:
        first = None
        for size in sizes:
            with contextlib.closing(harness.Worker(_warm_up)) as worker:
                arcs, seconds, peak = worker.call(3600, _measure, family, size) or (0, 0.0, 0.0)
            first = first or seconds
            harness.print_row([family, arcs, seconds, seconds / first, round(peak)])


def scaling(options: argparse.Namespace) -> None:
    """Each size in a process of its own."""
    _print_sizes(_GRIDS, (1e5, 1e6))


def huge(options: argparse.Namespace) -> None:
    """That it can be done at all."""
    _print_sizes(_GRIDS[1:], (1e7,))


def laplacians(options: argparse.Namespace) -> None:
    """Every third step's Laplacian, with the right-hand side that the step first solves for."""
    from gpuipm.backend import CPU
    from gpuipm.laplacian.cg import conjugate_gradients

    def spy(laplacian: Any, b: Any, *rest: Any) -> Any:
        if not (len(seen) % 6):
            goal = 1e-16 * CPU.dot(b, b)
            counts.append(conjugate_gradients(laplacian, b, lambda r: CPU.dot(r, r), goal, 500)[1])
        seen.append(None)
        return conjugate_gradients(laplacian, b, *rest)

    harness.print_heading("arcs", "systems", "median iterations", "most")
    for size in (1e5, 1e6):
        counts: list[int] = []
        for family in _FAMILIES:
            seen: list[None] = []
            with mock.patch("gpuipm.flow.methods.circuit.conjugate_gradients", spy):
                _ours(*network(family, size))
        harness.print_row(
            [f"{size:.0e}", len(counts), float(statistics.median(counts)), max(counts)]
        )


def steps(options: argparse.Namespace) -> None:
    """Bipartite matchings, solved to 1%, and the slope of log(steps) on log(m)."""
    import numpy as np

    import gpuipm

    sizes = (1e3, 1e4, 1e5)
    harness.print_heading("method", *(f"m = {size:.0e}" for size in sizes), "fitted exponent")
    for method in ("potential", "weighted", "primal-dual"):
        results = [gpuipm.max_flow(*network("matching", size), method=method) for size in sizes]
        slope = float(np.polyfit(np.log(sizes), np.log([r.iterations for r in results]), 1)[0])
        cells = [
            f"{r.iterations}{'' if r.stop_reason == 'converged' else ' (stalled)'}" for r in results
        ]
        harness.print_row([method, *cells, slope])


def main() -> None:
    """Run the parts that the command line names, or all."""
    parts = {part.__name__: part for part in (peers, scaling, huge, laplacians, steps)}
    harness.run_parts(harness.parser_for(__doc__, parts), parts)


if __name__ == "__main__":
    main()
