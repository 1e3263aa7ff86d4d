"""The sources and the sinks."""

from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from gpuipm import lazy
from gpuipm.arrays import Array, on_device, to_host
from gpuipm.errors import InputError, UnboundedFlowError
from gpuipm.flow.network import FlowNetwork
from gpuipm.flow.search import reachable

_csgraph, _sparse = lazy.module("scipy.sparse.csgraph"), lazy.module("scipy.sparse")

#: A longer path is shown by its two ends.
_MOST_SHOWN = 12


class Terminals(NamedTuple):
    """Two disjoint sets of nodes, as int64 with no repeats."""

    sources: Array
    sinks: Array


def members(given: Any, role: str, is_node: Callable[[Any], bool]) -> list[Any]:
    """One node, or the nodes of a collection."""
    if is_node(given) or isinstance(given, str | bytes) or not isinstance(given, Iterable):
        return [given]
    given = to_host(given) if on_device(given) else given
    listed = np.ravel(given).tolist() if hasattr(given, "ndim") else list(given)
    if not listed:
        raise InputError(f"the set of {role}s is empty")
    return listed


def numbered_terminals(source: Any, sink: Any, nodes: int) -> Terminals:
    """Each is a node's number, or a collection of those. With no nodes, any number will do."""
    sets = []
    for role, given in (("source", source), ("sink", sink)):
        for node in (listed := members(given, role, lambda own: isinstance(own, Integral))):
            if type(node) is not int and (isinstance(node, bool) or not isinstance(node, Integral)):
                is_mask = len(listed) > 1 and isinstance(node, bool)
                hint = ": for a mask, pass np.flatnonzero(mask)" * is_mask
                raise InputError(f"the {role} must be a node's number, not {node!r}{hint}")
            if not 0 <= int(node) < (nodes or 2**62):
                raise InputError(
                    f"the {role} is {node}, but nodes are numbered 0 to {nodes - 1} "
                    "(num_nodes sets how many there are)"
                )
        sets.append(set(map(int, listed)))
    if both := sets[0] & sets[1]:
        raise InputError(f"the source and the sink are both node {min(both)}")
    return Terminals(*(np.array(sorted(own), np.int64) for own in sets))


def refuse_infinite_path(
    network: FlowNetwork, terminals: Terminals, name_of: Callable[[int], Any]
) -> None:
    """Raise an error that shows a shortest such path from a source to a sink, if there is one."""
    n, along = network.num_nodes, network.capacities == np.inf
    against = along & (not network.directed)
    seen = reachable(n, network.tails, network.heads, along, against, terminals.sources)
    if not seen[terminals.sinks].any():
        return
    tails = network.tails[along], network.heads[against], np.full(len(terminals.sources), n)
    heads = network.heads[along], network.tails[against], terminals.sources
    ends = np.concatenate(tails), np.concatenate(heads)
    graph = _sparse.csr_matrix((np.ones(len(ends[0])), ends), (n + 1, n + 1))
    order, before = _csgraph.breadth_first_order(graph, n)
    path = [int(order[np.isin(order, terminals.sinks)][0])]
    while before[path[-1]] != n:
        path.append(int(before[path[-1]]))
    names = [repr(name_of(node)) for node in reversed(path)]
    if len(names) > _MOST_SHOWN:
        names[_MOST_SHOWN // 2 : -_MOST_SHOWN // 2] = [f"({len(names) - _MOST_SHOWN} more)"]
    raise UnboundedFlowError(
        "the flow is unbounded: a path of infinite capacities joins source to sink: "
        + " -> ".join(names)
    )
