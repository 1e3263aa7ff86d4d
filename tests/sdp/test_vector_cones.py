"""Second-order and exponential cones, from `from_blocks` and from SeDuMi files."""

import dataclasses
import pickle

import numpy as np
import pytest
import scipy.io

import gpuipm
from gpuipm.arrays import on_device
from gpuipm.sdp import solve
from gpuipm.sdp.model.model import Model
from tests.io.test_other_formats import SEDUMI
from tests.sdp import conic
from tests.sdp.oracle import read_plain

KINDS = [
    {"second_order": [3] * 6},
    {"second_order": [1, 2, 3, 4, 5, 7, 9, 30], "free": 2},
    {"exponential": 7},
    {"scalars": 4, "second_order": [12], "exponential": 3, "free": 1},
]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kinds", KINDS)
@pytest.mark.usefixtures("either_solver")
def test_planted_optima(backend, kinds, seed):
    data = conic.planted(seed, 8, **kinds)
    data.verify(gpuipm.solve_sdp(pickle.loads(pickle.dumps(data.problem())), backend=backend))


def test_device_arrays_in_device_arrays_out(cuda):
    data = conic.planted(0, 8, **KINDS[3])
    result = gpuipm.solve_sdp(data.problem(cuda.asarray), backend="cuda")
    assert all(map(on_device, [*result.second_order, *result.exponential]))
    data.verify(result)


@pytest.mark.parametrize(
    ("kind", "inside"), [("second_order", [2.0, 1, 0]), ("exponential", [-1.0, 0.5, 2])]
)
@pytest.mark.usefixtures("either_solver")
def test_rays(kind, inside):
    data = conic.Conic([(kind, np.ones(3), np.array([inside, [0, 1, 1]]))], np.array([-1.0, 1]), 0)
    data.verify(gpuipm.solve_sdp(data.problem()), "primal_infeasible")
    data = conic.Conic([(kind, np.array(inside), np.cross(inside, [[1, 2, 3]]))], np.ones(1), 0)
    data.verify(gpuipm.solve_sdp(data.problem()), "dual_infeasible")


@pytest.mark.parametrize("kinds", [KINDS[0], KINDS[2]])
@pytest.mark.parametrize("side", ["x", "s"])
def test_the_certificate_sees_a_point_outside_a_cone(monkeypatch, kinds, side):
    def mirrored(model, point):
        found = solution(model, point)
        return dataclasses.replace(found, **{side: -getattr(found, side)})

    solution = Model.solution
    monkeypatch.setattr(Model, "solution", mirrored)
    errors = gpuipm.solve_sdp(conic.planted(0, 8, **kinds).problem(), method="primal-dual").errors
    assert (errors[1] > 0.01, errors[3] > 0.01) == (side == "x", side == "s")


def test_the_dual_barrier_and_files_take_arrows(tmp_path):
    data = conic.planted(1, 5, scalars=2, second_order=[1, 3, 8])
    data.verify(gpuipm.solve_sdp(data.problem(), method="dual-barrier"))
    gpuipm.write_sdp(tmp_path / "a.dat-s", data.problem())
    assert gpuipm.solve_sdp(gpuipm.read_sdp(tmp_path / "a.dat-s")).objective == pytest.approx(
        data.optimum, rel=1e-6
    )


def test_what_cannot_be_done_is_named(tmp_path):
    problem = conic.planted(0, 2, exponential=1).problem()
    for call, message in [
        (lambda: gpuipm.solve_sdp(problem, method="dual-barrier"), "takes no exponential cone"),
        (lambda: gpuipm.write_sdp(tmp_path / "a", problem), "cannot hold an exponential cone"),
        (
            lambda: gpuipm.SDP.from_blocks([], [1], exponential=[([1], [[1]])]),
            "exponential 0: c must have three",
        ),
        (
            lambda: gpuipm.SDP.from_blocks([], [1], second_order=[([1], [[1, 2]])]),
            r"second_order 0: A must have shape \(1, 1\)",
        ),
        (lambda: gpuipm.SDP.from_blocks([], [1], second_order=3), "second_order must be a list"),
    ]:
        with pytest.raises(gpuipm.InputError, match=message):
            call()


@pytest.mark.parametrize("method", ["auto", "dual-barrier"])
def test_sedumi_cones_come_back_as_arrows_if_they_fit(tmp_path, monkeypatch, method):
    scipy.io.savemat(tmp_path / "a.mat", SEDUMI)
    problem = pickle.loads(pickle.dumps(gpuipm.read_sdp(tmp_path / "a.mat")))
    result = gpuipm.solve_sdp(problem, method=method)
    assert problem.block_sizes == (3, 2, 2)
    np.testing.assert_allclose(result.second_order, [[5, 3, 4], [2, 1, 2]], atol=1e-5)
    # The blocks must solve the semidefinite program that is written for the same file.
    gpuipm.write_sdp(tmp_path / "a.dat-s", problem)
    X, S = [*result.X, np.append(result.free, 0)], [*result.S, np.zeros(2)]
    assert (
        max(map(abs, read_plain(tmp_path / "a.dat-s").errors(X, np.zeros(0), -result.y, S))) < 1e-6
    )
    monkeypatch.setattr(solve, "host_memory", lambda: 0)
    assert [x.shape for x in gpuipm.solve_sdp(problem).X] == [(3,), (3,), (2, 2)]
