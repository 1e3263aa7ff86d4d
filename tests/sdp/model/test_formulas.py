"""Each way to store constraints, and each scaling, against the naive formula."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

import gpuipm
from gpuipm.arrays import array_module, to_host
from gpuipm.sdp.data import blocks
from gpuipm.sdp.model import formulas as storage
from tests.sdp.problems import planted, prepare

PARTS = {"few": {"few"}, "gram": {"dense"}, "terms": {"sparse"}, "mixed": {"sparse", "dense"}}


@pytest.fixture(params=PARTS)
def formula(request, monkeypatch):
    """Makes one formula seem the cheapest."""

    def costs(terms, group, m):
        return storage._Costs(
            few=0 if request.param == "few" else math.inf,
            gram=0 if request.param == "gram" else math.inf,
            mixed=1,
            better_dense=(array_module(terms.pivot).arange(m) % 3 == 1)
            & (request.param == "mixed"),
        )

    monkeypatch.setattr(blocks, "_DENSE_FILL", 2)
    monkeypatch.setattr(storage._Costs, "of", costs)
    return request.param


def definite(rng, k, n):
    root = rng.standard_normal((k, n, n)) + 3 * np.eye(n)
    return root @ root.swapaxes(1, 2)


@pytest.mark.parametrize("same", [True, False])
@pytest.mark.parametrize(("k", "n"), [(1, 7), (3, 4)])
def test_products_with_the_constraints(engine, formula, k, n, same):
    rng, m = np.random.default_rng(0), 9
    data, _ = planted(0, [n] * k, m, fill=0.2)
    for _, A in data.blocks:
        A[4] = 0
    A = np.stack([A for _, A in data.blocks], axis=1)
    model = prepare(data.problem(sparse=True), engine, 1e-7, presolve=False).model
    [constraints] = model.constraints
    assert {p for p in ("few", "sparse", "dense") if getattr(constraints, p)} == PARTS[formula]

    y, L = rng.standard_normal(m), definite(rng, k, n)
    R = L if same or formula == "gram" else definite(rng, k, n)
    left, root = engine.put(L), engine.put(np.linalg.cholesky(L))
    metric = SimpleNamespace(left=left, right=left if R is L else engine.put(R), root=root)
    for ours, naive in [
        (to_host(model.apply(left.reshape(-1))), np.einsum("ikab,kab->i", A, L)),
        (to_host(model.adjoint(engine.put(y))), np.tensordot(y, A, 1).ravel()),
        (
            np.tril(to_host(model.schur([metric]))),
            np.tril(np.einsum("ikab,jkab->ij", A, L @ A @ R)),
        ),
    ]:
        np.testing.assert_allclose(ours, naive, atol=1e-12 * abs(naive).max())


@pytest.mark.parametrize("method", ["primal-dual", "dual-barrier"])
def test_each_formula_solves(backend, formula, method):
    data, optimum = planted(1, [42, 5, 5, -6], 12, fill=0.01)
    result = gpuipm.solve_sdp(data.problem(sparse=True), method=method, backend=backend)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(optimum, rel=1e-6)
