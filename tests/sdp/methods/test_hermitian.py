"""Dense Hermitian blocks, beside their real forms and the plain formula for H."""

import numpy as np
import pytest

import gpuipm
from gpuipm.arrays import to_host
from gpuipm.backend import CPU
from gpuipm.sdp.cones.semidefinite import Semidefinite
from gpuipm.sdp.methods.barrier.hermitian import HermitianHessian
from gpuipm.sdp.methods.barrier.long_step import _keep_within_tolerance
from gpuipm.sdp.model import formulas
from gpuipm.sdp.model.dense import HermitianPart


def hermitian(rng, *shape):
    M = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    return M + M.conj().swapaxes(-1, -2)


def real_form(M):
    return np.block([[M.real, -M.imag], [M.imag, M.real]])


@pytest.mark.parametrize(("k", "n"), [(1, 20), (2, 18), (1, 70)])
def test_the_maintained_hessian_is_that_of_its_root(k, n):
    rng = np.random.default_rng(n)
    A, S, ranks = real_form(hermitian(rng, 5, k, n, n)), np.eye(n) + np.zeros((k, n, n)), []
    kept = HermitianHessian(CPU, HermitianPart.of(np.arange(5), A), _keep_within_tolerance)
    for rank in (1, 2, 1, n, 2):
        V = hermitian(rng, k, n, n)[:, :, :rank] * 10 ** rng.uniform(-1, 2, rank)
        S = S + V @ V.conj().swapaxes(1, 2) * abs(S).max() / n
        ranks.append(kept.follow(np.linalg.cholesky(real_form(S))))
        P = kept.root @ kept.root.swapaxes(1, 2)
        H = np.einsum("ikab,jkba->ij", P @ A, P @ A)
        np.testing.assert_allclose(np.tril(kept.share), np.tril(H), atol=1e-7 * H.max())
        assert abs(np.log(np.linalg.eigvals(P @ real_form(S)).real)).max() < np.log(1.51)
    assert (0 < ranks[0] < n, max(ranks)) == (True, 2 * k * n)


@pytest.mark.parametrize("method", ["dual-barrier", "primal-dual"])
def test_the_answer_is_that_of_the_real_form(backend, method, monkeypatch):
    monkeypatch.setattr(formulas, "_HERMITIAN_CALLS", 0)  # As for a larger problem.
    rng = np.random.default_rng(0)
    A, C = hermitian(rng, 6, 17, 17), hermitian(rng, 17, 17)
    A[0] = np.eye(17)
    b = np.trace(A, axis1=1, axis2=2).real
    result = gpuipm.solve_sdp(gpuipm.SDP(C, A, b), method=method, backend=backend)
    expected = gpuipm.solve_sdp(gpuipm.SDP(real_form(C), real_form(A), b)).objective
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected, rel=1e-6))
    assert np.einsum("kij,ji->k", A, result.X[0]) == pytest.approx(b, abs=1e-5)


@pytest.mark.parametrize(("k", "workspace"), [(1, 2**27), (2, 2**18)])
def test_the_hessian_from_an_unstructured_root(engine, monkeypatch, k, workspace):
    monkeypatch.setattr(type(engine), "workspace_bytes", lambda self: workspace)
    rng, n = np.random.default_rng(k), 35
    A, G = real_form(hermitian(rng, 30, k, n, n)), hermitian(rng, k, n, n) * np.logspace(0, -5, n)
    root = real_form(G) @ np.linalg.qr(rng.normal(size=(k, 2 * n, 2 * n)))[0]
    out, B = engine.xp.zeros((30, 30)), (root.swapaxes(1, 2) @ A @ root).reshape(30, -1)
    engine.put(HermitianPart.of(np.arange(30), A)).add_hessian(engine, out, engine.put(root))
    np.testing.assert_allclose(to_host(out), np.tril(B @ B.T), atol=1e-12 * (B @ B.T).max())


@pytest.mark.parametrize(("k", "n"), [(3, 12), (1, 30), (1, 70)])
@pytest.mark.parametrize("flaw", [0, 1e-7])
def test_a_real_form_is_projected_as_any_matrix_is(monkeypatch, k, n, flaw):
    orders, eigh = set(), type(CPU).eigh
    monkeypatch.setattr(type(CPU), "eigh", lambda on, M: orders.add(M.shape[-1]) or eigh(on, M))
    rng, project = np.random.default_rng(n), Semidefinite(CPU, k, 2 * n).projector()
    for shift in np.array([0, 3, 3, -3, -3, 9, -9]) * n**0.5:
        V = real_form(hermitian(rng, k, n, n) + shift * np.eye(n))
        V += flaw * hermitian(rng, k, 2 * n, 2 * n).real
        values, Q = np.linalg.eigh(V)
        expected = Q * np.maximum(values, 0)[:, None] @ Q.swapaxes(1, 2)
        np.testing.assert_allclose(project(V), expected, atol=1e-10)
    assert orders == {2 * n if flaw else n}
