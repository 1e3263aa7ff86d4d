"""Running an interior point method until the crossover can cheaply finish its work."""

from collections.abc import Callable, Iterator

from gpuipm.backend import Array
from gpuipm.flow.methods.bounds import Bounds
from gpuipm.flow.methods.potential import potential_steps, weighted_steps
from gpuipm.flow.methods.primal_dual import primal_dual
from gpuipm.flow.reduction import Edges
from gpuipm.flow.result import FlowIteration
from gpuipm.progress import Monitor, Progress, StopReason, plain_interrupts

#: The method stops when its feasible flow is within this share of its best cut. Later steps
#: are the fragile ones, and dearer than finishing by pushes.
GAP = 0.01

#: Each yields flows and potentials, and ends only if it can take no further step.
Method = Callable[[Edges, Bounds], Iterator[tuple[Array, Array]]]

#: Each method, and the steps after which it has stalled if no measure has fallen by a tenth.
_METHODS: dict[str, tuple[Method, int]] = {
    "primal-dual": (primal_dual, 10),
    "potential": (potential_steps, 400),
    "weighted": (weighted_steps, 400),
}


def approach(
    name: str, edges: Edges, bounds: Bounds, monitor: Monitor[FlowIteration]
) -> StopReason:
    """Tighten `bounds` with the named method."""
    try:
        with plain_interrupts():
            return _iterate(*_METHODS[name], edges, bounds, monitor)
    except KeyboardInterrupt:
        return StopReason.INTERRUPTED


def _iterate(
    method: Method, patience: int, edges: Edges, bounds: Bounds, monitor: Monitor[FlowIteration]
) -> StopReason:
    progress, counted = Progress(0.9), 0
    for flow, potentials in method(edges, bounds):
        bounds.offer(flow, potentials)
        limit = monitor.report(
            FlowIteration(
                iteration=len(monitor.history),
                value=bounds.lower * edges.unit,
                upper_bound=bounds.upper * edges.unit,
                cg_iterations=bounds.circuit.iterations - counted,
                seconds=monitor.seconds,
            )
        )
        counted, gap = bounds.circuit.iterations, bounds.upper - bounds.lower
        if gap <= GAP * bounds.upper:
            return StopReason.CONVERGED
        if limit or progress.idle_after(gap, max(gap, bounds.imbalance)) > patience:
            return limit or StopReason.STALLED
    return StopReason.STALLED
