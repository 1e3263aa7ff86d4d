"""The CVXPY interface against CVXPY's own solver tests, and against Clarabel."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard

import gpuipm
from gpuipm.conic.lowering.loose import Guesses
from gpuipm.interfaces.cvxpy import GPUIPM, register
from tests.sdp import problems

STANDARD = {
    # lp_7 imports the multiprecision SDPA, which it was written for.
    standard.StandardTestLPs: [f"lp_{i}" for i in range(7)],
    standard.StandardTestSOCPs: ["socp_0", "socp_1", "socp_2", "socp_3ax0", "socp_3ax1", "socp_4"],
    standard.StandardTestQPs: ["qp_0", "qp_parameter_update"],
    standard.StandardTestECPs: ["expcone_1"],
    standard.StandardTestPCPs: ["pcp_1", "pcp_2", "pcp_3"],
    standard.StandardTestMixedCPs: ["exp_soc_1"],
    standard.StandardTestSDPs: ["sdp_1min", "sdp_1max", "sdp_2", "sdp_batched"],
    standard.StandardTestInfeasibleProblems: [
        "lp_ineq_constraints",
        "lp_eq_constraints",
        "soc",
        "psd_cone",
        "exp_cone",
        "soc_exp_mixed",
    ],
}


@pytest.mark.parametrize(
    ("suite", "name"), [(s, name) for s, names in STANDARD.items() for name in names]
)
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.usefixtures("either_solver")
def test_cvxpys_own_cases(suite, name):
    if not hasattr(suite, f"test_{name}"):
        pytest.skip("this version of CVXPY lacks the case")
    getattr(suite, f"test_{name}")(solver=GPUIPM())


def agrees_with_clarabel(problem, variable, *, unique_duals=True):
    expected = (
        problem.solve(solver="CLARABEL"),
        variable.value,
        [c.dual_value for c in problem.constraints],
    )
    assert problem.solve(solver=GPUIPM()) == pytest.approx(expected[0], rel=1e-6)
    assert problem.status == "optimal"
    np.testing.assert_allclose(variable.value, expected[1], atol=2e-3)
    for constraint, dual in zip(problem.constraints, expected[2], strict=True):
        assert not unique_duals or np.allclose(constraint.dual_value, dual, atol=2e-3)
    return problem.solver_stats.extra_stats


def test_a_semidefinite_variable_costs_no_constraints():
    [(C, _)] = problems.max_cut(0, 20, 6).blocks
    X = cp.Variable((20, 20), PSD=True)
    result = agrees_with_clarabel(
        cp.Problem(cp.Maximize(cp.trace(C @ X) + 3), [cp.diag(X) == 1]), cp.trace(C @ X)
    )
    assert len(result.y) == 20


def test_primal_form_with_bounds_and_free_variables():
    C = problems.symmetric(np.random.default_rng(0), (12, 12))
    X, t, u = cp.Variable((12, 12), symmetric=True), cp.Variable(), cp.Variable()
    constraints = [
        2 * X >> 0.1 * np.eye(12),
        cp.trace(X) + t == 3,
        t >= 1,
        X[0, 1] <= u,
        u + X[2, 2] == -0.1,
    ]
    result = agrees_with_clarabel(cp.Problem(cp.Minimize(cp.trace(C @ X) + t), constraints), X)
    assert len(result.y) == 2


@pytest.mark.usefixtures("either_solver")
def test_lyapunov_inequality():
    M = np.random.default_rng(0).standard_normal((6, 6)) - 4 * np.eye(6)
    P = cp.Variable((6, 6), symmetric=True)
    agrees_with_clarabel(
        cp.Problem(cp.Minimize(cp.trace(P)), [M.T @ P + P @ M << -np.eye(6), P >> 0]), P
    )


@pytest.mark.usefixtures("either_solver")
def test_quantum_state():
    H = np.random.default_rng(0).standard_normal((4, 4, 2)) @ [1, 1j]
    rho = cp.Variable((4, 4), hermitian=True)
    constraints = [rho >> 0, cp.real(cp.trace(rho)) == 1, cp.partial_transpose(rho, (2, 2), 1) >> 0]
    agrees_with_clarabel(
        cp.Problem(cp.Maximize(cp.real(cp.trace((H + H.conj().T) @ rho))), constraints),
        rho,
        unique_duals=False,
    )


@pytest.mark.usefixtures("either_solver")
def test_statuses_of_both_forms():
    X, y = cp.Variable((3, 3), PSD=True), cp.Variable()
    for objective, constraints, status in [
        (X[0, 0], [cp.trace(X) == -1], "infeasible"),
        (-X[0, 0], [X[1, 1] == 1], "unbounded"),
        (y, [y * np.diag([1, -1]) >> np.eye(2)], "infeasible"),
        (y, [y * np.eye(2) << np.ones((2, 2))], "unbounded"),
        (y, [y >= 2, y <= np.inf], "optimal"),
    ]:
        problem = cp.Problem(cp.Minimize(objective), constraints)
        problem.solve(solver=GPUIPM())
        assert problem.status == status


@pytest.mark.parametrize(("weight", "constant"), [(1, 0), (1e-4, 0), (1e5, 0), (1, -1000)])
def test_a_max_cut_model_needs_no_method_after_low_rank(weight, constant):
    """The model's certificate measures the gap in its own terms, which are the stricter."""
    edges = np.triu(np.random.default_rng(0).random((300, 300)) < 0.03, 1) * weight
    laplacian = np.diag((edges + edges.T).sum(axis=0)) - edges - edges.T
    X = cp.Variable(laplacian.shape, PSD=True)
    cut, ones = cp.sum(cp.multiply(laplacian, X)) / 4, cp.diag(X) == 1
    problem = cp.Problem(cp.Maximize(cut + constant), [ones])
    problem.solve(solver=GPUIPM(), tol=1e-6)
    assert {record.method for record in problem.solver_stats.extra_stats.history} == {"low-rank"}
    assert problem.status == "optimal"
    assert np.linalg.eigvalsh(np.diag(ones.dual_value) - laplacian / 4)[0] > -1e-9 * weight
    assert ones.dual_value.sum() - cut.value <= 1e-6 * (1 + abs(problem.value))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_options_and_statistics():
    X = cp.Variable((3, 3), PSD=True)
    problem = cp.Problem(cp.Minimize(X[0, 1]), [cp.trace(X) == 1])
    problem.solve(solver=GPUIPM(method="dual-barrier"), max_iterations=1)
    statistics = problem.solver_stats
    assert (problem.status, statistics.num_iters, statistics.solver_name) == (
        "user_limit",
        1,
        "GPUIPM",
    )
    assert statistics.extra_stats.method == "dual-barrier"
    with pytest.raises(gpuipm.InputError, match="no option 'alpha'"):
        problem.solve(solver=GPUIPM(), alpha=1e-3)
    register()
    problem.solve(solver="GPUIPM", eps=1e-2, max_iters=50)
    assert 1e-7 < max(problem.solver_stats.extra_stats.errors) <= 1e-2
    problem.solve(solver="gpuipm", max_iters=2)
    assert problem.solver_stats.num_iters == 2
    problem.solve()
    assert problem.solver_stats.solver_name != "GPUIPM"


def test_a_hermitian_variable_costs_no_constraints():
    rng = np.random.default_rng(0)
    states = [np.outer(v, v.conj()) for v in rng.standard_normal((3, 4, 2)) @ [1, 1j]]
    effects = [cp.Variable((4, 4), hermitian=True) for _ in states]
    success = sum(cp.real(cp.trace(s @ e)) for s, e in zip(states, effects, strict=True))
    rules = [e >> 0 for e in effects] + [sum(effects) == np.eye(4)]
    result = agrees_with_clarabel(
        cp.Problem(cp.Maximize(success), rules), success, unique_duals=False
    )
    assert (len(result.y), result.X[0].dtype) == (16, complex)


def test_symmetry_by_equalities_costs_no_constraints():
    C, X = problems.symmetric(np.random.default_rng(0), (9, 9)), cp.Variable((9, 9))
    problem = cp.Problem(cp.Minimize(cp.trace(C @ X)), [X == X.T, X >> 0, cp.diag(X) == 1])
    assert len(agrees_with_clarabel(problem, X, unique_duals=False).y) == 9


@pytest.mark.parametrize("term", ["squares", "form", "norm", "entropy", "log_det"])
@pytest.mark.parametrize("order", [2, 9])
@pytest.mark.usefixtures("either_solver")
def test_each_kind_of_term_in_both_forms(term, order):
    rng, X, u = np.random.default_rng(order), cp.Variable((order, order), PSD=True), cp.Variable(3)
    C, *others = problems.symmetric(rng, (4, order, order))
    v, Q = cp.hstack([cp.trace(M @ X) for M in others]) + u, np.eye(3) + 0.3
    cost = {
        "squares": cp.sum_squares(v - 1) + cp.square(X[0, 0]),
        "form": cp.quad_form(v, Q),
        "norm": 5 * cp.norm(v - 1),
        "entropy": -cp.sum(cp.entr(v + 1)),
        "log_det": -cp.log_det(X[:2, :2]) + cp.sum_squares(v),
    }[term]
    rules = [cp.trace(X) == 2, u[0] == 2 * u[1] + 0.1, u <= 0.5, u >= -1]
    agrees_with_clarabel(cp.Problem(cp.Minimize(cp.trace(C @ X) + cost), rules), v)


def test_a_sparse_control_problem():
    rng, steps = np.random.default_rng(0), 80
    A, B = np.eye(6) + 0.1 * rng.standard_normal((6, 6)), rng.standard_normal((6, 3))
    x, u = cp.Variable((6, steps + 1)), cp.Variable((3, steps))
    rules = [x[:, 0] == 1, x[:, 1:] == A @ x[:, :-1] + B @ u, cp.abs(u) <= 0.2]
    agrees_with_clarabel(cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), rules), u)


def test_the_answer_is_judged_on_the_model_as_it_was_given(monkeypatch):
    x = cp.Variable(3)
    problem = cp.Problem(
        cp.Minimize(cp.sum(x) + x[0]), [x[0] == x[1], x >= -1e8, cp.sum(x) >= 1, x[0] >= 0]
    )
    assert problem.solve(solver=GPUIPM()) == pytest.approx(1, abs=1e-6)
    restore = Guesses.restore
    monkeypatch.setattr(Guesses, "restore", lambda *a: replace(restore(*a), x=np.eye(3)[0] * 50))
    monkeypatch.setattr(Guesses, "take_back", lambda self, _: setattr(Guesses, "are_made", False))
    monkeypatch.setattr(Guesses, "are_made", True)
    with pytest.raises(cp.SolverError, match="an equality at row 0"):
        problem.solve(solver=GPUIPM(method="primal-dual"))


@pytest.mark.parametrize("method", ["splitting", "primal-dual"])
def test_a_method_may_be_given_to_solve(method):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= 2])
    assert problem.solve(solver=GPUIPM(), method=method) == pytest.approx(2)
    assert problem.solver_stats.extra_stats.method == method


@pytest.mark.parametrize("atom", ["power", "pnorm", "geo_mean", "PowConeND"])
@pytest.mark.usefixtures("either_solver")
def test_power_cones(atom):
    x, weights = cp.Variable(4), np.array([0.1, 0.2, 0.3, 0.4])
    cost, rules = {
        "power": (cp.sum(cp.power(x, 1.7, approx=False)), []),
        "pnorm": (cp.pnorm(x - weights, 3.3, approx=False), []),
        "geo_mean": (-cp.geo_mean(x, [1, 2, 3, 4], approx=False), []),
        "PowConeND": (cp.sum_squares(x), [cp.PowConeND(x, 1.4 + 0 * x[0], weights)]),
    }[atom]
    problem = cp.Problem(cp.Minimize(cost), [*rules, x @ np.arange(4, 0, -1) == 12])
    agrees_with_clarabel(problem, x, unique_duals=False)
    assert problem.get_problem_data(GPUIPM())[0]["dims"].p3d


def test_a_model_that_cannot_fit_is_refused_before_it_is_converted(monkeypatch):
    monkeypatch.setattr("gpuipm.memory.host_memory", lambda: 10**5)
    with pytest.raises(gpuipm.InputError, match="a conic program of 20100 rows"):
        cp.Problem(cp.Minimize(cp.trace(cp.Variable((200, 200), PSD=True)))).get_problem_data(
            GPUIPM()
        )


def test_bad_data_raises_the_error_that_either_kind_of_program_catches():
    x = cp.Variable(2)
    saddle = cp.Problem(cp.Minimize(cp.quad_form(x, np.array([[1, 2], [2, 1]]), assume_PSD=True)))
    for model in (saddle, cp.Problem(cp.Minimize(0), [x == np.inf])):
        for error in (cp.SolverError, gpuipm.InputError):
            with pytest.raises(error, match="cannot take this model's data"):
                model.solve(solver=GPUIPM())


def test_an_unbounded_model_has_dual_values():
    x = cp.Variable()
    model = cp.Problem(cp.Minimize(x), [bound := x <= 1])
    assert (model.solve(solver=GPUIPM()), bound.dual_value) == (-np.inf, 0)
