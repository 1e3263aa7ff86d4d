"""`max_flow`: check the input, approach the optimum from inside, cross over, and certify."""

import copy
from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.backend.arrays import array_module, is_sparse, to_host, to_module
from gpuipm.backend.costs import Work
from gpuipm.backend.selection import check_backend, choose_backend, on_the_datas_device, run_on
from gpuipm.errors import InputError, UnboundedFlowError
from gpuipm.flow.certificate import certify
from gpuipm.flow.crossover.exact import cross_over
from gpuipm.flow.labelled import Capacity, from_networkx, missing_attribute
from gpuipm.flow.methods.bounds import Bounds
from gpuipm.flow.methods.interior import approach
from gpuipm.flow.network import FlowNetwork, require_room
from gpuipm.flow.reduction import reduce_network
from gpuipm.flow.result import FlowIteration, FlowResult
from gpuipm.inputs import is_networkx
from gpuipm.options import check_choice
from gpuipm.progress import Monitor, StopReason

METHODS = ("primal-dual", "potential", "weighted", "push-relabel")
#: The calls of the interior point steps, and their bytes of traffic.
_CALLS, _BYTES_PER_ARC = 4000, 10_000


@on_the_datas_device
def max_flow(
    network: Any,
    source: Any,
    sink: Any,
    *,
    capacity: Capacity = "capacity",
    method: str = "primal-dual",
    time_limit: float | None = None,
    backend: str | None = None,
    verbose: bool = False,
    callback: Callable[[FlowIteration], object] | None = None,
) -> FlowResult:
    """Find a maximum flow and a minimum cut, and verify them against each other.

    A time limit, the callback or Ctrl-C ends the interior point method. The crossover then
    finishes from there, so the answer is exact all the same.

    Args:
        network: A `FlowNetwork`; a square SciPy or cupyx sparse matrix of capacities; or a
            NetworkX graph. For a graph, the result follows the order of its `edges` and `nodes`.
        source, sink: Two different nodes.
        capacity: For a graph: the edge attribute that holds capacities, with edges that lack it
            infinite. Or a function of an edge's two ends and its attributes.
        method: "primal-dual" is the fast one. "potential" and "weighted" are the thesis's.
            "push-relabel" takes no interior point step, and runs on the CPU.
        time_limit: Take no interior point step after this many seconds.
        backend: "auto", "cpu", "cuda" or "cuda:N". The default is $GPUIPM_BACKEND, or "auto".
        verbose: Print a line an iterate on standard error.
        callback: Called with each record of the history. Return True to stop.

    Raises:
        InputError: The input is invalid, or the flow is unbounded or too large for int64.
    """
    check_choice("method", method, METHODS)
    graph, unit = network if is_networkx(network) else None, None
    if graph is not None:
        network, source, sink, unit = from_networkx(graph, source, sink, capacity)
    elif not isinstance(capacity, str) or capacity != "capacity":
        raise InputError("capacity= is for a NetworkX graph: other networks hold their own")
    elif is_sparse(network):
        network = FlowNetwork.from_matrix(network)
    if not isinstance(network, FlowNetwork):
        raise InputError(
            f"network must be a FlowNetwork, a sparse matrix or a NetworkX graph, "
            f"not {type(network).__name__}"
        )
    nodes = _count_nodes(network, source, sink)
    if method == "push-relabel":
        check_backend(backend)
        backend = "cpu"
    choice = choose_backend(
        backend, work=Work(_CALLS, bytes=_BYTES_PER_ARC * network.num_arcs), data=network.home
    )
    restate = None if unit is None else unit.record
    monitor = Monitor(verbose=verbose, callback=callback, time_limit=time_limit, restate=restate)
    solve = _solve_on_named_nodes if nodes > 2 * network.num_arcs + 2 else _solve
    try:
        result = run_on(
            choice,
            lambda engine: solve(network, int(source), int(sink), nodes, method, engine, monitor),
        )
    except UnboundedFlowError as error:
        hint = "" if graph is None else missing_attribute(graph, capacity)
        raise UnboundedFlowError(f"{error}{hint}") from None
    return result if unit is None else unit.result(result)


def _count_nodes(network: FlowNetwork, source: Any, sink: Any) -> int:
    """Check the terminals. A network with no nodes at all takes its size from them."""
    for name, node in (("source", source), ("sink", sink)):
        if isinstance(node, bool) or not isinstance(node, Integral):
            raise InputError(f"the {name} must be a node's number, not {node!r}")
        if node < 0 or (network.num_nodes and int(node) >= network.num_nodes):
            raise InputError(
                f"the {name} is {node}, but nodes are numbered 0 to {network.num_nodes - 1} "
                "(num_nodes sets how many there are)"
            )
    if source == sink:
        raise InputError(f"the source and the sink are both node {source}")
    nodes = network.num_nodes or int(max(source, sink)) + 1
    require_room(nodes, network.num_arcs)
    return nodes


def _solve_on_named_nodes(
    network: FlowNetwork, source: int, sink: int, nodes: int, *rest: Any
) -> FlowResult:
    """`_solve`, where most nodes have no arc and are not worth the work."""
    ends = np.concatenate([[source, sink], network.tails, network.heads])
    named, number = np.unique(ends, return_inverse=True)
    small = copy.copy(network)
    (small.tails, small.heads), small.num_nodes = np.split(number[2:], 2), len(named)
    result = _solve(small, int(number[0]), int(number[1]), len(named), *rest)
    side = np.zeros(nodes, dtype=bool)
    side[named] = to_host(result.source_side)
    return replace(result, source_side=to_module(array_module(network.home), side))


def _solve(
    network: FlowNetwork,
    source: int,
    sink: int,
    nodes: int,
    method: str,
    engine: Backend,
    monitor: Monitor[FlowIteration],
) -> FlowResult:
    monitor.history.clear()
    reduction = reduce_network(network, source, sink) if network.num_arcs else None
    reason, interior_value, crossing = StopReason.CONVERGED, 0.0, monitor.seconds
    if reduction is None:
        flow = np.zeros(network.num_arcs, np.float64 if network.integers is None else np.int64)
        rank = np.zeros(nodes, np.int8)
    else:
        edges = reduction.edges
        start: tuple[Any, Array, float] = None, np.arange(edges.n + 2) == edges.n, edges.bound
        if method != "push-relabel":
            with np.errstate(all="ignore"):  # A NaN ends the method, and the best point is kept.
                bounds = Bounds(engine, edges)
                reason = approach(method, edges, bounds, monitor)
            interior_value, crossing = bounds.lower * edges.unit, monitor.seconds
            start = to_host(bounds.flow), to_host(bounds.source_side), bounds.upper
            del bounds
        flow, _, rank = cross_over(network, reduction, *start)
        del reduction, edges, start
    proof, xp = certify(network, source, sink, flow, rank), array_module(network.home)
    return FlowResult(
        value=proof.value,
        flow=to_module(xp, flow),
        source_side=to_module(xp, proof.source_side),
        cut=to_module(xp, proof.cut),
        interior_value=min(interior_value, float(proof.value)),
        stop_reason=reason,
        crossover_seconds=monitor.seconds - crossing,
        method=method,
        backend=engine.name,
        iterations=monitor.iterations,
        history=tuple(monitor.history),
    )
