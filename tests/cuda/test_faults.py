"""What a user with a GPU can meet: another device, lists, failing libraries, other allocators."""

import types

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import gpuipm
from gpuipm import gallery
from gpuipm.backend.selection import cuda_backend
from gpuipm.interfaces import cvxpylayers as layers
from gpuipm.interfaces.cvxpy import solve_batch
from tests.cuda import stand_in
from tests.sdp.problems import symmetric


def on_device(*arrays, device=0):
    import cupy

    with cupy.cuda.Device(device):
        return [cupy.asarray(np.asarray(array)) for array in arrays]


def flow(backend):
    network = gpuipm.FlowNetwork(*on_device([0, 0, 1], [1, 2, 2], [5, 2, 3], device=1))
    return gpuipm.max_flow(network, 0, 2, backend=backend).flow, [3, 2, 3]


def sdp(backend):
    problem = gpuipm.SDP(*on_device([[2, 1], [1, 2]], [np.eye(2)], [1], device=1))
    return gpuipm.solve_sdp(problem, backend=backend).X[0], np.full((2, 2), 0.5)


def signs(backend):
    return gpuipm.round_fractional(*on_device([[1, 1]], [1, -1], device=1), backend=backend), [
        1,
        -1,
    ]


def laplacian(backend):
    data = on_device([[1, -1], [-1, 1]], [1, -1], device=1)
    return gpuipm.solve_laplacian(*data, backend=backend).x, [0.5, -0.5]


@pytest.mark.parametrize("request_", ["auto", "cpu", "cuda:1"])
@pytest.mark.parametrize("solve", [flow, sdp, signs, laplacian])
def test_data_on_a_device_that_is_not_current(machine, solve, request_):
    found, expected = solve(request_)
    assert (found.device.id, machine.current) == (1, 0)
    np.testing.assert_allclose(found.get(), expected, atol=1e-6)


def test_data_on_two_devices_is_refused(machine):
    with pytest.raises(gpuipm.InputError, match="on devices 0 and 1"):
        gpuipm.SDP(*on_device(np.eye(2)), *on_device([np.eye(2)], device=1), [1])


def test_lists_of_device_arrays(machine):
    matrices, (C, A, b) = gallery.reflections(6, 3), on_device(*gallery.dense_sdp_data(4, 3))
    found, expected = map(gpuipm.minimize_discrepancy, (on_device(*matrices), matrices))
    assert found.discrepancy == pytest.approx(expected.discrepancy)
    assert gpuipm.solve_sdp(gpuipm.SDP(C, list(A), list(b))).status == "optimal"


def test_device_data_is_presolved(machine):
    """<J, X> = 0 leaves no interior, until presolve takes the face."""
    C, b = symmetric(np.random.default_rng(0), (12, 12)), np.r_[0, np.ones(12)]
    A = [sparse.coo_array(M) for M in (np.ones((12, 12)), *map(np.diag, np.eye(12)))]
    host, device = (
        gpuipm.solve_sdp(gpuipm.SDP(C, A, b), backend="cuda") for C, b in ((C, b), on_device(C, b))
    )
    assert (device.status, device.iterations) == ("optimal", host.iterations)
    np.testing.assert_array_equal(device.X[0].get(), host.X[0])


@pytest.mark.parametrize(
    ("status", "words"),
    [
        ("CUBLAS_STATUS_ALLOC_FAILED", "too little memory"),
        ("CUSOLVER_STATUS_INTERNAL_ERROR", "failed"),
    ],
)
def test_errors_of_the_libraries(machine, status, words):
    problem = gpuipm.SDP(*on_device(*gallery.dense_sdp_data(6, 4)))
    expected, machine.library_error = gpuipm.solve_sdp(problem, backend="auto"), status
    with pytest.raises(gpuipm.BackendError, match=words):
        gpuipm.solve_sdp(problem, backend="cuda")
    with pytest.warns(RuntimeWarning, match=f"{words}.*Solving on the CPU"):
        result = gpuipm.solve_sdp(problem, backend="auto")
    assert (result.backend, result.objective) == ("cpu", pytest.approx(expected.objective))


def test_a_kernel_that_fails_to_compile(machine, monkeypatch):
    def fail(*arguments):
        raise type("CompileException", (Exception,), {"__module__": "cupy.cuda.compiler"})("NVRTC")

    problem = gpuipm.SDP(*on_device(*gallery.dense_sdp_data(6, 4)))
    gpuipm.solve_sdp(problem, backend="auto")  # The device passes its self-check.
    monkeypatch.setattr(stand_in.RawKernel, "__call__", fail)
    with pytest.raises(gpuipm.BackendError, match="NVRTC"):
        gpuipm.solve_sdp(problem, backend="cuda")
    with pytest.warns(RuntimeWarning, match="NVRTC.*Solving on the CPU"):
        assert gpuipm.solve_sdp(problem, backend="auto").status == "optimal"


def test_another_allocator_and_pinned_memory(machine):
    machine.held_elsewhere = machine.memory - 100
    assert gpuipm.solve_sdp(gallery.dense_sdp(6, 4), backend="cuda").status == "optimal"
    assert machine.pinned == 0


def test_a_large_batch_of_eigh_goes_in_chunks(machine):
    stack = symmetric(np.random.default_rng(0), (3000, 3, 3))
    machine.memory = machine.used + 4 * 10**6
    values, _ = cuda_backend().eigh(*on_device(stack))
    np.testing.assert_allclose(values.get(), np.linalg.eigvalsh(stack))


@pytest.mark.parametrize("module", ["nvmath.bindings.cublas", "cuda.pathfinder"])
def test_errors_of_the_bindings_that_cupy_uses(machine, monkeypatch, module):
    def fail(*arguments):
        raise type("LibraryError", (Exception,), {"__module__": module})("NOT_INITIALIZED")

    problem = gpuipm.SDP(*on_device(*gallery.dense_sdp_data(6, 4)))
    gpuipm.solve_sdp(problem, backend="auto")
    monkeypatch.setattr(stand_in.RawKernel, "__call__", fail)
    with pytest.warns(RuntimeWarning, match="NOT_INITIALIZED.*Solving on the CPU"):
        assert gpuipm.solve_sdp(problem, backend="auto").status == "optimal"


def test_a_models_batch_and_a_layer_on_a_device_that_is_not_current(machine, monkeypatch):
    x, target = cp.Variable(2), cp.Parameter(2)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0])
    found = solve_batch(model, {target: on_device([[1.0, -1], [2, 3]], device=1)[0]})[x]
    monkeypatch.setattr(layers, "_torch", types.SimpleNamespace(from_dlpack=lambda array: array))
    narrowed = layers._to_torch(found, np.float32)
    assert (found.device.id, narrowed.device.id, machine.current) == (1, 1, 0)
    np.testing.assert_allclose(narrowed.get(), [[1, 0], [2, 3]], atol=1e-4)
