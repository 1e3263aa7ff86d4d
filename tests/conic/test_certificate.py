"""The certificate alone: right answers pass, and each way of spoiling one is noticed."""

import numpy as np
import pytest

import gpuipm
from gpuipm.conic.certificate.points import depths, solution_errors
from gpuipm.conic.certificate.rays import RayConditions
from gpuipm.conic.certificate.sharpening import sharpened
from gpuipm.conic.cones import RowLayout
from gpuipm.conic.problem import given_of, program_of
from tests.conic import models

SHAPES = list(zip(models.KINDS, (0, 0, 4, 3, 0, 0.3), strict=True))
CONES = gpuipm.Cones(1, 2, [4], [3], 1, [0.3])
#: The row of the second inequality, which is idle and holds a huge number; and each other cone's.
IDLE, LAYOUT = 2, RowLayout(CONES)
ROWS = [slice(a, a + n) for a, n in zip(LAYOUT.starts, LAYOUT.lengths, strict=True) if a != IDLE]


def stacked(parts):
    return np.insert(np.concatenate(list(parts)), IDLE, 0.0)


def solved(seed):
    """Data and an exact solution, beside a variable of 1e12, a cost of 1e12 and a bound of 1e20."""
    rng = np.random.default_rng(seed)
    s, z = map(stacked, zip(*(models.complementary(rng, *shape) for shape in SHAPES), strict=True))
    A, x, R = rng.normal(size=(len(s), 6)), rng.normal(size=6), rng.normal(size=(2, 6))
    A[:, -1], R[:, -1], x[-1], s[IDLE] = 0.0, 0.0, 1e12, 1e20
    data = {"q": -R.T @ R @ x - A.T @ z, "A": A, "b": A @ x + s, "P": R.T @ R, "cones": CONES}
    return data, x, z, [stacked(models.interior(rng, *own, k) for own in SHAPES) for k in (0, 1)]


def errors(data, x, z):
    return solution_errors(program_of(given_of(gpuipm.ConeProgram(**data))), x, z)


@pytest.mark.parametrize("seed", range(5))
def test_a_right_answer_passes(seed):
    assert max(errors(*solved(seed)[:3]).summary) < 1e-13


@pytest.mark.parametrize("cone", range(len(ROWS)))
@pytest.mark.parametrize("seed", range(5))
def test_one_cone_or_one_multiplier_spoiled(seed, cone):
    (data, x, z, inner), rows = solved(seed), ROWS[cone]
    outward = np.zeros((2, len(z)))
    outward[:, rows] = -1e-4 * (np.array(inner)[:, rows] + (cone == 0))
    found = errors(data | {"b": data["b"] + outward[0]}, x, z).of_cones
    assert np.flatnonzero(found > 1e-7).tolist() == [LAYOUT.owner[rows.start]]
    assert errors(data, x, z + outward[1]).summary[1] > 1e-7
    if cone:  # With the costs changed to match, only the multiplier's own cone shows the fault.
        wrong = z + outward[1] - np.where(np.arange(len(z)) == 1, z, 0.0) * (cone == 1)
        found = errors(data | {"q": data["q"] + data["A"].T @ (z - wrong)}, x, wrong)
        assert np.flatnonzero(found.of_multipliers > 1e-7).tolist() == [LAYOUT.owner[rows.start]]
        assert found.of_variables.max() < 1e-13


@pytest.mark.parametrize("column", range(6))
def test_one_cost_spoiled(column):
    data, x, z, _ = solved(0)
    found = errors(data | {"q": data["q"] + 1e-4 * np.eye(6)[column]}, x, z)
    assert np.flatnonzero(found.of_variables > 1e-7).tolist() == [column]


def test_the_gap_counts_the_constant():
    data = {"q": [1e9], "A": [[-1.0]], "b": [-1.0], "cones": gpuipm.Cones(nonnegative=1)}
    x, z = np.array([1 + 1e-9]), np.array([1e9])
    assert errors(data, x, z).summary[2] < 2e-9
    assert errors(data | {"offset": -1e9}, x, z).summary[2] == pytest.approx(0.5, rel=1e-3)


def test_a_runaway_iterate_and_a_tiny_row_excuse_nothing():
    data = {
        "q": [0, 0],
        "A": np.array([[-1, 1], [1, -1]]),
        "b": -np.ones(2),
        "cones": gpuipm.Cones(0, 2),
    }
    assert errors(data, np.full(2, 1e9), np.zeros(2)).summary[0] > 0.1
    tiny = data | {"A": 1e-12 * data["A"], "b": 1e-12 * data["b"]}
    assert errors(tiny, np.zeros(2), np.zeros(2)).summary[0] > 0.1


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_number_that_is_not_finite_fails(side, value):
    data, *point, _ = solved(0)
    for place in range(len(point[side])):
        spoiled = [own.copy() for own in point]
        spoiled[side][place] = value
        assert max(errors(data, *spoiled).summary) == np.inf


@pytest.mark.parametrize("dual", [False, True])
def test_a_shortfall_is_no_less_than_a_separating_plane_shows(dual):
    rng = np.random.default_rng(0)
    planes = np.array(
        [stacked(models.complementary(rng, *s)[not dual] for s in SHAPES) for _ in range(300)]
    )
    for v in rng.normal(size=(40, LAYOUT.count)):
        found = -depths(LAYOUT, v, dual=dual)
        for rows in ROWS[2:]:
            least = (-planes[:, rows] @ v[rows] / abs(planes[:, rows]).sum(axis=1)).max()
            assert 4 * found[LAYOUT.owner[rows.start]] >= least


def ray_of(seed):
    model = models.planted(3 * seed + 1 + seed % 2)
    program, result = program_of(given_of(model.problem())), gpuipm.solve_conic(model.problem())
    assert result.status == model.status
    turn = program.rotations
    if model.status == "primal_infeasible":
        return RayConditions.for_z(program), turn.halved(turn.matrix() @ result.z)
    return RayConditions.for_x(program), np.append(result.x, turn.matrix() @ result.s)


@pytest.mark.parametrize("seed", range(12))
def test_a_ray_with_one_entry_spoiled_fails_and_can_be_mended(seed):
    conditions, w = ray_of(seed)
    assert conditions.hold(w)
    assert not conditions.hold(-w)
    spoiled = w.copy()
    spoiled[abs(w * abs(conditions.M).sum(axis=0)).argmax()] *= 1 + 1e-9
    assert not conditions.hold(spoiled)
    assert conditions.hold(sharpened(conditions, spoiled, np.ones(len(w))))


@pytest.mark.parametrize(
    ("cones", "column", "b", "z"),
    [
        ({"exponential": 1}, [0, 0, -1], [60, 1, 0], [-1, 59, np.exp(-60)]),
        ({"semidefinite": [2]}, [-1, 0, 0], [0, 2e10, 1], [1e-20, -(2**0.5) * 1e-10, 1]),
        ({"power": [0.5]}, [-1, 0, 0], [0, 1, 1e10], [1e-20, 1, -2e-10]),
    ],
)
def test_a_rough_ray_of_a_feasible_program_is_refused(cones, column, b, z):
    problem = gpuipm.ConeProgram([1], np.c_[column], b, gpuipm.Cones(**cones))
    conditions, z = RayConditions.for_z(program_of(given_of(problem))), np.array(z)
    assert problem.b @ z < 0
    assert abs(problem.A.T @ z) < 1e-19
    assert not conditions.hold(z)
    assert not conditions.hold(np.where(column, 0.0, z))
    assert sharpened(conditions, z, np.ones(3)) is None
