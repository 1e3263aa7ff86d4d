"""`max_flow`: check the input, find a flow by pseudoflow or from inside, and certify it."""

import copy
import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuipm.arrays import array_module, is_sparse, to_host, to_module
from gpuipm.backend import CPU, Backend
from gpuipm.backend.costs import Work
from gpuipm.backend.selection import check_backend, choose_backend, on_the_datas_device, run_on
from gpuipm.errors import InputError, UnboundedFlowError
from gpuipm.flow.certificate import certify
from gpuipm.flow.crossover.exact import Exact, Start, cross_over, solve_directly
from gpuipm.flow.crossover.pseudoflow import OverBudget
from gpuipm.flow.joining import Joined, join_arcs
from gpuipm.flow.labelled import Capacity, from_networkx, missing_attribute
from gpuipm.flow.methods.bounds import Bounds
from gpuipm.flow.methods.interior import approach
from gpuipm.flow.network import FlowNetwork, require_room
from gpuipm.flow.reduction import reduce_network
from gpuipm.flow.result import FlowIteration, FlowResult
from gpuipm.flow.terminals import Terminals, numbered_terminals, refuse_infinite_path
from gpuipm.inputs import is_networkx
from gpuipm.loops.compiled import never_interpreting
from gpuipm.options import check_choice
from gpuipm.progress import Monitor, StopReason

_COMBINATORIAL = "pseudoflow", "push-relabel"
METHODS = ("auto", "primal-dual", "potential", "weighted", *_COMBINATORIAL)
#: The calls of the interior point steps, and their bytes of traffic.
_CALLS, _BYTES_PER_ARC = 4000, 10_000
#: `auto` allows pseudoflow this much work for each arc, and for so many more. That takes about a
#: third as long as the interior point method does.
_BUDGET, _FIXED_ARCS = 100, 100_000
#: A process that has solved this many is likely to solve more, so its loops are compiled.
_FEW_SOLVES = 2
_solves = itertools.count()


@on_the_datas_device
def max_flow(
    network: Any,
    source: Any,
    sink: Any,
    *,
    capacity: Capacity = "capacity",
    method: str = "auto",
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
        source, sink: Two different nodes; or a set, list or array of nodes for either.
        capacity: For a graph: the edge attribute that holds capacities, with edges that lack it
            infinite. Or a function of an edge's two ends and its attributes.
        method: "pseudoflow" takes no interior point step, and runs on the CPU. "primal-dual" is the
            fast interior point method, and "potential" and "weighted" are the thesis's. "auto"
            tries pseudoflow for a while; but with a callback or a GPU it is "primal-dual".
            "push-relabel" is the crossover's solver by itself.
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
    terminals = numbered_terminals(source, sink, network.num_nodes)
    if method in _COMBINATORIAL:
        check_backend(backend)
        backend = "cpu"
    elif method == "auto" and callback is not None:
        method = "primal-dual"
    choice = choose_backend(
        backend, work=Work(_CALLS, bytes=_BYTES_PER_ARC * network.num_arcs), data=network.home
    )
    restate = None if unit is None else unit.record
    monitor = Monitor(verbose=verbose, callback=callback, time_limit=time_limit, restate=restate)
    problem = _Problem(
        network, terminals, lambda node: node if graph is None else list(graph)[node]
    )
    nodes = network.num_nodes or int(max(map(max, terminals))) + 1
    require_room(nodes, network.num_arcs)
    is_mostly_idle = not network.num_nodes or nodes > 2 * network.num_arcs + 2
    solve = functools.partial(problem.on_named_nodes, nodes) if is_mostly_idle else problem.solve
    try:
        result = run_on(choice, lambda engine: solve(method, engine, monitor))
    except UnboundedFlowError as error:
        hint = "" if graph is None else missing_attribute(graph, capacity)
        raise UnboundedFlowError(f"{error}{hint}") from None
    return result if unit is None else unit.result(result)


@dataclass(frozen=True)
class _Found:
    """A maximum flow, and the fields of the result that say how it was found."""

    exact: Exact
    method: str
    crossover_began: float
    stop_reason: StopReason = StopReason.CONVERGED
    interior_value: float = 0.0


@dataclass(frozen=True)
class _Problem:
    network: FlowNetwork
    terminals: Terminals
    #: From a node's number to the caller's name for it.
    name_of: Callable[[int], Any]

    def on_named_nodes(self, nodes: int, *rest: Any) -> FlowResult:
        """`solve`, where most nodes have no arc and are not worth the work."""
        parts, small = (
            (*self.terminals, self.network.tails, self.network.heads),
            copy.copy(self.network),
        )
        named, number = np.unique(np.concatenate(parts), return_inverse=True)
        sources, sinks, small.tails, small.heads = np.split(
            number, np.cumsum([*map(len, parts[:3])])
        )
        small.num_nodes = len(named)
        problem = _Problem(small, Terminals(sources, sinks), lambda k: self.name_of(int(named[k])))
        result, side = problem.solve(*rest), np.zeros(nodes, dtype=bool)
        side[named] = to_host(result.source_side)
        return replace(result, source_side=to_module(array_module(small.home), side))

    def solve(self, method: str, engine: Backend, monitor: Monitor[FlowIteration]) -> FlowResult:
        monitor.history.clear()
        method = "primal-dual" if method == "auto" and engine is not CPU else method
        with never_interpreting(method in ("auto", "pseudoflow") and next(_solves) >= _FEW_SOLVES):
            found = self._find(method, engine, monitor)
            proof = certify(self.network, self.terminals, *found.exact)
        value, xp = float(proof.value), array_module(self.network.home)
        if not monitor.history:
            monitor.report(
                FlowIteration(
                    iteration=0, value=value, upper_bound=value, cg_iterations=0,
                    seconds=monitor.seconds,
                )
            )  # fmt: skip
        return FlowResult(
            value=proof.value,
            flow=to_module(xp, found.exact.flow),
            source_side=to_module(xp, proof.source_side),
            cut=to_module(xp, proof.cut),
            interior_value=min(found.interior_value, value),
            stop_reason=found.stop_reason,
            crossover_seconds=monitor.seconds - found.crossover_began,
            method=found.method,
            backend=engine.name,
            iterations=monitor.iterations,
            history=tuple(monitor.history),
        )

    def _find(self, method: str, engine: Backend, monitor: Monitor[FlowIteration]) -> _Found:
        network, began, reason = self.network, monitor.seconds, StopReason.CONVERGED
        joined, budget = join_arcs(network, self.terminals), math.inf
        if joined.outflow == joined.inflow == math.inf:
            refuse_infinite_path(network, self.terminals, self.name_of)
        if method == "auto":
            method, budget = "pseudoflow", _BUDGET * (network.num_arcs + _FIXED_ARCS)
            if monitor.out_of_time:
                budget, reason = math.inf, StopReason.TIME_LIMIT
        if method == "pseudoflow":
            try:
                if exact := solve_directly(network, joined, budget):
                    return _Found(exact, method, began, reason)
            except OverBudget:
                method = "primal-dual"
        return self._after_reduction(joined, method, engine, monitor)

    def _after_reduction(
        self, joined: Joined, method: str, engine: Backend, monitor: Monitor[FlowIteration]
    ) -> _Found:
        network, began = self.network, monitor.seconds
        if (reduced := reduce_network(network, joined)) is None:
            flow = np.zeros(network.num_arcs, np.float64 if network.integers is None else np.int64)
            return _Found(Exact(flow, np.zeros(network.num_nodes, np.int8)), method, began)
        joined, edges = reduced
        if method in _COMBINATORIAL:
            side = np.arange(edges.n + 2) == edges.n if method == "push-relabel" else None
            exact = cross_over(network, joined, Start(edges.unit, edges.bound, side))
            return _Found(exact, method, began)
        with np.errstate(all="ignore"):  # A NaN ends the method, and the best point is kept.
            bounds = Bounds(engine, edges)
            reason = approach(method, edges, bounds, monitor)
        start = Start(edges.unit, bounds.upper, to_host(bounds.source_side), to_host(bounds.flow))
        value, began = bounds.lower * edges.unit, monitor.seconds
        del bounds, edges, reduced
        return _Found(cross_over(network, joined, start), method, began, reason, value)
