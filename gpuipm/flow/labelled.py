"""NetworkX graphs as flow networks. Only their methods are used, so NetworkX is not imported."""

import math
from numbers import Real
from typing import Any

from gpuipm.errors import InputError
from gpuipm.flow.network import FlowNetwork


def is_networkx(value: object) -> bool:
    """Whether `value` is a NetworkX graph of any kind."""
    return hasattr(value, "is_multigraph")


def from_networkx(
    graph: Any, source: Any, sink: Any, capacity: str = "capacity"
) -> tuple[FlowNetwork, int, int]:
    """Nodes in the order of `graph.nodes`, arcs in that of `graph.edges`; source and sink."""
    for role, node in (("source", source), ("sink", sink)):
        if node not in graph:
            raise InputError(f"the {role}, {node!r}, is not a node of the graph")
    if source == sink:
        raise InputError(f"the source and the sink are both {source!r}")
    number = {node: i for i, node in enumerate(graph)}
    tails, heads, capacities = [], [], []
    for u, v, amount in graph.edges(data=capacity, default=math.inf):
        if not isinstance(amount, Real) or amount < 0 or amount != amount:
            raise InputError(f"edge {(u, v)!r} has capacity {amount!r}, which is not zero or more")
        tails.append(number[u])
        heads.append(number[v])
        capacities.append(amount)
    network = FlowNetwork(
        tails, heads, capacities, num_nodes=len(number), directed=graph.is_directed()
    )
    return network, number[source], number[sink]
