"""The thesis's method with long steps: Newton's method on eta b'y - log det S, as eta grows.

It works on y and S alone, and forms X only at the end. If no strictly feasible y is evident it
starts from S = A'y - C + r I, and each step also lowers r, until r is zero. Here I is the identity
in the data's own units.
"""

import contextlib
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuipm import deadline
from gpuipm.backend import Array, Backend
from gpuipm.progress import Monitor, StopReason, reason_for
from gpuipm.sdp.certificate import RAY_TOL
from gpuipm.sdp.equations.dependence import Inconsistent
from gpuipm.sdp.methods.barrier.line_search import Line, search_line
from gpuipm.sdp.methods.barrier.log_det import Barrier
from gpuipm.sdp.methods.barrier.pace import CENTRED, Bearing, Pace
from gpuipm.sdp.methods.barrier.start import Iterate, find_start, identity_in
from gpuipm.sdp.methods.tracker import Outcome, Tracker
from gpuipm.sdp.model.measures import measure
from gpuipm.sdp.model.model import Breakdown, Model, Move, Point, plus
from gpuipm.sdp.result import SDPIteration

#: Below this order, building a dense Hessian costs less than deciding how to update it.
MAINTAINED_ORDER: float = 33
#: P stays within this factor of inv(S). The thesis's 1.01 makes the ranks ten times larger.
_SLACK_TOLERANCE = 1.5
#: The part of a step that lowers r has this length in the Hessian's norm, over sqrt(n).
_FEASIBILITY_STEP = 3.0
#: With r tr inv(S) this far above n, r may be near its least. It is lowered only from the
#: central path then, where X becomes a ray.
_STRAINED = 100
#: eta stops where the gap on the central path is this share of the tolerance.
_GAP_SHARE = 0.5
#: In case of a stop, the last iterate that implies a definite X is kept, while its relative gap
#: is this far above rounding.
_SAFE_GAP = 1e-9


@dataclass(frozen=True)
class _Newton:
    """The Newton step for `eta`. `gap` is <X, S> for the X that it implies."""

    eta: float
    dy: Array
    decrement: float
    dual_objective: float
    gap: float
    dr: float = 0.0
    #: r tr inv(S). It grows without bound if r cannot reach zero.
    pressure: float = 0.0


def solve_dual_barrier(
    model: Model, monitor: Monitor[SDPIteration], tol: float, *, wary: bool = False
) -> Outcome:
    """If `wary`, stall at once unless a strictly feasible y is evident, and when first jammed."""
    tracker, iterate, checkpoint = Tracker(monitor, tol), None, None
    try:
        barrier = Barrier(
            model, _keep_within_tolerance, tol, least_order=MAINTAINED_ORDER, rough=True
        )
        pace = Pace(approximate=barrier.is_maintained, wary=wary)
        iterate = find_start(model, barrier)
        if iterate.r and wary:
            return tracker.outcome(StopReason.STALLED)
        while True:
            rank = barrier.move_to(iterate.factors)
            newton = _newton_step(model, barrier, iterate, pace, tol)
            iterate, dS = replace(iterate, eta=newton.eta), model.adjoint(newton.dy)
            if newton.dr:
                dS += newton.dr * identity_in(model, iterate.units)
            line = search_line(model.backend, iterate.factors, model.stacks(dS), newton.decrement)
            limit = monitor.report(_record(model, monitor, iterate, newton, rank))
            if _offer(model, barrier, tracker, iterate, newton, line, tol):
                return tracker.outcome(StopReason.CONVERGED)
            if line.largest < 1 and newton.gap > _allowed_gap(
                model, newton.dual_objective, _SAFE_GAP
            ):
                checkpoint = iterate
            if limit or pace.has_stalled(newton.eta, iterate.r, newton.pressure, line.limit):
                reason = limit or StopReason.STALLED
                break
            iterate = _move(model, iterate, newton, dS, line)
    except Inconsistent as found:
        return Outcome(StopReason.CONVERGED, None, found.y_ray, found.X_ray)
    except (Breakdown, np.linalg.LinAlgError):
        reason = StopReason.STALLED
    except KeyboardInterrupt as stop:
        reason = reason_for(stop)
    if iterate is not None and iterate.eta:
        with deadline.lifted():
            _offer_central(model, tracker, iterate, barrier.inverse / iterate.eta)
    if checkpoint is not None:
        with contextlib.suppress(Breakdown, np.linalg.LinAlgError, KeyboardInterrupt):
            barrier.move_to(checkpoint.factors)
            _offer_recovered(model, barrier, tracker, checkpoint, tol)
    return tracker.outcome(reason)


def _keep_within_tolerance(backend: Backend, values: Array) -> tuple[Array, Array]:
    """Scaling P is free, so centre its eigenvalues on their median, then reset the strays."""
    return backend.fuse(_strays, values, backend.xp.sort(values.reshape(-1))[values.size // 2])


def _strays(on: Backend, values: Array, median: Array) -> tuple[Array, Array]:
    scale = 1 / median
    scaled = values * scale
    return scale, (scaled > _SLACK_TOLERANCE) | (scaled < 1 / _SLACK_TOLERANCE)


def _newton_step(
    model: Model, barrier: Barrier, iterate: Iterate, pace: Pace, tol: float
) -> _Newton:
    """Choose eta, and solve H dy = A(inv(S)) - eta b."""
    backend, b, degree, image = model.backend, model.b, model.degree, model.apply(barrier.inverse)
    along = barrier.solve(b)
    gradient, *found = backend.fuse(_least_gradient, b, image, along, iterate.eta)
    centring = barrier.solve(gradient)
    vectors = b, iterate.y, image, along, gradient, centring
    speed, central, d, distance, overlap, drift = backend.read(_bearings, found, *vectors)
    d += model.offset
    if not math.isfinite(distance + speed + d):
        raise Breakdown

    infeasible = iterate.r * math.sqrt(degree) > _GAP_SHARE * tol * (model.scales.max_c or 1.0)
    last = degree / (_GAP_SHARE * _allowed_gap(model, d, tol))
    eta = pace.choose(iterate.eta, Bearing(central, distance, speed), last, feasible=not infeasible)
    dy = backend.fuse(plus, centring, central - eta, along)
    decrement = math.hypot(distance, (eta - central) * speed)
    gap = (degree - drift + (eta - central) * overlap) / eta  # <X, S> = (n - <inv(S), dS>) / eta.
    newton = _Newton(eta, dy, decrement, d, gap)
    return _lower_r(model, barrier, newton, iterate, image) if infeasible else newton


def _least_gradient(
    on: Backend, b: Array, image: Array, along: Array, eta: float
) -> tuple[Any, ...]:
    """The decrement is least at a central eta, and grows from there at some speed."""
    square = on.dot(b, along)
    central = on.xp.where(
        square > 0, on.dot(image, along) / on.xp.where(square > 0, square, 1.0), eta
    )
    return image - central * b, on.xp.maximum(square, 0.0) ** 0.5, central


def _bearings(
    on: Backend,
    found: Any,
    b: Array,
    y: Array,
    image: Array,
    along: Array,
    gradient: Array,
    centring: Array,
) -> tuple[Any, ...]:
    distance = on.xp.maximum(on.dot(gradient, centring), 0.0) ** 0.5
    return *found, on.dot(b, y), distance, on.dot(image, along), on.dot(image, centring)


def _lower_r(
    model: Model, barrier: Barrier, newton: _Newton, iterate: Iterate, image: Array
) -> _Newton:
    """Add a change dr, with the dy that best makes up for it: less of it when far off centre."""
    dot, r, identity = model.backend.dot, iterate.r, identity_in(model, iterate.units)
    square = barrier.apply(identity)
    coupling = model.apply(square)
    response = barrier.solve(coupling)
    trace, stiffness, pull = model.backend.floats(
        dot(identity, barrier.inverse),
        dot(identity, square) - dot(coupling, response),
        dot(image, response),
    )
    if r * trace > _STRAINED * model.degree and newton.decrement >= CENTRED:
        return replace(newton, pressure=r * trace)
    rate = math.sqrt(max(stiffness, 0.0))
    length = _FEASIBILITY_STEP * math.sqrt(model.degree) / max(1.0, newton.decrement)
    dr = -min(length / rate if rate else math.inf, _FEASIBILITY_STEP * r)
    dy = newton.dy - dr * response
    gap = newton.gap + dr * (pull - trace) / newton.eta
    decrement = math.hypot(newton.decrement, dr * rate)
    return replace(newton, dy=dy, decrement=decrement, gap=gap, dr=dr, pressure=r * trace)


def _allowed_gap(model: Model, dual_objective: float, tol: float) -> float:
    scales = model.scales
    return tol * (
        min(1.0, (scales.least_x or 1.0) * (scales.max_c or 1.0)) + 2 * abs(dual_objective)
    )


def _move(model: Model, iterate: Iterate, newton: _Newton, dS: Array, line: Line) -> Iterate:
    """Take the line search's step; or the one that brings r to zero, as soon as it is in reach."""
    last = -iterate.r / newton.dr if newton.dr else math.inf
    move = Move(iterate.S, dS, last if last <= line.limit else line.step, dual=True)
    ((step, S, factors),) = model.advance(move)
    r = 0.0 if step == last else iterate.r + step * newton.dr
    return replace(
        iterate,
        y=model.backend.fuse(plus, iterate.y, step, newton.dy),
        r=r,
        S=S,
        factors=factors,
        step=step,
    )


def _offer(
    model: Model,
    barrier: Barrier,
    tracker: Tracker,
    iterate: Iterate,
    newton: _Newton,
    line: Line,
    tol: float,
) -> bool:
    """Form X where it may end the solve, as a solution or a ray. Returns whether it does."""
    scales, d = model.scales, newton.dual_objective
    if (d - model.offset) * RAY_TOL < -scales.least_x * (scales.norm_c + iterate.r):
        return _offer_central(model, tracker, iterate, barrier.inverse / newton.eta)
    # Where r cannot reach zero, the X of a centring step grows into a ray.
    hopeless = newton.pressure * RAY_TOL > 1
    finished = not newton.dr and line.largest < 1 and newton.gap <= _allowed_gap(model, d, tol)
    return (hopeless or finished) and _offer_recovered(model, barrier, tracker, iterate, tol)


def _offer_recovered(
    model: Model, barrier: Barrier, tracker: Tracker, iterate: Iterate, tol: float
) -> bool:
    """Offer the X that the Newton step implies, if it is definite."""
    point = barrier.recover(iterate.y, iterate.S, iterate.eta, 0.05 * tol)
    return model.factorize(point.X) is not None and tracker.offer(point, measure(model, point)[1])


def _offer_central(model: Model, tracker: Tracker, iterate: Iterate, X: Array) -> bool:
    """Offer inv(S) / eta as X, which is always definite but only roughly feasible."""
    point = Point(X, 0 * model.free_cost, iterate.y, iterate.S)
    return tracker.offer(point, measure(model, point)[1])


def _record(
    model: Model, monitor: Monitor[SDPIteration], iterate: Iterate, newton: _Newton, rank: int
) -> SDPIteration:
    d, gap = newton.dual_objective, newton.gap
    return SDPIteration(
        iteration=len(monitor.history),
        method="dual-barrier",
        objective=d - gap,
        dual_objective=d,
        dual_error=iterate.r * math.sqrt(model.degree) / (1 + model.scales.max_c),
        gap_error=abs(gap) / (1 + abs(d) + abs(d - gap)),
        dual_step=iterate.step,
        rank=rank,
        seconds=monitor.seconds,
    )
