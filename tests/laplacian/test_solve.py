"""`solve_laplacian` against dense linear algebra and its own residual."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian

import gpuipm
from gpuipm.backend.arrays import on_device
from gpuipm.backend.selection import cuda_backend
from gpuipm.laplacian.cg import conjugate_gradients
from gpuipm.laplacian.elimination import Eliminator
from gpuipm.laplacian.graph import Graph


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


def test_light_edges_stay_out_of_the_factor_and_its_rows_still_sum_to_one():
    tails, heads = grid_edges(12, 12, 12)
    weights = np.where(heads - tails == 1, 1.0, 1e-6)
    factor = Eliminator(12**3, tails, heads).factorize(weights, np.zeros(12**3))
    shares = sp.csr_array(factor.shares.arrays[::-1], shape=(12**3,) * 2)
    np.testing.assert_allclose(shares.sum(axis=1)[factor.inverse_pivots > 0], 1)
    # The heavy edges are paths, whose exact factor has at most two entries a row.
    assert np.median((shares > 0).sum(axis=1)) <= 2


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


def test_the_loop_stays_on_the_device(machine):
    engine, (tails, heads) = cuda_backend(), grid_edges(20, 20)
    system = Graph(engine, 400, tails, heads).laplacian(
        engine.xp.ones(len(tails)), engine.xp.full(400, 1e-3)
    )
    b = engine.put(np.random.default_rng(0).standard_normal(400))
    machine.waits, machine.transfers = 0, []
    _, iterations = conjugate_gradients(system, b, lambda r: engine.dot(r, r), 1e-20, 100)
    assert 8 <= iterations < 100
    assert machine.transfers == [8] * machine.waits == [8] * (iterations // 4 + 1)
