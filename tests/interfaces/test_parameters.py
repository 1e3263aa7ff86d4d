"""CVXPY models with parameters: re-solved one by one, and by `solve_batch`, beside Clarabel."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import gpuipm
from gpuipm import InputError
from gpuipm.conic.compiled.programs import Analysed
from gpuipm.interfaces.cvxpy import GPUIPM, solve_batch

RNG, N = np.random.default_rng(0), 4


def regression():
    A, b, weight, x = (
        cp.Parameter((6, 3)),
        cp.Parameter(6),
        cp.Parameter(nonneg=True),
        cp.Variable(3),
    )
    cost = cp.sum_squares(A @ x - b) + weight * (cp.norm(x, 1) + cp.sum_squares(x)) + weight
    values = {A: RNG.normal(size=(N, 6, 3)), b: RNG.normal(size=6), weight: RNG.uniform(0, 2, N)}
    return cp.Problem(cp.Minimize(cost)), values


def entropy():
    scores, p, t = (
        cp.Parameter((2, 3)),
        cp.Variable((2, 3), nonneg=True),
        cp.Variable(bounds=[0, 5]),
    )
    gain = cp.sum(cp.multiply(scores, p) + cp.entr(p)) + t
    rules = [cp.sum(p, axis=1) == 1, cp.PowCone3D(p[0, 0], p[1, 2], t, 0.3), cp.norm(p[0]) <= 0.8]
    return cp.Problem(cp.Maximize(gain), rules), {scores: RNG.normal(size=(N, 2, 3))}


def nearest_matrix():
    target, X, D = (
        cp.Parameter((3, 3), symmetric=True),
        cp.Variable((3, 3), PSD=True),
        cp.Variable((3, 3), diag=True),
    )
    M = RNG.normal(size=(N, 3, 3))
    cost = cp.sum_squares(X + D - target) + cp.sum_squares(D)
    return cp.Problem(cp.Minimize(cost)), {target: M + M.swapaxes(1, 2)}


def ground_state():
    H, shift = cp.Parameter((2, 2), hermitian=True), cp.Parameter(2, complex=True)
    rho, v = cp.Variable((2, 2), hermitian=True), cp.Variable(2, complex=True)
    M, w = RNG.normal(size=(N, 2, 2, 2)) @ [1, 1j], RNG.normal(size=(N, 2, 2)) @ [1, 1j]
    cost = cp.real(cp.trace(H @ rho)) + cp.sum_squares(v - shift)
    model = cp.Problem(cp.Minimize(cost), [rho >> 0, cp.trace(rho) == 1])
    return model, {H: M + M.conj().swapaxes(1, 2), shift: w}


MODELS = [regression, entropy, nearest_matrix, ground_state]


def assign(values, i):
    for parameter, array in values.items():
        parameter.value = array[i] if array.ndim > parameter.ndim else array


def dense(value):
    return value.toarray() if hasattr(value, "toarray") else value


@pytest.mark.parametrize("build", MODELS)
def test_a_batch_has_clarabels_answers(build, backend):
    model, values = build()
    result = pickle.loads(pickle.dumps(solve_batch(model, values, backend=backend)))
    assert all(leaf.value is None for leaf in (*model.parameters(), *model.variables()))
    assert (result.status.tolist(), result.diagnoses) == (["optimal"] * N, {})
    for i in range(N):
        assign(values, i)
        assert result.objective[i] == pytest.approx(model.solve(solver="CLARABEL"), abs=1e-6)
        for variable in model.variables():
            np.testing.assert_allclose(result[variable][i], dense(variable.value), atol=1e-3)


@pytest.mark.parametrize("build", MODELS)
def test_a_re_solve_keeps_the_analysis(build, monkeypatch):
    (model, values), analyses, analyse = build(), [], Analysed.__init__
    monkeypatch.setattr(Analysed, "__init__", lambda *a, **k: analyses.append(analyse(*a, **k)))
    twin = cp.Problem(model.objective, model.constraints)
    for i in range(N):
        assign(values, i)
        right = twin.solve(solver="CLARABEL")
        duals = [
            np.hstack(rule.dual_value, dtype=complex)
            if np.ndim(rule.dual_value)
            else rule.dual_value
            for rule in model.constraints[:1]
        ]
        assert model.solve(solver=GPUIPM()) == pytest.approx(right, abs=1e-6)
        for rule, dual in zip(model.constraints, duals, strict=False):
            np.testing.assert_allclose(np.ravel(rule.dual_value), dual, atol=1e-3)
    stats = pickle.loads(pickle.dumps(model.solver_stats.extra_stats))
    assert (len(analyses), type(stats), stats.status) == (1, gpuipm.SDPResult, "optimal")
    assert max(map(abs, stats.errors)) < 1e-7
    assert [block.shape for block in stats.X] == [block.shape for block in stats.S]


def test_each_instance_has_its_own_status():
    low, cost, x = cp.Parameter(name="low"), cp.Parameter(), cp.Variable(2)
    weight = cp.Parameter(nonneg=True, name="weight", value=1.0)
    model = cp.Problem(cp.Maximize(cost * x[1] - weight * cp.abs(x[0])), [x >= low, x[0] <= 1])
    result = solve_batch(
        model, {low: [0.5, 2, 0, np.nan, 0], cost: [-1, -1, 1, -1, -1], weight: [1, 1, 1, 1, -1]}
    )
    assert result.status.tolist() == ["optimal", "infeasible", "unbounded", *["solver_error"] * 2]
    np.testing.assert_allclose(result.objective, [-1, -np.inf, np.inf, np.nan, np.nan], atol=1e-6)
    assert np.isnan(result[x]).all(axis=1).tolist() == [False, *[True] * 4]
    assert ("low" in result.diagnoses[3], "weight" in result.diagnoses[4]) == (True, True)
    stopped = solve_batch(model, {low: 0.5, cost: [-1, -2]}, max_iters=1)
    assert stopped.status.tolist() == ["user_limit"] * 2


def test_values_on_a_device_stay_there(cuda):
    model, values = regression()
    result = solve_batch(
        model, {key: cuda.asarray(array) for key, array in values.items()}, backend="cuda"
    )
    (x,) = model.variables()
    np.testing.assert_allclose(result[x].get(), solve_batch(model, values)[x], atol=1e-6)


def test_bad_input_is_named():
    p, other, x = cp.Parameter(2, name="p"), cp.Parameter(name="other"), cp.Variable(2)
    model = cp.Problem(cp.Minimize(cp.norm(x - p) + other * x[0]))
    for values, words in [
        ({p: np.ones((3, 2))}, "other has no value"),
        ({p: np.ones((2, 3)), other: 0}, r"p must have shape \(2,\)"),
        ({p: np.ones((3, 2)), other: np.zeros(4)}, "3 for p, 4 for other"),
        ({x: np.ones(2)}, "not a parameter"),
        ([np.ones(2)], "a mapping"),
    ]:
        with pytest.raises(InputError, match=words):
            solve_batch(model, values)
    with pytest.raises(InputError, match="not a variable"):
        solve_batch(model, {p: [0, 1], other: 0})[cp.Variable()]
    with pytest.raises(InputError, match="DPP"):
        solve_batch(cp.Problem(cp.Minimize(cp.norm(x) + other * other * x[0])), {other: [0.1]})


@pytest.mark.parametrize("order", [3, 6])
def test_unstable_systems_have_no_lyapunov_matrix(order, monkeypatch):
    """The proofs are singular matrices. The engine finds them, after one analysis."""
    P, A = cp.Variable((order, order), symmetric=True), cp.Parameter((order, order))
    eye, rng = np.eye(order), np.random.default_rng(order)
    model = cp.Problem(cp.Minimize(cp.trace(P)), [P >> eye, A.T @ P + P @ A << -eye])
    systems, rates = rng.normal(size=(12, order, order)), np.tile([0.3, -0.3], 6)
    systems += (rates - np.linalg.eigvals(systems).real.max(axis=1))[:, None, None] * eye
    analyses, analyse = [], Analysed.__init__
    monkeypatch.setattr(Analysed, "__init__", lambda *a, **k: analyses.append(analyse(*a, **k)))
    monkeypatch.setattr("gpuipm.conic.solve.solve_in_blocks", None)
    assert solve_batch(model, {A: systems}).status.tolist() == ["infeasible", "optimal"] * 6
    assert len(analyses) == 1


@pytest.mark.filterwarnings("ignore:.*DPP")
def test_parameters_outside_dpp_and_quasiconvex_models():
    x, p, solver = cp.Variable(), cp.Parameter(), GPUIPM()
    squared, plain = (cp.Problem(cp.Minimize(cost * x), [x >= 1]) for cost in (p * p, p))
    for p.value in (2.0, 3.0):
        assert squared.solve(solver=solver) == pytest.approx(p.value**2)
        assert plain.solve(solver=solver, ignore_dpp=True) == pytest.approx(p.value)
    assert cp.Problem(cp.Minimize(cp.ceil(x)), [x >= 1.5]).solve(solver=solver, qcp=True) == 2
    sides = cp.Variable(2, nonneg=True)
    area = cp.Problem(cp.Maximize(sides[0] * sides[1]), [cp.sum(sides) <= 1e-4])
    assert area.solve(solver=solver, qcp=True) == pytest.approx(2.5e-9, abs=1e-6)


def test_a_callback_parameter_must_be_given_with_the_others():
    x, a = cp.Variable(), cp.Parameter(value=1.0)
    square, values = cp.CallbackParam(lambda: a.value**2), np.arange(1.0, 4)
    model = cp.Problem(cp.Minimize(cp.square(x - square - a)))
    with pytest.raises(InputError, match="CallbackParam"):
        solve_batch(model, {a: values})
    assert solve_batch(model, {a: values, square: values**2})[x] == pytest.approx([2, 6, 12])
    assert solve_batch(model, {})[x] == pytest.approx([2])


@pytest.mark.filterwarnings("ignore:.*sparse")
@pytest.mark.parametrize(
    ("attribute", "good", "bad", "word"),
    [
        ({"diag": True}, [[2, 0], [0, 1]], [[2e9, 1], [0, 2]], "pattern"),
        ({"sparsity": ([0, 0, 1], [0, 1, 1])}, [[2, 1], [0, 1]], [[2, 1], [1, 2]], "pattern"),
        ({"nonneg": True}, [[2, -1e-12], [0, 1]], [[1e7, 0], [0, -5]], "sign"),
        ({"symmetric": True}, [[2, 1], [1 + 1e-9, 3]], [[1e9, 1], [2, 1e-9]], "symmetry"),
        ({"PSD": True}, [[1, 1], [1, 1]], [[1e9, 0], [0, -1]], "definiteness"),
        ({"imag": True}, [[1j, 0], [2j, 0]], [[1j, 1], [0, 0]], "real part"),
    ],
)
def test_a_value_that_lacks_its_attribute_is_never_solved_as_another(attribute, good, bad, word):
    M, X = cp.Parameter((2, 2), **attribute), cp.Variable((2, 2), complex="imag" in attribute)
    model = cp.Problem(cp.Minimize(0), [X == M])
    found = solve_batch(model, {M: [good, bad]})
    assert found.status.tolist() == ["optimal", "solver_error"]
    np.testing.assert_allclose(found[X][0], good, atol=1e-6)
    assert word in found.diagnoses[1]
    assert word in solve_batch(model, {M: bad}).diagnoses[0]
