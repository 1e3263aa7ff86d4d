"""Factorisations and Gram products in panels, with a panel small enough to test."""

import numpy as np
import pytest

from gpuipm.backend import CPU
from gpuipm.backend.cpu import panels


@pytest.fixture(autouse=True)
def orders(monkeypatch):
    """The order of every `syrk` and `potrf` that the panels call."""
    seen, call = [], panels._call

    def spy(name, dtype, *arguments):
        if name in ("syrk", "potrf"):
            seen.append(next(a for a in arguments if isinstance(a, int)))
        call(name, dtype, *arguments)

    monkeypatch.setattr(panels, "PANEL", 40)
    monkeypatch.setattr(panels, "_call", spy)
    return seen


def definite(n):
    half = np.random.default_rng(n).standard_normal((n, n))
    return half @ half.T + n * np.eye(n)


@pytest.mark.parametrize("n", [41, 80, 133])
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-12), (np.float32, 1e-4)])
def test_cholesky_reads_the_lower_triangle(orders, n, dtype, tol):
    given = (np.tril(definite(n)) + np.triu(np.full((n, n), np.nan), 1)).astype(dtype)
    np.testing.assert_allclose(CPU.cholesky(given), np.linalg.cholesky(definite(n)), atol=tol)
    assert 1 < max(orders) <= 40


def test_a_late_negative_pivot_is_found():
    matrix = definite(100)
    matrix[95, 95] = -1
    assert CPU.cholesky(matrix) is None


def test_inverse():
    inverse = CPU.cholesky_inverse(np.linalg.cholesky(definite(210))[None])[0]
    np.testing.assert_allclose(inverse @ definite(210), np.eye(210), atol=1e-12)


@pytest.mark.parametrize("width", [1, 7, 120])
@pytest.mark.parametrize(
    "form", [np.array, np.asfortranarray, lambda a: np.repeat(a, 2, axis=1)[:, ::2], np.fliplr]
)
def test_gram_product_of_any_layout(orders, width, form):
    rows, out = np.random.default_rng(0).standard_normal((101, width)), np.ones((101, 101))
    CPU.add_gram(out, form(rows), -2)
    np.testing.assert_allclose(out, 1 - 2 * np.tril(rows @ rows.T), atol=1e-11)
    assert 1 < max(orders) <= 40
