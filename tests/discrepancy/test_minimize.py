"""`minimize_discrepancy` against brute force, known optima and random signings."""

import itertools
import pickle

import numpy as np
import pytest
import scipy.sparse

import gpuipm
from gpuipm import gallery
from gpuipm.arrays import on_device, to_host


@pytest.fixture(params=["guided", "walk"])
def method(request):
    return request.param


def measure(A, signs):
    """The discrepancy of each row of signs."""
    if A.ndim == 2:
        return abs(A.astype(float) @ signs.T).max(axis=0, initial=0)
    return abs(np.linalg.eigvalsh(np.tensordot(signs, A, 1))).max(axis=1, initial=0)


def solve(A, **options):
    result = gpuipm.minimize_discrepancy(A, **options)
    signs = to_host(result.signs)
    assert signs.dtype == np.int64
    assert (abs(signs) == 1).all()
    scale = abs(A.astype(float)).max() if A.size else 0
    assert result.discrepancy == pytest.approx(
        measure(A, signs[None])[0], rel=1e-12, abs=1e-12 * scale
    )
    assert result.lower_bound <= result.discrepancy
    assert abs(signs.sum()) <= 1 or not options.get("equal_halves")
    return result


def small_input(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 14), rng.integers(1, 11)
    return [
        rng.standard_normal((m, n)) * 10.0 ** rng.integers(-3, 3, n),
        rng.integers(-3, 4, (m, n)),
        rng.random((m, n)) < 0.4,
        gallery.reflections(int(n), int(m), seed=seed),
    ][seed % 4]


@pytest.mark.parametrize("equal_halves", [False, True])
@pytest.mark.parametrize("seed", range(24))
def test_against_brute_force(seed, equal_halves):
    A = small_input(seed)
    signs = np.array(list(itertools.product([-1, 1], repeat=len(A) if A.ndim == 3 else A.shape[1])))
    optimum = measure(A, signs[(abs(signs.sum(axis=1)) <= 1) | (not equal_halves)]).min()
    exact, walked = (solve(A, method=m, equal_halves=equal_halves) for m in ("guided", "walk"))
    assert exact.optimal
    assert exact.discrepancy == pytest.approx(optimum)
    assert walked.lower_bound <= optimum * (1 + 1e-12)


@pytest.mark.parametrize(("n", "optimum"), [(2, 2), (4, 2), (8, 4), (16, 4), (32, 8), (64, 8)])
def test_known_hadamard_optima(n, optimum):
    result = solve(gallery.hadamard(n))
    assert result.discrepancy == optimum
    assert result.optimal == (n != 32)


@pytest.mark.parametrize("equal_halves", [False, True])
@pytest.mark.parametrize(
    ("A", "share"),
    [
        (gallery.random_signs(101, 101), 0.6),
        (gallery.corners(120), 0.8),
        (gallery.reflections(40, 40, commuting=True), 0.8),
        (gallery.reflections(30, 20), 1.0),
        (gallery.random_signs(2000, 40), 1.0),
        (np.random.default_rng(0).standard_normal((8, 300)), 0.3),
    ],
)
def test_guided_beats_random_search(A, share, equal_halves):
    n = len(A) if A.ndim == 3 else A.shape[1]
    rival = measure(A, gallery.random_signs(1000, n, seed=9)).min()
    assert solve(A, restarts=2, equal_halves=equal_halves).discrepancy <= share * rival


@pytest.mark.parametrize(
    "A", [gallery.random_signs(9, 8), gallery.random_signs(20, 33), gallery.reflections(22, 4)]
)
def test_on_every_back_end(backend, method, A):
    result = solve(A, method=method, backend=backend, restarts=2, equal_halves=True)
    assert (result.backend, result.method) == (backend, method)
    rivals = measure(A, gallery.random_signs(200, len(result.signs)))
    assert result.discrepancy <= np.quantile(rivals, 0.02 if method == "guided" else 0.8)


@pytest.mark.parametrize("equal_halves", [False, True])
def test_large_sparse_matrix(backend, method, equal_halves):
    rng = np.random.default_rng(0)
    A = scipy.sparse.coo_array(
        (np.ones(4000), (rng.integers(400, size=4000) * 25, rng.integers(301, size=4000))),
        (10_000, 301),
    )
    result = solve(A, method=method, backend=backend, restarts=1, equal_halves=equal_halves)
    assert result.discrepancy <= (5 if method == "guided" else 10)


@pytest.mark.parametrize(
    "A",
    [
        np.zeros((0, 5)),
        np.zeros((5, 0)),
        np.zeros((3, 50)),
        np.zeros((0, 2, 2)),
        np.ones((1, 1)),
        np.ones((1, 51), dtype=np.uint8),
        np.full((40, 1), -128, dtype=np.int8),
        np.eye(45, 90, dtype=bool),
        np.pad(gallery.random_signs(5, 40), ((2, 2), (70, 70))),
        gallery.reflections(30, 1),
        1e200 * gallery.random_signs(30, 30),
        1e-200 * gallery.reflections(30, 3),
    ],
)
def test_odd_inputs(method, A):
    solve(A, method=method, restarts=1)
    solve(A, method=method, restarts=1, equal_halves=True)


def test_a_seed_reproduces_the_result(method):
    A = gallery.corners(40)
    first, again, other = (solve(A, method=method, seed=seed, restarts=1) for seed in (1, 1, 2))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(first)).signs, again.signs)
    assert (first.signs != other.signs).any()


def test_limits_return_the_best_so_far(method):
    def interrupt(record):
        raise KeyboardInterrupt

    A = gallery.random_signs(60, 61)
    assert solve(A, method=method, time_limit=0, equal_halves=True).stop_reason == "time_limit"
    assert solve(A, method=method, callback=interrupt).stop_reason == "interrupted"
    assert solve(A, method=method, callback=lambda record: record.iteration == 2).iterations == 2


def test_device_arrays_in_device_arrays_out(cuda, method):
    A = gallery.random_signs(6, 9)
    result = gpuipm.minimize_discrepancy(cuda.asarray(A), method=method)
    assert on_device(result.signs)
    assert result.discrepancy == measure(A, result.signs.get()[None])
    assert on_device(gpuipm.round_fractional(cuda.asarray(A), np.zeros(9)))


@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        ([[1, np.nan]], {}, r"A\[0, 1\] is nan"),
        (scipy.sparse.eye(2000) * np.inf, {}, r"A\[0, 0\] is inf"),
        ([np.eye(2), np.tri(2)], {}, r"A\[1\] is not symmetric"),
        ([1, 2], {}, r"not of shape \(2,\)"),
        (np.ones((2, 2, 3)), {}, "stack of symmetric"),
        ([[1, 2], [3]], {}, "not a rectangular array"),
        ([[1]], {"restarts": 0}, "restarts"),
        ([[1]], {"seed": -1}, "seed"),
        ([[1]], {"method": "best"}, "method"),
    ],
)
def test_bad_input_is_named(A, options, message):
    with pytest.raises(gpuipm.InputError, match=message):
        gpuipm.minimize_discrepancy(A, **options)
