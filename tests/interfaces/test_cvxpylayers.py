"""`GPUIPM` inside the PyTorch and JAX layers of cvxpylayers. Each framework is optional."""

import copy
import runpy

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.error import SolverError
from cvxpylayers.utils.parse_args import parse_args

from gpuipm import InputError
from gpuipm.arrays import on_device, to_host
from gpuipm.derivative import following
from gpuipm.interfaces.cvxpylayers import GPUIPM
from tests.processes import python
from tests.shared_data import ROOT


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def layer_of(torch):
    from cvxpylayers.torch import CvxpyLayer

    def make(model, parameters, outputs, gp=False, **options):
        return CvxpyLayer(model, parameters, outputs, solver=GPUIPM(**options), gp=gp)

    return make


def quadratic(rng):
    x, P, q = cp.Variable(3), cp.Parameter((3, 3), PSD=True), cp.Parameter(3)
    G, h, root = cp.Parameter((4, 3)), cp.Parameter(4), rng.normal(size=(3, 3))
    model = cp.Problem(cp.Minimize(cp.quad_form(x, P) + q @ x), [rows := G @ x <= h])
    values = root @ root.T + np.eye(3), 4 * rng.normal(size=3), rng.normal(size=(4, 3)), [0.2] * 4
    return model, [P, q, G, h], [x, rows.dual_variables[0]], values


def matrix(rng):
    X, target = cp.Variable((4, 4), symmetric=True), cp.Parameter((4, 4))
    model = cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [cone := X >> 0, cp.diag(X) == 1])
    return model, [target], [X, cone.dual_variables[0]], [2 * rng.normal(size=(4, 4))]


def curved(rng):
    p, scores, radius = cp.Variable(4), cp.Parameter(4), cp.Parameter(nonneg=True)
    gain = scores @ p + cp.sum(cp.entr(p)) + cp.sum(cp.power(p, 0.3, approx=False))
    model = cp.Problem(cp.Maximize(gain), [cp.sum(p) == 1, cp.norm(p) <= radius])
    return model, [scores, radius], [p], [3 * rng.normal(size=4), 0.55]


def interval():
    x, target, top = cp.Variable(), cp.Parameter(), cp.Parameter()
    return cp.Problem(cp.Minimize((x - target) ** 2), [x >= 0, x <= top]), [target, top], [x]


@pytest.mark.filterwarnings("ignore:You are solving a parameterized problem that is not DPP")
@pytest.mark.parametrize("build", [quadratic, matrix, curved])
def test_answers_are_clarabels_and_gradcheck_passes(torch, layer_of, build):
    model, parameters, outputs, values = build(np.random.default_rng(0))
    tensors = [torch.tensor(own, dtype=torch.float64, requires_grad=True) for own in values]
    layer = layer_of(model, parameters, outputs)
    assert torch.autograd.gradcheck(layer, tensors)
    model, parameters, outputs, _ = build(np.random.default_rng(0))
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = np.array(value)
    model.solve("CLARABEL")
    for ours, theirs in zip(layer(*tensors), outputs, strict=True):
        np.testing.assert_allclose(ours.detach(), theirs.value, atol=5e-4)


@pytest.mark.parametrize("build", [quadratic, matrix])
@pytest.mark.parametrize("batch", [(), (3,)])
def test_jax_agrees_with_torch(torch, layer_of, build, batch):
    jax = pytest.importorskip("jax")
    from cvxpylayers.jax import CvxpyLayer

    *pieces, values = build(rng := np.random.default_rng(0))
    values = [*values[:-1], values[-1] * rng.uniform(1, 2, batch + np.shape(values[-1]))]
    tensors = [torch.tensor(own, requires_grad=True) for own in values]
    sum((own**3).sum() for own in layer_of(*pieces)(*tensors)).backward()
    layer = CvxpyLayer(*pieces, solver=GPUIPM())
    found = jax.grad(lambda own: sum((y**3).sum() for y in layer(*own)))(
        [jax.numpy.asarray(own) for own in values]
    )
    for ours, theirs in zip(found, tensors, strict=True):
        np.testing.assert_allclose(ours, theirs.grad, atol=1e-4 * float(theirs.grad.abs().max()))


def test_a_failed_problem_is_named_or_masked(torch, layer_of):
    layer = layer_of(*interval())
    target = torch.tensor(2.0, requires_grad=True)
    top = torch.tensor([3.0, -1.0, 1.0, np.nan], requires_grad=True)
    with pytest.raises(SolverError, match=r"Problem 1 of the batch is infeasible.*next are 3"):
        layer(target, top)
    (x,) = layer(target, top, solver_args={"on_failure": "mask"})
    x.sum().backward()
    assert (x.dtype, x.tolist()) == (torch.float32, pytest.approx([2, 0, 1, 0]))
    assert [target.grad, *top.grad] == pytest.approx([1, 0, 0, 1, 0], abs=1e-6)
    assert layer.ctx.solver.status.tolist() == [
        "optimal",
        "primal_infeasible",
        "optimal",
        "unknown",
    ]
    assert layer.ctx.solver.gradient_status[:2].tolist() == ["differentiable", "unsolved"]


def test_an_lp_needs_smoothing_and_a_tie_is_warned_of(torch, layer_of):
    x, c = cp.Variable(), cp.Parameter()
    pieces = cp.Problem(cp.Minimize(c * x), [x >= -1, x <= 1]), [c], [x]
    costs = torch.tensor([0.0, 1.0], dtype=torch.float64, requires_grad=True)
    with pytest.warns(RuntimeWarning, match="no finite gradient"):
        layer_of(*pieces)(costs)[0].sum().backward()
    assert costs.grad.tolist() == pytest.approx([0, 0], abs=1e-7)
    layer_of(*pieces, smoothing=0.1)(costs)[0].sum().backward()
    root = np.hypot(0.1, 1)  # x = (mu - hypot(mu, c)) / c.
    assert costs.grad.tolist() == pytest.approx([-5, root - 0.1 - 1 / root])


def test_a_geometric_program(torch, layer_of):
    x, a = cp.Variable(pos=True), cp.Parameter(pos=True)
    layer = layer_of(cp.Problem(cp.Minimize(x + a / x)), [a], [x], gp=True)
    value = torch.tensor(4.0, dtype=torch.float64, requires_grad=True)
    layer(value)[0].backward()
    assert float(value.grad) == pytest.approx(0.25)


def test_one_solver_serves_several_layers_and_their_copies(torch):
    from cvxpylayers.torch import CvxpyLayer

    solver, (*pieces, values) = GPUIPM(), curved(np.random.default_rng(0))
    first, second = CvxpyLayer(*interval(), solver=solver), CvxpyLayer(*pieces, solver=solver)
    assert float(second(*map(torch.tensor, values))[0].sum()) == pytest.approx(1)
    first.ctx = copy.deepcopy(first.ctx)
    assert float(first(torch.tensor(2.0), torch.tensor(1.5))[0]) == pytest.approx(1.5)


def test_arrays_on_a_device_stay_there(cuda):
    model, parameters, outputs = interval()
    solver = GPUIPM(backend="cuda")
    solver.setup(context := parse_args(model, outputs, parameters, None, custom_solver=solver))
    entries = np.array([[2.0, 2.0], [3.0, 1.0], [1.0, 1.0]])
    maps = context.reduced_P.reduced_mat, context.q, context.reduced_A.reduced_mat
    given = [cuda.asarray(own @ entries).T for own in maps]
    x, z, saved = solver.solve_numpy_batch(*given, context.cone_dims, {}, True)
    dx = np.zeros(x.shape)
    dx[:, context.var_recover[0].primal] = 1
    found = solver.derivative_numpy_batch(cuda.asarray(dx), 0 * z, saved)
    assert all(map(on_device, (x, z, *found)))
    slopes = sum(own.T @ to_host(gradient).T for own, gradient in zip(maps, found, strict=True))
    np.testing.assert_allclose(slopes[:2], np.eye(2), atol=1e-6)


@pytest.mark.parametrize("options", [{"on_failure": "skip"}, {"smoothing": -1}, {"speed": 1}])
def test_bad_options_are_refused_at_once(options):
    with pytest.raises(InputError, match=next(iter(options))):
        GPUIPM(**options)


def test_gpuipm_imports_no_framework():
    code = "import sys, gpuipm; print({'torch', 'jax'} & {*sys.modules})"
    assert python(code).stdout.strip() == "set()"


def test_the_portfolio_example_learns_only_with_smoothing(torch, tmp_path, capsys):
    runpy.run_path(str(ROOT / "examples" / "portfolio.py"))["main"](tmp_path / "a.png", steps=6)
    lines = capsys.readouterr().out.splitlines()
    smoothed, exact = (float(line.split()[-1]) - float(line.split()[-3]) for line in lines)
    assert (smoothed > 0.05, abs(exact) < 0.002, (tmp_path / "a.png").exists()) == (True,) * 3


@pytest.mark.parametrize("share", [1e-1, 1e-3])
def test_a_lasso_logistic_fit_is_differentiable_in_its_penalty(torch, layer_of, share):
    """By the implicit function theorem, on the coefficients that are not zero."""
    rng, beta, weight = np.random.default_rng(0), cp.Variable(120), cp.Parameter(nonneg=True)
    X = rng.normal(size=(40, 120))
    Z, loss = X * np.sign(X[:, :5].sum(axis=1))[:, None], rng.normal(size=120)
    model = cp.Problem(cp.Minimize(cp.mean(cp.logistic(-Z @ beta)) + weight * cp.norm1(beta)))
    penalty = torch.tensor(share * abs(Z.mean(axis=0)).max() / 2, requires_grad=True)
    (fit,) = layer_of(model, [weight], [beta])(penalty)
    (fit @ torch.tensor(loss)).backward()
    fit = fit.detach().numpy()
    used, chances = abs(fit) > 1e-6, 1 / (1 + np.exp(Z @ fit))
    hessian = Z[:, used].T * chances * (1 - chances) @ Z[:, used] / 40
    right = -loss[used] @ np.linalg.solve(hessian, np.sign(fit[used]))
    assert penalty.grad.item() == pytest.approx(right, rel=1e-4)


def test_a_large_entry_hides_no_small_one(torch, layer_of):
    x, y, A = cp.Variable(3), cp.Parameter(3), np.array([[0, 0, -2], [0, -1, 3], [0, 1, -3]])
    model = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - y @ x), [A @ x <= [2, -1, 4]])
    target = torch.tensor([30000.0, -1, -3], dtype=torch.float64, requires_grad=True)
    (point,) = layer_of(model, [y], [x])(target)
    point[1].backward()
    assert point.tolist() == pytest.approx([30000, -1, -1])
    assert target.grad.tolist() == pytest.approx([0, 1, 0], abs=1e-8)


def test_portfolios_with_turnover_stay_in_the_engine(torch, layer_of, monkeypatch):
    monkeypatch.setattr(following, "follow", lambda *_: pytest.fail("it left the engine"))
    rng, w, mean, root = (
        np.random.default_rng(0),
        cp.Variable(20),
        cp.Parameter(20),
        cp.Parameter((20, 20)),
    )
    gain = mean @ w - 5 * cp.sum_squares(root @ w) - 1e-4 * cp.norm1(w - 1 / 20)
    model = cp.Problem(cp.Maximize(gain), [cp.sum(w) == 1, w >= 0, w <= 0.3])
    returns = 0.01 * rng.normal(size=(32, 60, 1)) + 0.015 * rng.normal(size=(32, 60, 20))
    roots = torch.tensor(np.linalg.qr(returns)[1] / 60**0.5)
    means = torch.tensor(3e-4 * rng.normal(size=(32, 20)), requires_grad=True)
    layer, step = layer_of(model, [mean, root], [w]), torch.tensor(1e-9 * rng.normal(size=20))
    layer(means, roots)[0][:, 0].sum().backward()
    with torch.no_grad():
        above, below = (layer(means + sign * step, roots)[0][:, 0] for sign in (1, -1))
    np.testing.assert_allclose(means.grad @ step, (above - below) / 2, rtol=1e-4, atol=1e-12)


def test_other_solvers_tuning_is_passed_over_with_one_warning(torch, layer_of):
    x, y = cp.Variable(2), cp.Parameter(2)
    layer = layer_of(cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [x >= 0]), [y], [x])
    target, options = torch.tensor([1.0, -1]), {"acceleration_lookback": 0, "n_jobs_forward": 1}
    with pytest.warns(UserWarning, match="acceleration_lookback, n_jobs_forward"):
        layer(target, solver_args=options | {"eps": 1e-8})
    assert layer(target, solver_args=options)[0].tolist() == pytest.approx([1, 0], abs=1e-7)
    with pytest.raises(InputError, match="no option 'smothing'"):
        layer(target, solver_args={"smothing": 0.1})
