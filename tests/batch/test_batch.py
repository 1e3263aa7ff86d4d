"""`solve_sdp_batch` against `solve_sdp`, and against the plain oracle."""

import pickle
import tracemalloc

import numpy as np
import pytest
import threadpoolctl

import gpuipm
from bench.problems.batches import KINDS, gram, mixed, well_posed
from gpuipm import InputError, solve_sdp_batch
from gpuipm.arrays import on_device, to_host
from gpuipm.backend import CPU
from gpuipm.batch import fast_path
from gpuipm.batch.certificate import Checker
from gpuipm.batch.problems import Problems
from gpuipm.engine import batches
from tests.sdp.oracle import Data


@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 2), (5, 7)])
def test_each_answer_is_proved_by_its_own_arrays(backend, n, m):
    C, A, b = mixed(n, 11, n, m) if n > 1 else well_posed(0, 11, n, m)
    result = solve_sdp_batch(C, A, b, backend=backend)
    assert (len(result), result.backend, result.stop_reason) == (11, backend, "converged")
    for i, own in enumerate(pickle.loads(pickle.dumps(result))):
        alone = gpuipm.solve_sdp(gpuipm.SDP(C[i], A[i], b[i]))
        Data([(C[i], A[i])], b[i]).verify(own, alone.status)
        assert own.objective == pytest.approx(alone.objective, rel=1e-6, abs=1e-6)


def test_the_fast_path_settles_nearly_everything():
    result = solve_sdp_batch(*mixed(3, 1000, 6, 5))
    expected = {"infeasible": "primal_infeasible", "unbounded": "dual_infeasible"}
    assert result.status.tolist() == [expected.get(kind, "optimal") for kind in KINDS] * 100
    assert len(result.notes) <= 10


@pytest.mark.parametrize("shared", ["C", "A", "b", "CA", "Ab", "CAb"])
def test_any_array_may_be_shared(shared):
    rng = np.random.default_rng(0)
    A = np.stack(
        [np.broadcast_to(np.eye(4), (9, 4, 4)), gram(rng, 9, 4, 1) - gram(rng, 9, 4, 1)], 1
    )
    whole = {"C": gram(rng, 9, 4, 2), "A": A, "b": np.c_[rng.uniform(1, 2, 9), np.zeros(9)]}
    whole |= {name: whole[name][[0] * 9] for name in shared}
    result = solve_sdp_batch(**whole | {name: whole[name][0] for name in shared})
    assert len(result) == (1 if shared == "CAb" else 9)
    np.testing.assert_array_equal(result.X, solve_sdp_batch(**whole).X[: len(result)])


@pytest.mark.parametrize("minimize", [False, True])
def test_hermitian_and_diagonal_blocks(backend, minimize):
    """With one trace over all the blocks, the optimum is the extreme eigenvalue."""
    rng = np.random.default_rng(1)
    H = rng.normal(size=(5, 2, 2)) + 1j * rng.normal(size=(5, 2, 2))
    H, c, R = H + H.conj().swapaxes(1, 2), 2 * rng.normal(size=(5, 3)), gram(rng, 1, 2, 1)[0]
    blocks = [(H, np.eye(2)[None]), (c, np.ones((1, 3))), (R, np.eye(2)[None])]
    result = solve_sdp_batch(blocks, [1.0], minimize=minimize, backend=backend)
    values = np.c_[np.linalg.eigvalsh(H), c, np.tile(np.linalg.eigvalsh(R), (5, 1))]
    extreme = values.min(axis=1) if minimize else values.max(axis=1)
    assert not result.notes
    for found in (result.objective, result.y[:, 0]):
        np.testing.assert_allclose(found, extreme, atol=1e-6)
    (X, x, Z), sign = result.X, -1 if minimize else 1
    reached = np.einsum("kab,kba->k", H, X).real + (c * x).sum(axis=1) + (R * Z).sum(axis=(1, 2))
    np.testing.assert_allclose(reached, extreme, atol=1e-6)
    np.testing.assert_allclose(
        result.S[0], sign * (result.y[:, :, None] * np.eye(2) - H), atol=1e-6
    )


def test_a_nan_disturbs_no_other_problem(backend):
    C, A, b = well_posed(0, 10, 3, 2)
    clean = solve_sdp_batch(C, A, b, backend=backend)
    C[1, 0, 0], A[4, 1, 2, 2], b[9, 0] = np.nan, np.inf, np.nan
    result, good = solve_sdp_batch(C, A, b, backend=backend), [0, 2, 3, 5, 6, 7, 8]
    assert np.flatnonzero(result.status == "optimal").tolist() == good
    np.testing.assert_array_equal(result.X[good], clean.X[good])
    assert (result[4].status, np.isnan(result[4].objective)) == ("unknown", True)
    assert "A[1][2, 2] is inf" in result[4].diagnosis


def test_what_is_left_goes_to_solve_sdp(monkeypatch):
    large = solve_sdp_batch(*well_posed(0, 2, 130, 3))
    monkeypatch.setattr(fast_path, "MOST_STEPS", 2)
    cut_short = solve_sdp_batch(*well_posed(0, 3, 3, 2))
    for result in (large, cut_short):
        assert (set(result.status), len(result.notes)) == ({"optimal"}, len(result))
        assert abs(result.errors).max() <= 1e-7


def test_the_certificate_refuses_false_rays():
    """The second variable's units are tiny, so X = diag(0, 1) only looks like a ray."""
    pairs = [(np.eye(2), np.diag([1.0, 1e-10])[None])]
    checker = Checker(CPU, Problems(pairs, [1.0], named=False, minimize=False).chunk(CPU, 0, 1))
    assert not checker.X_rays(np.array([[0.0, 0, 0, 1]]), 1e-7)[0]
    assert not checker.y_rays(np.array([[-1.0]]), 1e-7)[0]


@pytest.mark.parametrize("how", ["time_limit", "callback", "keyboard"])
def test_a_stop_keeps_what_was_solved(monkeypatch, how):
    def interrupt(record):
        raise KeyboardInterrupt

    monkeypatch.setattr(batches, "_WORKSPACE_SHARE", 10**9)
    options = {"time_limit": {"time_limit": 0}, "callback": {"callback": lambda record: True}}
    result = solve_sdp_batch(
        *well_posed(0, 2000, 3, 2), **options.get(how, {"callback": interrupt})
    )
    assert (
        result.stop_reason
        == result[-1].stop_reason
        == (how if how == "time_limit" else "interrupted")
    )
    assert (result[0].status, result[-1].status) == ("optimal", "unknown")


def test_threads_change_no_bit_and_memory_is_bounded(monkeypatch):
    monkeypatch.setattr("gpuipm.backend.cpu.backend._RECYCLED_BYTES", 1)
    data, results = well_posed(0, 30_000, 4, 4), []
    for threads in (1, 3):
        with threadpoolctl.threadpool_limits(threads):
            solve_sdp_batch(*(array[:9] for array in data))
            tracemalloc.start()
            results.append(solve_sdp_batch(*data))
            held, peak = tracemalloc.get_traced_memory()
            tracemalloc.stop()
        assert peak - held < 10e6 * threads
    np.testing.assert_array_equal(results[0].X, results[1].X)


class Foreign:
    """As another library's array on a GPU."""

    def __init__(self, array):
        self.__dlpack__, self.__dlpack_device__ = lambda: array, lambda: (2, array.device.id)


def test_device_calls_grow_with_neither_the_problems_nor_the_steps(machine):
    import cupy

    counts = []
    for N, tol in ((3, 1e-2), (12, 1e-8)):
        with cupy.cuda.Device(1):
            C, A, b = map(cupy.asarray, well_posed(0, N, 3, 2))
        machine.calls = machine.waits = 0
        result = solve_sdp_batch(Foreign(C), A, b, tol=tol, backend="cuda")
        counts.append((machine.calls, machine.waits))
        assert (on_device(result.X), result.X.device.id, result.notes) == (True, 1, {})
        assert abs(to_host(result.errors)).max() <= tol
    assert counts[0] == counts[1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda C, A, b: (C[:4], A, b), "different numbers of problems: 5 in b, 4 in C"),
        (lambda C, A, b: (C, A[:, :1], b), r"A must have shape \(N, 2, 3, 3\)"),
        (lambda C, A, b: (C, A, b[:, :, None]), r"b must have shape \(N, m\)"),
        (
            lambda C, A, b: (C, A + np.eye(3, k=1) * (np.arange(5) == 3)[:, None, None, None], b),
            r"A\[3, 0\] is not symmetric",
        ),
        (lambda C, A, b: (np.nan * C[0], A, b), r"C\[0, 0\] is nan"),
        (lambda C, A, b: (C, A), "give C, A and b"),
        (lambda C, A, b: ([(C, A), (C[:, 0], A)], b), "block 1: C must have shape"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        solve_sdp_batch(*change(*well_posed(0, 5, 3, 2)))


def test_no_problems_and_no_constraints():
    assert solve_sdp_batch(*well_posed(0, 0, 3, 2)).X.shape == (0, 3, 3)
    result = solve_sdp_batch([-np.eye(2), np.eye(2)], np.zeros((0, 2, 2)), [])
    assert result.status.tolist() == ["optimal", "dual_infeasible"]


def test_shapes_that_fit_both_kinds_of_block_are_refused():
    C, A = np.array([[1.0, 2, 3], [2, 1, 5], [3, 5, 1], [1, 1, 1]]), np.tile(np.eye(3), (4, 1, 1))
    b = np.arange(1.0, 5)[:, None] * np.ones(3)
    assert gpuipm.solve_sdp_batch([(C, A)], b).objective == pytest.approx([6, 16, 27, 12])
    with pytest.raises(gpuipm.InputError, match="N = m = n = 3"):
        gpuipm.solve_sdp_batch([(C[:3], A[:3])], b[:3])
    diagonal = gpuipm.solve_sdp_batch(
        [(C[:3, None] * np.eye(3), A[:3, :, None] * np.eye(3))], b[:3]
    )
    assert diagonal.objective == pytest.approx([6, 16, 27])
    shared = gpuipm.solve_sdp_batch([(np.broadcast_to(C[:3], (3, 3, 3)), A[:3])], b[:3])
    assert shared.objective == pytest.approx(np.linalg.eigvalsh(C[:3])[-1] * b[:3, 0])
