"""`ConeSolver.gradient` and `smoothing`, beside closed forms, differences and each other."""

import pickle
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
import scipy.special

from gpuipm import ConeProgram, Cones, ConeSolver, InputError, solve_conic
from gpuipm.arrays import on_device, to_host
from tests.conic import models, spread
from tests.conic.models import Block, Model, packed
from tests.conic.test_solver import PROBLEM, draw


def made_large(model, order=64):
    """With one more variable, which a large matrix holds at -1. That is too much for the engine."""
    model = model.with_variable(1.0)
    A = np.outer(-packed(np.diag(np.linspace(0, 1, order))), np.eye(len(model.q))[-1])
    return model.with_blocks(("semidefinite", A, packed(np.eye(order)), order))


@pytest.fixture(params=["small", "large"])
def sized(request):
    """From a model to its solver, by each of the two ways to a gradient."""

    def solver_of(model, **options):
        is_large = request.param == "large"
        solver = ConeSolver((made_large(model) if is_large else model).problem(), **options)
        assert solver._analysed.engine is None or solver._analysed.engine.suits_one != is_large
        return solver

    return solver_of


def model_of(q, P, *blocks):
    blocks = [Block(k, np.atleast_2d(A), np.atleast_1d(b), *p) for k, A, b, *p in blocks]
    return Model(np.array(q, float), np.array(P, float), blocks, "optimal", np.nan)


def gradient_for(solver, weights):
    """That of the first variables' weighted sum."""
    dx = np.pad(np.array(weights, float), (0, len(solver.problem.q) - len(weights)))
    return solver.gradient(solver.solve(), x=dx)


def unpacked(v, n):
    M, (i, j) = np.zeros((n, n)), np.tril_indices(n)
    M[i, j] = M[j, i] = v * np.where(i == j, 1.0, 0.5**0.5)
    return M


def simplex(y, d):
    n, tops = len(y), np.sort(y)[::-1]
    inside = y > ((np.cumsum(tops) - 1) / np.arange(1, n + 1)).max()
    rows = [("zero", np.ones(n), 1.0), *(("nonnegative", -row, 0.0) for row in np.eye(n))]
    return model_of(-y, np.eye(n), *rows), inside * (d - d[inside].mean())


def second_order(y, d):
    y = np.r_[0.3 * np.linalg.norm(y[1:]), y[1:]]
    n, axis = len(y), y[1:] / np.linalg.norm(y[1:])
    inner = 1.3 * np.eye(n - 1) - 0.3 * np.outer(axis, axis)
    jacobian = np.block([[np.ones((1, 1)), axis[None]], [axis[:, None], inner]]) / 2
    return model_of(-y, np.eye(n), ("second_order", -np.eye(n), np.zeros(n))), jacobian @ d


def semidefinite(y, d):
    values, Q = np.linalg.eigh(unpacked(y, 4))
    slopes = (np.maximum(values, 0)[:, None] + np.maximum(values, 0)) / (
        abs(values)[:, None] + abs(values)
    )
    model = model_of(-y, np.eye(10), ("semidefinite", -np.eye(10), np.zeros(10), 4))
    return model, packed(Q @ (slopes * (Q.T @ unpacked(d, 4) @ Q)) @ Q.T)


def softmax(y, d):
    """The scores differ by enough to leave some probabilities near 1e-6."""
    n, p = len(y), scipy.special.softmax(y := 4 * y)
    eye = np.eye(2 * n)
    cones = [("exponential", [-eye[n + i], -eye[i], 0 * eye[i]], [0.0, 0, 1]) for i in range(n)]
    model = model_of(np.r_[-y, -np.ones(n)], 0 * eye, ("zero", eye[:n].sum(axis=0), 1.0), *cones)
    return model, p * (d - p @ d)


def power_utility(y, d):
    """max sum x^0.3 - c'x has x = (0.3 / c)^(1 / 0.7)."""
    n, c, eye = len(y), 0.2 + abs(y), np.eye(2 * len(y))
    cones = [("power", [-eye[i], 0 * eye[i], -eye[n + i]], [0.0, 1, 0], 0.3) for i in range(n)]
    return model_of(np.r_[c, -np.ones(n)], 0 * eye, *cones), d * (0.3 / c) ** (1 / 0.7) / (0.7 * c)


@pytest.mark.parametrize("form", [simplex, second_order, semidefinite, softmax, power_utility])
def test_closed_forms(form, sized):
    y, d = np.random.default_rng(1).normal(size=(2, 10)) * [[0.7], [1]]
    model, expected = form(y, d)
    found = gradient_for(sized(model), d)
    assert found.status == "differentiable"
    np.testing.assert_allclose(-found.q[:10], expected, atol=3e-6)


@pytest.mark.parametrize("shift", [-20, -8, 0, 8, 20])  # The answer's rank goes from 0 to n.
def test_the_projection_on_a_large_semidefinite_cone(backend, shift):
    rng, n = np.random.default_rng(0), 70
    y, d = rng.normal(size=(2, n * (n + 1) // 2))
    y, eye = y + shift * packed(np.eye(n)), scipy.sparse.eye_array(len(y))
    solver = ConeSolver(ConeProgram(-y, -eye, 0 * y, Cones(semidefinite=[n]), eye), backend=backend)
    found = solver.gradient(solver.solve(), x=d)
    values, Q = np.linalg.eigh(unpacked(y, n))
    slopes = np.add.outer(*[np.maximum(values, 0)] * 2) / np.add.outer(abs(values), abs(values))
    expected = packed(Q @ (slopes * (Q.T @ unpacked(d, n) @ Q)) @ Q.T)
    assert found.status == "differentiable"
    np.testing.assert_allclose(-found.q, expected, atol=1e-5)


def slope_and_difference(solver, values, rng, **options):
    """Of an arbitrary loss in x and z, along an arbitrary change of all the values."""
    result, P = solver.solve(**values, **options), solver.problem.P
    dx, dz = rng.normal(size=result.x.shape), rng.normal(size=result.z.shape)
    found = solver.gradient(result, x=dx, z=dz)
    change = {name: rng.normal(size=own.shape) for name, own in values.items()}
    change["P"] *= (P.indices == P.tocoo().row) * (values["P"] > 0)
    ends = [
        solver.solve(**{k: values[k] + h * change[k] for k in values}, **{"smoothing": 0} | options)
        for h in (1e-6, -1e-6)
    ]
    ahead, behind = ((own.x * dx).sum() + (own.z * dz).sum() for own in ends)
    return (
        found,
        sum((getattr(found, k) * change[k]).sum() for k in values),
        (ahead - behind) / 2e-6,
    )


def own_values(problem):
    return {"q": problem.q, "b": problem.b, "A": problem.A.data, "P": problem.P.data}


def with_every_cone(n):
    """Its optimum is far outside the cones, and there are enough variables for them all."""
    rng, blocks = np.random.default_rng(5), []
    for kind, parameter in zip(models.KINDS, (0, 0, 3, 3, 0, 0.3), strict=True):
        b = models.interior(rng, kind, parameter, 0)
        blocks.append(Block(kind, rng.normal(size=(len(b), n)), b, parameter))
    return Model(5 * rng.normal(size=n), np.eye(n), blocks, "optimal", np.nan)


@pytest.mark.parametrize("options", [{}, {"smoothing": 0.02}], ids=["exact", "smoothed"])
def test_every_datum_and_cone_beside_differences(sized, options):
    solver, rng = sized(with_every_cone(12)), np.random.default_rng(0)
    found, slope, difference = slope_and_difference(
        solver, own_values(solver.problem), rng, **options
    )
    assert (found.status, slope) == ("differentiable", pytest.approx(difference, rel=1e-4))


def test_planted_problems_that_are_called_differentiable_are_so():
    statuses = []
    for seed in range(0, 180, 3):
        solver, rng = ConeSolver(models.planted(seed).problem()), np.random.default_rng(seed)
        dx, dq, db = (rng.normal(size=solver.problem.A.shape[k]) for k in (1, 1, 0))
        found, (q, b) = solver.gradient(solver.solve(), x=dx), (solver.problem.q, solver.problem.b)
        assert all(np.isfinite(own).all() for own in (found.q, found.b, found.A, found.P))
        statuses.append(found.status)
        if found.status == "differentiable":
            ends = [solver.solve(q=q + h * dq, b=b + h * db, smoothing=0).x for h in (1e-6, -1e-6)]
            difference = (ends[0] - ends[1]) @ dx / 2e-6
            assert found.q @ dq + found.b @ db == pytest.approx(difference, rel=1e-3, abs=1e-3)
    assert statuses.count("differentiable") > 15


def test_a_shared_value_gets_the_sum_and_each_problem_its_own_bits():
    solver, values, dx = ConeSolver(PROBLEM), draw(11), np.arange(5.0)
    result = solver.solve(q=values["q"], A=values["A"][0])
    shared = solver.gradient(result, x=dx)
    tiled = {k: np.tile(own, (11, 1)) for k, own in own_values(PROBLEM).items()}
    each = solver.solve(**tiled | {"q": values["q"], "A": np.tile(values["A"][0], (11, 1))})
    each = solver.gradient(each, x=np.tile(dx, (11, 1)))
    np.testing.assert_array_equal(shared.q, each.q)
    np.testing.assert_array_equal(solver.gradient(result[9], x=dx).A, each.A[9])
    for name in "bAP":
        np.testing.assert_allclose(getattr(shared, name), getattr(each, name).sum(0), atol=1e-12)


@pytest.mark.parametrize("smoothing", [None, 0, 0.01])
def test_bad_problems_leave_the_others_unchanged(smoothing):
    solver, values = ConeSolver(PROBLEM, smoothing=smoothing), draw(10)
    q, b, dx, good = values["q"], values["b"], np.ones((10, 5)), [0, 2, 3, 5, 6, 8, 9]
    clean = solver.gradient(solver.solve(q=q[good], b=b[good]), x=dx[good])
    q[1, 0], b[4], dx[7, 0] = np.nan, -100 * PROBLEM.b, np.inf
    result = solver.solve(q=q, b=b)
    found = solver.gradient(result, x=dx)
    assert result.status[[1, 4]].tolist() == ["unknown", "primal_infeasible"]
    assert found.status[[1, 4, 7]].tolist() == ["unsolved", "unsolved", "undefined"]
    assert not found.q[[1, 4, 7]].any()
    np.testing.assert_array_equal(found.q[good], clean.q)
    np.testing.assert_allclose(found.A, clean.A, atol=1e-12)


BELOW = "nonnegative", [-1.0], 0.0
KINKS = {
    "a tight bound with no multiplier": (model_of([0], [[1]], BELOW), "kink"),
    "a bound that is nearly so": (model_of([-1e-4], [[1]], BELOW), "differentiable"),
    "two bounds that coincide": (model_of([1], [[0]], BELOW, BELOW), "kink"),
    "a point on a cone": (
        model_of([-1, -1], np.eye(2), ("second_order", -np.eye(2), [0.0, 0])),
        "kink",
    ),
    "a singular matrix": (
        model_of([-1, 0, 0], np.eye(3), ("semidefinite", -np.eye(3), [0.0, 0, 0], 2)),
        "kink",
    ),
    "a point on the exponential cone": (
        model_of([0, -1, -1], np.eye(3), ("exponential", -np.eye(3), [0.0, 0, 0])),
        "kink",
    ),
    "a tie": (model_of([0], [[0]], BELOW, ("nonnegative", [1.0], 1.0)), "undefined"),
}


@pytest.mark.parametrize("name", KINKS)
def test_what_is_not_differentiable_is_named(name, sized):
    model, status = KINKS[name]
    found = gradient_for(sized(model), [1.0])
    assert found.status == status
    assert max(abs(found.q).max(), abs(found.b).max()) <= (1.01 if status != "undefined" else 0)


def test_a_repeated_equality_keeps_the_gradient_in_q(sized):
    twice = [("zero", [1.0, 1], 1.0)] * 2
    found = gradient_for(sized(model_of([1, 2], np.eye(2), *twice)), [1.0, 0])
    assert (found.status, found.q[:2]) == ("kink", pytest.approx([-0.5, 0.5]))


@pytest.mark.parametrize("bound", [1e3, 1e6, 1e20, np.inf])
@pytest.mark.parametrize("size", [1e-4, 1, 1e4])
def test_units_and_idle_bounds_change_nothing(size, bound):
    y, d = np.random.default_rng(1).normal(size=(2, 10)) * [[0.7], [1]]
    model, expected = simplex(y, d)
    blocks = [replace(block, b=size * block.b) for block in model.blocks]
    model = replace(model, q=size * model.q, blocks=blocks)
    model = model.with_blocks(*(("nonnegative", row, bound * max(size, 1)) for row in np.eye(10)))
    found = gradient_for(ConeSolver(model.problem()), d)
    assert (found.status, -found.q) == ("differentiable", pytest.approx(expected, abs=1e-5))


def barrier(block, s):
    match block.kind:
        case "nonnegative":
            return -np.log(s[0])
        case "second_order":
            return -np.log(s[0] ** 2 - s[1:] @ s[1:]) / 2
        case "semidefinite":
            return -np.linalg.slogdet(unpacked(s, block.parameter))[1]
        case "exponential":
            return -np.log((s[1] * np.log(s[2] / s[1]) - s[0]) * s[1] * s[2])
    a = block.parameter
    return -np.log(
        (s[0] ** (2 * a) * s[1] ** (2 - 2 * a) - s[2] ** 2) * s[0] ** (1 - a) * s[1] ** a
    )


@pytest.mark.parametrize("mu", [1e-3, 10.0])
def test_the_smoothed_point_minimises_the_barrier_function(sized, mu):
    model = with_every_cone(4)
    model = replace(model, blocks=(blocks := model.blocks[1:]))
    result = sized(model).solve(smoothing=mu)

    def value(x):
        return model.q @ x + x @ x / 2 + mu * sum(barrier(k, k.b - k.A @ x) for k in blocks)

    slopes = [(value(result.x[:4] + h) - value(result.x[:4] - h)) / 2e-8 for h in 1e-8 * np.eye(4)]
    assert (result.status, slopes) == ("smoothed", pytest.approx([0] * 4, abs=1e-4))


def test_with_no_central_path_nothing_is_claimed():
    solver = ConeSolver(model_of([1], [[0]], BELOW, ("nonnegative", [1.0], 1.0)).problem())
    result = solver.solve(b=[[0, 1], [0, 0], [0, -1], [0, np.inf]], smoothing=0.01)
    assert result.status.tolist() == ["smoothed", "unknown", "primal_infeasible", "smoothed"]
    assert "meets every inequality strictly" in result[1].diagnosis
    assert result.x[3, 0] == pytest.approx(0.01)
    assert solver.solve(smoothing=0.01, time_limit=0).status == "unknown"


def test_an_lp_is_learned_through_only_with_smoothing():
    """Features give the costs of four items, of which the cheapest is taken."""
    rng, rows = np.random.default_rng(0), np.vstack([np.ones(4), -np.eye(4)])
    solver = ConeSolver(ConeProgram(np.zeros(4), rows, [1, 0, 0, 0, 0], Cones(1, 4)))
    features, (truth, start) = rng.normal(size=(64, 3)), rng.normal(size=(2, 3, 4))

    def regret(weights):
        costs = features @ truth
        return ((solver.solve(q=features @ weights).x * costs).sum(1) - costs.min(1)).mean()

    def trained(smoothing):
        weights = start.copy()
        for _ in range(30):
            result = solver.solve(q=features @ weights, smoothing=smoothing)
            weights -= features.T @ solver.gradient(result, x=features @ truth / 32).q
        return regret(weights)

    assert trained(None) == pytest.approx(regret(start), rel=1e-4)
    assert trained(0.1) < 0.05 * regret(start)


def test_a_result_keeps_what_its_gradient_needs():
    solver, values, dx = ConeSolver(PROBLEM), draw(3), np.ones(5)
    result = solver.solve(**values, smoothing=0.1)
    before = solver.gradient(result, x=dx)
    values["A"] *= 2
    solver.solve(**values)
    solver, result, before = pickle.loads(pickle.dumps((solver, result, before)))
    np.testing.assert_array_equal(solver.gradient(result, x=dx).A, before.A)


def test_bad_calls_name_the_cause():
    solver = ConeSolver(PROBLEM)
    result, other = solver.solve(), ConeSolver(models.with_every_cone(2, seed=1)).solve()
    for call, words in {
        lambda: solver.gradient(result): "in x, in z, or in both",
        lambda: solver.gradient(result, x=np.ones((2, 5))): r"x must have shape \(5,\)",
        lambda: solver.gradient(other, x=np.ones(5)): "this solver's",
        lambda: solver.gradient(solve_conic(PROBLEM), x=np.ones(5)): "this solver's",
        lambda: solver.solve(smoothing=-1): "smoothing must be",
        lambda: ConeSolver(PROBLEM, smoothing="much"): "smoothing must be",
    }.items():
        with pytest.raises(InputError, match=words):
            call()


def test_an_empty_batch_and_a_program_with_no_rows():
    solver = ConeSolver(ConeProgram([1.0, 2], None, [], Cones(), 2 * np.eye(2)), smoothing=0)
    assert solver.gradient(solver.solve(), x=[1, 0]).q == pytest.approx([-0.5, 0])
    assert solver.gradient(solver.solve(q=np.zeros((0, 2))), x=[1, 0]).q.shape == (0, 2)


def test_a_batch_on_the_device(cuda):
    solver, q, dx = ConeSolver(PROBLEM, smoothing=0.1, tol=1e-3), draw(2)["q"], np.ones(5)
    found = solver.gradient(solver.solve(q=cuda.asarray(q), backend="cuda"), x=dx)
    expected = solver.gradient(solver.solve(q=q), x=dx)
    assert on_device(found.A)
    np.testing.assert_allclose(to_host(found.A), expected.A, atol=1e-6)


def test_a_large_problem_on_the_device(cuda):
    model = made_large(with_every_cone(12))
    solver, dx = ConeSolver(model.problem()), np.ones(len(model.q))
    result = solver.solve()
    there = replace(result, origin=replace(result.origin, backend="cuda"))
    expected, found = (solver.gradient(own, x=dx) for own in (result, there))
    assert (found.status, found.b) == (expected.status, pytest.approx(expected.b, abs=1e-5))


@pytest.mark.parametrize("options", [{}, {"smoothing": 0}])
def test_parts_that_differ_by_eight_digits(options):
    assert Counter(spread.outcome(seed, **options) for seed in range(150)) == {"right": 150}


def test_a_large_bound_that_binds_is_not_left_out():
    assert [spread.outcome(seed) for seed in (2934, 8021, 8623)] == ["right"] * 3


def test_a_multiplier_of_one_beside_one_of_a_million():
    A = np.array([[1, 2, -2], [-1, 0, -2], [-3, -3, -2], [-3, 2, 0]])
    x, z, s = np.array([2, -3, 1]), [1e6, 1, 0, 0], [0, 0, 1, 2]
    solver = ConeSolver(ConeProgram(-x - A.T @ z, A, A @ x + s, Cones(nonnegative=4), P=np.eye(3)))
    found = solver.gradient(solver.solve(), x=[0, 1, 0])
    assert (found.status, 9 * found.q) == ("differentiable", pytest.approx([4, -4, -2]))


@pytest.mark.parametrize("mu", [1e-6, 0.1, 1e4])
def test_the_path_of_a_program_whose_solution_is_zero(mu):
    found = ConeSolver(ConeProgram([1], [[-1]], [0], Cones(nonnegative=1))).solve(smoothing=mu)
    assert (found.status, found.x) == ("smoothed", pytest.approx([mu]))
