"""The thesis's method with long steps: Newton's method on eta b'y - log det S, as eta grows.

It works on y and S alone, and forms X only at the end. If no strictly feasible y is evident it
starts from S = A'y - C + r I, and each step also lowers r, until r is zero. Here I is the identity
in the data's own units.
"""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.progress import Monitor, Progress, StopReason
from gpuipm.sdp.barrier import Barrier
from gpuipm.sdp.certificate import RAY_TOL
from gpuipm.sdp.dependence import Inconsistent
from gpuipm.sdp.dual_start import Start, find_start
from gpuipm.sdp.line_search import Line, search_line
from gpuipm.sdp.measures import measure
from gpuipm.sdp.model import Breakdown, Model
from gpuipm.sdp.point import Point
from gpuipm.sdp.result import SDPIteration
from gpuipm.sdp.tracker import Outcome, Tracker
from gpuipm.sdp.units import identity_in

#: Below this order, building a dense Hessian costs less than deciding how to update it.
MAINTAINED_ORDER: float = 33
#: P stays within this factor of inv(S). The thesis's 1.01 makes the ranks ten times larger.
_SLACK_TOLERANCE = 1.5
#: Off the central path, eta is at most this far ahead of the nearest point of the path.
_LEAD = 1.1
#: The part of a step that lowers r has this length in the Hessian's norm, over sqrt(n).
_FEASIBILITY_STEP = 3.0
#: With r tr inv(S) this far above n, r may be near its least. It is lowered only from the
#: central path then, where X becomes a ray.
_STRAINED = 100
#: After each run of this many idle steps eta is lowered, which draws S away from the boundary.
_JAMMED = 15
#: The method has stalled after this many steps with no twofold gain in eta, r or its strain.
_PATIENCE = 40
#: eta stops where the gap on the central path is this share of the tolerance.
_GAP_SHARE = 0.5
#: In case of a stop, the last iterate that implies a definite X is kept, while its relative gap
#: is this far above rounding.
_SAFE_GAP = 1e-9


@dataclass(frozen=True)
class _Pace:
    """eta grows up to `growth` times whenever some eta has a Newton decrement below `centred`.

    Where the path bends, little of a step fits before the boundary, and its centring part is
    lost. So the next growth asks for only `ambition` times what the last one got.
    """

    growth: float
    centred: float
    ambition: float


#: An S that is jammed on one eigenvalue has a decrement of one, so the threshold is below that.
_EXACT_PACE = _Pace(growth=6.0, centred=0.8, ambition=6.0)
#: With an approximate Hessian centring converges only linearly, so less of it is asked for.
_MAINTAINED_PACE = _Pace(growth=10.0, centred=1.0, ambition=20.0)
#: But that could hide a jam. So after a step that raises the central eta less than this many
#: times, the exact pace's threshold holds until another does better.
_BRISK_GAIN = 1.5


@dataclass(frozen=True)
class _Iterate(Start):
    """A later point of the same form, and how it was reached."""

    pace: _Pace
    eta: float = 0.0
    step: float = 0.0
    #: The factor by which eta may next exceed its central value, if the pace allows.
    growth: float = math.inf
    #: The central eta before the step to here, if that step raised eta.
    raised_from: float = 0.0
    sluggish: bool = False


@dataclass(frozen=True)
class _Newton:
    """The Newton step for `eta`. `gap` is <X, S> for the X that it implies."""

    eta: float
    dy: Array
    decrement: float
    dual_objective: float
    gap: float
    #: eta over its central value, less one, if this step raises eta.
    lead: float
    #: Whether the last step that raised eta fell short of a brisk gain.
    sluggish: bool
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
        pace = _MAINTAINED_PACE if barrier.is_maintained else _EXACT_PACE
        iterate = _Iterate(**vars(find_start(model, barrier)), pace=pace)
        if iterate.r and wary:
            return tracker.outcome(StopReason.STALLED)
        progress = Progress(0.5)
        while True:
            rank = barrier.move_to(iterate.factors)
            newton = _newton_step(model, barrier, iterate, tol)
            iterate = replace(iterate, eta=newton.eta)
            dS = model.adjoint(newton.dy)
            if newton.dr:
                dS += newton.dr * identity_in(model, iterate.units)
            line = search_line(model.backend, iterate.factors, model.stacks(dS), newton.decrement)
            limit = monitor.report(_record(model, monitor, iterate, newton, rank))
            if _offer(model, barrier, tracker, iterate, newton, line, tol):
                return tracker.outcome(StopReason.CONVERGED)
            safe_gap = _allowed_gap(model, newton.dual_objective, _SAFE_GAP)
            if line.largest < 1 and newton.gap > safe_gap:
                checkpoint = iterate
            idle = progress.idle_after(1 / newton.eta, iterate.r, 1 / (1 + newton.pressure))
            if limit or idle > (_JAMMED - 1 if wary else _PATIENCE):
                reason = limit or StopReason.STALLED
                break
            iterate = _move(model, iterate, newton, dS, line)
            if idle and not idle % _JAMMED:
                iterate = replace(iterate, eta=iterate.eta / iterate.pace.growth**2)
    except Inconsistent as found:
        return Outcome(StopReason.CONVERGED, None, found.y_ray, found.X_ray)
    except (Breakdown, np.linalg.LinAlgError):
        reason = StopReason.STALLED
    except KeyboardInterrupt:
        reason = StopReason.INTERRUPTED
    if iterate is not None and iterate.eta:
        _offer_central(model, tracker, iterate, barrier.inverse / iterate.eta)
    if checkpoint is not None:
        with contextlib.suppress(Breakdown, np.linalg.LinAlgError, KeyboardInterrupt):
            barrier.move_to(checkpoint.factors)
            _offer_recovered(model, barrier, tracker, checkpoint, tol)
    return tracker.outcome(reason)


def _keep_within_tolerance(backend: Backend, values: Array) -> tuple[Array, Array]:
    """Scaling P is free, so centre its eigenvalues on their median, then reset the strays."""
    scale = 1 / backend.xp.sort(values.reshape(-1))[values.size // 2]
    scaled = values * scale
    return scale, (scaled > _SLACK_TOLERANCE) | (scaled < 1 / _SLACK_TOLERANCE)


def _newton_step(model: Model, barrier: Barrier, iterate: _Iterate, tol: float) -> _Newton:
    """Choose eta, and solve H dy = A(inv(S)) - eta b."""
    backend, dot, b, degree = model.backend, model.backend.dot, model.b, model.layout.degree
    image = model.apply(barrier.inverse)
    along = barrier.solve(b)
    speed_squared, overlap, d = backend.floats(dot(b, along), dot(image, along), dot(b, iterate.y))
    speed = math.sqrt(max(speed_squared, 0.0))
    # The decrement is least at this eta, and grows from there at the rate `speed`.
    central = overlap / speed_squared if speed else iterate.eta
    gradient = image - central * b
    centring = barrier.solve(gradient)
    distance = math.sqrt(max(backend.floats(dot(gradient, centring))[0], 0.0))
    if not math.isfinite(distance + speed + d):
        raise Breakdown

    eta = iterate.eta or max(central, 1 / (speed or 1.0))
    lead, pace = 0.0, iterate.pace
    infeasible = iterate.r * math.sqrt(degree) > _GAP_SHARE * tol * (model.scales.max_c or 1.0)
    sluggish = (
        central < _BRISK_GAIN * iterate.raised_from if iterate.raised_from else iterate.sluggish
    )
    if not infeasible and (distance < (_EXACT_PACE if sluggish else pace).centred or not speed):
        last = degree / (_GAP_SHARE * _allowed_gap(model, d, tol))
        eta = max(eta, min(min(iterate.growth, pace.growth) * central, last))
        lead = eta / central - 1 if central > 0 else 0.0
    elif speed:
        # Off the path, pressing on only drives S into the boundary. So go back to the path.
        eta = min(eta, max(central * (pace.growth if infeasible else _LEAD), 1 / speed))
    dy = centring - (eta - central) * along
    decrement, gap = math.hypot(distance, (eta - central) * speed), _gap(model, image, dy, eta)
    newton = _Newton(eta, dy, decrement, d, gap, lead, sluggish)
    return _lower_r(model, barrier, newton, iterate, image) if infeasible else newton


def _lower_r(
    model: Model, barrier: Barrier, newton: _Newton, iterate: _Iterate, image: Array
) -> _Newton:
    """Add a change dr, with the dy that best makes up for it: less of it when far off centre."""
    dot, r, identity = model.backend.dot, iterate.r, identity_in(model, iterate.units)
    square = barrier.apply(identity)
    coupling = model.apply(square)
    response = barrier.solve(coupling)
    trace, stiffness = model.backend.floats(
        dot(identity, barrier.inverse), dot(identity, square) - dot(coupling, response)
    )
    if r * trace > _STRAINED * model.layout.degree and newton.decrement >= _EXACT_PACE.centred:
        return replace(newton, pressure=r * trace)
    rate = math.sqrt(max(stiffness, 0.0))
    length = _FEASIBILITY_STEP * math.sqrt(model.layout.degree) / max(1.0, newton.decrement)
    dr = -min(length / rate if rate else math.inf, _FEASIBILITY_STEP * r)
    dy = newton.dy - dr * response
    gap = _gap(model, image, dy, newton.eta) - dr * trace / newton.eta
    decrement = math.hypot(newton.decrement, dr * rate)
    return replace(newton, dy=dy, decrement=decrement, gap=gap, dr=dr, pressure=r * trace)


def _gap(model: Model, image: Array, dy: Array, eta: float) -> float:
    """<X, S> = (n - <inv(S), dS>) / eta, where `image` is A(inv(S))."""
    return (model.layout.degree - model.backend.floats(model.backend.dot(image, dy))[0]) / eta


def _allowed_gap(model: Model, dual_objective: float, tol: float) -> float:
    scales = model.scales
    return tol * (
        min(1.0, (scales.least_x or 1.0) * (scales.max_c or 1.0)) + 2 * abs(dual_objective)
    )


def _move(model: Model, iterate: _Iterate, newton: _Newton, dS: Array, line: Line) -> _Iterate:
    """Take the line search's step; or the one that brings r to zero, as soon as it is in reach."""
    last = -iterate.r / newton.dr if newton.dr else math.inf
    step, S, factors = model.advance(iterate.S, dS, last if last <= line.limit else line.step)
    r = 0.0 if step == last else iterate.r + step * newton.dr
    growth, raised_from = iterate.growth, 0.0
    if newton.lead > 0:
        growth = max(_LEAD, 1 + iterate.pace.ambition * line.limit * newton.lead)
        raised_from = newton.eta / (1 + newton.lead)
    moved = replace(iterate, y=iterate.y + step * newton.dy, r=r, S=S, factors=factors, step=step)
    return replace(moved, growth=growth, raised_from=raised_from, sluggish=newton.sluggish)


def _offer(
    model: Model,
    barrier: Barrier,
    tracker: Tracker,
    iterate: _Iterate,
    newton: _Newton,
    line: Line,
    tol: float,
) -> bool:
    """Form X where it may end the solve, as a solution or a ray. Returns whether it does."""
    scales, d = model.scales, newton.dual_objective
    if d * RAY_TOL < -scales.least_x * (scales.norm_c + iterate.r):
        return _offer_central(model, tracker, iterate, barrier.inverse / newton.eta)
    # Where r cannot reach zero, the X of a centring step grows into a ray.
    hopeless = newton.pressure * RAY_TOL > 1
    finished = not newton.dr and line.largest < 1 and newton.gap <= _allowed_gap(model, d, tol)
    return (hopeless or finished) and _offer_recovered(model, barrier, tracker, iterate, tol)


def _offer_recovered(
    model: Model, barrier: Barrier, tracker: Tracker, iterate: _Iterate, tol: float
) -> bool:
    """Offer the X that the Newton step implies, if it is definite."""
    point = barrier.recover(iterate.y, iterate.S, iterate.eta, 0.05 * tol)
    return model.factorize(point.X) is not None and tracker.offer(point, measure(model, point)[1])


def _offer_central(model: Model, tracker: Tracker, iterate: _Iterate, X: Array) -> bool:
    """Offer inv(S) / eta as X, which is always definite but only roughly feasible."""
    point = Point(X, 0 * model.free_cost, iterate.y, iterate.S)
    return tracker.offer(point, measure(model, point)[1])


def _record(
    model: Model, monitor: Monitor[SDPIteration], iterate: _Iterate, newton: _Newton, rank: int
) -> SDPIteration:
    d, gap = newton.dual_objective, newton.gap
    return SDPIteration(
        iteration=len(monitor.history),
        method="dual-barrier",
        objective=d - gap,
        dual_objective=d,
        dual_error=iterate.r * math.sqrt(model.layout.degree) / (1 + model.scales.max_c),
        gap_error=abs(gap) / (1 + abs(d) + abs(d - gap)),
        dual_step=iterate.step,
        rank=rank,
        seconds=monitor.seconds,
    )
