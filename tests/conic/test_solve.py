"""`solve_conic` beside Clarabel, its inputs and its options."""

import pickle

import clarabel
import numpy as np
import pytest
import scipy.sparse

import gpuipm
from gpuipm import ConeProgram, Cones, InputError
from gpuipm.arrays import to_host
from gpuipm.sdp.presolve.substitution import Elimination
from tests.conic import models

BOX = {
    "q": [-1.0, 1],
    "A": np.vstack([np.eye(2), -np.eye(2)]),
    "b": np.ones(4),
    "cones": Cones(0, 4),
}


def by_clarabel(problem):
    cones, settings = problem.cones, clarabel.DefaultSettings()
    settings.verbose = False
    listed = [clarabel.ZeroConeT(cones.zero), clarabel.NonnegativeConeT(cones.nonnegative)]
    listed += map(clarabel.SecondOrderConeT, cones.second_order)
    listed += map(clarabel.PSDTriangleConeT, cones.semidefinite)
    listed += [clarabel.ExponentialConeT()] * cones.exponential
    listed += map(clarabel.PowerConeT, cones.power)
    P, A = scipy.sparse.triu(problem.P, format="csc"), problem.A.tocsc()
    return clarabel.DefaultSolver(P, problem.q, A, problem.b, listed, settings).solve()


@pytest.mark.parametrize("seed", range(0, 60, 3))
@pytest.mark.usefixtures("either_solver")
def test_the_same_data_gives_clarabels_answer(seed):
    problem = models.planted(seed).problem()
    ours, theirs = gpuipm.solve_conic(problem), by_clarabel(problem)
    assert (ours.status, ours.objective) == ("optimal", pytest.approx(theirs.obj_val, abs=1e-5))
    assert ours.dual_objective == pytest.approx(ours.objective, abs=1e-5)
    assert problem.A @ ours.x + ours.s == pytest.approx(problem.b, abs=1e-6)
    assert problem.P @ ours.x + problem.A.T @ ours.z == pytest.approx(-problem.q, abs=1e-6)
    # Every solution is complementary to every multiplier.
    assert (ours.s @ theirs.z, ours.z @ theirs.s) == pytest.approx((0, 0), abs=1e-4)
    last = ours.history[-1]
    assert (last.iteration, last.objective) == (
        ours.iterations,
        pytest.approx(ours.objective, abs=1e-5),
    )


@pytest.mark.parametrize("seed", [s for s in range(30) if s % 3])
@pytest.mark.usefixtures("either_solver")
def test_rays_are_as_documented(seed):
    problem = models.planted(seed).problem()
    result = gpuipm.solve_conic(problem)
    if seed % 3 == 1:
        assert (result.status, result.objective) == ("primal_infeasible", np.inf)
        assert (problem.b @ result.z, *problem.A.T @ result.z) == pytest.approx(
            [-1] + [0] * len(result.x), abs=1e-9
        )
    else:
        assert (result.status, result.objective) == ("dual_infeasible", -np.inf)
        assert problem.q @ result.x == pytest.approx(-1)
        assert abs(np.append(problem.P @ result.x, problem.A @ result.x + result.s)).max() < 1e-9


@pytest.mark.parametrize("seed", [0, 1, 2, 18])
def test_each_back_end(backend, seed):
    model = models.planted(seed)
    result = gpuipm.solve_conic(model.problem(), backend=backend)
    assert (models.outcome(model, result), result.backend) == ("right", backend)


def test_results_come_back_where_the_data_lived(cuda):
    data = {name: cuda.asarray(np.array(BOX[name])) for name in "qAb"}
    result = gpuipm.solve_conic(ConeProgram(**data, cones=BOX["cones"]), backend="auto")
    assert all(isinstance(own, cuda.ndarray) for own in (result.x, result.s, result.z))
    assert (result.backend, to_host(result.x)) == ("cuda", pytest.approx([1, -1]))


@pytest.mark.parametrize("method", ["primal-dual", "dual-barrier", "splitting"])
def test_methods_and_an_infinite_bound(method):
    result = gpuipm.solve_conic(ConeProgram(**BOX | {"b": [1, np.inf, np.inf, 1]}), method=method)
    assert (result.status, result.method, result.objective) == (
        "optimal",
        method,
        pytest.approx(-2),
    )
    assert (result.s[1], result.z[1]) == (np.inf, 0)


@pytest.mark.parametrize(
    ("data", "status", "objective"),
    [
        (([1, 1], None, [], Cones(), np.eye(2), 3), "optimal", 2),
        (([0, 0], np.zeros((0, 2)), [], Cones()), "optimal", 0),
        (([1], np.zeros((0, 1)), [], Cones()), "dual_infeasible", -np.inf),
        (([], np.zeros((1, 0)), [1], Cones(0, 1)), "optimal", 0),
        (([], np.zeros((1, 0)), [1], Cones(1)), "primal_infeasible", np.inf),
        (([1, 2], np.eye(2), [3, 4], Cones(2)), "optimal", 11),
        (([1, 1], [[1, 1], [2, 2]], [1, 3], Cones(2)), "primal_infeasible", np.inf),
        (([1e9], [[-1]], [-2], Cones(0, 1)), "optimal", 2e9),
        (([1], [[-1]], [0], Cones(second_order=[1])), "optimal", 0),
        (([1], [[-1]], [-1], Cones(semidefinite=[1])), "optimal", 1),
    ],
)
@pytest.mark.usefixtures("either_solver")
def test_degenerate_shapes(data, status, objective):
    result = gpuipm.solve_conic(ConeProgram(*data))
    assert (result.status, result.objective) == (status, pytest.approx(objective, 1e-7, 1e-7))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"q": [1, np.nan]}, r"q\[1\] is nan"),
        ({"q": [1, 2, 3]}, r"A has shape \(4, 2\), but b and q call for \(4, 3\)"),
        ({"q": np.eye(2)}, "q must be a vector"),
        ({"b": [1, 1, -np.inf, 1]}, r"b\[2\] is -inf"),
        ({"b": [np.inf, 1, 1, 1], "cones": Cones(1, 3)}, r"b\[0\] is inf"),
        ({"A": scipy.sparse.csc_array(np.full((4, 2), np.nan))}, r"A\[0, 0\] is nan"),
        ({"A": "text"}, "A must hold real numbers"),
        ({"cones": Cones(1, semidefinite=[3])}, r"take 7 \(1 zero \+ 6 semidefinite\)"),
        ({"cones": {"l": 4}}, "must be a gpuipm.Cones"),
        ({"P": [[2, 1], [0, 2]]}, "P is not symmetric.*both triangles"),
        ({"P": [[1, 0], [0, -1e-9]]}, r"P\[1, 1\] is -1e-09"),
        ({"P": [[1e6, 2], [2, 1e-6]]}, "not positive semidefinite"),
        ({"P": [[0, 1], [1, 5]]}, "not positive semidefinite"),
        ({"P": np.eye(3)}, "P has shape"),
        ({"offset": np.nan}, "offset must be one finite number"),
    ],
)
def test_bad_data(change, words):
    with pytest.raises(InputError, match=words):
        ConeProgram(**BOX | change)


@pytest.mark.parametrize(
    "cones",
    [
        {"zero": -1},
        {"nonnegative": 1.5},
        {"second_order": 3},
        {"semidefinite": [0]},
        {"power": [1]},
    ],
)
def test_bad_cones(cones):
    with pytest.raises(InputError, match=next(iter(cones))):
        Cones(**cones)


@pytest.mark.parametrize("shift", [0, -1e-3])
def test_a_large_sparse_P_is_checked(shift):
    D = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(998, 1000))
    data = np.zeros(1000), None, [], Cones(), D.T @ D + shift * scipy.sparse.eye_array(1000)
    if shift:
        with pytest.raises(InputError, match="negative eigenvalue"):
            ConeProgram(*data)
    else:
        assert ConeProgram(*data).P.nnz == 4994


def test_inputs_are_copied_and_everything_pickles():
    A = scipy.sparse.csr_array(([1.0, 0, 1, -1, -1], [0, 1, 1, 0, 1], [0, 2, 3, 4, 5]))
    problem = ConeProgram(**BOX | {"A": A})
    A.data[:] = np.nan
    copy, result = pickle.loads(pickle.dumps((problem, gpuipm.solve_conic(problem))))
    assert (copy.cones, copy.A.nnz, copy.A.has_sorted_indices) == (Cones(0, 4), 5, True)
    assert gpuipm.solve_conic(copy).x.tolist() == result.x.tolist()
    assert b"gpuipm.conic" not in pickle.dumps((problem, result))


@pytest.mark.usefixtures("either_solver")
def test_limits_cover_the_search_for_a_feasible_point():
    problem = models.planted(2).problem()
    steps = gpuipm.solve_conic(problem).iterations
    for limit in range(steps):
        result = gpuipm.solve_conic(problem, max_iterations=limit)
        assert result.iterations == len(result.history) - 1 == limit
        assert result.status == "dual_infeasible" or "more iterations" in result.diagnosis
    stopped = gpuipm.solve_conic(problem, callback=lambda record: record.iteration == 2)
    assert (stopped.status, stopped.stop_reason, stopped.iterations) == (
        "unknown",
        "interrupted",
        2,
    )


@pytest.mark.usefixtures("either_solver")
def test_a_faulty_reduction_is_caught_and_done_without(monkeypatch):
    A, b = np.vstack([[1, -1, 0], -np.ones(3), -np.eye(3)]), [0, -1, 0, 0, 0]
    values = Elimination.values
    monkeypatch.setattr(Elimination, "values", lambda *a, **k: values(*a, **k) + 50)
    result = gpuipm.solve_conic(ConeProgram([1, 1, 3], A, b, Cones(1, 4)))
    assert (result.status, result.x) == ("optimal", pytest.approx([0.5, 0.5, 0], abs=1e-6))


def test_a_failure_is_told_in_the_programs_terms():
    """min x with x y >= 1 has no optimum, and the fine tolerance cannot be met."""
    A, b = [[-1, -1], [-1, 1], [0, 0]], [0, 0, 2]
    result = gpuipm.solve_conic(ConeProgram([1, 0], A, b, Cones(second_order=[3])), tol=1e-30)
    assert result.status in ("near_optimal", "unknown")
    assert "Progress stopped" in result.diagnosis
    assert not {"X", "trace"} & set(result.diagnosis.split())
