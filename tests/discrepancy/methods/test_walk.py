"""Algorithms 3 and 4: each step's subspace, the slacks, and the martingale."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import gpuipm
from gpuipm import gallery
from gpuipm.arrays import to_host
from gpuipm.backend import CPU
from gpuipm.discrepancy.family import Matrices, Vectors
from gpuipm.discrepancy.methods.walk import walk
from gpuipm.discrepancy.problem import Problem


def as_stack(A):
    return A if A.ndim == 3 else np.array([np.diag(column) for column in A.T])


def naive_gram(stack, x, level):
    """Of the stacked vec(S^(-1/2) A_j S^(-1/2)), for both slacks."""
    total, eye = np.tensordot(x, stack, 1), np.eye(stack.shape[1])
    roots = [np.linalg.inv(scipy.linalg.sqrtm(level * eye + sign * total)) for sign in (-1, 1)]
    rows = np.hstack([(root @ stack @ root).reshape(len(stack), -1) for root in roots])
    return rows @ rows.T


@pytest.mark.parametrize(
    "A", [np.random.default_rng(0).standard_normal((30, 40)), gallery.reflections(24, 9)]
)
def test_each_step_keeps_to_its_subspace_and_inside_the_barrier(engine, A):
    family, stack = Problem.of(A).family(engine), as_stack(A)
    point, before, epoch, blocked_steps = engine.xp.zeros((1, family.n)), np.zeros(family.n), -1, 0
    for step in walk(family, point, np.random.default_rng(0), balanced=False):
        x, level, live = to_host(step.x)[0].copy(), float(step.level[0, 0]), abs(before) < 1
        if step.epoch > epoch:
            epoch, top = step.epoch, np.zeros((family.n, live.sum() // 4))
            top[live] = np.linalg.eigh(naive_gram(stack, before, level)[live][:, live])[1][:, ::-1][
                :, : top.shape[1]
            ]
        move = x - before
        assert move.any()
        assert not move[~live].any()
        assert abs(move @ top).max(initial=0) <= 1e-8
        assert abs(move @ before) <= 1e-9 or live.sum() == 1
        assert abs(x).max() <= 1
        assert abs(np.linalg.eigvalsh(np.tensordot(x, stack, 1))).max() < level
        before, blocked_steps = x, blocked_steps + bool(top.size)
    assert (abs(before) == 1).all()
    assert blocked_steps >= family.n - 4


def test_diagonal_matrices_reproduce_the_vector_barrier():
    A = np.random.default_rng(0).standard_normal((7, 12))
    x = np.random.default_rng(1).uniform(-0.5, 0.5, (1, 12))
    for family in (Vectors(CPU, A), Matrices(CPU, as_stack(A))):
        spectrum = family.spectrum(family.image(x))
        hessian = family.hessian(spectrum, 9 - spectrum.values, 9 + spectrum.values)
        np.testing.assert_allclose(hessian[0], naive_gram(as_stack(A), x[0], 9), atol=1e-12)
    vector, matrix = (gpuipm.minimize_discrepancy(data, method="walk") for data in (A, as_stack(A)))
    np.testing.assert_array_equal(vector.signs, matrix.signs)
    np.testing.assert_allclose(
        *([record.barrier for record in r.history] for r in (vector, matrix)), rtol=1e-6
    )
    assert [record.alive for record in vector.history][-1] == 0


@pytest.mark.parametrize(
    ("A", "draws"),
    [
        (gallery.random_signs(6, 12), 8000),
        (gallery.reflections(12, 3), 1200),
        (np.zeros((2, 12)), 8000),
    ],
)
def test_rounding_is_unbiased(A, draws):
    x = np.array([-1, -0.99, -0.9, -0.5, -0.2, 0, 0, 0.1, 0.4, 0.7, 0.97, 1])
    signs = gpuipm.round_fractional(A, x, draws=draws, seed=0)
    assert signs.shape == (draws, 12)
    assert (abs(signs) == 1).all()
    assert (abs(signs.mean(axis=0) - x) <= 4 * np.sqrt((1 - x**2) / draws)).all()


def test_rounding_beats_independent_coins(backend):
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((4, 150)), rng.uniform(-1, 1, 150)
    signs = gpuipm.round_fractional(A, x, draws=5, backend=backend, seed=0)
    coins = np.where(rng.uniform(-1, 1, (50, 150)) < x, 1, -1)
    ours, theirs = (np.median(abs((s - x) @ A.T).max(axis=1)) for s in (signs, coins))
    assert ours < theirs / 3
    assert gpuipm.round_fractional(A, x, backend=backend).shape == (150,)


@pytest.mark.parametrize("A", [gallery.hadamard(256), gallery.random_signs(256, 256)])
def test_walk_meets_spencers_bound(A):
    values = [
        gpuipm.minimize_discrepancy(A, method="walk", seed=seed).discrepancy for seed in range(3)
    ]
    assert np.median(values) <= 2.6 * 16


def test_rounding_a_large_sparse_matrix():
    A = scipy.sparse.random_array((1500, 1500), density=0.003, random_state=0)
    x = np.random.default_rng(0).choice([-1, 0.3, 1], 1500)
    signs = gpuipm.round_fractional(A, x, seed=0)
    assert (abs(signs) == 1).all()
    assert (signs[x != 0.3] == x[x != 0.3]).all()


@pytest.mark.parametrize(
    ("x", "message"),
    [([0, 1.5], r"x\[1\] is 1.5"), ([0], "one entry for each"), ([0, np.nan], "nan")],
)
def test_bad_points_are_named(x, message):
    with pytest.raises(gpuipm.InputError, match=message):
        gpuipm.round_fractional(np.eye(2), x)


def test_rounding_holds_a_count_that_is_a_row():
    signs = gpuipm.round_fractional(np.ones((1, 30)), np.full(30, -1 / 3), draws=200, seed=0)
    assert set((signs > 0).sum(axis=1)) == {10}


@pytest.mark.parametrize("shape", [(2, 23), (40, 23), (23, 3, 3)])
def test_rounding_holds_chosen_sums_with_no_bias(shape):
    rng, draws = np.random.default_rng(0), 4000
    A, x, labels = rng.standard_normal(shape), rng.uniform(-1, 1, 23), rng.choice(list("abcd"), 23)
    x[:2] = 1, -1
    signs = gpuipm.round_fractional(
        A + A.mT if A.ndim == 3 else A, x, hold=labels, draws=draws, seed=0
    )
    for rows in (labels != "", *(labels == label for label in "abcd")):
        assert abs((signs - x)[:, rows].sum(axis=1)).max() < 2
    assert (abs(signs.mean(axis=0) - x) <= 4 * np.sqrt((1 - x**2) / draws)).all()
    with pytest.raises(gpuipm.InputError, match="a label for each of the 23"):
        gpuipm.round_fractional(np.ones((1, 23)), x, hold=[1, 2])


def test_separate_calls_give_separate_draws():
    draws = [gpuipm.round_fractional(np.ones((1, 64)), np.zeros(64)) for _ in range(2)]
    assert (draws[0] != draws[1]).any()
