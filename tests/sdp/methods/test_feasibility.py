"""Problems with C = 0 or b = 0, which ask only for a feasible point."""

import math

import numpy as np
import pytest

import gpuipm
from tests.sdp import problems
from tests.sdp.oracle import Data

SHAPES = [([6], 8), ([4, 4, -5], 12), ([45], 30)]


def check(data, status="optimal", **options):
    result = gpuipm.solve_sdp(data.problem(), **options)
    data.verify(result, status)
    return result


def skewed(data, seed):
    """The same problem in other coordinates, where the identity is nothing special."""
    rng, blocks = np.random.default_rng(seed), []
    for C, A in data.blocks:
        G = np.diag(10 ** rng.uniform(-0.5, 0.5, len(C)))
        blocks.append((G @ C @ G, G @ A @ G) if C.ndim == 2 else (C @ G, A @ G))
    return Data(blocks, data.b)


@pytest.mark.parametrize("size", [1e-6, 1, 1e4])
@pytest.mark.parametrize(("sizes", "m"), SHAPES)
def test_the_first_feasible_point_ends_the_solve(backend, sizes, m, size):
    data, _ = problems.planted(0, sizes, m, free=1, trace=False)
    primal = check(data.scaled(cost=0, b=size), backend=backend)
    assert not primal.y.any()
    assert (
        abs(data.apply(primal.X, primal.free)[1] / size - data.b).max() <= 1e-5 * abs(data.b).max()
    )
    dual = check(data.scaled(cost=size, b=0), backend=backend)
    assert not any(block.any() for block in dual.X)
    if size == 1:
        assert min(primal.history[-2].primal_error, dual.history[-2].dual_error) > 1e-8


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("sizes", "m"), SHAPES)
def test_rays(sizes, m, seed):
    check(
        skewed(problems.primal_infeasible(seed, sizes, m), seed).scaled(cost=0), "primal_infeasible"
    )
    check(skewed(problems.dual_infeasible(seed, sizes, m), seed).scaled(b=0), "dual_infeasible")


@pytest.mark.parametrize("seed", range(4))
def test_an_unbounded_set_with_no_interior(seed):
    """X is zero on a hidden subspace, and may grow for ever along a hidden direction."""
    rng, n, m = np.random.default_rng(seed), 12, 30
    A, x = problems.symmetric(rng, (m, n, n)), np.r_[np.zeros(4), rng.uniform(1, 2, n - 4)]
    # X_00 = 0, and each next diagonal entry equals an entry of the row before it.
    A[:4], A[:, -1, -1] = 0, 0
    for i in range(4):
        A[i, i, i], A[i, i - 1, 5], A[i, 5, i - 1] = 1, bool(i), bool(i)
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    data = Data([(np.zeros((n, n)), Q @ A @ Q.T)], A.diagonal(0, 1, 2) @ x)
    result = check(data.combined(rng.standard_normal((m, m))))
    assert abs(result.X[0]).max() <= 1e3


def test_a_minimum_of_zero_has_no_sign():
    result = gpuipm.solve_sdp(gpuipm.SDP(np.zeros((2, 2)), [np.eye(2)], [1], minimize=True))
    values = result.objective, result.dual_objective, result.history[-1].objective
    assert [math.copysign(1, value) for value in values] == [1, 1, 1]
