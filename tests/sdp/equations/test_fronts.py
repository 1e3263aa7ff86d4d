"""The sparse factorisation of H, against dense linear algebra."""

import numpy as np
import pytest

import gpuipm
from gpuipm.backend import CPU
from gpuipm.backend.arrays import to_host
from gpuipm.sdp.equations.cholesky import cholesky
from gpuipm.sdp.model import fronts
from tests.sdp import problems
from tests.sdp.oracle import Data
from tests.sdp.problems import prepare


@pytest.fixture
def eager(engine, monkeypatch):
    """Makes fronts pay on a small problem."""
    monkeypatch.setattr(type(engine), "call_cost", 0)
    monkeypatch.setattr(fronts, "_MOVE_COST", 0)
    monkeypatch.setattr(fronts, "_PANEL_WIDTHS", (7,))


def chains(seed, blocks, *, hub=False, free=0):
    """Two chains of blocks, each constraint on two neighbours, in a shuffled order."""
    rng, m = np.random.default_rng(seed), 3 * blocks
    data, _ = problems.planted(seed, [3] * blocks, m, trace=False)
    home = rng.permutation(m) // 3
    F = (home[:, None] == np.arange(free)) * rng.standard_normal((m, free))
    for k, (_, A) in enumerate(data.blocks):
        near = (home == k) | ((home == k - 1) & (k != blocks // 2))
        A[~near & ~(hub & (np.arange(m) == 5))] = 0
    y, eye = rng.standard_normal(m), np.eye(3)
    pairs = [(np.tensordot(y, A, 1) - eye, A) for _, A in data.blocks]
    b = Data(pairs, np.zeros(m)).apply([eye] * blocks, np.zeros(0))[1]
    return Data(pairs, b, (y @ F, F))


def _plan(data, engine):
    return prepare(data.problem(), engine, 1e-7, presolve=False).model.fronts


@pytest.mark.parametrize("hub", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_solves_agree_with_dense_ones(engine, eager, seed, hub):
    data = chains(seed, 40, hub=hub, free=2)
    plan = _plan(data, engine)
    assert max(len(front.rest) for front in plan.fronts) <= 6
    B = np.hstack([*(A.reshape(len(A), -1) for _, A in data.blocks), data.free[1]])
    H, rhs = B @ B.T, np.random.default_rng(seed).standard_normal((len(B), 2))
    lower = cholesky(engine, engine.put(np.tril(H)), plan)
    x = lower.backward(lower.forward(engine.put(rhs[:, 0].copy())))
    np.testing.assert_allclose(H @ to_host(x), rhs[:, 0], atol=1e-10)
    half = to_host(lower.forward(engine.put(rhs)))
    np.testing.assert_allclose(half.T @ half, rhs.T @ np.linalg.solve(H, rhs))
    order = to_host(plan.order)
    np.testing.assert_allclose(
        to_host(lower.diagonal())[order], np.linalg.cholesky(H[order][:, order]).diagonal()
    )
    H[50, 50] = -1
    assert cholesky(engine, engine.put(H), plan) is None


@pytest.mark.parametrize("method", ["primal-dual", "dual-barrier"])
@pytest.mark.parametrize("free", [0, 2])
def test_whole_solves(backend, engine, eager, method, free):
    data = chains(0, 30, free=free)
    assert _plan(data, engine)
    data.verify(gpuipm.solve_sdp(data.problem(), method=method, backend=backend))


@pytest.mark.parametrize(("shift", "status"), [(0, "optimal"), (1, "primal_infeasible")])
def test_repeated_and_empty_constraints(backend, engine, eager, shift, status):
    rows = np.vstack([np.eye(90), np.eye(90)[[7, 40]], np.zeros(90)])
    data = chains(1, 30).combined(rows, shift * np.eye(93)[90])
    assert _plan(data, engine)
    data.verify(gpuipm.solve_sdp(data.problem(), backend=backend), status)


def test_fronts_are_chosen_only_where_they_pay():
    assert _plan(chains(0, 300, hub=True), CPU)
    assert not _plan(chains(0, 30), CPU)
    assert not _plan(problems.planted(0, [6] * 60, 900, fill=0.005)[0], CPU)
