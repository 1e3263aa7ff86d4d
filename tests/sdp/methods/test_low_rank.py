"""X = V V' where the diagonal is fixed: whole answers, the proof, and what is never formed."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import gpuipm
from gpuipm.interfaces.graphs import max_cut
from gpuipm.sdp.certificate.factored import Factored, judge
from gpuipm.sdp.data.problem import form_of
from gpuipm.sdp.methods.low_rank import iteration
from tests.sdp.oracle import Data


def fixed_diagonal(seed, n, fill=0.3):
    """The constraints are shuffled, and have coefficients of both signs."""
    rng = np.random.default_rng(seed)
    C, A = rng.normal(size=(n, n)) * (rng.random((n, n)) < fill), np.zeros((n, n, n))
    index, a = rng.permutation(n), rng.uniform(0.5, 2, n) * rng.choice([-1, 1], n)
    A[np.arange(n), index, index] = a
    return Data([(C + C.T, A)], a * rng.uniform(0.1, 10, n))


@pytest.mark.parametrize(("n", "fill"), [(1, 1), (2, 1), (5, 0), (12, 0.05), (40, 0.3)])
def test_whole_answers(backend, n, fill):
    data = fixed_diagonal(n, n, fill)
    result = gpuipm.solve_sdp(data.problem(sparse=True), method="low-rank", backend=backend)
    data.verify(result)
    [V] = pickle.loads(pickle.dumps(result)).factors
    np.testing.assert_allclose(V @ V.T, result.X[0], atol=1e-12)


def test_columns_are_added_when_they_are_needed(monkeypatch):
    monkeypatch.setattr(iteration, "_first_rank", lambda n: 2)
    data = fixed_diagonal(0, 60)
    result = gpuipm.solve_sdp(data.problem(sparse=True), method="low-rank")
    data.verify(result)
    assert result.history[0].rank == 2 < result.factors[0].shape[1]


def test_a_limit_still_gives_a_proved_bound():
    problem = fixed_diagonal(1, 30).problem(sparse=True)
    early = gpuipm.solve_sdp(problem, method="low-rank", max_iterations=0)
    assert (early.status, early.stop_reason) == ("unknown", "iteration_limit")
    assert early.objective < gpuipm.solve_sdp(problem).objective < early.dual_objective
    assert np.linalg.eigvalsh(early.S[0])[0] > 0


def test_the_certificate_refuses_a_stationary_point_that_is_not_optimal():
    """For max 2 X_01, the point X_01 = -1 has no gap; only the factor of S can expose it."""
    units = [sp.coo_array(np.diag(row)) for row in np.eye(2)]
    form = form_of(gpuipm.SDP([[0, 1], [1, 0]], units, [1, 1]))
    root = sp.coo_array([[1.0], [-1.0]])
    assert judge(form, Factored(np.ones((2, 1)), np.ones(2), root), 1e-7).status == "optimal"
    assert judge(form, Factored(root.toarray(), -np.ones(2), root), 1e-7).status == "unknown"


def test_other_problems_are_refused():
    with pytest.raises(gpuipm.InputError, match="low-rank needs one real block"):
        gpuipm.solve_sdp(gpuipm.SDP(np.eye(2), [np.eye(2)], [1]), method="low-rank")


def test_max_cut_forms_nothing_dense():
    """A bipartite graph's best cut takes every edge."""
    n, rng = 4000, np.random.default_rng(0)
    heads = (np.arange(n)[:, None] + 2 * rng.integers(100, size=(n, 3)) + 1).ravel() % n
    W = sp.csr_array((np.ones(3 * n), (np.arange(3 * n) // 3, heads)))
    gpuipm.solve_sdp(fixed_diagonal(0, 100).problem(sparse=True), method="low-rank")
    tracemalloc.start()
    cut, peak = max_cut(W + W.T, backend="cpu"), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (cut.value, cut.bound) == (3 * n, pytest.approx(3 * n, rel=1e-6))
    assert peak < 8 * n * n / 2
