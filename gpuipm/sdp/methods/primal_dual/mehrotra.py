"""Mehrotra's predictor-corrector method from an infeasible start."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuipm.backend import Array
from gpuipm.progress import Monitor, StopReason
from gpuipm.sdp.cones.base import Prediction, Scaling
from gpuipm.sdp.data.form import Point
from gpuipm.sdp.equations.dependence import Inconsistent
from gpuipm.sdp.equations.newton import NewtonSystem
from gpuipm.sdp.equations.recovery import Factorizer
from gpuipm.sdp.methods.primal_dual.feasibility import waive_trivial_side, zero_trivial_side
from gpuipm.sdp.methods.tracker import Outcome, Tracker
from gpuipm.sdp.model.measures import Measures, Residuals, measure
from gpuipm.sdp.model.model import Breakdown, Model
from gpuipm.sdp.result import SDPIteration

#: Steps go this share of the way to the boundary: the first after short steps, the second
#: after full ones.
_CAUTIOUS, _BOLD = 0.9, 0.99
#: S starts this far above the data. Where the primal has no interior, y must grow without
#: bound, and the gap stalls near 1 / |y|; a large S lets y start large. It costs about one step.
_SLACK_MARGIN = 500
#: X starts at this share of order * max |b_i| / |A_i|, a rough bound on its norm.
_PRIMAL_SHARE = 0.1
_RESIDUAL_SHARE = 0.05
#: Until the end, the primal residual need only stay this far ahead of the gap.
_RESIDUAL_LEAD = 1e-3
#: Once H is singular, a more accurate scaling is worth this many factorisations of it.
_STRAINED_WORK = 2


@dataclass(frozen=True)
class _Iterate:
    """A point inside the cones, the factors that prove it, and the steps that led to it."""

    point: Point
    X_factors: list[Array]
    S_factors: list[Array]
    steps: tuple[float, float] = (0.0, 0.0)


def solve_primal_dual(model: Model, monitor: Monitor[SDPIteration], tol: float) -> Outcome:
    """Iterate until the errors are within `tol`, a ray appears, or nothing more can be done."""
    return zero_trivial_side(model, _iterate(model, monitor, tol))


def _iterate(model: Model, monitor: Monitor[SDPIteration], tol: float) -> Outcome:
    tracker, factorizer = Tracker(monitor, tol), Factorizer(model, tol)
    try:
        iterate = _start(model)
        while True:
            residuals, measures = waive_trivial_side(model, *measure(model, iterate.point))
            if reason := tracker.observe(iterate.point, measures, iterate.steps):
                return tracker.outcome(reason)
            iterate = _step(model, factorizer, iterate, residuals, measures, tol)
    except Inconsistent as found:
        return Outcome(StopReason.CONVERGED, iterate.point, found.y_ray, found.X_ray)
    except (Breakdown, np.linalg.LinAlgError):
        return tracker.outcome(StopReason.STALLED)
    except KeyboardInterrupt:
        return tracker.outcome(StopReason.INTERRUPTED)


def _step(
    model: Model,
    factorizer: Factorizer,
    iterate: _Iterate,
    residuals: Residuals,
    measures: Measures,
    tol: float,
) -> _Iterate:
    """Predict with mu = 0, choose mu from how far that gets, correct, and move."""
    point, scalings = iterate.point, _scalings(model, iterate, factorizer.is_strained)
    accuracy = _accuracy(measures, tol)
    equations = factorizer.for_refinement(lambda: model.schur(scalings))
    scale = functools.partial(model.map_groups, [scaling.apply for scaling in scalings])
    system = NewtonSystem(model, scale, equations, residuals, accuracy)

    predictions = _predict(model, scalings, system.estimate_dS(-point.X))
    reach = [min(1.0, step) for step in _longest_steps(model, [p.lowest for p in predictions])]
    mu = _centring(model, predictions, measures.complementarity, *reach)

    target = model.join([prediction.corrector(mu) for prediction in predictions])
    target -= point.X
    del predictions
    direction = system.solve(target)
    factorizer.note_refinements(system.refinements)

    parts = zip(scalings, model.stacks(direction.X), model.stacks(direction.S), strict=True)
    primal, dual = _longest_steps(model, [scaling.lowest(dX, dS) for scaling, dX, dS in parts])
    share = _CAUTIOUS + (_BOLD - _CAUTIOUS) * min(reach)
    primal, X, X_factors = model.advance(point.X, direction.X, min(1.0, share * primal))
    dual, S, S_factors = model.advance(point.S, direction.S, min(1.0, share * dual))
    new = Point(X, point.free + primal * direction.free, point.y + dual * direction.y, S)
    return _Iterate(new, X_factors, S_factors, (primal, dual))


def _start(model: Model) -> _Iterate:
    """Multiples of the identity that are likely to exceed the solution, as the theory wants."""
    scales = model.scales
    s = _SLACK_MARGIN * max(10.0, scales.largest_row, scales.norm_c)
    X = [cone.centre(max(1.0, _PRIMAL_SHARE * cone.order * scales.least_x)) for cone in model.cones]
    S = [cone.centre(s) for cone in model.cones]
    (X_flat, X_factors), (S_flat, S_factors) = (
        (model.join([point for point, _ in side]), [factor for _, factor in side])
        for side in (X, S)
    )
    return _Iterate(replace(model.zero_point(), X=X_flat, S=S_flat), X_factors, S_factors)


def _scalings(model: Model, iterate: _Iterate, strained: bool) -> list[Scaling]:
    X, S = model.stacks(iterate.point.X), model.stacks(iterate.point.S)
    factors = zip(iterate.X_factors, iterate.S_factors, strict=True)
    spare_work = _STRAINED_WORK * model.factorization_cost if strained else 0.0
    groups = zip(model.cones, X, S, factors, model.constraints, strict=True)
    return [cone.scaling(x, s, pair, storage, spare_work) for cone, x, s, pair, storage in groups]


def _accuracy(measures: Measures, tol: float) -> float:
    """The error that a step may leave in A(X) = b, in the scales' units.

    It is a small share of the present residual; or, once that is gone, of the residual that
    would spoil the tolerance or, through y'r_p, the gap.
    """
    feasible = max(tol, _RESIDUAL_LEAD * min(1.0, measures.gap_error))
    gap = measures.complementarity / measures.y_norm if measures.y_norm else math.inf
    return _RESIDUAL_SHARE * max(measures.primal_residual, min(feasible, gap))


def _predict(model: Model, scalings: list[Scaling], dS: Array) -> list[Prediction]:
    return [scaling.predict(part) for scaling, part in zip(scalings, model.stacks(dS), strict=True)]


def _centring(model: Model, predictions: list[Prediction], gap: float, a: float, b: float) -> float:
    """Mehrotra's mu for steps a and b, with SDPT3's lower power after short ones."""
    if not gap > 0:
        return 0.0
    # Since Phi(S) = X, <dX, S> = -<X, S> - <X, dS>.
    (change,) = model.backend.floats(sum((b - a) * p.X_dS + a * b * p.dX_dS for p in predictions))
    ratio = min(1.0, max(0.0, 1 - a + change / gap))
    return ratio ** max(1.0, 3 * min(a, b) ** 2) * gap / model.layout.degree


def _longest_steps(model: Model, pairs: list[tuple[Any, Any]]) -> tuple[float, float]:
    """The primal and the dual step to the boundary, from each group's lowest eigenvalues."""
    lowest = model.backend.floats(*(value for pair in pairs for value in pair))
    if any(map(math.isnan, lowest)):
        raise Breakdown
    primal, dual = (min(lowest[side::2], default=0.0) for side in (0, 1))
    return -1 / primal if primal < 0 else math.inf, -1 / dual if dual < 0 else math.inf
