"""Stacks of small matrices in vector lanes, against LAPACK."""

import numpy as np
import pytest

from gpuipm.backend.cpu.lanes import stacks
from tests.sdp.problems import symmetric


@pytest.mark.parametrize("n", [1, 2, 3, 16, 41])
@pytest.mark.parametrize("count", [9, 300])
def test_eigh_of_awkward_matrices_side_by_side(n, count):
    A, i = symmetric(np.random.default_rng(n), (count, n, n)), np.arange(n)
    A[0], A[1], A[2], A[3] = 0, np.eye(n), 1e200, np.diag(i % 3)
    A[4] *= np.outer(10.0**-i, 10.0**-i)
    A[5] *= 1e-200 * np.outer(10.0**i, 10.0**i)
    A[6] *= (i // 5)[:, None] == i // 5
    A[7] = np.diag(abs(i - n // 2)) + np.eye(n, k=1) + np.eye(n, k=-1)  # Wilkinson's close pairs.
    values, vectors = stacks.decompose(np.tril(A), vectors=True)
    size = abs(A).max(axis=(1, 2))[:, None] * n * 1e-14
    assert (abs(values - np.linalg.eigvalsh(A)) <= size).all()
    assert (abs(A @ vectors - vectors * values[:, None]).max(axis=1) <= size).all()
    assert abs(vectors @ vectors.swapaxes(1, 2) - np.eye(n)).max() < 1e-13
    assert (abs(stacks.decompose(A, vectors=False)[0] - values) <= size).all()


def test_a_nan_is_an_error():
    A = np.ones((9, 3, 3))
    A[4, 2, 1] = np.nan
    with pytest.raises(np.linalg.LinAlgError):
        stacks.decompose(A, vectors=True)


@pytest.mark.parametrize("n", [1, 2, 3, 5, 32])
def test_cholesky_notices_any_one_matrix_that_fails(n):
    A = symmetric(np.random.default_rng(n), (203, n, n)) + 4 * (n + 3) * np.eye(n)
    lower = stacks.cholesky(np.where(np.tri(n, dtype=bool), A, np.nan))
    np.testing.assert_allclose(lower, np.linalg.cholesky(A), atol=1e-13)
    for place, value in (((3, 0, 0), 0), ((202, -1, -1), -1), ((100, -1, 0), np.nan)):
        spoiled = A.copy()
        spoiled[place] = value
        assert stacks.cholesky(spoiled) is None
