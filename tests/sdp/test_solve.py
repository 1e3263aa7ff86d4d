"""Answers that are known by construction, from each long-step method on each back end."""

import pickle

import numpy as np
import pytest
import scipy.optimize

import gpuipm
from gpuipm.sdp.methods.barrier import long_step as dual_barrier
from gpuipm.sdp.methods.primal_dual import mehrotra as primal_dual
from gpuipm.sdp.model.model import Breakdown, Model
from tests.sdp import problems
from tests.sdp.oracle import Data


@pytest.fixture(params=["primal-dual", "dual-barrier"])
def method(request):
    return request.param


def solve(data, status="optimal", *, sparse=False, **options):
    result = gpuipm.solve_sdp(data.problem(sparse=sparse), **options)
    data.verify(result, status, options.get("tol", 1e-7))
    return result


@pytest.mark.parametrize(
    ("sizes", "m", "free", "fill"),
    [
        ([8], 10, 0, 1.0),
        ([45], 20, 0, 1.0),
        ([36, 36], 12, 0, 1.0),
        ([75], 40, 0, 0.001),
        ([5] * 12 + [1, 1, -9], 40, 0, 0.05),
        ([-30], 10, 0, 1.0),
        ([40, 3, -6], 25, 4, 1.0),
    ],
)
def test_planted_optimum(backend, method, sizes, m, free, fill):
    data, optimum = problems.planted(0, sizes, m, free=free, fill=fill)
    result = solve(data, sparse=fill < 1, method=method, backend=backend)
    assert (result.method, result.backend, result.stop_reason) == (method, backend, "converged")
    assert result.objective == pytest.approx(optimum, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.usefixtures("either_solver")
def test_random_structures(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([-7, -1, 1, 2, 3, 6, 11, 35], rng.integers(1, 5)).tolist()
    m, free = int(rng.integers(1, 25)), int(rng.choice([0, 0, 3]))
    data, optimum = problems.planted(
        seed, sizes, m, free=free, fill=rng.choice([0.05, 1]), trace=seed % 2
    )
    result = solve(data, sparse=seed % 3 == 0)
    assert result.objective == pytest.approx(optimum, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(
    "data", [problems.max_cut(0, 80), problems.theta(0, 36), problems.partition(0, 50)]
)
def test_graph_problems(backend, method, data):
    solve(data, sparse=True, method=method, backend=backend)


def test_lyapunov_inequality(backend, method):
    data, optimum = problems.lyapunov(0, 8)
    result = solve(data, sparse=True, method=method, backend=backend)
    assert result.objective == pytest.approx(optimum, rel=1e-6)


def test_few_dense_constraints_among_sparse_ones(backend, method):
    [(C, A)] = problems.max_cut(0, 90).blocks
    heavy = problems.symmetric(np.random.default_rng(0), (2, 90, 90))
    A = np.concatenate([A[:40], heavy[:1], A[40:], heavy[1:]])
    solve(
        Data([(C, A)], np.trace(A, axis1=1, axis2=2)), sparse=True, method=method, backend=backend
    )


def test_largest_eigenvalue(backend, method):
    C = problems.symmetric(np.random.default_rng(0), (9, 9))
    result = solve(Data([(C, [np.eye(9)])], [1]), method=method, backend=backend)
    assert result.objective == pytest.approx(np.linalg.eigvalsh(C)[-1], rel=1e-6)


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.usefixtures("either_solver")
def test_linear_programs_agree_with_highs(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 7), rng.integers(2, 10)
    A, b, c = rng.standard_normal((m, n)), rng.standard_normal(m), rng.standard_normal(n)
    peer = scipy.optimize.linprog(-c, A_eq=A, b_eq=b)
    data = Data([(c, A)], b)
    result = gpuipm.solve_sdp(data.problem())
    allowed = {0: ["optimal"], 2: ["primal_infeasible", "dual_infeasible"], 3: ["dual_infeasible"]}
    assert result.status in allowed[peer.status]
    data.verify(result, result.status)
    if peer.status == 0:
        assert result.objective == pytest.approx(-peer.fun, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("status", ["primal_infeasible", "dual_infeasible"])
@pytest.mark.parametrize(("sizes", "m"), [([6], 4), ([4, 4, -3], 8), ([40], 10)])
def test_rays(backend, method, status, sizes, m):
    result = solve(getattr(problems, status)(0, sizes, m), status, method=method, backend=backend)
    assert result.objective == (-np.inf if status == "primal_infeasible" else np.inf)


@pytest.mark.parametrize("size", [1e4, 1e6, 1e9])
def test_a_distant_solution_is_not_called_infeasible(method, size):
    """X_11 = 1 / size and X_12 = 1 force X_22 >= size."""
    data = Data([(np.diag([0, -1]), [np.diag([1, 0]), [[0, 0.5], [0.5, 0]]])], [1 / size, 1])
    result = gpuipm.solve_sdp(data.problem(), method=method)
    assert "infeasible" not in result.status
    data.verify(result, result.status)


def test_tighter_tolerance(backend):
    solve(problems.planted(0, [10, -4], 8)[0], tol=1e-10, backend=backend)


def test_unreachable_tolerance_returns_the_best_iterate(method):
    result = solve(problems.planted(0, [10], 8)[0], "near_optimal", tol=1e-18, method=method)
    assert result.stop_reason == "stalled"


def _interrupt(record):
    if record.iteration == 4:
        raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("options", "reason", "iterations"),
    [
        ({"max_iterations": 3}, "iteration_limit", 3),
        ({"time_limit": 0}, "time_limit", 0),
        ({"callback": lambda record: record.iteration == 2}, "interrupted", 2),
        ({"callback": _interrupt}, "interrupted", 4),
    ],
)
def test_limits_return_an_iterate(backend, method, options, reason, iterations):
    result = solve(
        problems.planted(0, [10], 8)[0], "unknown", method=method, backend=backend, **options
    )
    assert (result.stop_reason, result.iterations) == (reason, iterations)
    assert np.linalg.eigvalsh(result.X[0])[0] > 0


def test_breakdown_returns_the_best_iterate(monkeypatch):
    def fail_late(model, factorizer, iterate, residuals, measures, tol):
        if measures.error < 1e-5:
            raise Breakdown
        return step(model, factorizer, iterate, residuals, measures, tol)

    step = primal_dual.plain_step
    monkeypatch.setattr(primal_dual, "plain_step", fail_late)
    monkeypatch.setattr("gpuipm.sdp.plan.solve_homogeneous", primal_dual.solve_primal_dual)
    result = solve(problems.planted(0, [10], 8)[0], "near_optimal", method="primal-dual")
    assert result.stop_reason == "stalled"


def test_status_does_not_trust_the_method(monkeypatch):
    apply = Model.apply
    monkeypatch.setattr(Model, "apply", lambda *arguments: 1.001 * apply(*arguments))
    assert solve(problems.planted(0, [20], 8)[0], "unknown").stop_reason == "stalled"


def test_result_is_frozen_picklable_and_leaves_inputs_alone(method, capsys):
    C, A, b = gpuipm.gallery.dense_sdp_data(35, 6)
    for array in (C, A, b):
        array.flags.writeable = False
    seen = []
    problem = pickle.loads(pickle.dumps(gpuipm.SDP(C, A, b)))
    result = gpuipm.solve_sdp(problem, method=method, verbose=True, callback=seen.append)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.history == result.history == tuple(seen)
    np.testing.assert_array_equal(
        copy.X[0], gpuipm.solve_sdp(gpuipm.SDP(C, A, b), method=method).X[0]
    )
    assert len(repr(result)) < 150
    with pytest.raises(AttributeError):
        result.objective = 0
    captured = capsys.readouterr()
    assert (captured.out, len(captured.err.splitlines())) == ("", len(seen) + 1)


def test_auto_leaves_a_jammed_dual_barrier_early(monkeypatch):
    monkeypatch.setattr(dual_barrier, "_move", lambda model, iterate, *rest: iterate)
    result = gpuipm.solve_sdp(problems.max_cut(0, 230).problem(sparse=True))
    assert (result.status, result.method) == ("optimal", "primal-dual")
    assert 0 < sum(record.method == "dual-barrier" for record in result.history) <= 17
