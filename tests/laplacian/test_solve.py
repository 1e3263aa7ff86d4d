"""`solve_laplacian` against dense linear algebra and its own residual."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian

import gpuipm
from gpuipm.arrays import on_device, to_host
from gpuipm.laplacian.aggregation import Laplacian, coarsen, survey
from gpuipm.laplacian.multigrid import Multigrid, Norm


def grid_edges(*shape):
    network = gpuipm.gallery.grid_network(*shape)[0]
    inner = (network.tails < network.heads) & (network.heads < np.prod(shape))
    return network.tails[inner], network.heads[inner]


def grid_laplacian(*shape, decades=0):
    tails, heads = grid_edges(*shape)
    weights = 10 ** np.random.default_rng(0).uniform(-decades / 2, decades / 2, len(tails))
    upper = sp.coo_array((weights, (tails, heads)), shape=(np.prod(shape),) * 2)
    return laplacian(upper + upper.T).tocsr()


@pytest.mark.parametrize("grounded", [False, True])
def test_least_norm_solution_on_a_disconnected_graph(backend, grounded):
    L = sp.block_diag(
        [grid_laplacian(5, 6, decades=2), [[0]], grid_laplacian(7) + grounded * sp.eye(7)]
    )
    b = L @ np.random.default_rng(0).standard_normal(38)
    result = gpuipm.solve_laplacian(L, b, tol=1e-12, backend=backend)
    assert (result.converged, result.backend) == (True, backend)
    np.testing.assert_allclose(result.x, np.linalg.pinv(L.toarray()) @ b, atol=1e-8)


@pytest.mark.parametrize("shape", [(60, 60), (15, 15, 15), (3000,)])
def test_weights_that_span_twelve_decades(backend, shape):
    L = grid_laplacian(*shape, decades=12)
    b = L @ np.random.default_rng(1).standard_normal(L.shape[0])
    result = gpuipm.solve_laplacian(L, b, backend=backend)
    assert np.linalg.norm(L @ result.x - b) / np.linalg.norm(b) == pytest.approx(
        result.residual, abs=1e-12
    )
    assert result.residual <= 1e-8
    assert result.iterations <= 40


def hub_laplacian(n, decades):
    rng = np.random.default_rng(n)
    tails = np.repeat(np.arange(1, n), 2)
    heads = (tails * rng.random(len(tails)) ** 6).astype(int)
    half = sp.csr_array((10 ** rng.uniform(0, decades, len(tails)), (tails, heads)), (n, n))
    return laplacian(half + half.T).tocsr()


def on(engine, L, ground):
    W = sp.csr_array(sp.diags_array(L.diagonal()) - L).astype(np.float32)
    W.eliminate_zeros()
    pointers, columns = (engine.put(a.astype(np.int32)) for a in (W.indptr, W.indices))
    return Laplacian(engine.runs(pointers), columns, engine.put(W.data), engine.put(ground))


def as_matrix(L):
    pointers, columns, weights, ground = map(to_host, (L.runs.pointers, *L[1:]))
    W = sp.csr_array((weights.astype(float), columns, pointers), (len(ground),) * 2)
    return (sp.diags_array(W.sum(axis=1) + ground) - W).toarray()


GRAPHS = [lambda: grid_laplacian(30, 25, decades=3), lambda: hub_laplacian(1500, 2)]


@pytest.mark.parametrize("graph", GRAPHS)
def test_the_coarse_graph_is_the_galerkin_product(engine, graph):
    n = (L := graph()).shape[0]
    fine = on(engine, L, 50.0 * (np.arange(n) % 7 == 3))
    clusters, coarse = coarsen(engine, fine, survey(engine, fine))
    P = np.eye(clusters.size + 1)[to_host(clusters.label), :-1]
    assert 0 < clusters.size < n / 2
    np.testing.assert_allclose(as_matrix(coarse), P.T @ as_matrix(fine) @ P, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("graph", GRAPHS)
def test_a_residual_is_routed_exactly(engine, graph):
    n, rng = (L := graph()).shape[0], np.random.default_rng(0)
    fine, b = on(engine, L, 50.0 * (np.arange(n) % 97 == 3)), rng.normal(size=n)
    solver, x = Multigrid(engine, fine), engine.xp.zeros(n)
    solver.solve(engine.put(b), x, 0.0, 1, norm=Norm.SUM)
    inherited, leak, parent, pull = map(to_host, solver.route_residual())
    i, j = np.repeat(np.arange(n), np.diff(to_host(fine.runs.pointers))), to_host(fine.columns)
    flow = to_host(fine.weights) * (
        inherited + pull[i] * (parent[i] == j) - pull[j] * (parent[j] == i)
    )
    matrix = sp.csr_array((flow, (i, j)), (n, n))
    assert abs(matrix + matrix.T).max() < 1e-12
    out = matrix.sum(axis=1) + leak * to_host(fine.ground)
    np.testing.assert_allclose(out + as_matrix(fine) @ to_host(x), b, atol=1e-5)


@pytest.mark.parametrize("decades", [0, 12])
def test_hubs(backend, decades):
    L = hub_laplacian(3000, decades)
    result = gpuipm.solve_laplacian(L, L @ np.sin(np.arange(3000)), backend=backend)
    assert result.residual <= 1e-8
    assert result.iterations <= 40


@pytest.mark.parametrize("decades", [0, 12, 24])
def test_many_columns_go_through_a_factor(decades):
    L = sp.block_diag([grid_laplacian(30, 30, decades=decades), grid_laplacian(9)], format="csr")
    b = L @ np.random.default_rng(0).normal(size=(909, 6))
    result = gpuipm.solve_laplacian(L, b)
    assert (np.linalg.norm(L @ result.x - b, axis=0) <= 1e-8 * np.linalg.norm(b, axis=0)).all()
    assert decades or result.iterations == 1


def test_trivial_systems():
    assert gpuipm.solve_laplacian([[0]], [0]).x.tolist() == [0]
    result = gpuipm.solve_laplacian([[1, -1], [-1, 1]], [1e-200, -1e-200])
    assert result.x.tolist() == [5e-201, -5e-201]


@pytest.mark.parametrize(
    ("options", "cause"), [({"max_iterations": 2}, "max_iterations"), ({"tol": 1e-18}, "rounding")]
)
def test_failure_to_converge_is_reported(options, cause):
    L, b = grid_laplacian(30, 30), np.eye(900)[0] - np.eye(900)[-1]
    with pytest.warns(RuntimeWarning, match=cause):
        result = gpuipm.solve_laplacian(L, b, **options)
    assert not result.converged
    assert result.residual == pytest.approx(np.linalg.norm(L @ result.x - b) / 2**0.5, abs=1e-13)


@pytest.mark.parametrize(
    ("L", "b", "message"),
    [
        ([[1, -1], [-1, 1]], [1, 0], "b sums to 1, not zero, on the component of node 0"),
        ([[1, -1], [-1, 1]], [1, 0, -1], "L must be n x n"),
        ([[1, 1], [1, 1]], [1, -1], "no solution"),
        ([[1, -1], [-2, 2]], [1, -1], "not symmetric"),
        ([[1, -2], [-2, 2]], [1, -1], "row 0 of L sums to -1"),
        ([[np.nan, -1], [-1, 1]], [1, -1], r"L\[0, 0\] is nan"),
    ],
)
def test_bad_input_is_named(L, b, message):
    with pytest.raises(gpuipm.InputError, match=message):
        gpuipm.solve_laplacian(L, b)


def test_device_arrays_in_device_arrays_out(cuda):
    result = gpuipm.solve_laplacian(
        cuda.asarray(np.array([[2.0, -2], [-2, 2]])), cuda.asarray(np.array([1.0, -1]))
    )
    assert on_device(result.x)
    assert result.x.tolist() == [0.25, -0.25]
