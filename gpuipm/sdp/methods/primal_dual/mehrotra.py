"""Mehrotra's predictor-corrector method from an infeasible start."""

import functools

import numpy as np

from gpuipm.backend import Array
from gpuipm.progress import Monitor, StopReason, reason_for
from gpuipm.sdp.cones.base import Prediction, Scaling
from gpuipm.sdp.data.scales import Scales
from gpuipm.sdp.equations.dependence import Inconsistent
from gpuipm.sdp.equations.recovery import Factorizer
from gpuipm.sdp.methods.primal_dual.feasibility import waive_trivial_side, zero_trivial_side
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
from gpuipm.sdp.methods.tracker import Outcome, Tracker
from gpuipm.sdp.model.measures import Measures, Residuals, measure
from gpuipm.sdp.model.model import Breakdown, Model
from gpuipm.sdp.result import SDPIteration

#: S starts this far above the data. Where the primal has no interior, y must grow without
#: bound, and the gap stalls near 1 / |y|; a large S lets y start large. It costs about one step.
_SLACK_MARGIN = 500
#: X starts at this share of order * max |b_i| / |A_i|, a rough bound on its norm.
_PRIMAL_SHARE = 0.1


def solve_primal_dual(model: Model, monitor: Monitor[SDPIteration], tol: float) -> Outcome:
    """Iterate until the errors are within `tol`, a ray appears, or nothing more can be done."""
    tracker = Tracker(monitor, tol, functools.partial(zero_trivial_side, model))
    factorizer = Factorizer(model, tol, is_last_resort=False)
    try:
        iterate = _start(model)
        while True:
            residuals, measures = waive_trivial_side(model, *measure(model, iterate.point))
            if reason := tracker.observe(iterate.point, measures, iterate.steps):
                return tracker.outcome(reason)
            arguments = model, factorizer, iterate, residuals, measures, tracker.aim
            iterate = factorizer.retrying(functools.partial(plain_step, *arguments))
    except Inconsistent as found:
        return Outcome(StopReason.CONVERGED, None, found.y_ray, found.X_ray)
    except (Breakdown, np.linalg.LinAlgError):
        return tracker.outcome(StopReason.STALLED)
    except KeyboardInterrupt as stop:
        return tracker.outcome(reason_for(stop))


def plain_step(
    model: Model,
    factorizer: Factorizer,
    iterate: Iterate,
    residuals: Residuals,
    measures: Measures,
    tol: float,
    gap_kept: float = 0.0,
) -> Iterate:
    """Predict with mu = 0, choose mu from how far that gets, correct, and move.

    The aim is at least the share `gap_kept` of the present gap.
    """
    point, scalings = iterate.point, scalings_at(model, iterate, factorizer.spare_work)
    system = factorizer.system(point, scalings, residuals, allowed_error(measures, tol))

    predictions = _predict(model, scalings, system.estimate(-point.X).dS)
    products = (value for p in predictions for value in (p.X_dS, p.dX_dS))
    primal, dual, *sums = lowest_rates(model, [p.lowest for p in predictions], *products)
    reach = min(1.0, longest_step(primal)), min(1.0, longest_step(dual))
    aim = centring(measures.complementarity, sum(sums[::2]), sum(sums[1::2]), *reach)
    least = least_centring(measures, iterate.steps) if factorizer.is_strained else 0.0
    mu = max(aim, max(least, gap_kept) * measures.complementarity) / max(1, model.degree)

    target = model.join([prediction.corrector(mu) for prediction in predictions])
    target -= point.X
    del predictions
    direction = system.finish(system.estimate(target, 1 - least))
    factorizer.require_accuracy(system)

    parts = zip(scalings, model.stacks(direction.X), model.stacks(direction.S), strict=True)
    rates = lowest_rates(model, [scaling.lowest(dX, dS) for scaling, dX, dS in parts])
    rates = [min(rates)] * 2 if model.is_quadratic else rates  # P y is in the primal residual.
    share = share_of_step(min(reach))
    return moved(model, point, direction, *(min(1.0, share * longest_step(rate)) for rate in rates))


def _start(model: Model) -> Iterate:
    x, s = _large_start(model.scales, [cone.degree / cone.count for cone in model.cones])
    return Iterate.central(model, x, [s] * len(x))


def _large_start(scales: Scales, degrees: list[float]) -> tuple[list[float], float]:
    """Multiples of the identity that are likely to exceed the solution, as the theory wants.

    X has one for each of these degrees of cones, and S one for all.
    """
    x = [max(1.0, _PRIMAL_SHARE * degree * scales.least_x) for degree in degrees]
    return x, _SLACK_MARGIN * max(10.0, scales.largest_row, scales.norm_c)


def _predict(model: Model, scalings: list[Scaling], dS: Array) -> list[Prediction]:
    return [scaling.predict(part) for scaling, part in zip(scalings, model.stacks(dS), strict=True)]


def centring(gap: float, X_dS: float, dX_dS: float, a: float, b: float) -> float:
    """Mehrotra's aim for the gap after steps a and b, with SDPT3's lower power after short ones."""
    if not gap > 0:
        return 0.0
    # Since Phi(S) = X, <dX, S> = -<X, S> - <X, dS>.
    ratio = min(1.0, max(0.0, 1 - a + ((b - a) * X_dS + a * b * dX_dS) / gap))
    return ratio ** max(1.0, 3 * min(a, b) ** 2) * gap
