"""Capacities of a NetworkX graph: under other names, by a function, and exact."""

from decimal import Decimal
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest

import gpuipm
from gpuipm.interfaces.networkx import flow_func

PATH = nx.DiGraph([(0, 1, {"weight": 3}), (1, 2, {"weight": 2})])


def test_a_name_or_a_function():
    assert gpuipm.max_flow(PATH, 0, 2, capacity="weight").value == 2
    assert gpuipm.max_flow(PATH, 0, 2, capacity=lambda u, v, d: d["weight"] + 5 * u).value == 3
    assert gpuipm.max_flow(PATH, 0, 2, capacity=lambda u, v, d: u or None).value == 0
    with pytest.raises(gpuipm.InputError, match=r"No edge has the attribute 'capacity'.*'weight'"):
        gpuipm.max_flow(PATH, 0, 2)
    with pytest.raises(gpuipm.InputError, match="for a NetworkX graph"):
        gpuipm.max_flow(gpuipm.FlowNetwork([0], [1], [1]), 0, 1, capacity="weight")


@pytest.mark.parametrize("make", [Fraction, lambda a, b: Decimal(a).scaleb(-(b % 4))])
@pytest.mark.parametrize("seed", range(3))
def test_exact_capacities_give_an_exact_flow(make, seed):
    graph, rng = nx.gnm_random_graph(12, 60, seed, directed=True), np.random.default_rng(seed)
    for edge in list(graph.edges)[:-1]:
        graph.edges[edge]["capacity"] = make(*rng.integers(1, 12, 2).tolist())
    expected, result = nx.maximum_flow_value(graph, 0, 1), gpuipm.max_flow(graph, 0, 1)
    assert (result.value, type(result.value)) == (expected, type(expected))
    assert (
        sum(f * ((v == 1) - (u == 1)) for (u, v), f in zip(graph.edges, result.flow, strict=True))
        == expected
    )
    assert result.history[-1].value == pytest.approx(float(expected), rel=0.02)
    assert nx.minimum_cut_value(graph, 0, 1, flow_func=flow_func) == expected


def test_fractions_too_fine_for_int64_are_solved_as_floats():
    graph = nx.DiGraph([(0, 1, {"capacity": Decimal(1) / 3}), (1, 2, {"capacity": Decimal(1)})])
    assert nx.maximum_flow_value(graph, 0, 2, flow_func=flow_func) == pytest.approx(1 / 3)
