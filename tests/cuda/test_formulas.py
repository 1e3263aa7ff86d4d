"""A formula gives on a device what NumPy gives, whether it runs in one block or by levels."""

import numpy as np
import pytest

from gpuipm.arrays import to_host
from gpuipm.backend import CPU
from gpuipm.backend.cuda.formulas import program


def arithmetic(on, M, v, t):
    mask = (M > 0) & ~(v <= t) | (M == 0)
    return on.xp.where(mask, abs(M) ** 1.5, -M / 3).clip(-t, 2), mask, (2**v).astype(np.float32)


def views(on, M, v, t):
    rows = on.xp.concatenate([M[1:], v[None], M[:0], on.xp.eye(len(v))[:2]])
    rows[0] += on.xp.arange(len(v))
    return rows.T[-1], M.reshape(-1)[2:7], on.xp.stack([t, M[-1, 1], 0.5]), M[..., None]


def reductions(on, M, v, t):
    centred, column = M - M.sum(axis=0) / len(M), M.argmin(axis=1)
    gathered = M[on.xp.arange(len(M)), column], M.T[column][:, :2]
    return (
        centred.max(axis=1),
        on.dot(centred, M),
        on.matmul(M[:3], M[:4].T),
        M[:0].sum(),
        *gathered,
    )


def in_place(on, M, v, t):
    before = M.sum(axis=0)
    v *= M[0] + t
    M[...] = M * before + v
    return before, v


@pytest.mark.parametrize("one_block", [2**15, 16])
@pytest.mark.parametrize("formula", [arithmetic, views, reductions, in_place])
def test_formula(cuda, monkeypatch, formula, one_block):
    from gpuipm.backend.selection import cuda_backend

    monkeypatch.setattr(program, "_ONE_BLOCK", one_block)
    for seed, shape in enumerate([(11, 14), (300, 46)]):
        wide, v = (np.random.default_rng(seed).normal(size=s) for s in (shape, shape[1] // 2))
        there = cuda.asarray(wide), cuda.asarray(v)
        found = cuda_backend().fuse(formula, there[0][:, ::2], there[1], 0.25)
        expected = CPU.fuse(formula, wide[:, ::2], v, 0.25)
        for ours, theirs in zip((*found, *there), (*expected, wide, v), strict=True):
            assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
            np.testing.assert_allclose(
                to_host(ours), theirs, rtol=1e-6 if ours.dtype == "f" else 1e-11, atol=1e-12
            )


def test_a_formula_cannot_branch_on_data(machine):
    from gpuipm.backend.selection import cuda_backend

    with pytest.raises(TypeError, match="cannot branch"):
        cuda_backend().fuse(lambda on, t: t if t > 0 else -t, 1.0)


def weighted(on, vectors, weights):
    return [weight * vector.sum() for vector, weight in zip(vectors, weights, strict=True)]


def test_any_number_of_arguments_fits_in_a_kernel(cuda, monkeypatch):
    from gpuipm.backend.selection import cuda_backend

    kernels, generate = [], program.generated_kernel
    monkeypatch.setattr(
        program, "generated_kernel", lambda *given: kernels.append(generate(*given)) or kernels[-1]
    )
    vectors, weights = [np.arange(2.0 + k) for k in range(180)], [k / 7 for k in range(180)]
    found = cuda_backend().read(weighted, [cuda.asarray(v)[1:] for v in vectors], weights)
    assert found == pytest.approx(weighted(None, vectors, weights))
    assert 8 * max(len(kernel.parameters) for kernel in kernels) <= 4096
