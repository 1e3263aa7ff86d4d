"""Chapter 3's lemmas at every step of `short-step`, and the long-step method built from it."""

import numpy as np
import pytest
import scipy.linalg

import gpuipm
from gpuipm.arrays import to_host
from gpuipm.backend import CPU
from gpuipm.sdp.data.problem import form_of
from gpuipm.sdp.methods.barrier import long_step as dual_barrier
from gpuipm.sdp.methods.barrier import maintained
from gpuipm.sdp.methods.barrier.embedding import Embedding
from gpuipm.sdp.methods.barrier.short_step import approximate_slack_update, central_path
from gpuipm.sdp.methods.barrier.start import natural_identity
from gpuipm.sdp.model.model import Breakdown
from tests.sdp import problems
from tests.sdp.oracle import Data
from tests.sdp.problems import prepare


def naive_hessian(A, P):
    return np.einsum("iab,jab->ij", A, P @ A @ P)


def full(lower):
    lower = to_host(lower)
    return lower + np.tril(lower, -1).T


def relative(A, B):
    """The eigenvalues of B^(-1/2) A B^(-1/2)."""
    return scipy.linalg.eigvalsh(A, B)


@pytest.mark.parametrize(("n", "m", "delta"), [(1, 1, 0.01), (2, 2, 1e-3), (6, 4, 0.009)])
def test_invariants_at_every_iteration(engine, n, m, delta):
    if engine is not CPU and n > 1:
        pytest.skip("thousands of tiny steps are slow on a device, and the smallest case covers it")
    embedded = Embedding(
        form_of(problems.planted(3, [n], m)[0].problem()), CPU, delta, None
    ).problem
    A, b = embedded.stacks[0], embedded.b
    model = prepare(embedded, engine, 1e-7, presolve=False).model
    previous, ranks = None, []
    for state in central_path(model, delta):
        S, root = to_host(state.S).reshape(n + 2, n + 2), to_host(state.barrier.parts[0].root)[0]
        inverse, P = np.linalg.inv(S), root @ root.T
        H, kept = naive_hessian(A, inverse), full(state.barrier.hessian())
        assert abs(1 / relative(P, inverse) - 1).max() <= 0.01 + 1e-7  # Lemma 16
        assert abs(np.log(relative(kept, H))).max() <= np.log(1.03)  # Lemma 18
        assert abs(relative(kept, naive_hessian(A, P)) - 1).max() <= 1e-4
        gradient = state.eta * b - np.tensordot(A, inverse, 2)
        assert gradient @ np.linalg.solve(H, gradient) <= 0.1**2  # Lemma 19
        if previous is not None:
            assert np.linalg.norm(relative(S, previous) - 1) <= 1.03 * 0.1  # (3.26)
        previous = S
        ranks.append(state.rank)
    assert state.eta >= 2 * (n + 2) / delta**2
    assert 0 < np.mean(ranks) < (n + 2) / 4
    assert any(0 < rank < n + 2 for rank in ranks)


@pytest.mark.parametrize(("sizes", "trace", "delta"), [([4], True, 0.009), ([2, -2], False, 1e-3)])
def test_answer_meets_theorem_13(sizes, trace, delta):
    data, optimum = problems.planted(1, sizes, 3)
    R = data.b[0]
    options = {} if trace else {"radius": R}
    result = gpuipm.solve_sdp(data.problem(), method="short-step", delta=delta, **options)
    assert (result.method, result.stop_reason) == ("short-step", "converged")
    data.verify(result, result.status)

    def spectrum(blocks):
        return abs(np.concatenate([M if M.ndim == 1 else np.linalg.eigvalsh(M) for M in blocks]))

    objective, image = data.apply(result.X, result.free)
    schatten = sum(spectrum([A[i] for _, A in data.blocks]).sum() for i in range(3))
    assert result.errors[1] == 0
    assert objective >= optimum - delta * spectrum([C for C, _ in data.blocks]).max() * R  # (3.25)
    assert abs(image - data.b).sum() <= 4 * 4 * delta * (R * schatten + abs(data.b).sum())
    assert abs(objective - optimum) <= 10 * delta * abs(optimum)


def test_short_step_through_each_back_end(backend):
    data, _ = problems.planted(1, [3], 2)
    options = {"method": "short-step", "max_iterations": 200}
    result, reference = (
        gpuipm.solve_sdp(data.problem(), backend=b, **options) for b in (backend, "cpu")
    )
    assert result.stop_reason == "iteration_limit"
    data.verify(result, "unknown")
    np.testing.assert_allclose(result.X[0], reference.X[0], atol=1e-9)


@pytest.mark.parametrize(
    ("Z", "reset"),
    [
        ([0.009, 0.005, 0, -0.01 + 1e-9], []),
        ([0.02, 0.001, 0, -0.002], [0, 3]),
        ([0.05, 0.03, 0.001, 0, -0.002, -0.04], [0, 1, 4, 5]),
        ([0.05, 0.03, -0.04], [0, 1, 2]),
    ],
)
def test_algorithm_2_resets_twice_the_rank(Z, reset):
    _, mask = approximate_slack_update(CPU, 1 / (1 + np.array([Z])))
    assert np.flatnonzero(mask).tolist() == reset


def test_short_step_asks_for_what_it_cannot_derive():
    unbounded = Data([(-np.eye(2), [np.diag([1, -1])])], [1]).problem()
    with pytest.raises(gpuipm.InputError, match="pass radius=R"):
        gpuipm.solve_sdp(unbounded, method="short-step")
    with pytest.raises(gpuipm.InputError, match="delta must be between"):
        gpuipm.solve_sdp(unbounded, method="short-step", delta=0.5, radius=2)
    with pytest.raises(gpuipm.InputError, match="no free variables"):
        gpuipm.solve_sdp(problems.planted(0, [2], 2, free=1)[0].problem(), method="short-step")


@pytest.mark.parametrize("sizes", [[50], [34, 34], [70]])
def test_long_steps_update_at_low_rank_and_match_a_fresh_hessian(backend, monkeypatch, sizes):
    follow, misfits = maintained.MaintainedHessian.follow, []

    def checked(self, lower):
        rank = follow(self, lower)
        root, factor = to_host(self.root), to_host(lower)
        assert np.linalg.svdvals(factor.swapaxes(1, 2) @ root).max() ** 2 <= 1.5 + 1e-6
        pairs = zip(data.blocks, root, strict=True)
        fresh = sum(naive_hessian(A, G @ G.T) for (_, A), G in pairs)
        misfits.append(abs(full(self.share) - fresh).max() / abs(fresh).max())
        return rank

    monkeypatch.setattr(maintained.MaintainedHessian, "follow", checked)
    parts = [gpuipm.gallery.dense_sdp_data(n, 12, seed=i) for i, n in enumerate(sizes)]
    data = Data([part[:2] for part in parts], sum(part[2] for part in parts))
    result = gpuipm.solve_sdp(data.problem(), method="dual-barrier", backend=backend)
    data.verify(result)
    assert max(misfits) < 1e-8
    assert np.median([record.rank for record in result.history]) <= sum(sizes) / 5


def small_maintained_hessian():
    A = np.array([np.diag(np.eye(10)[0]), np.eye(10)])
    model = prepare(gpuipm.SDP(np.eye(10), A + 1e-9, [1, 1]), CPU, 1e-7, presolve=False).model
    return maintained.MaintainedHessian(
        CPU, model.constraints[0].dense, lambda _, values: (1.0, abs(values - 1) > 0.1)
    )


@pytest.mark.parametrize("shrinkage", [1e-2, 1e-4, 1e-7, 1e-10])
def test_hessian_follows_a_sudden_fall_in_one_eigenvalue(shrinkage):
    hessian, lower = small_maintained_hessian(), np.eye(10)
    lower[-1, -2:] = 1, shrinkage * 2**0.5
    lower[-2:, -2:] /= 2**0.5
    hessian.follow(lower[None])
    np.testing.assert_allclose(np.linalg.svdvals(lower.T @ hessian.root[0]), 1, rtol=1e-4)


def test_drift_forces_a_rebuild():
    hessian = small_maintained_hessian()
    assert hessian.follow(np.diag([2.0, *np.ones(9)])[None]) == 1
    assert hessian.follow(np.diag([1e4, *np.ones(9)])[None]) == 10
    np.testing.assert_allclose(hessian.share[0, 0], 1e-16, rtol=0.9)


@pytest.mark.parametrize("identity", [True, False])
def test_units_of_the_variables_cost_few_steps(backend, identity):
    C, A, b = gpuipm.gallery.dense_sdp_data(40, 30, rank=10, identity=identity)
    units = np.outer(*[np.logspace(-2, 2, 40)] * 2)
    options = {"method": "dual-barrier", "backend": backend}
    plain = gpuipm.solve_sdp(gpuipm.SDP(C, A, b), **options)
    data = Data([(C * units, A * units)], b)
    result = gpuipm.solve_sdp(data.problem(), **options)
    data.verify(result)
    assert result.objective == pytest.approx(plain.objective, rel=1e-5)
    assert result.iterations <= 1.5 * plain.iterations


@pytest.mark.parametrize(
    ("in_C", "in_A", "found"),
    [
        ((1e-2, 1e-4), (1e-2, 1e-4), 1e-4),
        ((1, 1), (1e-2, 1e-4), None),
        ((1e-2, 1e-4), (1, 1), None),
        ((1, 1e-9), (1, 1e-9), None),
        ((0, 0), (0, 0), None),
    ],
)
def test_units_need_a_whole_row_to_be_slight_in_all_the_data(in_C, in_A, found):
    C, A, b = gpuipm.gallery.dense_sdp_data(40, 30, identity=False)
    for data, (row, corner) in ((C, in_C), (A, in_A)):
        data[..., 0, 1:] *= row
        data[..., 1:, 0] *= row
        data[..., 0, 0] *= corner
    units = natural_identity(prepare(gpuipm.SDP(C, A, b), CPU, 1e-7, presolve=False).model)
    assert units is None if found is None else found / 5 < units[0] < found * 5


def test_a_fixed_trace_outweighs_the_units_of_the_other_data():
    C, A, _ = gpuipm.gallery.dense_sdp_data(60, 60)
    units = np.outer(*[np.logspace(-2, 0, 60)] * 2)
    A[1:] *= units
    data = Data([(C * units, A)], A.trace(axis1=1, axis2=2))
    result = gpuipm.solve_sdp(data.problem(), method="dual-barrier")
    data.verify(result)
    assert result.iterations <= 25


@pytest.mark.parametrize(("n", "m", "seed"), [(134, 36, 145), (88, 50, 97), (138, 86, 133)])
def test_an_optimum_of_rank_one_does_not_jam(n, m, seed):
    C, A, b = gpuipm.gallery.dense_sdp_data(n, m, rank=1, seed=seed)
    result = gpuipm.solve_sdp(gpuipm.SDP(C, A, b), method="dual-barrier")
    Data([(C, A)], b).verify(result)


def test_auto_chooses_by_structure():
    assert gpuipm.solve_sdp(gpuipm.gallery.dense_sdp(120, 40)).method == "dual-barrier"
    assert gpuipm.solve_sdp(problems.lyapunov(0, 8)[0].problem()).method == "primal-dual"


def test_auto_falls_back_after_a_stall(monkeypatch):
    def stall(*arguments):
        raise Breakdown

    monkeypatch.setattr(dual_barrier, "_move", stall)
    C, A, b = gpuipm.gallery.dense_sdp_data(120, 40)
    result = gpuipm.solve_sdp(gpuipm.SDP(C, A, b))
    Data([(C, A)], b).verify(result)
    assert (result.history[0].method, result.method) == ("dual-barrier", "primal-dual")


@pytest.mark.parametrize("scale", [1, 1e-12, 1e20])
def test_float32_updates_cost_no_accuracy(backend, monkeypatch, scale):
    def noting_the_type(on, G, V, dtype):
        types.add(np.dtype(dtype).name)
        return normalised(on, G, V, dtype)

    types, normalised = set(), maintained._normalised
    monkeypatch.setattr(maintained, "_normalised", noting_the_type)
    monkeypatch.setattr(maintained, "_ROUGH_ENTRIES", 0)
    C, A, b = gpuipm.gallery.dense_sdp_data(50, 30)
    data = Data([(C, A)], b).scaled(rows=scale)
    data.verify(gpuipm.solve_sdp(data.problem(), method="dual-barrier", backend=backend))
    assert types == {"float32"} or scale != 1
