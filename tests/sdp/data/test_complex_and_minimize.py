"""Hermitian data, and minimisation, against eigenvalues."""

import numpy as np
import pytest
import scipy.sparse

import gpuipm


def hermitian(seed, n):
    square = np.random.default_rng(seed).standard_normal((n, n, 2)) @ [1, 1j]
    return square + square.conj().T


@pytest.mark.parametrize("minimize", [False, True])
@pytest.mark.parametrize("form", [np.array, list, lambda A: list(map(scipy.sparse.csr_array, A))])
@pytest.mark.usefixtures("either_solver")
def test_complex_solution_is_a_certificate(backend, form, minimize):
    C, A, b = hermitian(0, 5), np.array([np.eye(5), hermitian(1, 5)]), np.array([1, 0.3])
    problem = gpuipm.SDP(C, form(A), b, minimize=minimize)
    result = gpuipm.solve_sdp(problem, backend=backend)
    [X], [S] = result.X, result.S
    assert (result.status, problem.block_sizes) == ("optimal", (5,))
    np.testing.assert_allclose([np.trace(M @ X) for M in A], b, atol=1e-7)
    np.testing.assert_allclose(
        S, (np.tensordot(result.y, A, 1) - C) * (-1 if minimize else 1), atol=1e-6
    )
    assert min(np.linalg.eigvalsh(X)[0], np.linalg.eigvalsh(S)[0]) >= 0
    values = [
        np.trace(C @ X).real,
        b @ result.y,
        result.dual_objective,
        result.history[-1].objective,
    ]
    assert values == pytest.approx([result.objective] * 4, rel=1e-6)


@pytest.mark.usefixtures("either_solver")
def test_minimize_with_every_kind_of_block():
    C = hermitian(0, 3)
    blocks = [(C, [np.eye(3), np.zeros((3, 3))]), ([2, 3], [[0, 0], [1, 1]])]
    result = gpuipm.solve_sdp(
        gpuipm.SDP.from_blocks(blocks, [1, 1], free=([1], [[1], [0]]), minimize=True)
    )
    assert (result.status, result.objective) == ("dual_infeasible", -np.inf)
    result = gpuipm.solve_sdp(gpuipm.SDP.from_blocks(blocks, [1, 1], minimize=True))
    assert result.objective == pytest.approx(np.linalg.eigvalsh(C)[0] + 2, rel=1e-6)
    assert [block.dtype.kind for block in result.X] == ["c", "f"]


def test_bad_complex_data_is_named():
    with pytest.raises(gpuipm.InputError, match=r"^A\[1\] is not Hermitian"):
        gpuipm.SDP(np.eye(2), [np.eye(2), [[0, 1j], [1j, 0]]], [1, 1])
    with pytest.raises(gpuipm.InputError, match=r"^C is not finite"):
        gpuipm.SDP([[1, complex(0, np.nan)], [0, 1]], [np.eye(2)], [1])
    with pytest.raises(gpuipm.InputError, match="must hold real numbers"):
        gpuipm.SDP([1j, 1], [[1, 1]], [1])
