"""A time limit is for the whole call. The clock here moves only when long work is done."""

import types

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse

import gpuipm
from gpuipm import deadline, progress
from gpuipm.backend.cpu import panels
from gpuipm.interfaces.cvxpy import GPUIPM
from gpuipm.sdp.methods.low_rank.sweeps import Sweeps
from gpuipm.sparse import ordering, supernodal


class Clock:
    def __init__(self, monkeypatch):
        self.now, self._patch = 0.0, monkeypatch
        monkeypatch.setattr(progress, "time", types.SimpleNamespace(perf_counter=lambda: self.now))

    def charge(self, owner, name, seconds=1.0):
        """Have each call of a function take this long. Returns the list of its calls."""
        function, calls = getattr(owner, name), []

        def slow(*arguments):
            self.now += seconds
            calls.append(arguments)
            return function(*arguments)

        self._patch.setattr(owner, name, slow)
        return calls


@pytest.fixture
def clock(monkeypatch):
    return Clock(monkeypatch)


def cut_problem(n=1500):
    """A sparse graph whose factor fills in; and its Laplacian."""
    rng = np.random.default_rng(0)
    half = scipy.sparse.coo_array((np.ones(6 * n), rng.integers(n, size=(2, 6 * n))), (n, n))
    L = scipy.sparse.diags_array((half + half.T).sum(axis=1)) - half - half.T
    units = [scipy.sparse.coo_array(([1.0], ([i], [i])), shape=(n, n)) for i in range(n)]
    return gpuipm.SDP(L, units, np.ones(n)), L.toarray()


def assert_bounds_hold(result, L):
    assert (result.stop_reason, result.method) == ("time_limit", "low-rank")
    assert result.objective < result.dual_objective == pytest.approx(result.y.sum())
    assert np.linalg.eigvalsh(np.diag(result.y) - L)[0] > -1e-9


def test_the_order_is_found_once(clock):
    calls = clock.charge(ordering, "stable_order")  # It ends each complete ordering.
    gpuipm.solve_sdp(cut_problem()[0], max_iterations=0)
    assert len(calls) == 1


def test_a_slow_ordering_is_given_up_and_the_bound_still_holds(clock, monkeypatch):
    problem, L = cut_problem()
    monkeypatch.setattr(ordering, "_WORK_AT_A_TIME", 20_000)
    checks = types.SimpleNamespace(check=deadline.check)
    monkeypatch.setattr(ordering, "deadline", checks)
    clock.charge(checks, "check")
    clock.charge(Sweeps, "run", 0.1)
    assert_bounds_hold(gpuipm.solve_sdp(problem, time_limit=12), L)
    assert 12 <= clock.now <= 13


def test_no_proof_starts_after_the_limit(clock):
    problem, L = cut_problem()
    factorisations = clock.charge(supernodal, "factorize", 100)
    clock.charge(Sweeps, "run")
    assert_bounds_hold(gpuipm.solve_sdp(problem, time_limit=10), L)
    assert (clock.now, factorisations) == (10, [])


def test_time_is_kept_for_a_proof_that_fits(clock):
    problem, L = cut_problem()
    factorisations = clock.charge(supernodal, "factorize", 0)
    clock.charge(Sweeps, "run", 0.01)
    result = gpuipm.solve_sdp(problem, time_limit=0.995)
    assert_bounds_hold(result, L)
    assert clock.now < 0.995
    assert factorisations
    assert result.dual_objective < 1.1 * result.objective


def test_a_dense_factorisation_stops_between_panels(clock, monkeypatch):
    monkeypatch.setattr(deadline, "_PART", 1e4)
    monkeypatch.setattr(deadline, "_TRIFLE", 0)
    monkeypatch.setattr(panels, "_TIMED_PANEL", 10)
    clock.charge(panels, "_call")
    problem = gpuipm.gallery.dense_sdp(20, 100)
    result = gpuipm.solve_sdp(problem, method="primal-dual", time_limit=30)
    assert (result.status, result.stop_reason, len(result.history)) == ("unknown", "time_limit", 1)
    assert 30 <= clock.now <= 34


@pytest.mark.parametrize("method", ["auto", "dual-barrier", "splitting"])
def test_a_limit_that_passes_before_the_first_iterate(monkeypatch, method):
    monkeypatch.setattr(deadline, "_TRIFLE", 0)
    problem = gpuipm.SDP(np.eye(6, k=1) + np.eye(6, k=-1), list(map(np.diag, np.eye(6))), [1] * 6)
    result = gpuipm.solve_sdp(problem, method=method, time_limit=0)
    assert (result.status, result.stop_reason, len(result.history)) == ("unknown", "time_limit", 1)
    assert not result.X[0].any()
    assert result.errors == pytest.approx((6**0.5 / 2, 0, 10**0.5 / 2, 0, 0, 0))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("limit", range(2, 40, 3))
def test_a_models_solves_share_one_limit(clock, limit):
    def tick(record):
        clock.now += 1

    # It is unbounded, and after the ray a second solve looks for a feasible point.
    x = cp.Variable(3)
    model = cp.Problem(cp.Minimize(x[2]), [x[0] == 1e5 * x[1], cp.norm(x[:2] - 1) <= 1 - x[2]])
    model.solve(solver=GPUIPM(time_limit=limit, callback=tick))
    assert clock.now <= limit
    assert model.status == "unbounded" or (model.status, clock.now) == ("user_limit", limit)
