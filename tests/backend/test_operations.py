"""Every operation of the back-end interface, on every back end, against naive NumPy."""

import numpy as np
import pytest

from gpuipm.arrays import to_host
from gpuipm.backend import CPU, Backend, transposed
from gpuipm.backend.cpu import schur
from gpuipm.backend.cpu.lanes import sharing
from gpuipm.backend.hessian import add_dense_hessian
from gpuipm.backend.selfcheck import compare_with_cpu
from gpuipm.backend.spectra import spectral_density
from tests.backend import operation_checks
from tests.backend.operation_checks import CASES, close, definite, name_of
from tests.sdp.problems import symmetric

SHAPES = [(1, 1), (7, 1), (5, 3), (1, 31), (2, 33), (1, 80), (2, 210)]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("case", CASES, ids=name_of)
def test_operation_matches_its_formula_and_repeats_exactly(engine, case):
    check, *sizes = case
    np.testing.assert_array_equal(check(engine, *sizes), check(engine, *sizes))


@pytest.mark.parametrize(("k", "n"), SHAPES)
def test_products(engine, rng, k, n):
    a, b = rng.standard_normal((2, k, n, n))
    A, B = engine.put(a), engine.put(b)
    close(engine.matmul(transposed(A), B), transposed(a) @ b)
    close(engine.matmul(A, B[:, :, :1]), a @ b[:, :, :1])
    close(engine.matmul(A[0], transposed(B[0])), a[0] @ b[0].T)
    close(engine.matmul(A[0, ::2].T, B[0, ::2, 0]), a[0, ::2].T @ b[0, ::2, 0])
    close(engine.matmul(A[0, :, :0], B[0, :0]), np.zeros((n, n)))
    close(engine.symmetrize(A.copy()), (a + transposed(a)) / 2)
    assert engine.floats(engine.dot(A, B), engine.dot(A[:0], B[:0])) == pytest.approx(
        [np.vdot(a, b), 0]
    )


@pytest.mark.parametrize(("k", "n"), SHAPES)
def test_factorisations(engine, rng, k, n):
    stack, rhs = definite(rng, k, n), rng.standard_normal((k, n, 3))
    factor = np.linalg.cholesky(stack)
    lower = engine.cholesky(engine.put(stack))
    close(engine.solve_triangular(lower, engine.put(rhs)), np.linalg.solve(factor, rhs))
    for part in (rhs, rhs[:, :, :1]):
        found = engine.solve_triangular(lower, engine.put(part), transpose=True)
        close(found, np.linalg.solve(transposed(factor), part))
    for part in (rhs[0], rhs[0, :, 0]):
        close(engine.cholesky_solve(lower[0], engine.put(part)), np.linalg.solve(stack[0], part))
    close(engine.cholesky_inverse(lower), np.linalg.inv(stack))
    values, vectors = map(to_host, engine.eigh(engine.put(stack)))
    close(vectors * values[:, None] @ transposed(vectors), stack)
    close(engine.eigvalsh(engine.put(stack)), np.linalg.eigvalsh(stack))


@pytest.mark.parametrize(("k", "n"), [(3, 5), (2, 70)])
@pytest.mark.parametrize("distinct", [1, 3, 1000])
@pytest.mark.parametrize("scale", [0, 1e-100, 1, 1e100])
def test_eigenvectors_on_demand(engine, rng, k, n, distinct, scale):
    spectrum = np.sort(rng.integers(distinct, size=(k, n))) / distinct - 0.4
    basis = np.linalg.qr(rng.standard_normal((k, n, n)))[0]
    basis[0] = np.eye(n)
    stack = basis * spectrum[:, None] @ transposed(basis)
    values, vectors_at = engine.eigh_on_demand(engine.put(np.tril(scale * stack)))
    np.testing.assert_allclose(to_host(values), scale * spectrum, atol=1e-13 * scale)
    for places in (np.array([0, 1, n - 2, n - 1]), np.array([2]), np.arange(n)):
        vectors = to_host(vectors_at(engine.put(places)))
        close(transposed(vectors) @ vectors, np.tile(np.eye(len(places)), (k, 1, 1)))
        assert (
            scale * abs(stack @ vectors - vectors * spectrum[:, None, places]).max()
            <= 1e-12 * scale
        )


@pytest.mark.parametrize(("k", "n"), SHAPES)
@pytest.mark.parametrize("poison", [-1.0, 0.0, np.nan, np.inf])
def test_cholesky_reports_one_bad_matrix(engine, k, n, poison):
    stack = np.tile(np.eye(n), (k, 1, 1))
    stack[-1, -1, -1] = poison
    assert engine.cholesky(engine.put(stack)) is None


@pytest.mark.parametrize(("k", "n"), SHAPES[:-1])
@pytest.mark.parametrize("workspace", [2**27, 2**13, 1])
def test_hessian_in_any_workspace(engine, rng, monkeypatch, k, n, workspace):
    monkeypatch.setattr(engine, "workspace_bytes", lambda: workspace)
    g, A = rng.standard_normal((k, n, n)), symmetric(rng, (5, k, n, n))
    P = g @ transposed(g)
    out = engine.xp.ones((5, 5))
    add_dense_hessian(engine, out, engine.put(A), engine.put(g))
    close(out, 1 + np.tril(np.einsum("ikab,jkab->ij", A, P @ A @ P)))


def test_gram_of_strided_rows(engine, rng):
    rows, out = rng.standard_normal((12, 10)), engine.xp.zeros((6, 6))
    engine.add_gram(out, engine.put(rows)[::2, ::2], -2.0)
    close(out, np.tril(-2 * rows[::2, ::2] @ rows[::2, ::2].T))


@pytest.mark.parametrize("spectrum", [np.r_[-3, np.linspace(0, 1, 99)], np.r_[-3, np.ones(99)]])
def test_lanczos_finds_an_outlier(engine, spectrum):
    diagonal = engine.put(spectrum)
    values, weights = map(to_host, spectral_density(engine, lambda v: diagonal * v, 100, 16))
    assert values[0] == pytest.approx(-3, abs=1e-6)
    assert weights.sum() == pytest.approx(100)


def test_self_check_covers_the_interface_and_passes(engine):
    comparisons = compare_with_cpu(engine)
    assert [str(comparison) for comparison in comparisons if not comparison.passed] == []
    housekeeping = {"require_memory", "workspace_bytes", "floats", "description"}
    assert Backend.__abstractmethods__ - housekeeping <= {c.operation for c in comparisons}


@pytest.mark.parametrize(("k", "n"), SHAPES[:-1])
@pytest.mark.parametrize("triangular", [False, True])
def test_sandwich(engine, rng, k, n, triangular):
    g, v, A = np.tril(rng.random((k, n, n))), rng.random((k, n, 3)), symmetric(rng, (5, k, n, n))
    found = engine.sandwich(*map(engine.put, (g, A, v)), triangular=triangular)
    close(found, transposed(v) @ A @ g)
    single = engine.sandwich(
        *(engine.put(M.astype(np.float32)) for M in (g, A, v)), triangular=triangular
    )
    np.testing.assert_allclose(to_host(single), to_host(found), atol=1e-5 * n**2)


def test_numpy_gets_no_eigenvectors_that_it_would_start_threads_for(monkeypatch, rng):
    monkeypatch.delattr(np.linalg, "eigh")
    stack = symmetric(rng, (3, 26, 26))
    values, vectors = CPU.eigh(stack)
    close(stack @ vectors, vectors * values[:, None])


@pytest.mark.parametrize(("n", "edges"), [(400, 700), (330, 40000)])
def test_sparse_factors_with_many_or_wide_panels(engine, n, edges):
    operation_checks.sparse_factor(engine, n, edges)


@pytest.mark.parametrize("way", ["_ALONE", "_IN_LANES", "_IN_PRODUCT"])
@pytest.mark.parametrize("same", [False, True])
def test_each_way_of_the_schur_loop_on_several_threads(monkeypatch, way, same):
    for name in ("_ALONE", "_IN_LANES", "_IN_PRODUCT"):
        monkeypatch.setattr(schur, name, 0.0 if name == way else 1e9)
    monkeypatch.setattr(sharing, "_openblas", lambda: None)
    monkeypatch.setattr(sharing, "count_threads", lambda most: 3)
    for sizes in [(27, 2, 45, 0.01), (11, 1, 70, 0.3), (40, 5, 3, 0.1)]:
        operation_checks.sparse_schur(CPU, *sizes, same=same)
