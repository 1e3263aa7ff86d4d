"""Pseudoflow, the choice between it and the interior point steps, and sets of terminals."""

import dataclasses
import pickle
from math import inf

import networkx as nx
import numpy as np
import pytest

import gpuipm
from gpuipm import FlowNetwork, InputError, gallery
from gpuipm.flow import solve
from gpuipm.flow.crossover import pseudoflow
from tests.flow.oracle import solve_and_check
from tests.flow.test_max_flow import as_arcs, random_arcs

EXTREMES = [
    lambda rng: int(rng.choice([0, 1, 2**55, 2**57 + 1])),
    lambda rng: inf if rng.random() < 0.4 else int(2 ** rng.uniform(0, 55)),
    lambda rng: float(rng.choice([0, 1e-300, 1e300, inf, 1.5])),
    lambda rng: inf if rng.random() < 0.3 else float(2.0 ** rng.integers(-15, 15)),
    lambda rng: float(rng.integers(4)) * 1e-310,
    lambda rng: inf if rng.random() < 0.3 else float(rng.integers(3)),
]


@pytest.mark.parametrize("kind", range(len(EXTREMES)))
def test_extreme_capacities(kind):
    for seed in range(80):
        (arcs, n), rng = random_arcs(seed), np.random.default_rng(seed)
        arcs = [(u, v, EXTREMES[kind](rng)) for u, v, _ in arcs]
        network = FlowNetwork(*zip(*arcs, strict=True), num_nodes=n, directed=seed % 3 > 0)
        if kind != 2:
            solve_and_check(arcs, 0, n - 1, nodes=n, directed=network.directed)
            continue
        found = []  # Beside 1e300, the smaller ones are ties, which the oracle would tell apart.
        for method in ("pseudoflow", "push-relabel"):
            try:
                found.append(gpuipm.max_flow(network, 0, n - 1, method=method).value)
            except InputError:
                found.append(inf)
        assert found[0] == pytest.approx(found[1], rel=1e-9, abs=0)


@pytest.mark.parametrize("method", ["auto", "primal-dual", "push-relabel"])
def test_sets_of_terminals(method):
    for seed in range(150):
        (arcs, n), rng = random_arcs(seed), np.random.default_rng(seed)
        chosen = rng.permutation(n)[: rng.integers(2, 7)]
        sources, sinks = np.split(chosen, [rng.integers(1, len(chosen))])
        solve_and_check(
            arcs, sources, sinks.tolist(), nodes=n, directed=seed % 3 > 0, method=method
        )


@pytest.mark.parametrize("problem", [gallery.image_network(14, 12), gallery.genrmf_network(4, 5)])
def test_planting_the_forest_again_changes_no_cut(monkeypatch, problem):
    monkeypatch.setattr(pseudoflow, "_PERIOD", 0.05)
    solve_and_check(*as_arcs(*problem))


def test_float_weights_between_infinite_seeds():
    network, source, sink = gallery.grid_network(12, 12)
    is_seed = np.maximum(network.tails, network.heads) >= source
    weights = np.where(is_seed, inf, 10.0 ** np.random.default_rng(0).uniform(-6, 0, len(is_seed)))
    arcs = as_arcs(FlowNetwork(network.tails, network.heads, weights), source, sink)
    assert solve_and_check(*arcs).method == "pseudoflow"


def test_auto_turns_to_the_interior_when_its_budget_is_spent(monkeypatch):
    problem = gallery.genrmf_network(6, 4)
    monkeypatch.setattr(solve, "_BUDGET", 1e-3)
    result = solve_and_check(*as_arcs(*problem))
    assert (result.method, result.iterations > 0) == ("primal-dual", True)
    assert gpuipm.max_flow(*problem, method="pseudoflow").method == "pseudoflow"


def test_a_callback_or_a_gpu_gets_interior_steps_and_verbose_changes_nothing(machine, capsys):
    assert gpuipm.max_flow(*gallery.grid_network(5, 5), verbose=True).method == "pseudoflow"
    assert capsys.readouterr().err
    for options in ({"callback": lambda record: None}, {"backend": "cuda"}):
        result = gpuipm.max_flow(*gallery.grid_network(5, 5), **options)
        assert (result.method, result.interior_value > 0) == ("primal-dual", True)


@pytest.mark.parametrize(
    "problem", [gallery.grid_network(9, 7), (FlowNetwork([1], [0], [2]), 0, 1)]
)
def test_a_program_for_the_earlier_default_still_works(problem, tmp_path):
    new, old = gpuipm.max_flow(*problem), gpuipm.max_flow(*problem, method="primal-dual")
    assert (new.method, new.value, new.cut.tolist()) == ("pseudoflow", old.value, old.cut.tolist())
    for field in dataclasses.fields(old):
        assert type(getattr(new, field.name)) is type(getattr(old, field.name))
    last = pickle.loads(pickle.dumps(new)).history[-1]
    assert (last.value, last.upper_bound, new.iterations) == (new.value, new.value, 0)
    assert len(last.row().split()) == len(last.heading().split())
    gpuipm.plot(new, tmp_path / "flow.png")
    assert (tmp_path / "flow.png").stat().st_size


def test_the_infinite_path_is_named():
    network = FlowNetwork([0, 5, 3, 0, 7], [5, 3, 1, 1, 5], [inf, inf, inf, 2, inf], num_nodes=99)
    with pytest.raises(InputError, match=r"unbounded.*: 0 -> 5 -> 3 -> 1$"):
        gpuipm.max_flow(network, 0, 1)
    with pytest.raises(InputError, match=r": 'a' -> 'b' -> 'c'"):
        gpuipm.max_flow(nx.Graph([("c", "b"), ("b", "a"), ("d", "e")]), {"a", "d"}, "c")
    with pytest.raises(InputError, match=r"4 -> 5 -> \(89 more\) -> 95 -> .* 100$"):
        gpuipm.max_flow(FlowNetwork(range(100), range(1, 101), inf), 0, 100)


def test_a_graph_s_tuples_and_frozen_sets_are_nodes():
    graph = nx.relabel_nodes(nx.grid_2d_graph(3, 3), {(2, 2): frozenset("z")})
    nx.set_edge_attributes(graph, 1, "capacity")
    assert gpuipm.max_flow(graph, (0, 0), frozenset("z")).value == 2
    assert gpuipm.max_flow(graph, [(0, j) for j in range(3)], {(2, 0), (2, 1)}).value == 3


@pytest.mark.parametrize(
    ("sources", "sinks", "message"),
    [
        ([], 2, "set of sources is empty"),
        ([0, 1], {1, 2}, "both node 1"),
        (0, [1, 3], "sink is 3"),
        (np.array([True, False, False]), 2, "flatnonzero"),
        ([0.5], 2, "node's number"),
    ],
)
def test_bad_sets_are_named(sources, sinks, message):
    with pytest.raises(InputError, match=message):
        gpuipm.max_flow(FlowNetwork([0, 1], [1, 2], 1), sources, sinks)
