"""Problems with far more inequalities than entries are solved through their duals."""

import numpy as np
import pytest

import gpuipm
from gpuipm.backend import CPU
from tests.sdp.oracle import Data
from tests.sdp.problems import prepare, symmetric


def cuts(seed, *, trace=4.0, equalities=2):
    """400 inequalities that hold at the identity, with slacks of both signs; and two scalars."""
    rng, (n, k, m) = np.random.default_rng(seed), (4, 400, 400 + equalities)
    A, extra = symmetric(rng, (m, n, n), 0.3), rng.normal(size=(m, 2))
    a = np.eye(m, k) * rng.uniform(0.5, 2, k) * rng.choice([-1, 1], k)
    b = np.trace(A, axis1=1, axis2=2) + extra.sum(axis=1) + a.sum(axis=1)
    if equalities:
        A[-1], extra[-1], b[-1] = np.eye(n), 0, trace
    return Data([(symmetric(rng, (n, n)), A), (np.r_[np.zeros(k), 1, -1], np.c_[a, extra])], b)


@pytest.mark.parametrize(("seed", "equalities"), [(0, 2), (1, 0), (2, 1)])
def test_the_answer_and_the_history_are_in_the_callers_terms(seed, equalities):
    data = cuts(seed, equalities=equalities)
    problem = data.problem(sparse=True)
    assert prepare(problem, CPU, 1e-7, presolve=True).model.m <= 12
    result = gpuipm.solve_sdp(problem)
    data.verify(result)
    last = result.history[-1]
    assert (last.objective, last.dual_objective) == pytest.approx(
        (result.objective, result.dual_objective), rel=1e-10
    )


def test_rays_change_sides():
    infeasible, unbounded = cuts(0, trace=-1.0), cuts(0, equalities=0)
    (C, A), (_, rest) = unbounded.blocks
    C[0, 0], A[:, 0, 0], rest[:, -2:] = 1.0, 0.0, 0.0
    unbounded.b[:] = rest.sum(axis=1)
    for data, status in [(infeasible, "primal_infeasible"), (unbounded, "dual_infeasible")]:
        sizes = []
        result = gpuipm.solve_sdp(data.problem(sparse=True), callback=sizes.append)
        data.verify(result, status)
        assert sum(record.dual_step == 0 for record in sizes) == 1, "a second attempt was needed"
