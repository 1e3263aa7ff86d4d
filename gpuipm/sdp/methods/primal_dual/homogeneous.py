"""The predictor-corrector method on the homogeneous self-dual embedding.

The embedding multiplies b and C by a variable tau, and has kappa for the excess of the primal
objective over the dual one. It always has a central path, whether or not the problem has an
interior or is feasible at all. Residuals and the gap fall at one rate.

Any multiple of a point of the embedding is as good, so each is scaled to tau = 1. A step that
changes tau by theta is then d + theta (X, u, y, S), where d solves the usual Newton system with
the residuals weighted by 1 - sigma + theta, and with 2 theta X taken from its target. Only d moves
the scaled point, and nothing in it is a difference of large terms.

That one rate has a cost. The certificate may want far smaller residuals, beside their own terms,
while the gap is already near the rounding of the cones. So once it has refused an iterate, the
steps leave the embedding, and remove the residuals ahead of the gap.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuipm import deadline
from gpuipm.backend import Array, Backend
from gpuipm.progress import Monitor, StopReason, reason_for
from gpuipm.sdp.equations.dependence import Inconsistent
from gpuipm.sdp.equations.newton import Estimate, NewtonSystem
from gpuipm.sdp.equations.recovery import Factorizer
from gpuipm.sdp.methods.primal_dual.iterate import (
    Iterate,
    allowed_error,
    least_centring,
    longest_step,
    lowest_rates,
    moved,
    scalings_at,
    share_of_step,
)
from gpuipm.sdp.methods.primal_dual.mehrotra import plain_step
from gpuipm.sdp.methods.primal_dual.start import balanced_start
from gpuipm.sdp.methods.tracker import Outcome, Tracker
from gpuipm.sdp.model.measures import Measures, Residuals, measure
from gpuipm.sdp.model.model import Breakdown, Model, Point, plus
from gpuipm.sdp.result import SDPIteration

#: X and S move by one length, which is cut at most this often to the shorter that either allows.
_MOST_CUTS = 12
#: A plain step leaves at least this share of the gap, so that the residuals fall faster.
_GAP_KEPT = 0.25


def solve_homogeneous(model: Model, monitor: Monitor[SDPIteration], tol: float) -> Outcome:
    """Iterate until the errors are within `tol`, a ray appears, or nothing more can be done."""
    tracker, factorizer = Tracker(monitor, tol), Factorizer(model, tol)
    try:
        iterate, kappa = balanced_start(model, factorizer)
        while True:
            residuals, measures = measure(model, iterate.point)
            if reason := tracker.observe(iterate.point, measures, iterate.steps):
                return tracker.outcome(reason)
            arguments = model, factorizer, iterate, residuals, measures, tracker.aim
            if tracker.aim < tol:  # The certificate has refused an iterate.
                iterate = factorizer.retrying(functools.partial(plain_step, *arguments, _GAP_KEPT))
            else:
                iterate, kappa = factorizer.retrying(functools.partial(_step, *arguments, kappa))
    except Inconsistent as found:
        return Outcome(StopReason.CONVERGED, None, found.y_ray, found.X_ray)
    except (Breakdown, np.linalg.LinAlgError):
        return tracker.outcome(StopReason.STALLED)
    except KeyboardInterrupt as stop:
        return tracker.outcome(reason_for(stop))


def _step(
    model: Model,
    factorizer: Factorizer,
    iterate: Iterate,
    residuals: Residuals,
    measures: Measures,
    tol: float,
    kappa: float,
) -> tuple[Iterate, float]:
    """Predict with sigma = 0, choose sigma from how far that gets, correct, and move."""
    point, scalings = iterate.point, scalings_at(model, iterate, factorizer.spare_work)
    system = factorizer.system(point, scalings, residuals, allowed_error(measures, tol))
    embedding = _Embedding(model, system, point, kappa, residuals, measures.complementarity)
    mu = (measures.complementarity + kappa) / (model.degree + 1)

    estimate, theta = embedding.direction(-point.X, -kappa, 1.0)
    parts = zip(
        scalings, model.stacks(model.backend.fuse(plus, estimate.dS, theta, point.S)), strict=True
    )
    predictions = [scaling.predict(dS) for scaling, dS in parts]
    *rates, theta = lowest_rates(model, [p.lowest for p in predictions], theta)
    d_kappa = -kappa - kappa * theta
    reach = min(1.0, longest_step(*rates, theta, d_kappa / kappa))
    least = least_centring(measures, iterate.steps) if factorizer.is_strained else 0.0
    sigma = max((1 - reach) ** 3, least)

    target = model.join([prediction.corrector(sigma * mu) for prediction in predictions]) - point.X
    del predictions
    kappa_target = sigma * mu - kappa - theta * d_kappa
    estimate, theta = embedding.direction(target, kappa_target, 1 - sigma)
    direction = system.finish(estimate)
    factorizer.require_accuracy(system)

    sides = zip(scalings, model.stacks(direction.X), model.stacks(direction.S), strict=True)
    *rates, theta = lowest_rates(
        model, [scaling.lowest(dX, dS) for scaling, dX, dS in sides], theta
    )
    if not math.isfinite(theta):
        raise Breakdown
    d_kappa = kappa_target - kappa * theta
    longest = longest_step(theta + min(rates), theta, d_kappa / kappa)
    step = min(1.0, share_of_step(reach) * longest)
    return _move(model, point, direction, step, theta, kappa, d_kappa)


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
        point, residuals, target = self.point, self.residuals, -2 * self.point.X
        self._at = (
            (point.X, point.free, point.y, point.S),
            (*vars(residuals).values(), self.system.scaled_dual),
        )
        self._along = along = self.system.estimate(target)
        parts = along.dy, along.du, along.dS, target
        self._line = self.model.backend.fuse(_line, *self._at, parts, self.kappa, self.gap)

    def direction(self, T: Array, kappa_target: float, weight: float) -> tuple[Estimate, Any]:
        """d, and theta on the back end, for d_kappa + kappa theta = `kappa_target`."""
        backend, estimate = self.model.backend, self.system.estimate(T, weight)
        parts = estimate.dy, estimate.du, estimate.dS, T
        theta = backend.fuse(_theta, *self._at, parts, self._line, weight, kappa_target)
        return estimate.plus(backend, theta, self._along), theta


def _change(on: Backend, point: Any, residuals: Any, direction: Any) -> Any:
    """All but the term in e."""
    (primal, dual, free, scaled_dual), (dy, du, dS, T), dot = residuals, direction, on.dot
    total = dot(primal, dy) + dot(free, du) + dot(point[3], T)
    return total if dual is None else total + (dot(dual, T) - dot(scaled_dual, dS))


def _line(on: Backend, point: Any, residuals: Any, along: Any, kappa: float, gap: float) -> Any:
    """e, the sum's present value, and its rate of change with theta."""
    (X, u, y, _), (primal, dual, free, _) = point, residuals
    e = on.dot(y, primal) + on.dot(u, free) + (0.0 if dual is None else on.dot(X, dual))
    excess = kappa + gap + e
    return e, excess, _change(on, point, residuals, along) - e + excess - 2 * kappa


def _theta(
    on: Backend, point: Any, residuals: Any, direction: Any, line: Any, weight: float, target: float
) -> Any:
    e, excess, slope = line
    return (
        -(weight * excess + target + (_change(on, point, residuals, direction) - weight * e))
        / slope
    )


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
    for _ in range(_MOST_CUTS):
        new = moved(model, point, direction, length, length)
        if (length := min(new.steps)) == max(new.steps):
            step = length / (1 - length * theta)
            return replace(new, steps=(step, step)), (kappa + step * d_kappa) / (1 + step * theta)
        deadline.check()
    raise Breakdown
