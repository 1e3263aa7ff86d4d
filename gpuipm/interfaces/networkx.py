"""gpuipm inside NetworkX: `networkx.maximum_flow(G, s, t, flow_func=flow_func)`."""

from typing import Any

from gpuipm.errors import UnboundedFlowError, require
from gpuipm.flow.labelled import Capacity
from gpuipm.flow.solve import max_flow

__all__ = ["flow_func"]

_networkx = require("networkx", "networkx")
#: A float flow within this share of the value below a capacity is rounding away from it.
_SATURATED = 1e-12


def flow_func(
    G: Any,
    s: Any,
    t: Any,
    capacity: Capacity = "capacity",
    residual: Any = None,
    value_only: bool = False,
    cutoff: float | None = None,
    **options: Any,
) -> Any:
    """Return NetworkX's residual network for a maximum flow, with NetworkX's own exceptions.

    `value_only` and `cutoff` change nothing, since the whole flow is always found. `options` go
    to `gpuipm.max_flow`.
    """
    for node in (s, t):
        if node not in G:
            raise _networkx.NetworkXError(f"node {node} not in graph")
    if s == t:
        raise _networkx.NetworkXError("source and sink are the same node")
    build = _networkx.algorithms.flow.build_residual_network
    R = build(G, capacity) if residual is None else residual
    try:
        result = max_flow(G, s, t, capacity=capacity, **options)
    except UnboundedFlowError as error:
        raise _networkx.NetworkXUnbounded(str(error)) from None
    _networkx.set_edge_attributes(R, 0, "flow")
    dust = _SATURATED * result.value if isinstance(result.value, float) else 0
    for (u, v), amount in zip(G.edges(), result.flow.tolist(), strict=True):
        if amount:
            tail, head = (u, v) if amount > 0 else (v, u)
            # NetworkX finds its cut by testing flow == capacity.
            full = R[tail][head]["capacity"]
            sent = full if dust and float(full) - abs(amount) <= dust else abs(amount)
            R[tail][head]["flow"], R[head][tail]["flow"] = sent, -sent
    R.graph.update(flow_value=result.value, algorithm="gpuipm")
    return R
