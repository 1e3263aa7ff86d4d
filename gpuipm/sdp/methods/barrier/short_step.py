"""Algorithms 1 and 2 of the thesis, with its constants. Slow, but held to its lemmas."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpuipm.arrays import stable_order
from gpuipm.backend import Array, Backend
from gpuipm.progress import Monitor, StopReason, reason_for
from gpuipm.sdp.methods.barrier.log_det import Barrier
from gpuipm.sdp.methods.tracker import Outcome
from gpuipm.sdp.model.model import Breakdown, Model, Point
from gpuipm.sdp.result import SDPIteration

#: Table 3.5.1: the bound on the Newton decrement, and on the error of the approximate slack.
EPSILON_N, EPSILON_S = 0.1, 0.01
#: The error left in the embedding's equalities when X is recovered.
_ACCURACY = 1e-14


@dataclass(frozen=True)
class State:
    """The iterate after a step, and the rank by which the approximate slack then changed."""

    eta: float
    y: Array
    S: Array
    barrier: Barrier
    rank: int


def approximate_slack_update(backend: Backend, values: Array) -> tuple[float, Array]:
    """Algorithm 2: which eigenvalues of Z = S^(-1/2) S~ S^(-1/2) - I to reset.

    `values` are those of P = inv(S~) relative to inv(S), so Z's are 1 / values - 1. The largest
    2 r go, for the least r that leaves the rest within EPSILON_S and well below the r-th.
    """
    xp, n = backend.xp, values.size
    size = abs(1 / values[0] - 1)
    order = stable_order(-size)
    ranked = size[order]
    at_r, at_2r = ranked[: n // 2], ranked[1::2]
    enough = (at_2r <= EPSILON_S) & (at_2r <= (1 - 1 / (10 * math.log(n))) * at_r)
    count = xp.where(enough.any(), 2 * (enough.argmax() + 1), n) * (ranked[0] > EPSILON_S)
    return 1.0, (stable_order(order) < count)[None]


def central_path(model: Model, delta: float) -> Iterator[State]:
    """Algorithm 1 on Lemma 25's embedding: every state, until the gap is below delta^2."""
    n, xp = model.degree, model.backend.xp
    barrier = Barrier(model, approximate_slack_update, math.inf, least_order=0)
    eta, y = 1.0, 1.0 * (xp.arange(model.m) == model.m - 1)
    while True:
        S = model.adjoint(y) - model.C
        if (factors := model.factorize(S)) is None:
            raise Breakdown
        yield State(eta, y, S, barrier, barrier.move_to(factors))
        if eta >= 2 * n / delta**2:
            return
        eta *= 1 + EPSILON_N / (20 * math.sqrt(n))
        y = y - barrier.solve(eta * model.b - model.apply(barrier.inverse))


def solve_short_step(model: Model, monitor: Monitor[SDPIteration], delta: float) -> Outcome:
    """Follow the path to its end or to a limit. The outcome is a point of the embedding."""
    state, reason = None, StopReason.CONVERGED
    try:
        for state in central_path(model, delta):
            if limit := monitor.report(_record(model, monitor, state)):
                reason = limit
                break
        assert state is not None
        return Outcome(reason, state.barrier.recover(state.y, state.S, state.eta, _ACCURACY))
    except (Breakdown, np.linalg.LinAlgError):
        reason = StopReason.STALLED
    except KeyboardInterrupt as stop:
        reason = reason_for(stop)
    if state is None:
        return Outcome(reason, None)
    X = state.barrier.inverse / state.eta
    return Outcome(reason, Point(X, model.free_cost, state.y, state.S))


def _record(model: Model, monitor: Monitor[SDPIteration], state: State) -> SDPIteration:
    (d,) = model.backend.floats(model.backend.dot(model.b, state.y))
    gap = model.degree / state.eta
    return SDPIteration(
        iteration=len(monitor.history),
        method="short-step",
        objective=d - gap,
        dual_objective=d,
        dual_error=0.0,
        gap_error=gap / (1 + abs(d) + abs(d - gap)),
        dual_step=1.0 if monitor.history else 0.0,
        rank=state.rank,
        seconds=monitor.seconds,
    )
