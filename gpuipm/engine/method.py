"""One problem from start to finish: step, keep the best iterate, and decide when to stop."""

import math
from enum import IntEnum
from typing import Any

from gpuipm.engine.data import Given
from gpuipm.engine.measures import measure
from gpuipm.engine.step import Iterate
from gpuipm.loops.teams import (
    Cell,
    Int,
    Real,
    Record,
    Rows,
    Vector,
    leave_unless,
    maximum,
    minimum,
    span,
    subroutine,
    team,
    together,
    when,
    where,
)  # fmt: skip

#: A solve has stalled after this many steps in which nothing fell to this share; or after the
#: third, once the tolerance is met and only the finer aim is not.
_PATIENCE, _PROGRESS, _PATIENCE_WITHIN_TOL = 10, 0.9, 2
#: A solve that stalls offers a ray with up to this error.
_ROUGHEST_RAY = 1e-4
#: A step may leave this share of the residuals, which need stay only this far ahead of the gap.
_RESIDUAL_SHARE, _RESIDUAL_LEAD = 0.05, 1e-3
#: The fields of `Measures` that the report ends with.
REPORTED = "objective", "dual_objective", "primal_error", "dual_error", "gap_error"


class Ending(IntEnum):
    """How a solve ended."""

    RUNNING, CONVERGED, Z_RAY, X_RAY, STALLED = range(5)


class Plan(Record):
    """The whole of a team's tables and workspace."""

    iterate: Iterate
    #: The iterate with the least error, or a ray; and that error.
    best: Vector
    least_error: Cell
    ending: Cell
    steps: Cell
    #: The last values of the error and of the rays' errors that counted as progress; and the steps
    #: since.
    records: Vector
    idle: Cell
    allowed_error: Cell


@team
def solve(
    plan: Plan, q: Rows, b: Rows, A: Rows, P: Rows, offset: Rows,
    tol: Real, aim: Real, ray_aim: Real, is_strict: Real, is_new: Int, steps: Int,
    x: Rows, z: Rows, s: Rows, report: Rows,
) -> None:  # fmt: skip
    """Take up to this many steps: from the start if it `is_new`, or else from the last call.

    It aims for an error of `aim`, and settles for `tol`. `report` gets the ending, the number of
    steps, the last one's length, and the last iterate's `REPORTED` measures.
    """
    iterate, data, aims = plan.iterate, plan.iterate.data, (tol, aim, ray_aim, is_strict)
    with when(is_new):
        data.load(Given(q, b, A, P, offset))
        iterate.start()
        for cell, value in (
            (plan.least_error, math.inf),
            (plan.ending, 0),
            (plan.steps, 0),
            (plan.idle, 0),
        ):
            cell.set(value)
        for k in together(3):
            plan.records[k] = math.inf
        for k in together(iterate.length):
            plan.best[k] = 0.0
        _judge(plan, *aims, 0.0, report)
    for _ in span(steps):
        leave_unless(is_running := plan.ending.value < Ending.CONVERGED)
        plan.steps.set(plan.steps.value + is_running)
        _judge(
            plan, *aims, iterate.step(where(is_running, plan.allowed_error.value, math.inf)), report
        )

    best, units = data.point(plan.best), data.row_units
    for j in together(data.n):
        x[j] = data.column_units[j] * best.x[j]
    for i in together(data.m):
        z[i], s[i] = data.cost_unit.value * units[i] * best.z[i], best.s[i] / units[i]


@subroutine
def _judge(
    plan: Plan, tol: Real, aim: Real, ray_aim: Real, is_strict: Real, step: Any, report: Rows
) -> None:
    """A problem that has ended keeps its answer, whatever steps its lane is then given."""
    iterate, is_running = plan.iterate, plan.ending.value < Ending.CONVERGED
    found = measure(
        iterate.data,
        iterate.data.point(iterate.point),
        is_strict,
        iterate.residuals,
        iterate.weights,
    )
    lead = _RESIDUAL_LEAD * minimum(1.0, found.gap_error)
    plan.allowed_error.set(_RESIDUAL_SHARE * maximum(found.residual_error, maximum(aim, lead)))

    idle = plan.idle.value + 1
    for k, error in enumerate((found.error, found.z_ray_error, found.x_ray_error)):
        has_fallen = error < _PROGRESS * plan.records[k]
        plan.records[k], idle = (
            where(has_fallen, error, plan.records[k]),
            where(has_fallen, 0, idle),
        )
    plan.idle.set(idle)
    is_better, least = (
        found.error < plan.least_error.value,
        minimum(plan.least_error.value, found.error),
    )
    patience = where(least <= tol, _PATIENCE_WITHIN_TOL, _PATIENCE)
    is_stuck = maximum(idle >= patience, 1 - (found.error < math.inf))

    ray_limit = where(is_stuck & (least > tol), _ROUGHEST_RAY, ray_aim)
    ending = where(is_stuck, where(least <= tol, Ending.CONVERGED, Ending.STALLED), Ending.RUNNING)
    ending = where(is_x_ray := found.x_ray_error < ray_limit, Ending.X_RAY, ending)
    ending = where(is_z_ray := found.z_ray_error < ray_limit, Ending.Z_RAY, ending)
    ending = where(found.error <= aim, Ending.CONVERGED, ending)

    is_kept = is_running & maximum(is_better, maximum(is_x_ray, is_z_ray))
    for i in together(iterate.length):
        plan.best[i] = where(is_kept, iterate.point[i], plan.best[i])
    plan.least_error.set(least)
    plan.ending.set(where(is_running, ending, plan.ending.value))
    values = plan.ending.value, plan.steps.value, step, *(getattr(found, name) for name in REPORTED)
    for _ in together(1):
        for place, value in enumerate(values):
            report[place] = value
