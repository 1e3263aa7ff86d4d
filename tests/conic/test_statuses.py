"""Models on which a norm-wise check, or a rough ray, gives a wrong status or value."""

import cvxpy as cp
import numpy as np
import pytest

import gpuipm
from gpuipm.interfaces.cvxpy import GPUIPM
from tests.conic import models

pair, triple, long = cp.Variable(2), cp.Variable(3), cp.Variable(400)
u, v, w = cp.Variable(), cp.Variable(), cp.Variable()
X = cp.Variable((3, 3), PSD=True)
NOISE = np.random.default_rng(0).normal(size=400)
LEVEL, TARGET = 1000 + NOISE, cp.sum_squares(pair - [3, 1])
THIRDS, CLASH = [3 * u == 3001, u - v == 1000], [pair >= 1, cp.sum(pair) <= 1]
FLAT = np.array([[2, 3, -3], [-2, 2, 3]])

#: Each has an objective to minimise, constraints, and the right status or value.
CASES = {
    "substitution leaves rounding": (w, [*THIRDS, 3 * v + w == 1, w >= 0], 0),
    "the same in a matrix": (cp.trace(X), [*THIRDS, X[0, 0] == 1 - 3 * v], 0),
    "a loose bound and no objective": (0, [*CLASH, pair <= 1e8], "infeasible"),
    "a loose bound in an LP": (
        cp.sum(pair),
        [pair >= 0, cp.sum(pair) == -1, pair <= 1e8],
        "infeasible",
    ),
    "a loose bound in a QP": (cp.sum_squares(pair), [*CLASH, pair <= 1e7], "infeasible"),
    "a loose bound in an SDP": (
        cp.trace(X),
        [cp.diag(X) == 1, X[0, 1] == 2, u >= 0, u <= 1e8],
        "infeasible",
    ),
    "1e12 for no bound": (TARGET, [cp.sum(pair) <= 2, pair <= 1e12, pair >= -1e12], 2),
    "1e20 in a QP": (TARGET, [cp.sum(pair) <= 2, pair <= 1e20], 2),
    "1e20 in an LP": (
        pair @ [1, 2],
        [cp.sum(pair) >= 2, pair[0] - pair[1] <= 1, pair <= 1e20],
        2.5,
    ),
    "1e30 on a norm": (TARGET, [cp.sum(pair) <= 2, cp.norm(pair) <= 1e30, cp.abs(pair) <= 1e9], 2),
    "1e15 on a matrix": (X[0, 1], [cp.trace(X) == 2, X << 1e15 * np.eye(3)], -1),
    "a huge bound that binds": (-u - v, [u <= 1e9, v <= 1e20, u + 2 * v <= 3e9], -2e9),
    "a large cost": (1e8 * u - v, [u >= 0, v >= 0], "unbounded"),
    "a large cost that is not paid": (1e20 * u + v, [u >= 0, u + v >= 2, v <= 3], 2),
    "a large cost that is paid": (1e9 * u + v, [u >= 0, u + v >= 5, v <= 3], 2e9 + 3),
    "both sides infeasible": (
        cp.sum(pair),
        [pair[0] <= 1, pair[1] >= 1, pair[1] <= 0.9],
        "infeasible",
    ),
    "both sides, with a runaway": (-u - v, [u >= 0, v >= 0, u - v >= 1, v - u >= 1], "infeasible"),
    "an expanded square": (
        cp.sum_squares(long) - 2 * LEVEL @ long + LEVEL @ LEVEL,
        [long <= 1000],
        (NOISE.clip(0) ** 2).sum(),
    ),
    "a flat direction": (2 * cp.sum(pair) + cp.square(2 * pair[0] - 1), [], "unbounded"),
    "a slanted flat direction": (
        triple @ [-1, -1, 2] + cp.sum_squares(FLAT @ triple - 1),
        [],
        "unbounded",
    ),
    "zero equals rounding": (u, [u >= 1, 0 * v == 1e-17, w == 1e-17, w <= 0], 1),
    "a power cone": (-w, [cp.PowCone3D(u, v, w, 0.8), u + v == 1], -(0.8**0.8) * 0.2**0.2),
    "a square with a tiny weight": (v - u, [1e-7 * cp.square(u) <= v], -2.5e6),
    "a root with a tiny cost": (1e-7 * u - cp.sqrt(u), [], -2.5e6),
    "a square of 1e7": (v, [cp.square(u) <= v, u >= 1e7], 1e14),
    "a square of 1e12": (v, [cp.square(u) <= v, u >= 1e12], 1e24),
    "a sum of large squares": (v, [cp.sum_squares(long) <= v, long >= 1e6], 4e14),
    "a reciprocal of 1e-7": (cp.inv_pos(u), [u <= 1e-7], 1e7),
    "a norm of 1e12": (-cp.sum(pair), [cp.norm(pair) <= 1e12], -(2**0.5) * 1e12),
    "a distance far from the origin": (cp.norm(pair - 1e7), [cp.sum(pair) <= 2e7 - 2], 2**0.5),
    "a tiny cost over a long way": (u - 1e-8 * v, [u >= 1, v >= 0, v <= 1e10], -99),
    "two balls far from the origin": (
        0,
        [cp.norm(triple - 1e10) <= 1, cp.norm(triple - 1e10 - 3) <= 1],
        "infeasible",
    ),
    "a zero on the diagonal": (0, [X[1, 1] == 0, X[0, 1] == 1], "infeasible"),
}


@pytest.mark.parametrize("method", ["auto", "primal-dual"])
@pytest.mark.parametrize("name", CASES)
def test_through_cvxpy(name, method):
    cost, constraints, right = CASES[name]
    model = cp.Problem(cp.Minimize(cost), constraints)
    model.solve(solver=GPUIPM(method=method))
    assert model.status == (right if isinstance(right, str) else "optimal")
    assert isinstance(right, str) or model.value == pytest.approx(right, rel=1e-6, abs=1e-6)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("cost", "constraint", "value"),
    [
        (cp.power(u, 3), u >= 1e4, 1e12),
        (cp.quad_over_lin(u, 1 + 0 * v), u >= 1e6, 1e12),
        (cp.exp(25 * u), u == 1, np.exp(25)),
        (cp.exp(60 * u), u >= 1, np.exp(60)),
    ],
)
@pytest.mark.usefixtures("either_solver")
def test_a_large_optimum_is_not_infeasibility(cost, constraint, value):
    model = cp.Problem(cp.Minimize(cost), [constraint])
    try:
        model.solve(solver=GPUIPM())
    except cp.SolverError:
        return
    assert model.status in ("optimal", "optimal_inaccurate")
    assert model.value == pytest.approx(value, rel=1e-5 if model.status == "optimal" else 1e-2)


@pytest.mark.parametrize("money", [1e4, 1e8, 1e12])
def test_a_fund_with_a_cap_on_its_variance_scales_with_its_money(money):
    rng, held = np.random.default_rng(0), cp.Variable(10)
    returns, means = 0.01 * rng.normal(size=(20, 10)), 1e-3 * rng.random(10)

    def gain(total, solver):
        cap = cp.quad_form(held, returns.T @ returns / 20) <= (0.005 * total) ** 2
        rules = [cap, cp.sum(held) == total, held >= 0]
        return cp.Problem(cp.Maximize(means @ held), rules).solve(solver=solver) / total

    assert gain(money, GPUIPM()) == pytest.approx(gain(100, "CLARABEL"), rel=1e-5)


@pytest.mark.usefixtures("either_solver")
def test_a_bound_that_was_set_aside_holds_to_rounding():
    """The value is that of the simplex method in exact arithmetic."""
    A = [[0, -1, 3e8], [1e8, 3, 0], [0, 2e8, -2], [2, -2, -2e8], [-1, 0, 0]]
    A, b = (
        [*A, [0, 1, 0], [0, -1, 0], [0, 0, 1]],
        [3e8 + 1, 3e8 - 2, -2e8 - 3, 8 - 2e8, 10, 5, 5, 5],
    )
    result = gpuipm.solve_conic(gpuipm.ConeProgram([-2, 1, -1], A, b, gpuipm.Cones(1, 7)))
    assert (result.status, result.objective) == ("optimal", pytest.approx(-8))


@pytest.mark.parametrize("order", [2, 5, 7])
def test_wakis_example_has_the_value_zero(order):
    """The largest p with x - p = s0 + x s1 + (x^2 - 1) s2, for sums of squares s."""

    def parts(k):
        s0, s1, high, low = (
            1.0 * (np.add.outer(range(n), range(n)) == k - shift)
            for n, shift in ((order + 1, 0), (order, 1), (order, 2), (order, 0))
        )
        return s0, s1, high - low

    stacks = map(np.array, zip(*map(parts, range(2 * order + 1)), strict=True))
    blocks, b = [(-own[0], own[1:]) for own in stacks], np.eye(2 * order)[0]
    alone = gpuipm.solve_sdp(gpuipm.SDP.from_blocks(blocks, b))
    batch = gpuipm.solve_sdp_batch([(C[None], A[None]) for C, A in blocks], b[None])
    for result in (alone, batch[0]):
        assert (result.status, result.objective) == ("optimal", pytest.approx(0, abs=1e-6))


def test_an_sdp_whose_solution_doubles_in_each_row_is_not_infeasible():
    rows = np.hstack([np.eye(45) - 2 * np.eye(45, k=-1), -np.eye(45)])
    blocks = [(np.repeat([1.0, 0], 45), rows)]
    result = gpuipm.solve_sdp(gpuipm.SDP.from_blocks(blocks, np.eye(45)[0], minimize=True))
    assert (result.status, result.objective) == ("optimal", pytest.approx(2**45 - 1))


@pytest.mark.parametrize("first", range(0, 240, 60))
@pytest.mark.usefixtures("either_solver")
def test_changes_that_cannot_matter(first):
    """The same runs on any seeds as `python -m tests.conic.test_statuses COUNT`."""
    counts = outcomes(range(first, first + 60))
    assert counts["wrong"] == 0
    assert counts["no claim"] <= 1


@pytest.mark.usefixtures("either_solver")
def test_a_point_that_ran_to_a_huge_bound_hides_no_infeasibility():
    """Without that bound, each of these also has a direction in which the objective falls."""
    assert outcomes([1243, 2155, 2350, 2491, 3484], models.CHANGES[:7]) == {"right": 5}


def outcomes(seeds, changes=models.CHANGES):
    return models.outcomes(models.changed(seed, changes=changes)[0] for seed in seeds)


@pytest.mark.parametrize("factor", [1e160, 1e-200, 1e300])
@pytest.mark.usefixtures("either_solver")
def test_an_sdp_with_a_constraint_of_extreme_size(factor):
    result = gpuipm.solve_sdp(gpuipm.SDP([[2, 1], [1, 2]], [factor * np.eye(2)], [factor]))
    assert (result.status, result.objective) == ("optimal", pytest.approx(3))


@pytest.mark.parametrize("method", ["auto", "dual-barrier", "splitting"])
@pytest.mark.parametrize("size", [1e8, 1e12])
@pytest.mark.usefixtures("either_solver")
def test_one_large_number_excuses_nothing_in_an_sdp_or_a_batch(method, size):
    """x_0 + x_1 = -1 has no solution, whatever x_2 is; and -x_1 is not bounded by x_0's cost."""
    no_x = np.array([-1.0, -1, 0]), np.array([[1.0, 1, 0], [0, 0, 1]]), np.array([-1, size])
    no_y = np.array([-size, 1, 0]), np.array([[0.0, 0, 1]]), np.ones(1)
    for (c, A, b), right in ((no_x, "primal_infeasible"), (no_y, "dual_infeasible")):
        problem = gpuipm.SDP.from_blocks([(c, A)], b)
        alone = gpuipm.solve_sdp(problem, method=method, max_iterations=500)
        batch = gpuipm.solve_sdp_batch([(c[None], A[None])], b[None])
        assert {alone.status, batch.status[0]} <= {right, "unknown"}


def test_an_sdp_with_a_large_exponential_is_not_called_infeasible():
    cone = [0, 0, 1], [[1, 0, 0], [0, 1, 0]]
    problem = gpuipm.SDP.from_blocks([], [25, 1], exponential=[cone], minimize=True)
    assert "infeasible" not in gpuipm.solve_sdp(problem).status


if __name__ == "__main__":
    import sys

    print(outcomes(range(int(sys.argv[1]))))
