"""Rounded data is solved, a real clash is proved, and rounding is not taken for a constraint."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize

import gpuipm
from gpuipm import ConeProgram, Cones, ConeSolver
from gpuipm.interfaces.cvxpy import GPUIPM

SUMS = np.vstack([np.kron(np.eye(4), np.ones(4)), np.kron(np.ones(4), np.eye(4))])


def transport(seed, dtype=np.float32, excess=0.0):
    """Costs and two marginals; and the value once their totals are made equal."""
    rng = np.random.default_rng(seed)
    costs, shares = rng.random(16), rng.dirichlet(np.ones(4), 2)
    value = scipy.optimize.linprog(costs, A_eq=SUMS, b_eq=shares.ravel()).fun
    shares[0, 0] += excess
    return costs, shares.ravel().astype(dtype), value


def program(costs, marginals):
    A, b = np.vstack([SUMS, -np.eye(16)]), np.append(marginals, np.zeros(16))
    return ConeProgram(costs, A, b, Cones(8, 16))


def each_way(costs, marginals):
    """The status and the value as a cone program, as an SDP, and in a batch of each."""
    problem, blocks = program(costs, marginals), [(costs, SUMS)]
    results = [
        gpuipm.solve_conic(problem),
        ConeSolver(problem).solve(q=np.tile(costs, (2, 1)))[1],
        gpuipm.solve_sdp(gpuipm.SDP.from_blocks(blocks, marginals, minimize=True)),
        gpuipm.solve_sdp_batch([(costs[None], SUMS[None])], marginals[None], minimize=True)[0],
    ]
    return [(own.status, own.objective) for own in results]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.usefixtures("either_solver")
def test_marginals_in_float32_are_solved(seed):
    costs, marginals, value = transport(seed)
    assert each_way(costs, marginals) == [("optimal", pytest.approx(value, abs=1e-5))] * 4


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.usefixtures("either_solver")
def test_a_clash_of_a_hundred_tolerances_is_proved(dtype):
    costs, marginals, _ = transport(0, dtype, excess=1e-5)
    assert each_way(costs, marginals) == [("primal_infeasible", np.inf)] * 4


def test_a_batch_in_float32_stays_in_the_engine(backend):
    costs, marginals, values = map(np.array, zip(*map(transport, range(30)), strict=True))
    solver = ConeSolver(program(costs[0], marginals[0]), backend=backend)
    result = solver.solve(q=costs, b=np.pad(marginals, ((0, 0), (0, 16))))
    assert (set(result.status), result.notes) == ({"optimal"}, {})
    np.testing.assert_allclose(result.objective, values, atol=1e-6)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize(("gap", "status"), [(1e-9, "optimal"), (1e-5, "primal_infeasible")])
def test_two_bounds_that_cross(scale, gap, status):
    A, b = scale * np.array([[-1], [1]]), scale * np.array([-np.e, np.e - gap])
    assert gpuipm.solve_conic(ConeProgram([1], A, b, Cones(nonnegative=2))).status == status


@pytest.mark.parametrize("gap", [1e-14, 1e-12, 1e-10, 1e-9, 1e-8, 1e-7])
@pytest.mark.usefixtures("either_solver")
def test_any_slight_clash_is_solved(gap):
    v, X = cp.Variable(2), cp.Variable((2, 2), PSD=True)
    for cost, rules, right in (
        (v[0], [v >= 1, v <= 1 - gap], 1),
        (v[0], [v >= 0, cp.sum(v) == -gap], 0),
        (v[0], [cp.norm(v) <= 1, v[0] >= 1 + gap], 1),
        (X[0, 1], [cp.diag(X) == 1, X[0, 1] >= 1 + gap], 1),
        (v[0], [cp.exp(v[0]) <= 1 - gap, v[0] >= 0], 0),
    ):
        model = cp.Problem(cp.Minimize(cost), rules)
        assert model.solve(solver=GPUIPM()) == pytest.approx(right, abs=1e-6)


@pytest.mark.parametrize(("cost", "status"), [(1e-9, "optimal"), (1e-5, "dual_infeasible")])
def test_a_direction_whose_costs_nearly_cancel(cost, status):
    problem = ConeProgram([np.e, -np.e - cost], [[-1, 1], [0, -1]], [0, 0], Cones(nonnegative=2))
    assert gpuipm.solve_conic(problem).status == status


@pytest.mark.filterwarnings("ignore:a constraint .* was taken for rounding")
@pytest.mark.parametrize("order", [3, 6])
@pytest.mark.parametrize("seed", range(3))
def test_expectations_of_a_state_need_no_real_part(seed, order):
    rng, X = np.random.default_rng(seed), cp.Variable((order, order), hermitian=True)

    def hermitian(spectrum):
        U = np.linalg.qr(rng.normal(size=(order, order, 2)) @ [1, 1j])[0]
        return U * spectrum @ U.conj().T

    state = hermitian(rng.dirichlet(np.ones(order)))
    energy, *observed = map(hermitian, rng.normal(size=(4, order)))

    def value(part, solver):
        known = [part(cp.trace(B @ X)) == np.trace(B @ state).real for B in observed]
        cost = cp.Minimize(cp.real(cp.trace(energy @ X)))
        return cp.Problem(cost, [X >> 0, cp.trace(X) == 1, *known]).solve(solver=solver, eps=1e-7)

    assert value(lambda own: own, GPUIPM()) == pytest.approx(value(cp.real, "SCS"), abs=1e-5)


def test_a_value_from_an_earlier_solve_may_be_fixed():
    x, t = cp.Variable(), cp.Variable()
    model = cp.Problem(cp.Minimize(t), [t == -4e-12, cp.abs(x) <= t])
    assert model.solve(solver=GPUIPM()) == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("unit", [1e-6, 1e-9, 1e-12])
@pytest.mark.usefixtures("either_solver")
def test_a_constraint_in_tiny_units_holds(unit):
    problem = ConeProgram([-1], [[1], [unit]], [5, 2 * unit], Cones(nonnegative=2))
    assert gpuipm.solve_conic(problem).objective == pytest.approx(-2)


def test_one_that_looks_like_rounding_is_announced_once():
    A, b, cones = np.array([[1], [1e-16]]), np.array([5, 2e-16]), Cones(nonnegative=2)
    solver = ConeSolver(ConeProgram([-1], A, b, cones))
    for q in ([-1], -np.ones((3, 1))):
        with pytest.warns(RuntimeWarning, match=r"cp\.real.*multiply it") as seen:
            assert solver.solve(q=q).objective == pytest.approx(-5)
        assert len(seen) == 1
    assert solver.solve(q=[0], b=[1, 2e-16]).status == "optimal"  # It is met, so nothing is said.
    tiny = ConeProgram([-1], A * [[1e-16], [1]], b * [1e-16, 1], cones)
    assert gpuipm.solve_conic(tiny).objective == pytest.approx(-2)
