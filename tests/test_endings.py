"""Every solve ends, whatever breaks down, and no small input makes the work blow up."""

import gzip
import itertools
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import gpuipm
from gpuipm import deadline
from gpuipm.backend.cpu.backend import CpuBackend
from gpuipm.conic.certificate.rays import RayConditions
from gpuipm.conic.certificate.sharpening import sharpened
from gpuipm.conic.problem import given_of, program_of
from gpuipm.conic.result import ConeBatchResult
from gpuipm.interfaces.cvxpy import GPUIPM, solve_batch
from gpuipm.laplacian.multigrid import Multigrid
from gpuipm.sdp.equations.newton import NewtonSystem
from gpuipm.sdp.methods.low_rank import iteration as low_rank
from gpuipm.sdp.model.model import Breakdown, Model
from gpuipm.sparse import lu
from tests.conic import models
from tests.conic.grids import relaxation
from tests.sdp.methods.test_low_rank import fixed_diagonal
from tests.shared_data import shared_file

#: A solve that reaches one place this often is taken to be endless.
ENDLESS = 20_000


def breakdown(run):
    raise Breakdown


def no_convergence(run):
    raise np.linalg.LinAlgError


def not_a_number(run):
    found = run()
    return found * np.nan if isinstance(found, np.ndarray) else found


def inaccurate(run):
    return run() * 1.5


#: A class or a module, one of its functions, and what happens instead of the call `run`.
FAULTS = [
    (Model, "advance", breakdown),
    (NewtonSystem, "finish", breakdown),
    (Model, "factorize", lambda run: None),
    (CpuBackend, "cholesky", lambda run: None),
    (CpuBackend, "eigh", no_convergence),
    (CpuBackend, "matmul", not_a_number),
    (CpuBackend, "sparse_matmul", not_a_number),
    (CpuBackend, "sparse_solve", not_a_number),
    (CpuBackend, "sparse_solve", inaccurate),
    (CpuBackend, "cholesky_solve", inaccurate),
    (low_rank, "misfit", lambda run: np.inf),
    (Multigrid, "solve", lambda run: 0),
]


def inject(monkeypatch, rng, fault):
    """From a random call on, every call fails, or a random share of them."""
    owner, name, instead = fault
    original, counter = getattr(owner, name), itertools.count()
    first, share = int(2 ** rng.uniform(0, 6)), rng.choice([1.0, 1.0, 0.5, 0.1])

    def faulty(*arguments, **keywords):
        call = next(counter)
        assert call < ENDLESS, f"{name} is called for ever"
        if call >= first and rng.random() < share:
            return instead(lambda: original(*arguments, **keywords))
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, faulty)


@pytest.mark.parametrize("fault", FAULTS[:-1], ids=lambda fault: fault[1])
@pytest.mark.parametrize(
    "method", ["auto", "primal-dual", "dual-barrier", "short-step", "splitting", "low-rank"]
)
def test_an_sdp_ends_and_is_not_wrong_whatever_breaks_down(method, fault, monkeypatch):
    monkeypatch.setattr("gpuipm.engine.run._TINY_WORK", 0)
    problem = fixed_diagonal(0, 12, 0.4).problem(sparse=True)
    right = gpuipm.solve_sdp(problem).objective
    most = 150 if method == "short-step" else None  # It takes thousands of steps by design.
    for seed in range(3):
        with monkeypatch.context() as patch:
            inject(patch, np.random.default_rng([seed, FAULTS.index(fault)]), fault)
            result = gpuipm.solve_sdp(problem, method=method, max_iterations=most)
        assert result.status in ("optimal", "near_optimal", "unknown")
        assert result.status != "optimal" or result.objective == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize("fault", FAULTS[:-2], ids=lambda fault: fault[1])
def test_a_cone_program_does_too(fault, monkeypatch):
    """With many cones of vectors the Newton system is sparse, and its regularisation adapts."""
    rng, n = np.random.default_rng(FAULTS.index(fault)), 400
    A = scipy.sparse.vstack([np.ones((1, n)), -scipy.sparse.eye_array(n)])
    q, P = rng.normal(size=n), scipy.sparse.eye_array(n)
    sparse = gpuipm.ConeProgram(q, A, np.eye(n + 1)[0], gpuipm.Cones(1, n), P)
    right = gpuipm.solve_conic(sparse).objective
    for seed in range(6):
        with monkeypatch.context() as patch:
            inject(patch, rng, fault)
            result = gpuipm.solve_conic(sparse, method="primal-dual")
            model = models.planted(seed)
            assert (
                models.outcome(model, gpuipm.solve_conic(model.problem(), method="primal-dual"))
                != "wrong"
            )
        assert result.status in ("optimal", "near_optimal", "unknown")
        assert result.status != "optimal" or result.objective == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize("method", ["primal-dual", "potential", "weighted"])
def test_a_flow_is_exact_whatever_its_laplacian_solves_give(method, monkeypatch):
    problem = gpuipm.gallery.grid_network(5, 5)
    right = gpuipm.max_flow(*problem, method="push-relabel").value
    for seed in range(3):
        with monkeypatch.context() as patch:
            inject(patch, np.random.default_rng(seed), FAULTS[-1])
            assert gpuipm.max_flow(*problem, method=method).value == right


def test_a_step_that_both_needs_refining_and_breaks_down_is_not_tried_for_ever(monkeypatch):
    """The first weakens the regularisation, and the second strengthens it."""
    n, rng = 400, np.random.default_rng(0)
    A = scipy.sparse.vstack([np.ones((1, n)), -scipy.sparse.eye_array(n)])
    problem = gpuipm.ConeProgram(rng.normal(size=n), A, np.eye(n + 1)[0], gpuipm.Cones(1, n))
    tries = itertools.count()

    def advance(*arguments):
        assert next(tries) < 200
        raise Breakdown

    monkeypatch.setattr(Model, "advance", advance)
    monkeypatch.setattr("gpuipm.sdp.equations.sparse._LEAD", np.inf)
    monkeypatch.setattr("gpuipm.sdp.methods.primal_dual.iterate._RESIDUAL_SHARE", 1e-30)
    monkeypatch.setattr("gpuipm.sdp.methods.cost_model.splitting_rival", lambda *_: 0.0)
    assert gpuipm.solve_conic(problem, method="primal-dual").status == "unknown"
    assert next(tries) > 1


@pytest.mark.parametrize("seed", range(3))
def test_a_cap_on_downside_risk_that_cannot_be_met(seed):
    rng, days, assets = np.random.default_rng(seed), 900, 20
    returns = 5e-4 + 0.008 * rng.normal(size=(days, 1)) + 0.015 * rng.normal(size=(days, assets))
    w, gain, loss = cp.Variable(assets), *(cp.Variable(days, nonneg=True) for _ in range(2))
    rules = [w >= 0, w <= 1, cp.sum(w) == 1, returns @ w / days**0.5 == gain - loss]
    risk = 252 * cp.sum(cp.square(loss))
    least = cp.Problem(cp.Minimize(risk), rules).solve("CLARABEL")
    model = cp.Problem(cp.Maximize(252 * returns.mean(0) @ w), [*rules, risk <= 0.77 * least])
    model.solve(solver=GPUIPM(max_iterations=1000))
    assert model.status == "infeasible"


@pytest.mark.parametrize(
    ("grid", "cost", "steps"), [("1888_rte", 1373887, 130), ("2383wp_k", 1848910.6, 600)]
)
def test_power_flow_on_real_grids(grid, cost, steps):
    model = relaxation(gzip.decompress(shared_file(f"power/{grid}.m.gz").read_bytes()).decode())
    assert model.solve(solver=GPUIPM(max_iterations=steps)) == pytest.approx(cost, rel=1e-6)
    assert model.status == "optimal"


@pytest.fixture
def orderings(monkeypatch):
    """For each matrix that SuperLU gets: the ordering asked of it, and its factor's entries."""
    seen, splu = [], scipy.sparse.linalg.splu

    def spy(matrix, ordering, *arguments, **keywords):
        factor = splu(matrix, ordering, *arguments, **keywords)
        seen.append((ordering, factor.nnz / matrix.nnz))
        return factor

    monkeypatch.setattr(lu._solvers, "splu", spy, raising=False)
    return seen


@pytest.mark.parametrize(("corner", "is_convex"), [(0.82, True), (0.8, False)])
def test_a_P_with_one_dense_row_is_checked_with_no_fill(corner, is_convex, orderings):
    P = scipy.sparse.lil_array(scipy.sparse.eye_array(n := 5000))
    P[0], P[:, 0], P[0, 0] = 0.9, 0.9, corner * n
    try:
        gpuipm.ConeProgram(np.ones(n), None, [], gpuipm.Cones(), P)
    except gpuipm.InputError:
        assert not is_convex
    else:
        assert is_convex
    assert [(name, fill < 2) for name, fill in orderings] == [("NATURAL", True)]


def test_a_ray_of_a_tall_program_is_made_exact_with_no_fill_and_in_time(orderings):
    rng, m = np.random.default_rng(0), 4000
    A, z = rng.normal(size=(m, 5)), rng.uniform(1, 2, m)
    A -= np.outer(z, z @ A) / (z @ z)
    problem = gpuipm.ConeProgram(np.ones(5), A, -z, gpuipm.Cones(nonnegative=m))
    conditions = RayConditions.for_z(program_of(given_of(problem)))
    rough = z * (1 + 1e-6 * rng.normal(size=m))
    with deadline.set_by(lambda: 0.0):
        assert (sharpened(conditions, rough, np.ones(m)), orderings) == (None, [])
    assert abs(sharpened(conditions, rough, np.ones(m)) @ A).max() < 1e-9
    assert {(name, fill < 2) for name, fill in orderings} == {("NATURAL", True)}


@pytest.mark.parametrize("is_shared", [True, False])
def test_a_large_parameter_is_not_copied_for_a_whole_chunk(is_shared):
    rng, count = np.random.default_rng(0), 600
    returns = rng.normal(size=(8000, 5))
    R, aversion, w = cp.Parameter(returns.shape), cp.Parameter(nonneg=True), cp.Variable(5)
    model = cp.Problem(cp.Maximize(cp.mean(R, axis=0) @ w - aversion * cp.sum_squares(w)))
    values = {aversion: rng.uniform(0.5, 1, count)}
    values[R] = returns if is_shared else np.broadcast_to(returns, (count, *returns.shape))
    solve_batch(model, {aversion: np.ones(3), R: returns})
    tracemalloc.start()
    found = solve_batch(model, values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < count * returns.nbytes / 4
    np.testing.assert_allclose(found[w], returns.mean(0) / 2 / values[aversion][:, None], atol=1e-5)


def test_instances_that_a_limit_left_are_not_visited(monkeypatch):
    x, y = cp.Variable(3, nonneg=True), cp.Parameter(3)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - y)))
    monkeypatch.delattr(ConeBatchResult, "__getitem__")
    result = solve_batch(model, {y: np.ones((10**5, 3))}, time_limit=0)
    assert (set(result.status), result.stop_reason) == ({"optimal", "user_limit"}, "time_limit")


HUGE = np.broadcast_to(np.float32(1), (10**7, 10**7))
EMPTY = scipy.sparse.coo_array((10**7, 10**7))


@pytest.mark.parametrize(
    "call",
    [
        lambda: gpuipm.ConeProgram(EMPTY, None, [], gpuipm.Cones()),
        lambda: gpuipm.ConeProgram(HUGE.reshape(-1), None, [], gpuipm.Cones()),
        lambda: gpuipm.SDP(HUGE, [HUGE], [1]),
        lambda: gpuipm.solve_sdp_batch(EMPTY, EMPTY, [1]),
        lambda: gpuipm.FlowNetwork(*[HUGE.reshape(-1)] * 3),
        lambda: gpuipm.solve_laplacian(scipy.sparse.eye_array(10**7), EMPTY),
        lambda: gpuipm.minimize_discrepancy(HUGE),
        lambda: gpuipm.round_fractional(np.eye(2), HUGE),
    ],
)
def test_an_array_that_cannot_fit_is_refused(call):
    with pytest.raises(gpuipm.InputError, match="memory"):
        call()
