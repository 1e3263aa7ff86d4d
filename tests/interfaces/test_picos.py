"""The PICOS solver against CVXOPT, and against known answers."""

import cvxpy as cp
import numpy as np
import picos
import pytest

from gpuipm.interfaces.picos import GPUIPM

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def agrees_with_cvxopt(problem):
    problem.solve(solver="cvxopt")
    expected, duals = problem.value, [np.array(c.dual) for c in problem.constraints.values()]
    solution = problem.solve(ad_hoc_solver=GPUIPM)
    assert [problem.value, solution.reported_value] == pytest.approx([expected] * 2, rel=1e-6)
    for constraint, dual in zip(problem.constraints.values(), duals, strict=True):
        if dual.dtype != object:  # PICOS gives no dual for a constraint that it has rewritten.
            np.testing.assert_allclose(np.array(constraint.dual), dual, atol=2e-3)
    return solution.info["gpuipm_result"]


def test_each_symmetric_cone_with_its_dual():
    problem, x = picos.Problem(), picos.RealVariable("x", 3, lower=-0.9)
    X, C = picos.SymmetricVariable("X", 3), np.random.default_rng(0).standard_normal((3, 3))
    problem.set_objective("max", (C + C.T | X) + ([1, -2, 3] | x))
    for rule in (
        X >> 0,
        picos.trace(X) + x[0] == 2,
        abs(x) <= 2,
        abs(x[1]) ** 2 <= X[0, 0] * X[1, 1],
        x[2] <= 1,
    ):
        problem.add_constraint(rule)
    agrees_with_cvxopt(problem)


def test_telling_quantum_states_apart():
    vectors = np.random.default_rng(0).standard_normal((3, 3, 2)) @ [1, 1j]
    problem, effects = picos.Problem(), [picos.HermitianVariable(f"E{i}", 3) for i in range(3)]
    problem.add_list_of_constraints([effect >> 0 for effect in effects])
    problem.add_constraint(picos.sum(effects) == picos.I(3))
    pairs = zip(vectors, effects, strict=True)
    problem.set_objective("max", picos.sum([(np.outer(v, v.conj()) | e) for v, e in pairs]).real)
    bound = cp.Variable((3, 3), hermitian=True)  # The dual, by a peer.
    above = [bound >> np.outer(v, v.conj()) for v in vectors]
    expected = cp.Problem(cp.Minimize(cp.real(cp.trace(bound))), above).solve(solver="CLARABEL")
    assert problem.solve(ad_hoc_solver=GPUIPM).info["gpuipm_result"].status == "optimal"
    assert problem.value == pytest.approx(expected, rel=1e-6)


def test_the_exponential_cone():
    problem, x = picos.Problem(), picos.RealVariable("x", 4)
    problem.set_objective("min", picos.lse(x))
    problem.add_constraint(picos.sum(x) == 4)
    problem.solve(ad_hoc_solver=GPUIPM)
    assert problem.value == pytest.approx(1 + np.log(4), rel=1e-6)


@pytest.mark.parametrize(("least", "status"), [(2, "infeasible"), (None, "unbounded")])
def test_statuses(least, status):
    problem, x = picos.Problem(), picos.RealVariable("x", lower=least)
    problem.set_objective("min", x)
    problem.add_constraint(x <= 1)
    assert problem.solve(ad_hoc_solver=GPUIPM, primals=None).problemStatus == status
