"""From a solution to a point of the central path, and the derivative there.

z and s are always the split of their difference, so they are central, and what remains to be met
is r_d = r_p = 0. Newton's method does that. With `smoothing` it finds the point at that mu. With
none it removes the error of an iterate that was off the path, which is about the root of the gap.

The *adjoint* (u, w) then solves the Newton system there, with a loss's gradients in x and z for its
residuals. `conic/derivative` says what that is for, and has the same method for large problems.
"""

import math
from typing import Any, NamedTuple

from gpuipm.engine.cones.central import LINEAR_MU, LINEAR_NEAR, least_mu
from gpuipm.engine.data import Given
from gpuipm.engine.method import Plan
from gpuipm.loops import teams
from gpuipm.loops.teams import (
    Int,
    Least,
    Most,
    Real,
    Rows,
    Sum,
    Variable,
    leave_unless,
    span,
    sqrt,
    subroutine,
    team,
    together,
    when,
    where,
)  # fmt: skip

#: The most steps; and the most whole ones that may fail to halve the error.
MOST_STEPS, PATIENCE = 100, 3
#: A step with smoothing is cut to this decrement, which is its length in the barrier's norm.
_LONGEST = 1.5
#: Within this decrement, Newton's method converges quickly.
SETTLED = 0.3
#: The regularisation. Rounding in the factor grows as one over its square, so it is stronger than
#: a solve's; and it is refined away in at most so many rounds.
STRENGTH, REFINEMENTS = 3e-7, 12
#: The adjoint is refined to this share of its right-hand side; and a step to this of the error.
ADJOINT_AIM, STEP_AIM = 1e-7, 1e-5
#: With linear cones alone a step can be exact. It aims for this, and the adjoint for the second.
EXACT, EXACT_ADJOINT = 4e-15, 1e-10
#: With a larger error than this, such steps have gone round in circles.
NEARLY_EXACT = 1e-12
#: A larger error leaves it uncertain where the point is.
_UNCERTAIN = 1e-6
#: The step that would come next is found to this share, which tells how far the point is off.
DRIFT_AIM = 1e-2
#: An entry that a gradient depends on smoothly may be off by this.
_MOST_DRIFT = 1e-5
#: No smaller curvature sets the ratio of z to s.
_LEAST_CURVATURE = 1e-10
#: Likewise the probe. A singular matrix leaves about one over the root of its order.
PROBE_AIM, PROBE_SIZE = 1e-4, 5003


class Report(NamedTuple):
    """Sizes are largest entries, in units where the solution and the loss's gradient are one."""

    steps: Any
    #: The point's largest residual beside its own terms, and the decrement of the last step.
    error: Any
    decrement: Any
    #: The least of the cones' `clearance`.
    clearance: Any
    #: The adjoint's residual and size; and the size of the solution for the `probe`, if any.
    adjoint_error: Any
    adjoint_size: Any
    probe_size: Any
    #: Below one if the next step would change no gradient.
    drift: Any

    @property
    def is_settled(self) -> Any:
        """Whether the point is good enough to tell a kink from a smooth place."""
        return (self.error <= _UNCERTAIN) & (self.drift < 1)


def step_length(xp: Any, decrement: Any, smoothing: Any) -> Any:
    """With no smoothing the solution is near, and each step is whole."""
    return xp.where((smoothing > 0) & (decrement > _LONGEST), _LONGEST / decrement, 1.0)


def is_idle(decrement: Any, smoothing: Any, has_halved: Any) -> Any:
    """Whether a step counts against `PATIENCE`. On the way to a path, the error may even rise."""
    return (1 - has_halved) * (1 - (smoothing > 0) * (decrement > SETTLED))


def ratio_for(xp: Any, curvature: Any) -> Any:
    """That of a change in z to one in s, where the cones are linear. Large multipliers hide it."""
    return xp.where(curvature > 0, xp.minimum(xp.maximum(curvature, _LEAST_CURVATURE), 1.0), 1.0)


def drift_of(change: Any, distance: Any = None) -> Any:
    """For a change in x or in z - s. An inequality need only keep its `distance` from the kink."""
    return abs(change) / (
        _MOST_DRIFT if distance is None else SETTLED * abs(distance) + LINEAR_NEAR
    )


def probe(k: Any) -> Any:
    """Entry k of a right-hand side with no pattern: a whole number of size up to `PROBE_SIZE`."""
    return (k % 10007 * (k % 10007 + 4231) + k // 10007) % 10007 * 7919 % 10007 - PROBE_SIZE


class _Path:
    """The steps, in the workspace that a solve would use."""

    def __init__(self, plan: Plan) -> None:
        own, self.best = plan.iterate, plan.best
        self.data, self.newton, self.point = own.data, own.newton, own.point
        self.direction, self.residuals, self.weights = own.direction, own.residuals, own.weights
        #: Each cone's mu, at its first row.
        self.mus = own.target
        #: That of z to s.
        self.ratio = own.kappa

    @subroutine
    def split(self, smoothing: Real) -> tuple[Real, Real]:
        """Make the point central, and write its residuals. Returns its error and its clearance."""
        data, point = self.data, self.data.point(self.point)
        for cone in together(data.cones):
            first, squares = data.starts[cone], [Sum(), Sum()]
            for i in span(first, data.starts[cone + 1]):
                squares[0].add(point.z[i] ** 2)
                squares[1].add(point.s[i] ** 2)
            least = least_mu(teams, *(sqrt(own.value) for own in squares))
            least = where(first < data.last_bound, LINEAR_MU, least)
            self.mus[first] = where(smoothing, smoothing, least)
        clearance = Least(math.inf)
        for kind in self.newton.cones:
            clearance.add(kind.split(point, self.mus))
        return self._measure(), clearance.value

    def _measure(self) -> Real:
        data, (x, z, s), worst, total = self.data, self.data.point(self.point), Most(0.0), Sum()

        def record(k: Int, residual: Real, terms: Real) -> None:
            self.residuals[k], self.weights[k] = residual, (weight := 1 / (1 + terms))
            worst.add(abs(residual) * weight)
            total.add(residual)

        for j in together(data.n):
            pull, push = data.P.times_with_size(j, x), data.At.times_with_size(j, z)
            record(j, -(pull[0] + data.q[j] + push[0]), pull[1] + push[1])
        for i in together(data.m):
            image, terms = data.A.times_with_size(i, x)
            record(data.n + i, data.b[i] - image - s[i], terms + abs(s[i]))
        return worst.value + 0 * total.value  # The last term passes a NaN on.

    @subroutine
    def factorize(self) -> None:
        """At the point."""
        self.newton.factorize(self.data, self.data.point(self.point), self.ratio.value, STRENGTH)

    @subroutine
    def solve(self, allowed: Any) -> tuple[Real, Real]:
        """The direction for the residuals. Returns its error and its size."""
        data, size = self.data, Most(0.0)
        self.newton.take_residuals(data, self.residuals)
        self.newton.solve(data, self.residuals, 1.0, self.newton.zeros, self.direction)
        error = self.newton.refine(
            data, self.residuals, 1.0, self.weights, allowed, self.direction, REFINEMENTS
        )
        for k in together(data.n + data.m):
            own = abs(self.direction[k]) / where(k < data.n, 1.0, self.ratio.value)
            size.add(where(own < math.inf, own, math.inf))
        return error, size.value

    def decrement(self) -> Real:
        """The direction's largest over the cones, where ds'F''ds = -ds'dz / mu."""
        data, (_, dz, ds), top = self.data, self.data.point(self.direction), Most(0.0)
        for cone in together(data.first_bound, data.cones):
            product = Sum()
            for i in span(data.starts[cone], data.starts[cone + 1]):
                product.add(ds[i] * dz[i])
            top.add(abs(product.value) / self.mus[data.starts[cone]])
        return sqrt(top.value)

    def settle(self, smoothing: Real, aim: Real) -> list[Real]:
        """Leaves the best point, and returns the first four fields of a `Report`."""
        error, clearance = map(Variable, self.split(smoothing))
        least, steps, idle, last = map(Variable, (error.value, 0.0, 0.0, 0.0))
        length = self.data.n + 2 * self.data.m
        for k in together(length):
            self.best[k] = self.point[k]
        for _ in span(MOST_STEPS):
            leave_unless(is_open := (least.value > aim) & (idle.value < PATIENCE))
            self.factorize()
            allowed = where(aim > EXACT, STEP_AIM * error.value, EXACT / 4)
            self.solve(where(is_open, allowed, math.inf))
            step = step_length(teams, decrement := self.decrement(), smoothing)
            for k in together(length):
                self.point[k] += step * self.direction[k]
            found = self.split(smoothing)
            error.set(found[0])
            is_better = is_open & (error.value < least.value)
            for k in together(length):
                self.best[k] = where(is_better, self.point[k], self.best[k])
            idle.set(idle.value + is_idle(decrement, smoothing, error.value < least.value / 2))
            least.set(where(is_better, error.value, least.value))
            clearance.set(where(is_better, found[1], clearance.value))
            last.set(where(is_open, decrement, last.value))
            steps.set(steps.value + is_open)
        for k in together(length):
            self.point[k] = self.best[k]
        return [own.value for own in (steps, least, last, clearance)]

    def drift(self, error: Real) -> Real:
        """That of the step for the point's own residuals."""
        data, point, top = self.data, self.data.point(self.point), Most(0.0)
        self._measure()
        self.solve(DRIFT_AIM * error)
        dx, dz, ds = data.point(self.direction)
        for j in together(data.n):
            top.add(drift_of(dx[j]))
        for i in together(data.first_bound, data.last_bound):
            top.add(drift_of(dz[i] - ds[i], point.z[i] - point.s[i]))
        for i in together(data.last_bound, data.m):
            top.add(drift_of(dz[i] - ds[i]))
        return top.value

    def adjoint(self, dx: Rows, dz: Rows, u: Rows, w: Rows, aim: Real) -> list[Real]:
        """Writes u and w, and returns the next three fields of a `Report`."""
        data, n, top, unit = self.data, self.data.n, Most(1e-300), self.data.cost_unit.value
        for k in together(n + data.m):
            self.weights[k] = 1 / (size := where(k < n, self.ratio.value, 1.0))
            self.residuals[k] = size * teams.real(probe(k)) / PROBE_SIZE
        missed, probe_size = self.solve(PROBE_AIM)
        for j in together(n):
            self.residuals[j] = value = data.column_units[j] * dx[j]
            top.add(abs(value) * self.weights[j])
        for i in together(data.m):
            self.residuals[n + i] = value = unit * data.row_units[i] * dz[i]
            top.add(abs(value))
        for k in together(n + data.m):
            self.residuals[k] /= top.value
        error, size = self.solve(where(aim > EXACT, ADJOINT_AIM, EXACT_ADJOINT))
        for j in together(n):
            u[j] = top.value * data.column_units[j] * self.direction[j] / unit
        for i in together(data.m):
            w[i] = top.value * data.row_units[i] * self.direction[n + i]
        return [error, size, where(missed <= PROBE_AIM, probe_size, math.inf)]


@team
def follow(
    plan: Plan, q: Rows, b: Rows, A: Rows, P: Rows, offset: Rows, x: Rows, z: Rows, s: Rows,
    smoothing: Real, aim: Real, has_loss: Int, dx: Rows, dz: Rows,
    new_x: Rows, new_z: Rows, u: Rows, w: Rows, report: Rows,
) -> None:  # fmt: skip
    """Move to the path, to within an error of `aim`. If it `has_loss`, find the adjoint too.

    An aim of `EXACT` is only for linear cones. A problem whose x is NaN takes no step.
    """
    path, data = _Path(plan), plan.iterate.data
    point, units = data.point(path.point), data.row_units
    data.load(Given(q, b, A, P, offset), near=(x, z))
    unit = data.cost_unit.value
    for j in together(data.n):
        point.x[j] = x[j] / data.column_units[j]
    for i in together(data.m):
        point.z[i] = where(units[i], z[i] / (unit * units[i]), 0.0)
        point.s[i] = where(units[i], s[i] * units[i], 1.0)
    path.ratio.set(where(aim > EXACT, 1.0, ratio_for(teams, data.curvature())))
    _write(report, 0, settled := path.settle(smoothing / unit, aim))
    for j in together(data.n):
        new_x[j] = data.column_units[j] * point.x[j]
    for i in together(data.m):
        new_z[i] = where(units[i], unit * units[i] * point.z[i], smoothing / s[i])
    with when(has_loss):
        path.factorize()
        drift = path.drift(settled[1])
        _write(report, 4, [*path.adjoint(dx, dz, u, w, aim), drift])


def _write(report: Rows, first: int, values: list[Real]) -> None:
    for _ in together(1):
        for place, value in enumerate(values, first):
            report[place] = value
