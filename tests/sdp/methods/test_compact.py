"""Small problems in compiled steps. The plain check of `oracle` judges every answer."""

import math
import subprocess
import sys

import numpy as np
import pytest

import gpuipm
from bench.defects import generate
from gpuipm.sdp import plan, small
from gpuipm.sdp.data.problem import form_of
from gpuipm.sdp.data.scales import Scales
from gpuipm.sdp.methods.compact.data import Dense
from tests.sdp import problems
from tests.sdp.oracle import Data
from tests.sdp.test_degenerate import weakly_infeasible
from tests.shared_data import shared_file

SHAPES = [
    ([1, 1, 1, 1, 1, 1], 1),
    ([2, 2, 2], 2),
    ([-6], 3),
    ([7], 9),
    ([3, -4, 5, 1, 2], 11),
    ([30], 40),
]


@pytest.fixture
def alone(warm, monkeypatch):
    """With no general method to fall back on."""
    monkeypatch.setattr(plan, "_versions", lambda *_: iter(()))


def check(data, status="optimal", *, sparse=False, **options):
    result = gpuipm.solve_sdp(data.problem(sparse=sparse), **options)
    data.verify(result, status)
    return result


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("sizes", "m"), SHAPES)
def test_planted_optima(alone, sizes, m, seed):
    """Free variables turn the order of the two methods round."""
    data, optimum = problems.planted(seed, sizes, m, free=min(seed, m // 3), fill=1 - seed / 5)
    result = check(data, sparse=seed % 2 == 1)
    assert result.objective == pytest.approx(optimum, rel=1e-6, abs=1e-6)
    assert result.iterations <= 25
    assert result.history[-1].objective == pytest.approx(result.objective, abs=1e-9)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("sizes", "m"), SHAPES[2:])
def test_rays(alone, sizes, m, seed):
    check(problems.primal_infeasible(seed, sizes, m), "primal_infeasible")
    check(problems.dual_infeasible(seed, sizes, m), "dual_infeasible")


@pytest.mark.parametrize("units", [{"cost": 1e-8}, {"b": 1e7}, {"rows": np.logspace(-6, 6, 9)}])
def test_other_units(alone, units):
    data, optimum = problems.planted(0, [7], 9)
    factor = units.get("cost", 1) * units.get("b", 1)
    assert check(data.scaled(**units)).objective == pytest.approx(optimum * factor, rel=1e-5)


def test_repeated_constraints_and_free_variables(alone):
    data, optimum = problems.planted(1, [5, -3], 7, free=2)
    data = data.combined(np.vstack([np.eye(7), np.ones(7), np.zeros(7)]))
    c, F = data.free
    twice = Data(data.blocks, data.b, (np.append(c, -c[0]), np.column_stack([F, -F[:, 0]])))
    assert check(twice).objective == pytest.approx(optimum, rel=1e-6)
    form = form_of(twice.problem())
    assert len(Dense(form, Scales.of(form)).b) == 7 - 2


def test_contradictions_are_left_to_the_general_methods(warm):
    data, _ = problems.planted(1, [5], 4, free=1)
    rows = np.vstack([np.eye(4), np.ones(4)])
    check(data.combined(rows, shift=np.eye(5)[4]), "primal_infeasible")
    c, F = data.free
    check(Data(data.blocks, data.b, (np.append(c, c + 1), np.hstack([F, F]))), "dual_infeasible")


def test_a_hermitian_block(alone):
    G = np.random.default_rng(0).standard_normal((6, 6, 2)) @ [1, 1j]
    result = gpuipm.solve_sdp(gpuipm.SDP(C := G + G.conj().T, [np.eye(6)], [1]))
    assert result.objective == pytest.approx(np.linalg.eigvalsh(C)[-1], rel=1e-6)
    assert np.vdot(C, result.X[0]).real == pytest.approx(result.objective)


@pytest.mark.parametrize("seed", range(30))
def test_planted_defects(warm, seed):
    case = generate(seed)
    result = gpuipm.solve_sdp(gpuipm.SDP(case.C, case.A, case.b))
    assert case.error(result.X[0], result.y, result.S[0]) <= 1e-6
    assert case.miss(result.objective) <= 1e-5


@pytest.mark.parametrize("name", ["hinf1", "hinf8", "hinf11", "control2", "truss7"])
def test_published_problems(alone, name):
    """Those with no interior need the orthogonalised equations, and the careful steps."""
    result = gpuipm.solve_sdp(gpuipm.read_sdp(shared_file(f"sdplib/{name}.dat-s.gz")), tol=1.5e-7)
    assert result.status == "optimal"


def test_limits_and_interrupts_return_the_best_iterate(warm):
    def interrupt(record):
        if record.iteration == 4:
            raise KeyboardInterrupt

    problem = problems.planted(0, [7], 9)[0].problem()
    for options, reason, steps in (
        ({"max_iterations": 3}, "iteration_limit", 3),
        ({"time_limit": 0}, "time_limit", 0),
        ({"callback": lambda record: record.iteration == 2}, "interrupted", 2),
        ({"callback": interrupt}, "interrupted", 4),
    ):
        result = gpuipm.solve_sdp(problem, **options)
        assert (result.status, result.stop_reason, result.iterations) == ("unknown", reason, steps)


def test_a_failure_is_explained(alone):
    result = gpuipm.solve_sdp(weakly_infeasible())
    assert result.status == "unknown"
    assert "grows without bound" in result.diagnosis


def test_only_the_default_method_changes_over_and_only_after_three_solves(monkeypatch):
    calls, verdicts = [], small.verdicts
    monkeypatch.setattr(small, "verdicts", lambda *a: calls.append(1) or verdicts(*a))
    monkeypatch.setattr(small, "_solves_before", 3)
    data, counts = problems.planted(0, [4], 3)[0], []
    for options in (*[{}] * 4, {"method": "primal-dual"}, {"presolve": False}, {}):
        check(data, **options)
        counts.append(len(calls))
    assert counts == [0, 0, 0, 1, 1, 1, 2]


def test_the_first_solves_do_not_load_numba():
    code = (
        "import sys, gpuipm, numpy as np\n"
        "for _ in range(3): gpuipm.solve_sdp(gpuipm.SDP(np.diag([1.0, 2]), [np.eye(2)], [1]))\n"
        "sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("bound", [2.0, -1.0, math.inf])
def test_a_tiny_model_is_solved_as_it_is_written(alone, monkeypatch, bound):
    """Optimal, infeasible and unbounded, with values and multipliers as Clarabel's."""
    cp = pytest.importorskip("cvxpy")
    from gpuipm.interfaces.cvxpy import GPUIPM

    monkeypatch.delattr("gpuipm.conic.lowering.solve.Reduction")
    C = problems.symmetric(np.random.default_rng(0), (4, 4))
    X, t, found = cp.Variable((4, 4), symmetric=True), cp.Variable(), []
    constraints = [X >> 0, cp.trace(X) == t, X[0, 0] >= 0.3, *[t <= bound] * (bound < math.inf)]
    model = cp.Problem(cp.Maximize(cp.trace(C @ X) + 1), constraints)
    for solver in (GPUIPM(), "CLARABEL"):
        model.solve(solver=solver)
        found.append((model.status, model.value, X.value, constraints[1].dual_value))
    assert found[0][0] == found[1][0]
    if bound == 2:
        for ours, theirs in zip(found[0][1:], found[1][1:], strict=True):
            assert ours == pytest.approx(theirs, abs=1e-3)
