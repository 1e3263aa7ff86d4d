"""The predictor-corrector method on the homogeneous self-dual embedding.

The embedding multiplies b and C by a variable tau, and has kappa for the excess of the primal
objective over the dual one. It always has a central path, whether or not the problem has an
interior or is feasible at all. Residuals and the gap fall at one rate.

Any multiple of a point of the embedding is as good, so each is scaled to tau = 1. A step that
changes tau by theta is then d + theta (X, u, y, S), where d solves the usual Newton system with
the residuals weighted by 1 - sigma + theta, and with 2 theta X taken from its target. Only d moves
the scaled point, and nothing in it is a difference of large terms.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from gpuipm.backend import Array
from gpuipm.progress import Monitor, StopReason
from gpuipm.sdp.cones.base import Scaling
from gpuipm.sdp.equations.dependence import Inconsistent
from gpuipm.sdp.equations.newton import Estimate, NewtonSystem
from gpuipm.sdp.equations.recovery import Factorizer
from gpuipm.sdp.methods.primal_dual.iterate import Iterate, allowed_error, lowest_rates, scalings_at
from gpuipm.sdp.methods.primal_dual.start import balanced_start
from gpuipm.sdp.methods.tracker import Outcome, Tracker
from gpuipm.sdp.model.measures import Measures, Residuals, measure
from gpuipm.sdp.model.model import Breakdown, Model, Point
from gpuipm.sdp.result import SDPIteration

#: Steps go this share of the way to the boundary: the first after short steps, the second
#: after full ones.
_CAUTIOUS, _BOLD = 0.9, 0.99


def solve_homogeneous(model: Model, monitor: Monitor[SDPIteration], tol: float) -> Outcome:
    """Iterate until the errors are within `tol`, a ray appears, or nothing more can be done."""
    tracker, factorizer = Tracker(monitor, tol), Factorizer(model, tol)
    try:
        iterate, kappa = balanced_start(model, factorizer)
        while True:
            residuals, measures = measure(model, iterate.point)
            if reason := tracker.observe(iterate.point, measures, iterate.steps):
                return tracker.outcome(reason)
            iterate, kappa = _step(model, factorizer, iterate, kappa, residuals, measures, tol)
    except Inconsistent as found:
        return Outcome(StopReason.CONVERGED, None, found.y_ray, found.X_ray)
    except (Breakdown, np.linalg.LinAlgError):
        return tracker.outcome(StopReason.STALLED)
    except KeyboardInterrupt:
        return tracker.outcome(StopReason.INTERRUPTED)


def _step(
    model: Model,
    factorizer: Factorizer,
    iterate: Iterate,
    kappa: float,
    residuals: Residuals,
    measures: Measures,
    tol: float,
) -> tuple[Iterate, float]:
    """Predict with sigma = 0, choose sigma from how far that gets, correct, and move."""
    point, scalings = iterate.point, scalings_at(model, iterate, factorizer.spare_work)
    equations = factorizer.for_refinement(scalings)
    scale = functools.partial(model.map_groups, [scaling.apply for scaling in scalings])
    system = NewtonSystem(model, scale, equations, residuals, allowed_error(measures, tol))
    embedding = _Embedding(model, system, point, kappa, residuals, measures.complementarity)
    mu = (measures.complementarity + kappa) / (model.degree + 1)

    estimate, theta, d_kappa = embedding.direction(-point.X, -kappa, 1.0)
    parts = zip(scalings, model.stacks(estimate.dS + theta * point.S), strict=True)
    predictions = [scaling.predict(dS) for scaling, dS in parts]
    reach = _longest(*lowest_rates(model, [p.lowest for p in predictions]), theta, d_kappa / kappa)
    reach = min(1.0, reach)
    sigma = (1 - reach) ** 3

    target = model.join([prediction.corrector(sigma * mu) for prediction in predictions]) - point.X
    del predictions
    estimate, theta, d_kappa = embedding.direction(
        target, sigma * mu - kappa - theta * d_kappa, 1 - sigma
    )
    direction = system.finish(estimate)
    if factorizer.note_refinements(system.refinements):
        return _step(model, factorizer, iterate, kappa, residuals, measures, tol)

    step = (_CAUTIOUS + (_BOLD - _CAUTIOUS) * reach) * _longest(
        theta + min(_rates(model, scalings, direction)), theta, d_kappa / kappa
    )
    return _move(model, point, direction, min(1.0, step), theta, kappa, d_kappa)


@dataclass
class _Embedding:
    """The equation for theta, which keeps kappa + b'y + y'P y - <C, X> - c'u falling in step.

    Along a direction d with target T and weight w, the Newton system turns that sum's change into

        r_p'dy + <R_d, dX> + r_f'du + <S, T> - w e,   e = y'r_p + <X, R_d> + u'r_f.
    """

    model: Model
    system: NewtonSystem
    point: Point
    kappa: float
    residuals: Residuals
    gap: float

    def __post_init__(self) -> None:
        backend, point, residuals = self.model.backend, self.point, self.residuals
        e = backend.dot(point.y, residuals.primal) + backend.dot(point.free, residuals.free)
        if residuals.dual is not None:
            e += backend.dot(point.X, residuals.dual)
        (self._e,) = backend.floats(e)
        self._excess = self.kappa + self.gap + self._e
        self._along = self.system.estimate(-2 * point.X)
        self._slope = self._change(self._along, -2 * point.X) + self._excess - 2 * self.kappa

    def direction(
        self, T: Array, kappa_target: float, weight: float
    ) -> tuple[Estimate, float, float]:
        """d, theta and the change of kappa, for d_kappa + kappa theta = `kappa_target`."""
        estimate = self.system.estimate(T, weight)
        theta = -(weight * self._excess + kappa_target + self._change(estimate, T)) / self._slope
        if not math.isfinite(theta):
            raise Breakdown
        return estimate.plus(theta, self._along), theta, kappa_target - self.kappa * theta

    def _change(self, estimate: Estimate, T: Array) -> float:
        dot, residuals = self.model.backend.dot, self.residuals
        total = (
            dot(residuals.primal, estimate.dy)
            + dot(residuals.free, estimate.du)
            + dot(self.point.S, T)
        )
        if residuals.dual is not None:
            total += dot(residuals.dual, T) - dot(self.system.scaled_dual, estimate.dS)
        return self.model.backend.floats(total)[0] - estimate.weight * self._e


def _rates(model: Model, scalings: list[Scaling], direction: Point) -> tuple[float, float]:
    parts = zip(scalings, model.stacks(direction.X), model.stacks(direction.S), strict=True)
    return lowest_rates(model, [scaling.lowest(dX, dS) for scaling, dX, dS in parts])


def _longest(*rates: float) -> float:
    return -1 / min(rates) if min(rates) < 0 else math.inf


def _move(
    model: Model,
    point: Point,
    direction: Point,
    step: float,
    theta: float,
    kappa: float,
    d_kappa: float,
) -> tuple[Iterate, float]:
    """After scaling back to tau = 1, a step has moved the point by step / (1 + step theta) d."""
    length = step / (1 + step * theta)
    while True:
        length, X, X_factors = model.advance(point.X, direction.X, length, dual=False)
        confirmed, S, S_factors = model.advance(point.S, direction.S, length)
        if confirmed == length:
            break
        length = confirmed
    step = length / (1 - length * theta)
    new = Point(X, point.free + length * direction.free, point.y + length * direction.y, S)
    return Iterate(new, X_factors, S_factors, (step, step)), (kappa + step * d_kappa) / (
        1 + step * theta
    )
