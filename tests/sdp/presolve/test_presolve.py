"""Presolve must change the work, and never the answer."""

import numpy as np
import pytest
import scipy.linalg

import gpuipm
from gpuipm.backend import CPU
from gpuipm.progress import Monitor
from gpuipm.sdp.methods.primal_dual.mehrotra import solve_primal_dual
from gpuipm.sdp.options import Options
from tests.sdp import problems
from tests.sdp.oracle import Data
from tests.sdp.problems import prepare


def _with_row(data, parts, value, free=0.0):
    blocks = [(C, [*A, part + 0 * C]) for (C, A), part in zip(data.blocks, parts, strict=True)]
    c, F = data.free
    return Data(blocks, [*data.b, value], (c, [*F, free + 0 * c]))


def split_variables(data, rng):
    c, F = data.free
    return Data([*data.blocks, (np.r_[c, -c], np.c_[F, -F])], data.b)


def paired_inequalities(data, rng):
    m, sign = len(data.b), rng.choice([-1, 1])
    data = _with_row(
        data, [sign * A[-1] for _, A in data.blocks], sign * data.b[-1], sign * data.free[1][-1]
    )
    slacks = np.zeros((m + 1, 2))
    slacks[m - 1, 0], slacks[m, 1] = 2, -0.5 * sign
    return Data([*data.blocks, (np.zeros(2), slacks)], data.b, data.free)


def _on_a_face(data, rng, face):
    """Border the first block, and add a constraint that confines X to the old one."""
    (C, A), *others = data.blocks
    n = len(C) + 1
    grown = problems.symmetric(rng, (len(A) + 1, n, n), 0.05)
    grown[:, :-1, :-1] = [C, *A]
    turn = np.eye(n)
    turn[:-1, -1] = face
    grown = turn @ grown @ turn.T
    data = Data([(grown[0], grown[1:]), *others], data.b, data.free)
    a = turn[:, -1]
    return _with_row(data, [rng.choice([-1, 1]) * np.outer(a, a), *[0] * len(others)], 0)


def diagonal_face(data, rng):
    return _on_a_face(data, rng, 0)


def rank_one_face(data, rng):
    return _on_a_face(data, rng, np.eye(len(data.blocks[0][0]))[2] * rng.uniform(0.5, 2))


DISGUISES = [split_variables, paired_inequalities, diagonal_face, rank_one_face]


def _size(problem, presolve):
    model = prepare(problem, CPU, 1e-7, presolve=presolve).model
    return model.m + model.layout.degree


@pytest.mark.parametrize("disguise", DISGUISES)
@pytest.mark.parametrize("seed", range(8))
def test_same_optimum_on_and_off(disguise, seed):
    data, optimum = problems.planted(seed, [14, -4], 12, free=2, fill=0.02)
    data = disguise(data, np.random.default_rng(seed))
    problem = data.problem(sparse=True)
    assert _size(problem, presolve=True) < _size(problem, presolve=False)
    on, off = (gpuipm.solve_sdp(problem, presolve=presolve) for presolve in (True, False))
    data.verify(on)
    assert on.objective == pytest.approx(optimum, rel=1e-6, abs=1e-6)
    # With no interior, the plain method may lose digits.
    data.verify(off, "optimal" if off.status == "optimal" else "near_optimal")
    assert off.objective == pytest.approx(optimum, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("disguise", DISGUISES)
@pytest.mark.parametrize("status", ["primal_infeasible", "dual_infeasible"])
def test_rays_are_mapped_back(disguise, status):
    data, _ = problems.planted(0, [14, -4], 12, free=2, fill=0.02)
    if status == "primal_infeasible":
        data.b[0] = -1
    else:
        data.blocks.append((np.array([1.0, 1]), np.outer(np.eye(12)[3], [1, -2])))
    data = disguise(data, np.random.default_rng(0))
    data.verify(gpuipm.solve_sdp(data.problem(sparse=True)), status)


@pytest.mark.parametrize("seed", range(3))
def test_unconnected_parts_of_a_block(backend, seed):
    parts = [
        problems.max_cut(seed + i, n, 9).blocks[0][0]
        for i, n in enumerate([35, 5, *[3] * 9, *[1] * 9])
    ]
    order = np.random.default_rng(seed).permutation(76)
    C = scipy.linalg.block_diag(*parts)[order][:, order]
    data = Data([(C, problems.max_cut(0, 76).blocks[0][1])], np.ones(76))
    problem = data.problem(sparse=True)
    assert max(g.order for g in prepare(problem, CPU, 1e-7, presolve=True).model.groups) <= 35
    on, off = (gpuipm.solve_sdp(problem, backend=backend, presolve=p) for p in (True, False))
    data.verify(on)
    data.verify(off)
    assert on.objective == pytest.approx(off.objective, rel=1e-6)


RAGGED = [2, 3, -3, 5, 6, 1, 8, 9, 12]


@pytest.mark.parametrize("method", ["primal-dual", "dual-barrier"])
@pytest.mark.parametrize(("seed", "fill"), [(0, 0.02), (1, 0.1), (2, 1.0)])
def test_blocks_of_many_orders_are_padded(backend, method, seed, fill):
    data, optimum = problems.planted(seed, RAGGED, 15, free=1, fill=fill)
    problem = data.problem(sparse=True)
    assert {g.order for g in prepare(problem, CPU, 1e-7, presolve=True).model.groups} == {1, 12}
    result = gpuipm.solve_sdp(problem, method=method, backend=backend)
    data.verify(result)
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    # A second attempt, without presolve, would begin again with no step.
    assert sum(record.dual_step == 0 for record in result.history) == 1


@pytest.mark.parametrize("status", ["primal_infeasible", "dual_infeasible"])
def test_rays_of_padded_blocks(status):
    data = getattr(problems, status)(0, [n for n in RAGGED if n != 1], 10)
    prepared = prepare(data.problem(), CPU, 1e-7, presolve=True)
    assert prepared.reductions
    monitor = Monitor(verbose=False, callback=None, time_limit=None)
    outcome = solve_primal_dual(prepared.model, monitor, 1e-7)
    assert prepared.referee(Options()).verdict(outcome).status == status


def test_blocks_of_distant_orders_are_not_padded():
    data, _ = problems.planted(0, [3, 4, 5, 6, 7, 8, 120], 5, fill=0.01)
    groups = prepare(data.problem(sparse=True), CPU, 1e-7, presolve=True).model.groups
    assert sum(group.count for group in groups if group.order == 120) == 1
