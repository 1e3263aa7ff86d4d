"""Degenerate but ordinary problems, with presolve and without."""

import numpy as np
import pytest

import gpuipm
from tests.sdp import problems
from tests.sdp.oracle import Data

I2, Z2, C2 = np.eye(2), np.zeros((2, 2)), np.array([[1.0, 2], [2, 1]])

CASES = {
    "no constraints, bounded": (Data([(-I2, [])], []), 0),
    "no constraints, singular cost": (Data([(-np.ones((2, 2)), [])], []), 0),
    "no constraints, no cost": (Data([(Z2, [])], []), 0),
    "no constraints, unbounded": (Data([(C2, [])], []), "dual_infeasible"),
    "no constraints, a free cost": (Data([(-I2, [])], [], ([1], [])), "dual_infeasible"),
    "one by one": (Data([([[3]], [[[2]]])], [4]), 6),
    "several one by one": (Data([([[1]], [[[1]]]), ([[2]], [[[1]]])], [3]), 6),
    "no cost": (Data([(Z2, [I2])], [1]), 0),
    "only X = 0": (Data([(C2, [I2])], [0]), 0),
    "only free": (Data([], [3, 1], ([1, 2], [[1, 1], [1, -1]])), 4),
    "only free, dependent": (Data([], [3], ([2, 2], [[1, 1]])), 6),
    "only free, unbounded": (Data([], [3], ([1, 2], [[1, 1]])), "dual_infeasible"),
    "only free, inconsistent": (Data([], [1, 2], ([1], [[1], [1]])), "primal_infeasible"),
    "unused free variable": (Data([(C2, [I2])], [1], ([0], [[0]])), 3),
    "unused block": (Data([(C2, [I2]), (-I2, [Z2])], [1]), 3),
    "0 = 0": (Data([(C2, [Z2, I2])], [0, 1]), 3),
    "0 = 1": (Data([(C2, [Z2, I2])], [1, 1]), "primal_infeasible"),
    "only 0 = 1": (Data([(-I2, [Z2])], [1]), "primal_infeasible"),
    "repeated": (Data([(C2, [I2, 2 * I2])], [1, 2]), 3),
    "contradictory": (Data([(C2, [I2, 2 * I2])], [1, 3]), "primal_infeasible"),
    "negative trace": (Data([(C2, [I2])], [-1]), "primal_infeasible"),
}


@pytest.mark.parametrize("presolve", [True, False])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.usefixtures("either_solver")
def test_small_cases(backend, name, presolve):
    data, answer = CASES[name]
    result = gpuipm.solve_sdp(data.problem(), backend=backend, presolve=presolve)
    if isinstance(answer, str):
        data.verify(result, answer)
    else:
        data.verify(result)
        assert result.objective == pytest.approx(answer, abs=2e-6)


@pytest.mark.parametrize("name", CASES)
def test_dual_barrier_is_right_or_says_unknown(name):
    data, answer = CASES[name]
    result = gpuipm.solve_sdp(data.problem(), method="dual-barrier")
    assert result.status in (
        [answer] if isinstance(answer, str) else ["optimal", "near_optimal"]
    ) + ["unknown"]
    data.verify(result, result.status)


@pytest.mark.parametrize("method", ["primal-dual", "dual-barrier"])
@pytest.mark.parametrize(
    ("sizes", "free", "fill"), [([7, -3], 0, 1), ([40], 0, 1), ([40], 2, 0.01)]
)
@pytest.mark.parametrize("shift", [0, 1e-3])
def test_dependent_constraints(backend, method, sizes, free, fill, shift):
    data, optimum = problems.planted(0, sizes, 9, free=free, fill=fill)
    extra = np.random.default_rng(0).standard_normal((3, 9))
    data = data.combined(np.vstack([extra[:1], np.eye(9), extra[1:]]), shift * np.eye(12)[5])
    result = gpuipm.solve_sdp(data.problem(), method=method, backend=backend)
    data.verify(result, "primal_infeasible" if shift else "optimal")
    if not shift:
        assert result.objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.usefixtures("either_solver")
def test_nearly_dependent_constraints_are_kept():
    data, optimum = problems.planted(0, [7], 6)
    weights = np.eye(6)
    weights[5] = weights[4] + 1e-5 * weights[5]
    result = gpuipm.solve_sdp(data.combined(weights).problem())
    assert result.objective == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("method", ["primal-dual", "dual-barrier"])
@pytest.mark.parametrize("factor", [1e6, 1e-6])
@pytest.mark.parametrize("what", ["cost", "rows", "b", "cost rows", "cost b", "cost rows b"])
def test_scaled_data(method, factor, what):
    data, optimum = problems.planted(1, [8, -4], 10, free=1)
    data = data.scaled(**dict.fromkeys(what.split(), factor))
    result = gpuipm.solve_sdp(data.problem(), method=method)
    data.verify(result)
    growth = factor ** len({"cost", "b"} & set(what.split()))
    assert result.objective == pytest.approx(growth * optimum, rel=1e-6, abs=0)


@pytest.mark.usefixtures("either_solver")
def test_rows_of_very_different_sizes():
    data, optimum = problems.planted(1, [8], 13)
    data = data.scaled(rows=10.0 ** np.arange(-6, 7))
    result = gpuipm.solve_sdp(data.problem())
    data.verify(result)
    assert result.objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("factor", [1e6, 1e-6])
@pytest.mark.parametrize("what", ["cost", "rows", "b"])
@pytest.mark.parametrize("status", ["primal_infeasible", "dual_infeasible"])
@pytest.mark.usefixtures("either_solver")
def test_scaling_does_not_hide_infeasibility(status, what, factor):
    data = getattr(problems, status)(0, [6], 4).scaled(**{what: factor})
    assert gpuipm.solve_sdp(data.problem()).status == status
