"""gpuipm inside NetworkX: `networkx.maximum_flow(G, s, t, flow_func=flow_func)`."""

import itertools
import math
import operator
import weakref
from numbers import Integral
from typing import Any

import numpy as np

from gpuipm.errors import UnboundedFlowError, require
from gpuipm.flow.crossover.short_paths import ShortPaths
from gpuipm.flow.labelled import Capacity, checked_amount, in_whole_units
from gpuipm.flow.network import HUGE, FlowNetwork
from gpuipm.flow.solve import max_flow

__all__ = ["flow_func"]

_networkx = require("networkx", "networkx")
#: A float flow within this share of the value below a capacity is rounding away from it.
_SATURATED = 1e-12
#: Up to this many arcs, push-relabel is the quicker; and up to the second, so are whole paths.
_SMALL, _TINY = 200_000, 20_000
_CAPACITY = operator.itemgetter("capacity")
#: NetworkX's algorithms solve many flows on one residual network, so each is read only once.
_KNOWN: "weakref.WeakKeyDictionary[Any, _Arcs]" = weakref.WeakKeyDictionary()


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

    With a `cutoff`, the flow is no larger than it needs to be to reach that. `value_only` changes
    nothing. `options` go to `gpuipm.max_flow`; a small graph's default method is "push-relabel".
    """
    for node in (s, t):
        if node not in G:
            raise _networkx.NetworkXError(f"node {node} not in graph")
    if s == t:
        raise _networkx.NetworkXError("source and sink are the same node")
    if residual is None:
        for u, v, data in G.edges(data=True):
            checked_amount(u, v, data, capacity)
    build = _networkx.algorithms.flow.build_residual_network
    R = build(G, capacity) if residual is None else residual
    rows = list(map(operator.itemgetter(1), R.adjacency()))
    attributes = list(itertools.chain.from_iterable(map(operator.methodcaller("values"), rows)))
    if (arcs := _KNOWN.get(R)) is None or not arcs.is_current(R, attributes):
        arcs = _KNOWN[R] = _Arcs(R, rows, attributes)
    value = arcs.solve(s, t, math.inf if cutoff is None else max(cutoff, 0), options)
    R.graph.update(flow_value=value, algorithm="gpuipm")
    return R


class _Arcs:
    """The arcs of a residual network. NetworkX stands in for infinity with a large capacity."""

    def __init__(self, R: Any, rows: list[Any], attributes: list[Any]) -> None:
        self._nodes, self._rows = list(R), rows
        self._number, self._all = dict(zip(R, itertools.count())), attributes
        self._capacities, self._infinite = list(map(_CAPACITY, self._all)), R.graph["inf"]
        heads = map(self._number.__getitem__, itertools.chain.from_iterable(self._rows))
        self._heads = np.fromiter(heads, np.int64, len(self._all))
        self._tails, self._paths = np.repeat(np.arange(len(R)), list(map(len, self._rows))), None
        total = sum(self._capacities)
        self._are_whole, is_tiny = isinstance(total, Integral), len(self._all) <= _TINY
        if is_tiny and isinstance(total, int) and 0 < total < min(self._infinite, HUGE):
            amounts = np.fromiter(self._capacities, np.int64, len(self._all))
            network = FlowNetwork(self._tails, self._heads, amounts, num_nodes=len(R))
            self._paths = ShortPaths(network)

    def is_current(self, R: Any, now: list[Any]) -> bool:
        is_same = len(now) == len(self._all) and all(map(operator.is_, now, self._all))
        return is_same and list(R) == self._nodes and list(map(_CAPACITY, now)) == self._capacities

    def solve(self, s: Any, t: Any, limit: Any, options: dict[str, Any]) -> Any:
        """Write the flow into the network, and return its value."""
        limit = math.ceil(limit) if self._are_whole and limit < math.inf else limit
        if self._paths is None or options:
            value, flow = self._by_max_flow(self._number[s], self._number[t], limit, options)
        else:
            value, flow = self._paths.solve(self._number[s], self._number[t], min(limit, HUGE))
        for data in self._all:
            data["flow"] = 0
        moving, dust = np.flatnonzero(flow), _SATURATED * value if isinstance(value, float) else 0
        columns = moving, self._tails[moving], self._heads[moving], flow[moving]
        for arc, u, v, amount in zip(*(column.tolist() for column in columns), strict=True):
            full = self._capacities[arc]  # NetworkX finds its cut by testing flow == capacity.
            sent = full if dust and float(full) - amount <= dust else amount
            self._all[arc]["flow"], self._rows[v][self._nodes[u]]["flow"] = sent, -sent
        return value

    def _by_max_flow(self, s: int, t: int, limit: Any, options: dict[str, Any]) -> tuple[Any, Any]:
        """The flow enters from a new node, by an arc whose capacity is the limit."""
        amounts = [math.inf if c == self._infinite else c for c in self._capacities]
        (amounts, unit), new = in_whole_units([*amounts, limit]), len(self._nodes)
        network = FlowNetwork(
            np.append(self._tails, new), np.append(self._heads, s), amounts, num_nodes=new + 1
        )
        options.setdefault("method", "push-relabel" if len(amounts) <= _SMALL else "primal-dual")
        try:
            result = max_flow(network, new, t, **options)
        except UnboundedFlowError as error:
            raise _networkx.NetworkXUnbounded(str(error)) from None
        result = result if unit is None else unit.result(result)
        return result.value, result.flow[:-1]
