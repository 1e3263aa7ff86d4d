"""`max_flow` against an independent solver, on ordinary and odd networks."""

import pickle
from math import inf

import numpy as np
import pytest
import scipy.sparse

import gpuipm
from gpuipm import FlowNetwork, InputError, gallery
from gpuipm.arrays import on_device
from gpuipm.backend import CPU
from gpuipm.flow.crossover import exact as crossover
from gpuipm.flow.methods.bounds import Bounds
from gpuipm.flow.solve import METHODS
from tests.flow.oracle import reduced, solve_and_check
from tests.shared_data import shared_file, shared_table

CAPACITIES = [
    lambda rng: 1,
    lambda rng: int(rng.integers(4)),
    lambda rng: int(rng.integers(1000)),
    lambda rng: int(2 ** rng.uniform(0, 56)),
    lambda rng: inf if rng.random() < 0.3 else int(rng.integers(9)),
    lambda rng: int(rng.integers(5)) / 10,
    lambda rng: inf if rng.random() < 0.1 else float(10 ** rng.uniform(-3, 3)),
]


def random_arcs(seed):
    rng = np.random.default_rng(seed)
    n, draw = int(rng.integers(2, 25)), CAPACITIES[seed % len(CAPACITIES)]
    ends = rng.integers(n, size=(rng.integers(n, 6 * n), 2)).tolist()
    return [(u, v, draw(rng)) for u, v in ends], n


def as_arcs(network, source, sink):
    columns = network.tails.tolist(), network.heads.tolist(), network.capacities.tolist()
    return list(zip(*columns, strict=True)), source, sink


@pytest.mark.parametrize("method", ["primal-dual", "auto", "push-relabel"])
@pytest.mark.parametrize("first", range(0, 700, 100))
def test_random_networks(first, method):
    for seed in range(first, first + 100):
        arcs, n = random_arcs(seed)
        solve_and_check(arcs, 0, n - 1, nodes=n, directed=seed % 3 > 0, method=method)


@pytest.mark.parametrize("method", ["potential", "weighted"])
@pytest.mark.parametrize("seed", range(14))
def test_random_networks_by_the_thesis(method, seed):
    arcs, n = random_arcs(seed)
    solve_and_check(arcs, 0, n - 1, nodes=n, directed=seed % 3 > 0, method=method)


@pytest.mark.parametrize("steps", [0, 1])
def test_the_crossover_finishes_from_any_stop(steps):
    for seed in range(100):
        arcs, n = random_arcs(seed)
        solve_and_check(arcs, 0, n - 1, nodes=n, callback=lambda record: record.iteration == steps)


ODD = {
    "no arcs": [],
    "one arc": [(0, 1, 7)],
    "parallel and antiparallel": [(0, 2, 3), (0, 2, 4), (2, 3, 5), (3, 2, 9), (2, 3, 1), (3, 1, 9)],
    "loops, zeros, and arcs backwards": [
        (0, 0, 5),
        (2, 2, inf),
        (0, 2, 0),
        (2, 0, 4),
        (1, 0, 3),
        (0, 1, 2),
    ],
    "unreachable": [(0, 2, 5), (3, 1, 5)],
    "a dead end": [(0, 2, 5), (2, 3, 9), (2, 1, 1), (4, 2, 1)],
    "ties": [(0, 2, 3), (2, 3, 3), (3, 1, 3)],
    "float ties": [(0, 2, 0.1), (0, 2, 0.2), (2, 1, 0.3)],
    "2^31": [(0, 2, 2**31), (0, 2, 2**31), (2, 1, 2**33)],
    "2^62": [
        (0, 2, 2**61 + 1),
        (0, 3, 2**61),
        (2, 3, inf),
        (3, 2, 2**62),
        (3, 1, 2**62 - 1),
        (2, 1, 1),
    ],
    "huge but not binding": [(0, 2, 2**63 - 1), (0, 2, 10**30), (2, 3, 3), (3, 1, 2**63 - 1)],
    "tiny": [(0, 2, 1e-300), (2, 1, 3e-300), (0, 1, 1e-305)],
    "subnormal": [(0, 2, 5e-324), (2, 1, 1e-310), (0, 1, 2e-323)],
    "vast": [(0, 2, 1e300), (2, 1, 1.7e308), (0, 1, 1e295)],
}


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("name", ODD)
def test_odd_networks(backend, name, directed):
    solve_and_check(ODD[name], 0, 1, nodes=6, directed=directed, backend=backend)


@pytest.mark.parametrize(
    "problem",
    [
        gallery.grid_network(12, 12),
        gallery.grid_network(5, 5, 5),
        gallery.genrmf_network(6, 3),
        gallery.genrmf_network(2, 25),
        gallery.matching_network(80),
        gallery.image_network(12, 14),
        gallery.pit_network(6, 4),
    ],
)
def test_families_are_solved_from_inside(backend, problem):
    result = solve_and_check(*as_arcs(*problem), backend=backend, method="primal-dual")
    assert (result.backend, result.stop_reason) == (backend, "converged")
    assert 0.99 * result.value <= result.interior_value <= result.value
    assert all(
        r.value <= result.value * (1 + 1e-9) <= r.upper_bound * (1 + 2e-9) for r in result.history
    )


@pytest.mark.parametrize("decades", [0, 3, 6, 9])
@pytest.mark.parametrize("shape", ["grid", "random"])
def test_outlying_edges_do_not_hold_up_the_steps(shape, decades):
    rng = np.random.default_rng(0)
    network, source, sink = gallery.grid_network(120, 120)
    tails, heads = network.tails, network.heads.copy()
    inner = np.maximum(tails, heads) < source
    if shape == "random":
        heads[inner] = rng.integers(0, source, inner.sum())
    capacities = np.where(inner, 10 ** rng.uniform(0, decades, len(tails)), 10.0 ** (decades + 1))
    result = gpuipm.max_flow(
        FlowNetwork(tails, heads, capacities), source, sink, method="primal-dual"
    )
    assert result.stop_reason == "converged"
    assert result.iterations <= 6 + 1.25 * decades


@pytest.mark.parametrize("method", ["potential", "weighted"])
def test_the_thesis_on_every_back_end(backend, method):
    result = solve_and_check(ODD["parallel and antiparallel"], 0, 1, method=method, backend=backend)
    assert result.interior_value >= 0.99 * result.value


def test_rounding_leaves_little_to_finish(monkeypatch):
    def spy(n, node_at, *rest):
        flow, (tails, heads) = round_flow(n, node_at, *rest), node_at.reshape(-1, 2).T
        balance = np.bincount(heads, flow, n + 2) - np.bincount(tails, flow, n + 2)
        delivered.append(balance[n + 1] + np.minimum(balance[:n], 0).sum())
        return flow

    round_flow, delivered = crossover.round_flow, []
    monkeypatch.setattr(crossover, "round_flow", spy)
    value = gpuipm.max_flow(*gallery.matching_network(5000), method="primal-dual").value
    assert delivered[0] >= 0.98 * value


def test_long_path():
    n = 10**5
    capacities = np.random.default_rng(0).integers(5, 100, n)
    result = gpuipm.max_flow(FlowNetwork(np.arange(n), np.arange(1, n + 1), capacities), 0, n)
    assert (result.flow == 5).all()
    assert result.cut.tolist() == [capacities.argmin()]


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.uint64, np.float32, bool])
def test_narrow_types(dtype):
    tails, heads = np.array([[0, 0, 0], [127, 127, 127]], dtype=np.int8)
    result = gpuipm.max_flow(
        FlowNetwork(tails, heads, np.full(3, 100).astype(dtype)), np.int8(0), 127
    )
    assert result.value == (3 if dtype is bool else 300)


def test_sparse_matrix_and_result():
    matrix = scipy.sparse.csr_array([[0, 5, 2], [0, 0, 3], [4, 0, 0]])
    result = pickle.loads(pickle.dumps(gpuipm.max_flow(matrix, 0, 2)))
    assert (result.value, result.flow.tolist(), result.cut.tolist()) == (5, [3, 2, 3, 0], [1, 2])
    assert gpuipm.max_flow(FlowNetwork([], [], []), 0, 1).value == 0


def test_device_matrix_in_device_arrays_out(cuda):
    from cupyx.scipy.sparse import coo_matrix

    result = gpuipm.max_flow(
        coo_matrix(scipy.sparse.coo_matrix([[0, 5.0, 2], [0, 0, 3], [4, 0, 0]])), 0, 2
    )
    assert all(map(on_device, (result.flow, result.cut, result.source_side)))
    assert result.flow.tolist() == [3, 2, 3, 0]


def test_a_limit_still_gives_the_exact_answer():
    def interrupt(record):
        raise KeyboardInterrupt

    problem = as_arcs(*gallery.grid_network(9, 9))
    assert solve_and_check(*problem, time_limit=0).stop_reason == "time_limit"
    assert solve_and_check(*problem, callback=interrupt).stop_reason == "interrupted"


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda f: 0 * f, "not maximum"),
        (lambda f: f * [1, 0, 1], "not conserved"),
        (lambda f: 9 * f, "exceeds"),
        (lambda f: f + np.array([0, 1, 1]), "cycle"),
    ],
)
def test_a_wrong_flow_is_never_returned(monkeypatch, fault, message):
    solve_directly = crossover.solve_directly

    def faulty(*arguments):
        found = solve_directly(*arguments)
        return found._replace(flow=np.r_[fault(found.flow[:3]), 2 * (message != "not maximum")])

    monkeypatch.setattr("gpuipm.flow.solve.solve_directly", faulty)
    with pytest.raises(RuntimeError, match=message):
        gpuipm.max_flow(FlowNetwork([0, 2, 3, 3], [2, 3, 2, 1], [2, 5, 5, 2]), 0, 1)


@pytest.mark.parametrize(
    ("network", "terminals", "message"),
    [
        (([0], [1], [1]), (0, 0), "both node 0"),
        (([0], [1], [1]), (0, 2), "sink is 2, but nodes are numbered 0 to 1"),
        (([0], [1], [1]), (-1, 1), "source is -1"),
        (([0], [1], [1]), ("a", 1), "source must be a node's number"),
        (([0], [1], [-1]), (0, 1), r"capacities\[0\] is -1"),
        (([0, 0], [1, 1], [1, np.nan]), (0, 1), r"capacities\[1\] is nan"),
        (([0], [-1], [1]), (0, 1), r"heads\[0\] is -1"),
        (([0.5], [1], [1]), (0, 1), r"tails\[0\] is 0.5"),
        (([0], [1, 2], [1]), (0, 1), "equally long"),
        (([0], [10**13], [1]), (0, 1), "would need 20 TB"),
        (([0, 2], [2, 1], [inf, inf]), (0, 1), "unbounded"),
        (([0] * 3, [1] * 3, [2**62] * 3), (0, 1), r"past the 2\^63"),
        (([0] * 3, [1] * 3, [1e308] * 3), (0, 1), "more than a float"),
    ],
)
def test_bad_input_is_named(network, terminals, message):
    with pytest.raises(InputError, match=message):
        gpuipm.max_flow(FlowNetwork(*network), *terminals)


@pytest.mark.parametrize("method", METHODS)
def test_published_networks(method):
    # The thesis's methods take hundreds of steps, so they get only the smaller files here.
    limit = inf if method not in ("potential", "weighted") else 4700
    for row in shared_table("flow/SOURCES.tsv"):
        network, source, sink = gpuipm.read_dimacs(shared_file(f"flow/{row['file']}"))
        if network.num_arcs < limit:
            result = gpuipm.max_flow(network, source, sink, method=method)
            assert (result.value, result.stop_reason) == (int(row["optimum"]), "converged")


def test_the_steps_stay_on_the_device(machine):
    marks = []
    result = gpuipm.max_flow(
        *gallery.grid_network(70, 70),
        backend="cuda",
        callback=lambda _: marks.append((len(machine.transfers), machine.kernels.copy())),
    )
    (first, before), (last, after) = marks[0], marks[-1]
    assert max(machine.transfers[first:last]) <= 16
    in_cycles = ("smoothed_residual", "restrict", "correct", "multiply", "product", "advance")
    launches = sum((after - before)[f"multigrid_{name}"] for name in in_cycles)
    iterations = sum(record.cg_iterations for record in result.history)
    assert launches + 2 * iterations <= 14 * iterations  # Three a level, and a few more.


def test_cycles_larger_than_the_flow_are_not_cut_short(monkeypatch):
    """Clipping them to the cut would leave excesses far beyond the flow, for pushes to undo."""
    finish, left = crossover.finish, []
    monkeypatch.setattr(
        crossover, "finish", lambda *a: left.append(abs(a[2][:-2]).sum()) or finish(*a)
    )
    network = FlowNetwork([0, 2, 3, 4, 4], [2, 3, 4, 2, 1], [10, 99, 99, 99, 99])
    (joined, edges), sent, flow = reduced(network, 0, 1), np.array([10, 19, 19, 9, 10]), np.zeros(5)
    flow[joined.end_of // 2] = sent * (1 - 2 * (joined.end_of % 2)) / edges.unit
    crossover.cross_over(
        network, joined, crossover.Start(edges.unit, edges.bound, edges.source_side, flow)
    )
    assert left == [0]


@pytest.mark.parametrize("seed", range(3))
def test_infinite_arcs_do_not_slow_the_first_steps(seed):
    """A closure of a random acyclic graph. A start far from the central path takes twice this."""
    rng, n = np.random.default_rng(seed), 10_000
    tails, values = np.repeat(np.arange(n), 3), rng.integers(-100, 100, n)
    heads, node = np.maximum(tails - rng.integers(1, 200, 3 * n), 0), np.arange(n)
    network = FlowNetwork(
        np.append(tails, np.where(values > 0, n, node)),
        np.append(heads, np.where(values > 0, node, n + 1)),
        np.append(np.full(3 * n, np.inf), abs(values)),
    )
    result = gpuipm.max_flow(network, n, n + 1, method="primal-dual")
    assert result.stop_reason == "converged"
    assert result.iterations <= 11


def test_a_cut_is_mended_where_potentials_fall_along_an_infinite_arc():
    """Node 2 needs node 3, which needs 5. No threshold has those three without node 4."""
    network = FlowNetwork([0, 2, 3, 5, 0, 4], [2, 3, 5, 1, 4, 1], [5, inf, inf, 1, 1, 5])
    edges = reduced(network, 0, 1)[1]
    bounds = Bounds(CPU, edges)
    bounds.upper, bounds.lower = 3 / edges.unit, 1 / edges.unit
    bounds.offer(np.zeros(6), np.array([0.9, 0.1, 0.5, 0.9, 1, 0]))
    assert bounds.upper * edges.unit == 2
    assert bounds.source_side.tolist() == [True, True, False, True, True, False]


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array, scipy.sparse.coo_array])
@pytest.mark.parametrize("dtype", [np.int8, np.float32])
def test_an_undirected_arc_may_be_in_either_triangle_or_in_both(kind, dtype):
    upper = np.array([[0, 100, 2], [0, 0, 3], [0, 0, 0]], dtype)
    mixed = np.array([[0, 100, 0], [100, 0, 3], [2, 0, 0]], dtype)
    for matrix in (upper, upper.T, upper + upper.T, mixed):
        network = FlowNetwork.from_matrix(kind(matrix), directed=False)
        assert (network.num_arcs, gpuipm.max_flow(network, 0, 2).value) == (3, 5)
    mixed[0, 2] = 1
    with pytest.raises(gpuipm.InputError, match=r"\[0, 2\] and \[2, 0\] are one arc"):
        FlowNetwork.from_matrix(kind(mixed), directed=False)


@pytest.mark.parametrize("method", ["auto", "pseudoflow", "push-relabel", "primal-dual"])
def test_capacities_near_the_largest_integer(method):
    """Each value is the least capacity of a cut, found by trying them all in Python's integers."""
    rng = np.random.default_rng(0)
    cases = [([0, 0, 1], [2, 1, 2], [2**62, 3, 2**62], 3)]
    for n in rng.integers(2, 7, 150).tolist():
        sizes = rng.choice([0, 0, 2**60, 2**61, 2**62, 2**63 - 9], 2 * n) + rng.integers(
            9, size=2 * n
        )
        cases.append((*rng.integers(n, size=(2, 2 * n)).tolist(), sizes.tolist(), n))
    for *arcs, n in cases:
        right = min(
            sum(size for u, v, size in zip(*arcs, strict=True) if side >> u & 1 > side >> v & 1)
            for side in range(1, 2 ** (n - 1), 2)
        )
        try:
            value = gpuipm.max_flow(FlowNetwork(*arcs, num_nodes=n), 0, n - 1, method=method).value
        except gpuipm.InputError:
            assert right > 2**60
        else:
            assert value == right
