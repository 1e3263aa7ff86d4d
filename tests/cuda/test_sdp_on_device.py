"""What an SDP solve asks of a device: where data lives, how often it waits, what it transfers."""

import numpy as np
import pytest

import gpuipm
from gpuipm.arrays import on_device
from gpuipm.sdp.certificate import Checker
from gpuipm.sdp.data.form import Solution
from gpuipm.sdp.data.problem import form_of
from gpuipm.sdp.data.scales import Scales
from tests.sdp import problems

#: Waits in the worst iteration, which refines its step or retries a factorisation.
MOST_WAITS = 14
#: Such as the sizes of one formula's results.
FEW_SCALARS = 24 * 8


def _traffic(machine, data, method):
    """The waits of a typical and of the worst iteration, and the largest transfer in any."""
    marks = []
    result = gpuipm.solve_sdp(
        data.problem(sparse=True),
        method=method,
        backend="cuda",
        presolve=False,
        callback=lambda _: marks.append((machine.waits, len(machine.transfers))),
    )
    data.verify(result)
    waits = np.diff([mark[0] for mark in marks[1:]])
    return np.median(waits), waits.max(), max(machine.transfers[marks[1][1] : marks[-1][1]])


@pytest.mark.parametrize("method", ["primal-dual", "dual-barrier"])
@pytest.mark.parametrize(("order", "fill"), [(4, 1.0), (6, 0.03), (36, 1.0), (72, 0.001)])
def test_waits_do_not_grow_with_m_or_with_equal_blocks(machine, method, order, fill):
    many = 24 if order < 10 else 3
    for blocks, m in [(1, 5), (many, 5), (many, 50)]:
        data, _ = problems.planted(1, [order] * blocks, m, fill=fill)
        _, worst, largest = _traffic(machine, data, method)
        assert worst <= MOST_WAITS
        assert largest <= FEW_SCALARS


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("method", ["primal-dual", "dual-barrier"])
def test_device_arrays_in_device_arrays_out(cuda, sparse, method):
    from cupyx.scipy.sparse import coo_matrix
    from scipy import sparse as host_sparse

    def upload(A):
        if not sparse:
            return cuda.asarray(A)
        return coo_matrix(host_sparse.coo_matrix(A)) if A.ndim == 2 else list(map(upload, A))

    data, optimum = problems.planted(0, [12, 12, -5], 9, free=2, fill=0.03 if sparse else 1.0)
    blocks = [(cuda.asarray(C), upload(A)) for C, A in data.blocks]
    problem = gpuipm.SDP.from_blocks(blocks, data.b, free=tuple(map(cuda.asarray, data.free)))
    for backend, expected in [("auto", "cuda"), ("cpu", "cpu")]:
        result = gpuipm.solve_sdp(problem, method=method, backend=backend)
        assert result.backend == expected
        assert all(map(on_device, [*result.X, *result.S, result.y, result.free]))
        data.verify(result)
        assert result.objective == pytest.approx(optimum, rel=1e-6)


def test_dense_device_data_never_visits_the_host(machine):
    import cupy

    data = problems.planted(0, [40], 60)[0]
    [(C, A)] = data.blocks
    inputs = (
        cupy.asarray(C),
        cupy.asarray(A),
        cupy.asarray(data.b),
    )
    machine.transfers.clear()
    result = gpuipm.solve_sdp(gpuipm.SDP(*inputs), backend="cuda")
    # Only bookkeeping moves: a number for each row of X.
    assert max(machine.transfers) <= 8 * len(C)
    data.verify(result)


def test_host_data_is_uploaded_once_and_comes_back(machine):
    data, _ = problems.planted(0, [20], 30)
    result = gpuipm.solve_sdp(data.problem(), backend="cuda")
    assert sum(size >= data.blocks[0][1].nbytes for size in machine.transfers) == 1
    assert isinstance(result.X[0], np.ndarray)


def test_bad_device_data_is_named(cuda):
    A = np.zeros((2, 3, 3))
    A[1, 0, 2] = 1
    with pytest.raises(gpuipm.InputError, match=r"A\[1\] is not symmetric"):
        gpuipm.SDP(cuda.eye(3), cuda.asarray(A), [1, 1])
    with pytest.raises(gpuipm.InputError, match=r"A\[1\]\[0, 2\] is inf"):
        gpuipm.SDP(cuda.eye(3), cuda.asarray(np.where(A, np.inf, 1)), [1, 1])


def test_the_check_launches_none_of_our_kernels(machine):
    import cupy

    data = [cupy.asarray(array) for array in gpuipm.gallery.dense_sdp_data(70, 3)]
    problem = gpuipm.SDP(*data)
    result, form = gpuipm.solve_sdp(problem, backend="cuda"), form_of(problem)
    point = Solution(result.X[0].ravel(), result.free, result.y, result.S[0].ravel(), result.free)
    machine.kernels.clear()
    checker = Checker(form, Scales.of(form))
    assert checker.solution(point, 1e-7).status == "optimal"
    assert checker.first_ray(point, point) is None
    assert not machine.kernels
