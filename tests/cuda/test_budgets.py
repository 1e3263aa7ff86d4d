"""What a step asks of a device: calls, waits and operations. docs/gpus.md states these budgets."""

import numpy as np
import pytest
import scipy.sparse

import gpuipm
from gpuipm import gallery
from gpuipm.backend.selection import cuda_backend
from tests.backend.operation_checks import close, definite
from tests.sdp import problems
from tests.sdp.methods.test_hermitian import hermitian
from tests.sdp.methods.test_low_rank import fixed_diagonal


def second_order_cones():
    rng = np.random.default_rng(0)
    A, (x, s) = rng.normal(size=(5, 12, 8)), rng.normal(size=(2, 5, 8)) + 6 * np.eye(8)[0]
    cones = list(zip(-s, A, strict=True))
    return gpuipm.SDP.from_blocks([], np.einsum("kjl,kl->j", A, x), second_order=cones)


def hermitian_blocks():
    C, *A = hermitian(np.random.default_rng(0), 13, 18, 18)
    return gpuipm.SDP(C, [np.eye(18), *A], [18, *(np.trace(own).real for own in A)])


CASES = {
    "small blocks": (
        lambda: problems.planted(0, [6] * 9 + [-4], 30, fill=0.05)[0].problem(sparse=True),
        "primal-dual",
        150,
    ),
    "theta": (lambda: problems.theta(0, 72).problem(sparse=True), "primal-dual", 150),
    "max-cut": (lambda: fixed_diagonal(0, 72, 0.05).problem(sparse=True), "dual-barrier", 150),
    "dense": (lambda: gallery.dense_sdp(36, 12), "dual-barrier", 150),
    "Hermitian": (hermitian_blocks, "primal-dual", 150),
    "Hermitian, by splitting": (hermitian_blocks, "splitting", 35),
    "second-order cones": (second_order_cones, "auto", 150),
    "splitting": (lambda: problems.theta(0, 40).problem(sparse=True), "splitting", 30),
}


@pytest.mark.parametrize("name", CASES)
def test_a_step_of_an_sdp(machine, name):
    (build, method, budget), marks = CASES[name], []
    gpuipm.solve_sdp(
        build(),
        method=method,
        backend="cuda",
        max_iterations=8,
        callback=lambda _: marks.append((machine.calls, machine.waits)),
    )
    calls, waits = np.median(np.diff(marks[1:], axis=0), axis=0)
    assert 10 < calls <= budget
    assert waits <= 6


def test_a_step_of_a_sparse_qp_with_a_shallow_tree(machine):
    """The projections of 1000 points on a simplex."""
    n, marks, eye = 4000, [], scipy.sparse.eye_array
    A = scipy.sparse.vstack([scipy.sparse.kron(eye(n // 4), np.ones((1, 4))), -eye(n)])
    q, b = np.random.default_rng(0).normal(size=n), np.r_[np.ones(n // 4), np.zeros(n)]
    problem = gpuipm.ConeProgram(q, A, b, gpuipm.Cones(n // 4, n), eye(n))
    gpuipm.solve_conic(
        problem, backend="cuda", max_iterations=4, callback=lambda _: marks.append(machine.calls)
    )
    assert 10 < np.median(np.diff(marks)) <= 150


@pytest.mark.parametrize("stage", ["descent", "search"])
def test_a_step_of_a_signing(machine, stage):
    """There is a record every 100 steps, whose own calls count too."""
    marks = []
    gpuipm.minimize_discrepancy(
        gallery.random_signs(40, 40),
        restarts=2,
        backend="cuda",
        callback=lambda record: marks.extend([machine.calls] * (record.stage == stage)),
    )
    assert 200 < np.diff(marks).max() <= 600


def test_a_dear_inverse_takes_little_more_than_the_least_operations(machine):
    on, stack = cuda_backend(), definite(np.random.default_rng(0), 1, 300)
    on.call_cost = 1e4
    lower, before = on.cholesky(on.put(stack)), machine.operations
    close(on.cholesky_inverse(lower), np.linalg.inv(stack))
    assert machine.operations - before <= 0.85 * 300**3


@pytest.mark.parametrize("room", [10**9, 10**5])
def test_a_factor_overwrites_its_matrix_whether_or_not_a_copy_has_room(cuda, room, monkeypatch):
    on, (matrix,) = cuda_backend(), definite(np.random.default_rng(0), 1, 200)
    monkeypatch.setattr(on, "workspace_bytes", lambda: room)
    on.cholesky(given := on.put(np.tril(matrix)), overwrite=True)
    np.testing.assert_allclose(np.tril(given.get()), np.linalg.cholesky(matrix), atol=1e-12)


def test_two_thirds_of_a_dense_solves_products_are_in_float32(machine):
    assert gpuipm.solve_sdp(gallery.dense_sdp(200, 100), backend="cuda").status == "optimal"
    assert 0.62 < machine.products["float32"] / machine.products.total() < 0.72
