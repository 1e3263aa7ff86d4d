"""The sparse Newton system: when it is chosen, and that whole solves agree with dense ones."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import gpuipm
from gpuipm.backend import CPU
from gpuipm.sdp.model import pattern, vectors
from tests.sdp import conic, problems
from tests.sdp.oracle import Data
from tests.sdp.problems import prepare


@pytest.fixture
def eager(monkeypatch):
    """Makes a sparse system pay on a small problem, and a column long."""
    monkeypatch.setattr(pattern, "DENSE_ENTRY_COST", 10**9)
    monkeypatch.setattr(vectors, "_MOST_FILL", 2)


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


def is_sparse(problem, engine=CPU):
    return prepare(problem, engine, 1e-7, presolve=False).model.hessian.is_sparse


@pytest.mark.parametrize("method", ["primal-dual", "dual-barrier"])
@pytest.mark.parametrize("free", [0, 2])
def test_whole_solves(backend, engine, eager, method, free):
    data = chains(0, 30, free=free)
    assert is_sparse(data.problem(), engine)
    data.verify(gpuipm.solve_sdp(data.problem(), method=method, backend=backend))


@pytest.mark.parametrize(("shift", "status"), [(0, "optimal"), (1, "primal_infeasible")])
def test_repeated_and_empty_constraints(backend, engine, eager, shift, status):
    rows = np.vstack([np.eye(90), np.eye(90)[[7, 40]], np.zeros(90)])
    data = chains(1, 30).combined(rows, shift * np.eye(93)[90])
    assert is_sparse(data.problem(), engine)
    data.verify(gpuipm.solve_sdp(data.problem(), backend=backend), status)


@pytest.mark.parametrize("free", [0, 3])
@pytest.mark.parametrize("dense_columns", [0, 2, 30])
@pytest.mark.usefixtures("either_solver")
def test_long_cones_and_dense_columns(backend, engine, eager, free, dense_columns):
    data = conic.planted(
        0,
        30,
        second_order=[40, 3, 3],
        scalars=40,
        free=free,
        fill=0.03,
        dense_columns=dense_columns,
    )
    assert is_sparse(data.problem(), engine)
    data.verify(gpuipm.solve_sdp(data.problem(), backend=backend))


def test_it_is_chosen_only_where_it_pays():
    assert is_sparse(chains(0, 200, hub=True).problem())
    assert not is_sparse(chains(0, 30).problem())
    assert not is_sparse(problems.planted(0, [6] * 40, 600, fill=0.01)[0].problem())


def test_memory_follows_the_factor():
    """min t with |z| <= t and z_i + z_(i+1) + u = i, whose dense Hessian would take 7 GB."""
    m = 30_000
    chain = sp.eye_array(m, m + 2, k=1) + sp.eye_array(m, m + 2, k=2)
    cone, b = (np.eye(1, m + 2)[0], chain), np.arange(m) / m
    problem = gpuipm.SDP.from_blocks(
        [], b, second_order=[cone], free=([0], np.ones((m, 1))), minimize=True
    )
    tracemalloc.start()
    result, peak = gpuipm.solve_sdp(problem), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result.status, peak < 3e8) == ("optimal", True)
    np.testing.assert_allclose(chain @ result.second_order[0] + result.free, b, atol=1e-6)
