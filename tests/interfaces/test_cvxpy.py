"""The CVXPY interface against CVXPY's own solver tests, and against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard

import gpuipm
from gpuipm.interfaces.cvxpy import GPUIPM
from tests.sdp import problems

STANDARD = {
    # lp_7 imports the multiprecision SDPA, which it was written for.
    standard.StandardTestLPs: [f"lp_{i}" for i in range(7)],
    standard.StandardTestSOCPs: ["socp_0", "socp_1", "socp_2", "socp_3ax0", "socp_3ax1", "socp_4"],
    standard.StandardTestSDPs: ["sdp_1min", "sdp_1max", "sdp_2", "sdp_batched"],
    standard.StandardTestInfeasibleProblems: [
        "lp_ineq_constraints",
        "lp_eq_constraints",
        "soc",
        "psd_cone",
    ],
}


@pytest.mark.parametrize(
    ("suite", "name"), [(s, name) for s, names in STANDARD.items() for name in names]
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_cvxpys_own_cases(suite, name):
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
        assert np.allclose(constraint.dual_value, dual, atol=2e-3) or not unique_duals
    return problem.solver_stats.extra_stats


def test_a_semidefinite_variable_costs_no_constraints():
    [(C, _)] = problems.max_cut(0, 20, 6).blocks
    X = cp.Variable((20, 20), PSD=True)
    result = agrees_with_clarabel(
        cp.Problem(cp.Maximize(cp.trace(C @ X) + 3), [cp.diag(X) == 1]), cp.trace(C @ X)
    )
    assert len(result.y) == 20


def test_primal_form_with_bounds_and_free_variables():
    C = problems.symmetric(np.random.default_rng(0), (7, 7))
    X, t, u = cp.Variable((7, 7), symmetric=True), cp.Variable(), cp.Variable()
    constraints = [
        2 * X >> 0.1 * np.eye(7),
        cp.trace(X) + t == 3,
        t >= 1,
        X[0, 1] <= u,
        u + X[2, 2] == -0.1,
    ]
    result = agrees_with_clarabel(cp.Problem(cp.Minimize(cp.trace(C @ X) + t), constraints), X)
    assert len(result.y) == 3


def test_lyapunov_inequality():
    M = np.random.default_rng(0).standard_normal((6, 6)) - 4 * np.eye(6)
    P = cp.Variable((6, 6), symmetric=True)
    agrees_with_clarabel(
        cp.Problem(cp.Minimize(cp.trace(P)), [M.T @ P + P @ M << -np.eye(6), P >> 0]), P
    )


def test_quantum_state():
    H = np.random.default_rng(0).standard_normal((4, 4, 2)) @ [1, 1j]
    rho = cp.Variable((4, 4), hermitian=True)
    constraints = [rho >> 0, cp.real(cp.trace(rho)) == 1, cp.partial_transpose(rho, (2, 2), 1) >> 0]
    agrees_with_clarabel(
        cp.Problem(cp.Maximize(cp.real(cp.trace((H + H.conj().T) @ rho))), constraints),
        rho,
        unique_duals=False,
    )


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
    with pytest.raises(gpuipm.InputError, match="no option 'eps'"):
        problem.solve(solver=GPUIPM(), eps=1e-3)
