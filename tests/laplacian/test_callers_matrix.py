"""`solve_laplacian` solves, and measures, the matrix that it was given."""

import warnings

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import gpuipm
from tests.laplacian.test_solve import grid_laplacian


def laplacian(tails, heads, weights, n):
    half = sp.coo_array((weights, (tails, heads)), shape=(n, n))
    return (sp.diags_array((half + half.T).sum(axis=1)) - half - half.T).tocsr()


def star(n):
    return laplacian(np.zeros(n - 1, int), np.arange(1, n), np.ones(n - 1), n)


def solve(L, b, **options):
    """The result, held to a plain recomputation. A miss must come with a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = gpuipm.solve_laplacian(L, b, **options)
    b = np.asarray(b, float)
    misfit = b - sp.csr_array(L).astype(float) @ result.x
    true = (np.linalg.norm(misfit, axis=0) / np.linalg.norm(b, axis=0)).max()
    assert result.residual == pytest.approx(true, rel=1e-6, abs=1e-18)
    assert result.converged == (true <= 1e-8) == (not caught)
    return result


@pytest.mark.parametrize(
    ("L", "dtype", "shift"),
    [
        (star(2000), np.float32, 1.0),
        (star(100_000), np.float64, 2.0**-15),
        (grid_laplacian(30, 30), np.float32, 2.0**-17),
        (grid_laplacian(30, 30), np.float32, 2.0**-21),
    ],
)
def test_a_small_exact_shift_is_not_rounding(L, dtype, shift):
    result = solve((L + shift * sp.eye_array(L.shape[0])).astype(dtype), np.ones(L.shape[0]))
    assert result.converged
    np.testing.assert_allclose(result.x * shift, 1, rtol=1e-7)


@pytest.mark.parametrize("total", [1, 0])
def test_a_ground_at_the_hub_alone(total):
    L = star(2000) + sp.diags_array(1.0 * (np.arange(2000) == 0))
    b = np.zeros(2000)
    b[:2] = total - 1, 1
    np.testing.assert_allclose(solve(L.astype(np.float32), b).x[:2], [total, total + 1], atol=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shift", 10.0 ** np.arange(-12, 1))
@pytest.mark.parametrize("hub", [False, True])
def test_the_residual_is_the_callers_own(dtype, shift, hub):
    rng, n = np.random.default_rng(int(-np.log10(shift)) + 20 * hub), 300
    heads = np.tile(np.arange(1, n), 2)
    tails = (heads * rng.random(len(heads))).astype(int) * (not hub)
    L = laplacian(tails, heads, 10 ** rng.uniform(-1, 1, len(heads)), n)
    L, b = (L + shift * sp.eye_array(n)).astype(dtype), rng.standard_normal(n)
    assert solve(L, b - b.mean()).residual < (1e-4 if dtype is np.float32 else 1e-8)
    if shift >= (1e-4 if dtype is np.float32 else 1e-12):
        assert solve(L, b).residual < max(1e-8, 1e-13 / shift)


@pytest.mark.parametrize("pattern", ["%.6f", "%.6g", "%.8e"])
def test_a_laplacian_saved_as_text(pattern):
    L = laplacian(*np.triu_indices(34, 1), np.random.default_rng(0).random(561), 34).toarray()
    saved, b = np.char.mod(pattern, L).astype(float), np.eye(34)[0] - np.eye(34)[1]
    np.testing.assert_allclose(solve(saved, b).x, np.linalg.pinv(L) @ b, atol=1e-6)
    with pytest.raises(gpuipm.InputError, match="b sums to 1"):
        solve(saved, np.eye(34)[0])


def test_b_centred_in_float32():
    L, b = grid_laplacian(6, 6), np.random.default_rng(0).standard_normal(36).astype(np.float32)
    b -= b.mean()
    np.testing.assert_allclose(solve(L, b).x, np.linalg.pinv(L.toarray()) @ b, atol=1e-6)


@pytest.mark.parametrize("count", [1, 3])
def test_columns_share_one_set_up(backend, monkeypatch, count):
    from gpuipm.laplacian.inverse import Inverse

    calls, set_up = [], Inverse.__init__
    monkeypatch.setattr(Inverse, "__init__", lambda *a: calls.append(1) or set_up(*a))
    L = grid_laplacian(6, 6, decades=2)
    b = L @ np.random.default_rng(0).standard_normal((36, count)) * 1e6 ** np.arange(count)
    result = solve(L, b, backend=backend)
    assert (result.x.shape, result.converged, len(calls)) == ((36, count), True, 1)


def test_a_networkx_graph():
    graph = nx.MultiGraph(
        [("a", "b", {"weight": 3}), ("a", "b", {}), ("b", "c", {}), ("c", "c", {})]
    )
    x = gpuipm.solve_laplacian(graph, [1, 0, -1]).x
    assert x[0] - x[2] == pytest.approx(1 / 4 + 1)
    with pytest.raises(gpuipm.InputError, match="undirected"):
        gpuipm.solve_laplacian(nx.DiGraph([(0, 1)]), [1, -1])


@pytest.mark.parametrize("seed", range(12))
def test_any_diagonally_dominant_matrix(seed):
    rng, n = np.random.default_rng(seed), 25
    half = np.triu(rng.integers(-3, 4, (n, n)) * (rng.random((n, n)) < 0.03 * (1 + seed % 4)), 1)
    off = half + half.T
    L = off + np.diag(abs(off).sum(axis=1) + (rng.random(n) < 0.1))
    b = L @ rng.standard_normal(n)
    np.testing.assert_allclose(solve(L, b).x, np.linalg.pinv(L, 1e-12) @ b, atol=1e-5)
