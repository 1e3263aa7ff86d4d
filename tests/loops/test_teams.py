"""The language of teams: its translations against NumPy and each other, and its refusals."""

import numpy as np
import pytest

from gpuipm.backend import CPU
from gpuipm.loops import teams
from gpuipm.loops.teams import Int, Real, Rows, span, together
from gpuipm.loops.teams.as_python import interpreted


class Plan(teams.Record):
    count: Int
    order: teams.Table
    kept: teams.Vector


@teams.subroutine
def _root_and_square(x):
    return teams.sqrt(x), x**2


@teams.team
def _everything(plan: Plan, rows: Rows, factor: Real, halvings: Int, out: Rows) -> None:
    total, least, most = teams.Sum(1.0), teams.Least(), teams.Most()
    for i in together(plan.count):
        plan.kept[plan.order[i]] = x = rows[i]
        for accumulator in (total, least, most):
            accumulator.add(x)
    size = teams.Variable(most.value)
    for _ in span(halvings):
        teams.leave_unless(is_large := size.value > 1)
        size.set(teams.where(is_large, size.value / 2, size.value))
    with teams.when(halvings > 2):
        plan.kept[0] *= factor
    found = total.value, least.value, size.value, *_root_and_square(plan.kept[0])
    for k, value in enumerate((*found, 1 / plan.kept[1], plan.kept[1:][1] * (plan.count // 2))):
        out[k] = value


@teams.team
def _functions(plan: Plan, rows: Rows, out: Rows) -> None:
    for i in together(plan.count):
        for k, function in enumerate((teams.log, teams.exp, teams.log1p, teams.expm1)):
            out[k * plan.count + i] = function(rows[i])


def plan_for(count):
    workspace = teams.Workspace()
    plan = Plan(count=count, order=np.arange(count)[::-1], kept=workspace.take(count))
    return teams.Packed.of(plan, workspace)


def in_every_way(function, rows, width, *others):
    """In lanes, one at a time, and as Python. They must agree to the last bit."""
    plan, outs = plan_for(rows.shape[1]), np.zeros((3, len(rows), width))
    CPU.run_team(function, plan, len(rows), rows, *others, outs[0])
    python = interpreted(function)
    for i, row in enumerate(rows):
        CPU.run_team(function, plan, 1, row[None], *others, outs[1, i : i + 1])
        python([0.0] * plan.size, plan.tables.tolist(), [row, *others, outs[2, i]])
    np.testing.assert_array_equal(outs[0], outs[1])
    np.testing.assert_array_equal(outs[0], outs[2])
    return outs[0]


def everything_by_numpy(rows):
    size, first = rows.max(axis=1), 3 * rows[:, -1]
    for _ in range(4):
        size = np.where(size > 1, size / 2, size)
    with np.errstate(all="ignore"):
        last = np.sqrt(first), first**2, 1 / rows[:, -2], 2 * rows[:, -3]
    return np.transpose([1 + rows.sum(axis=1), rows.min(axis=1), size, *last])


def test_every_construct(engine):
    rows = 6 * np.random.default_rng(0).normal(size=(11, 5))
    rows[:2, -2] = 0.0, -0.0
    np.testing.assert_allclose(
        in_every_way(_everything, rows, 7, 3.0, 4), everything_by_numpy(rows)
    )
    out = engine.xp.empty((11, 7))
    engine.run_team(_everything, engine.put(plan_for(5)), 11, engine.put(rows), 3.0, 4, out)
    np.testing.assert_allclose(CPU.put(out), everything_by_numpy(rows))


def test_logarithms_and_exponentials():
    rng = np.random.default_rng(0)
    sizes = np.r_[10 ** rng.uniform(-300, 2.8, 200), rng.uniform(0, 3, 200), 1e300, 1.0]
    rows = np.array([sizes, -sizes, 1 + 1e-9 * np.minimum(sizes, 1)])
    found = in_every_way(_functions, rows, 4 * rows.shape[1]).reshape(3, 4, -1)
    for k, function in enumerate((np.log, np.exp, np.log1p, np.expm1)):
        with np.errstate(all="ignore"):
            right = function(rows)
        is_held = np.isfinite(right) & (abs(rows) < 700 if k % 2 else True)
        np.testing.assert_allclose(found[:, k][is_held], right[is_held], rtol=4e-15)
        assert np.isnan(found[:, k][np.isnan(right)]).all()
    odd = np.array([[np.nan, np.inf, -np.inf, 0.0, 1e-320]] * 3)
    assert np.isnan(in_every_way(_functions, odd, 20)[:, ::5]).all()


def _carried_by_name(plan: Plan) -> None:
    total = 0.0
    for i in span(plan.count):
        total = total + plan.kept[i]
    plan.kept[0] = total


def _branching(plan: Plan) -> None:
    plan.kept[0] = max(plan.kept[1], 0.0)


def _nested(plan: Plan) -> None:
    for _ in together(plan.count):
        plan.kept[0] = 0.0
        list(together(2))


def _racing(plan: Plan) -> None:
    last = teams.Variable(0.0)
    for i in together(plan.count):
        last.set(plan.kept[i])


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (_carried_by_name, "outside the loop"),
        (_branching, "use `where`"),
        (_nested, "cannot hold another"),
        (_racing, "only a Sum"),
    ],
)
def test_mistakes_are_refused(function, words):
    with pytest.raises(TypeError, match=words):
        interpreted(teams.team(function))
