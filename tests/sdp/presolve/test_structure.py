"""Substitution of short equalities, and chordal decomposition."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import gpuipm
from gpuipm.backend import CPU
from gpuipm.sdp.data.cliques import Cliques
from gpuipm.sdp.data.layout import CallerLayout
from gpuipm.sdp.presolve import chordal
from gpuipm.sdp.presolve.substitution import Elimination
from tests.sdp import problems
from tests.sdp.oracle import Data
from tests.sdp.problems import prepare


@pytest.mark.parametrize("seed", range(10))
def test_elimination_spans_the_solutions(seed):
    rng, (m, n) = np.random.default_rng(seed), (30, 34)
    E = np.zeros((m, n))
    for row in E:
        row[rng.choice(n, rng.choice([1, 2, 2, 2, 3, 5]), replace=False)] = rng.choice(
            [-2, -1, 1, 3]
        )
    E = np.vstack([E * rng.choice([-1, 1], (m, n)), np.zeros(n)])
    E = np.vstack([E, -2 * E[:3]])
    system = np.c_[-E @ rng.integers(5, size=n), E]
    found = Elimination.of(sp.csr_array(system))
    left = system @ found.basis.toarray()
    assert abs(np.delete(left, found.rest, axis=0)).max() < 1e-12
    assert ((abs(left[found.rest, 1:]) > 1e-12).sum(axis=1) > 2).all()
    assert np.linalg.matrix_rank(found.basis.toarray()) == n + 1 - np.linalg.matrix_rank(
        E[found.used]
    )


@pytest.mark.parametrize("status", ["optimal", "primal_infeasible", "dual_infeasible"])
@pytest.mark.parametrize("seed", range(3))
def test_free_variables_in_one_or_two_constraints_go(seed, status):
    data, _ = problems.planted(seed, [14, -4], 12, fill=0.02)
    F, y = np.zeros((12, 5)), gpuipm.solve_sdp(data.problem()).y
    F[[1, 2, 2, 3, 4, 5, 6, 7, 8, 9], [0, 0, 1, 1, 2, 3, 3, 3, 4, 4]] = np.random.default_rng(
        seed
    ).normal(size=10)
    data = Data(data.blocks, data.b, (y @ F, F))
    if status == "primal_infeasible":
        data.b[0] = -1
    elif status == "dual_infeasible":
        data.blocks.append((np.array([100.0]), -F[:, :1]))
    problem = data.problem(sparse=True)
    assert prepare(problem, CPU, 1e-7, presolve=True).model.m == 8
    result = gpuipm.solve_sdp(problem)
    data.verify(result, status)
    assert sum(record.dual_step == 0 for record in result.history) <= 1


@pytest.fixture
def eager(monkeypatch):
    """Makes decomposing pay on a small block."""
    monkeypatch.setattr(chordal, "_LEAST_ORDER", 20)
    monkeypatch.setattr(chordal, "_MOST_FILL", 1)
    monkeypatch.setattr(chordal, "_WORTHWHILE", 1e9)


def sparse_inequality(seed):
    [(C, A)] = problems.max_cut(seed, 45, 2).blocks
    off = (C != 0) * problems.symmetric(np.random.default_rng(seed), C.shape) * (1 - np.eye(45))
    small = np.diag([1.0, 2]), np.tile(np.eye(2), (46, 1, 1)) * (np.arange(46) == 3)[:, None, None]
    return Data([small, (C, [*A, off])], [*np.ones(45), 0.1])


@pytest.mark.parametrize("seed", range(4))
def test_a_decomposed_block_comes_back_whole(backend, eager, seed):
    data = sparse_inequality(seed)
    problem = data.problem(sparse=True)
    assert (
        max(group.order for group in prepare(problem, CPU, 1e-7, presolve=True).model.groups) < 25
    )
    result = gpuipm.solve_sdp(problem, backend=backend)
    assert sum(record.dual_step == 0 for record in result.history) == 1
    data.verify(pickle.loads(pickle.dumps(result)))


@pytest.mark.parametrize("status", ["primal_infeasible", "dual_infeasible"])
def test_rays_of_a_decomposed_block(eager, status):
    data = sparse_inequality(0)
    if status == "primal_infeasible":
        data.b[-1] = 1e3
    else:
        data = Data([(data.blocks[1][0], data.blocks[1][1][-1:])], [0.1])
    result = gpuipm.solve_sdp(data.problem(sparse=True))
    assert sum(record.dual_step == 0 for record in result.history) == 1
    data.verify(result, status)


def test_pieces_that_form_no_tree_are_refused():
    with pytest.raises(RuntimeError, match="split a block wrongly"):
        Cliques(CallerLayout([4]), [2] * 4, np.array([0, 1, 1, 2, 2, 3, 0, 3]))


def test_a_banded_block_needs_nothing_of_its_own_size():
    n = 3000
    units = [sp.coo_array(([1.0], ([i], [i])), shape=(n, n)) for i in range(n)]
    problem = gpuipm.SDP(sp.eye_array(n, k=1) + sp.eye_array(n, k=-1), units, np.ones(n))
    gpuipm.solve_sdp(problem, max_iterations=1)  # Compiling takes memory too.
    tracemalloc.start()
    result, peak = gpuipm.solve_sdp(problem), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result.status, peak < 8 * n * n / 2) == ("optimal", True)
    assert result.objective == pytest.approx(2 * (n - 1), rel=1e-6)
