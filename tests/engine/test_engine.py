"""The engine: its factor against NumPy, its answers against planted ones, and their bits."""

import numpy as np
import pytest

import gpuipm
from gpuipm.backend import CPU
from gpuipm.engine.ldl.factor import Factor
from gpuipm.engine.ldl.ordering import Ordering
from gpuipm.loops import teams
from gpuipm.sdp import plan
from tests.conic import models
from tests.processes import python
from tests.sdp import conic, problems
from tests.shared_data import ROOT


class _System(teams.Record):
    factor: Factor
    unknowns: teams.Vector


@teams.team
def _solve(own: _System, matrix: teams.Rows, vector: teams.Rows) -> None:
    for k in teams.together(own.factor.entries):
        own.factor.U[k] = matrix[k]
    for i in teams.together(own.factor.size):
        own.unknowns[i] = vector[i]
    own.factor.factorize()
    own.factor.solve(own.unknowns)
    for i in teams.together(own.factor.size):
        vector[i] = own.unknowns[i]


@pytest.mark.parametrize(("size", "fill"), [(1, 1), (7, 0), (20, 1), (40, 0.1), (90, 0.03)])
def test_the_factor_solves_a_quasi_definite_system(size, fill):
    rng, workspace = np.random.default_rng(size), teams.Workspace()
    signs, K = (
        rng.choice([-1, 1], size),
        rng.normal(size=(size, size)) * (rng.random((size, size)) < fill),
    )
    K = np.tril(K, -1) + np.tril(K, -1).T
    K += np.diag(signs * (1 + abs(K * (signs[:, None] == signs)).sum(axis=1)))
    ordering = Ordering(size, *np.tril(K).nonzero())
    ordering.lay_out()
    values, b = np.zeros((1, ordering.entries)), rng.normal(size=(1, size))
    values[0, ordering.places(*K.nonzero())], right = K[K != 0], np.linalg.solve(K, b[0])
    own = _System(factor=ordering.factor(signs, workspace), unknowns=workspace.take(size))
    CPU.run_team(_solve, teams.Packed.of(own, workspace), 1, values, b)
    np.testing.assert_allclose(b[0], right, atol=1e-11)


@pytest.fixture
def alone(monkeypatch):
    """With no block solver to fall back on."""
    monkeypatch.delattr("gpuipm.conic.solve.solve_in_blocks")
    monkeypatch.delattr(plan, "_attempts")


@pytest.mark.parametrize("seed", range(60))
def test_planted_optima_and_rays(alone, seed):
    model = models.planted(seed)
    assert models.outcome(model, gpuipm.solve_conic(model.problem(), method="compiled")) == "right"


def test_changes_that_cannot_matter():
    found = models.outcomes((models.changed(k)[0] for k in range(300, 400)), method="compiled")
    assert (found["wrong"], found["no claim"] <= 2) == (0, True)


@pytest.mark.parametrize(
    ("sizes", "m", "fill"),
    [([1], 1, 1), ([5, -3, 1, 2], 7, 1), ([13], 30, 0.05), ([2] * 9, 12, 0.3)],
)
def test_planted_sdps(alone, sizes, m, fill):
    data, _ = problems.planted(0, sizes, m, fill=fill)
    result = gpuipm.solve_sdp(data.problem(sparse=True), method="compiled")
    data.verify(result)
    assert (result.method, result.history[-1].objective) == (
        "compiled",
        pytest.approx(result.objective),
    )


def test_an_sdp_with_cones_and_free_variables(alone):
    data = conic.planted(0, 9, second_order=[5, 1, 3], scalars=4, free=2)
    data.verify(gpuipm.solve_sdp(data.problem(), method="compiled"))


def test_what_it_does_not_prove_goes_to_the_block_solver(monkeypatch):
    monkeypatch.setattr("gpuipm.engine.run.MOST_STEPS", 2)
    cone = gpuipm.solve_conic(models.with_every_cone(), method="compiled")
    sdp = gpuipm.solve_sdp(gpuipm.gallery.dense_sdp(4, 3), method="compiled")
    for result in (cone, sdp):
        assert (result.status, result.history[0].method) == ("optimal", "compiled")
        assert result.method != "compiled"


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"max_iterations": 2}, "iteration_limit"),
        ({"callback": lambda r: r.iteration == 2}, "interrupted"),
    ],
)
def test_a_limit_ends_the_call(alone, options, reason):
    result = gpuipm.solve_conic(models.with_every_cone(), method="compiled", **options)
    assert (result.status, result.stop_reason, result.iterations) == ("unknown", reason, 2)
    assert result.diagnosis


TEN_SOLVES = """
import hashlib, gpuipm
from tests.conic import models
from gpuipm.loops.cache import folders
from gpuipm.loops.teams import calls

cone, sdp = models.with_every_cone(), gpuipm.gallery.dense_sdp(3, 2)
for count in range(10):
    calls._ALLOWANCE = float("inf") if count < 2 else 0.0
    found = gpuipm.solve_conic(cone).x.tobytes() + gpuipm.solve_sdp(sdp).X[0].tobytes()
    print(hashlib.sha256(found).hexdigest(), bool(calls._spent), folders._is_silent)
"""


def test_no_bit_depends_on_what_ran_before(tmp_path):
    """With an empty cache the first solves are interpreted, and the later ones compiled."""
    only_here = (
        "import pathlib, gpuipm.loops.cache.files as files\n"
        f"files.folders = lambda: [pathlib.Path({str(tmp_path)!r})]"
    )
    cold, warm = (python(only_here + TEN_SOLVES, cwd=ROOT).stdout.splitlines() for _ in range(2))
    assert len({line.split()[0] for line in cold + warm}) == 1
    interpreted_and_compiled = [line.split()[1:] for line in (cold[0], cold[-1], warm[-1])]
    assert interpreted_and_compiled == [["True", "False"], ["True", "True"], ["False", "False"]]


def test_a_middling_problem_never_waits_for_the_engine(monkeypatch):
    monkeypatch.delattr("gpuipm.engine.run.Resumable")
    for _ in range(5):
        assert gpuipm.solve_sdp(gpuipm.gallery.dense_sdp(16, 10)).status == "optimal"
        assert gpuipm.solve_conic(models.with_every_cone(25)).status == "optimal"
