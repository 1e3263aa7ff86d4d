"""Maximum flow: python -m bench.flow [PART ...]

peers       seven families at 10^6 arcs, beside our push-relabel and OR-Tools
scaling     from 10^6 to 10^7 arcs: time, peak memory, and push-relabel's time
networkx    NetworkX's algorithms with our flow_func, and with its own
steps       the thesis's two methods: steps against m, with unit capacities
"""

import argparse
import contextlib
import functools
import importlib.util
import math
from collections.abc import Callable
from typing import Any

from bench import harness

_FAMILIES = ("2-D grid", "3-D grid", "GENRMF wide", "GENRMF long", "matching", "image", "open pit")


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
        lambda: gallery.image_network(*[round(447 * s ** (1 / 2))] * 2),
        lambda: gallery.pit_network(round(76 * s ** (1 / 3)), round(30 * s ** (1 / 3))),
    ]
    return builders[_FAMILIES.index(family)]()


def _ours(arcs: Any, source: int, sink: int, method: str = "primal-dual") -> Any:
    import gpuipm

    network = gpuipm.FlowNetwork(arcs.tails, arcs.heads, arcs.capacities)
    return gpuipm.max_flow(network, source, sink, method=method)


def _warm_up() -> None:
    for family in (_FAMILIES[0], _FAMILIES[-1]):
        _ours(*network(family, 1e5))


def _or_tools(arcs: Any, source: int, sink: int) -> int:
    from ortools.graph.python import max_flow

    solver = max_flow.SimpleMaxFlow()
    solver.add_arcs_with_capacity(arcs.tails, arcs.heads, arcs.capacities)
    solver.solve(source, sink)
    return solver.optimal_flow()


def _families(options: argparse.Namespace, default: tuple[str, ...]) -> list[str]:
    return [f for f in _FAMILIES if any(word in f for word in options.only or default)]


def peers(options: argparse.Namespace) -> None:
    """Each solver starts from the same arrays. They take turns, and medians are shown."""
    solvers: dict[str, Callable[..., Any]] = {
        "default": _ours,
        "push-relabel": functools.partial(_ours, method="push-relabel"),
    }
    solvers |= {"OR-Tools": _or_tools} if importlib.util.find_spec("ortools") else {}
    _warm_up()
    rivals, ratios = list(solvers)[1:], []
    titles = (*(f"{name}, s" for name in solvers), *(f"ratio to {name}" for name in rivals))
    harness.print_heading("family", "steps", "interior value", *titles)
    for family in _families(options, _FAMILIES):
        problem = network(family, 1e6)
        calls = [functools.partial(solver, *problem) for solver in solvers.values()]
        times, (result, *others) = harness.median_times(calls, options.runs)
        if any(getattr(other, "value", other) != result.value for other in others):
            raise SystemExit(f"the solvers disagree on {family}")
        ratios.append([times[0] / seconds for seconds in times[1:]])
        share = f"{result.interior_value / result.value:.2%}"
        harness.print_row([family, result.iterations, share, *times, *ratios[-1]])
    means = map(harness.geometric_mean, zip(*ratios, strict=True))
    harness.print_row(["geometric mean", *[""] * (2 + len(solvers)), *means])


def _measure(family: str, arcs: float, method: str, runs: int) -> tuple[float, float]:
    problem = network(family, arcs)
    # Only the value is kept, so that earlier runs' flows are no part of the peak.
    (seconds,), _ = harness.median_times([lambda: _ours(*problem, method).value], runs)
    return seconds, harness.peak_megabytes()


def scaling(options: argparse.Namespace) -> None:
    """Each in a process of its own. A run is stopped at --timeout."""
    harness.print_heading("family", "10^6, s", "10^7, s", "growth", "peak MB", "push-relabel, s")
    for family in _families(options, ("grid",)):
        found = []
        for size, method in ((1e6, "primal-dual"), (1e7, "primal-dual"), (1e7, "push-relabel")):
            with contextlib.closing(harness.Worker(_warm_up)) as worker:
                limit, runs = options.timeout * options.runs, options.runs
                found.append(worker.call(limit, _measure, family, size, method, runs))
        (small, _), (large, peak), (pushes, _) = (each or (math.inf, 0.0) for each in found)
        harness.print_row([family, small, large, large / small, round(peak), pushes])


def networkx(options: argparse.Namespace) -> None:
    """On a random graph of 100 nodes and 400 edges."""
    import networkx as nx

    from gpuipm.interfaces.networkx import flow_func

    graph = nx.gnm_random_graph(100, 400, seed=1)
    nx.set_edge_attributes(graph, {(u, v): 1 + u * v % 9 for u, v in graph.edges}, "capacity")
    _warm_up()
    harness.print_heading("function", "with ours, s", "with its default, s", "ratio")
    for function in (nx.node_connectivity, nx.gomory_hu_tree):
        calls = [functools.partial(function, graph, flow_func=f) for f in (flow_func, None)]
        (ours, theirs), _ = harness.median_times(calls, options.runs)
        harness.print_row([function.__name__, ours, theirs, ours / theirs])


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
    parts = {part.__name__: part for part in (peers, scaling, networkx, steps)}
    parser = harness.parser_for(__doc__, parts)
    parser.add_argument("--only", nargs="+", metavar="WORD", help="families whose name has one")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--timeout", type=float, default=600, help="for scaling, seconds a run")
    harness.run_parts(parser, parts)


if __name__ == "__main__":
    main()
