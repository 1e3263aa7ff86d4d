"""Mehrotra's predictor-corrector method on the flow LP.

Each edge has room a = forward - f and b = backward + f, with prices z_a and z_b. On the central
path a z_a = b z_b = mu, flow is conserved, and the potential falls by z_a - z_b along each edge.
Newton's step for targets a z_a = t_a and b z_b = t_b is then an electrical flow,

    df = D (the new fall in potential - t_a / a + t_b / b),   1 / D = z_a / a + z_b / b.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from gpuipm.backend import Array, Backend
from gpuipm.flow.bounds import Bounds
from gpuipm.flow.reduction import Edges

#: The first flow is as near zero as leaves this share of each edge's width on both sides.
_FIRST_ROOM = 0.3
#: The first mu is this many times the cut over the edges; and prices take up this share of the
#: first potentials' fall.
_FIRST_MU, _FIRST_FALL = 2.0, 0.5
_BOUNDARY_SHARE, _LEAST_CENTRING = 0.99, 0.03
#: Every edge gets a resistance of this over the cut, or less so that a long path's sum to the
#: second. It damps only steps as large as the whole flow, and bounds the conductances, whose
#: range costs conjugate gradient iterations.
_RESISTANCE, _PATH_RESISTANCE = 0.03, 3.0
#: A step may leave this share of the gap, or of the imbalance, unconserved. The predictor may
#: also leave the second share of what it starts with.
_IMBALANCE_SHARE, _PREDICTOR_SHARE = 0.2, 0.03


@dataclass(frozen=True)
class _Side:
    """The room and the price at one bound of every edge."""

    room: Array
    price: Array


def primal_dual(edges: Edges, bounds: Bounds) -> Iterator[tuple[Array, Array]]:
    """Yield each flow and its potentials. Neither is feasible until the end."""
    circuit, backend = bounds.circuit, bounds.circuit.backend
    potentials = aim = backend.put(edges.potentials)
    a, b = _start(bounds, circuit.drop(potentials))
    resistance = min(_RESISTANCE, _PATH_RESISTANCE / edges.depth)
    while True:
        flow = bounds.forward - a.room
        yield flow, potentials
        D = 1 / (a.price / a.room + b.price / b.room + resistance / bounds.upper)
        laplacian = circuit.laplacian(D)
        allowed = _IMBALANCE_SHARE * max(bounds.imbalance, bounds.upper - bounds.lower)

        # Predict, for targets of zero. The last step's undamped potentials are the first guess.
        df = D * circuit.drop(aim)
        change = circuit.balance(laplacian, flow + df, allowed, _PREDICTOR_SHARE)
        df += D * circuit.drop(change)
        target_a, target_b = _targets(backend, a, b, df)

        df += D * (target_b - target_a)
        correction = circuit.balance(laplacian, flow + df, allowed)
        df += D * circuit.drop(correction)
        aim = aim + change + correction
        a, b, dual_step = _move(backend, a, b, df, target_a, target_b)
        potentials = potentials + dual_step * (aim - potentials)


def _start(bounds: Bounds, fall: Array) -> tuple[_Side, _Side]:
    xp, width = bounds.circuit.backend.xp, bounds.forward + bounds.backward
    room = xp.minimum(xp.maximum(bounds.forward, _FIRST_ROOM * width), (1 - _FIRST_ROOM) * width)
    mu = _FIRST_MU * bounds.upper / len(room)
    return (
        _Side(room, mu / room + _FIRST_FALL * xp.maximum(fall, 0.0)),
        _Side(width - room, mu / (width - room) + _FIRST_FALL * xp.maximum(-fall, 0.0)),
    )


def _targets(backend: Backend, a: _Side, b: _Side, df: Array) -> tuple[Array, Array]:
    """t_a / a and t_b / b: mu from how far the predictor gets, less its second-order term."""
    dot, used_a, gained_b = backend.dot, df / a.room, df / b.room
    # The predictor changes z_a by z_a (used_a - 1), and z_b by -z_b (1 + gained_b).
    first_a, first_b = a.price * used_a, b.price * gained_b
    most_a, least_a, most_b, least_b, gap, linear, square = backend.floats(
        used_a.max(), used_a.min(), gained_b.max(), gained_b.min(),
        dot(a.room, a.price) + dot(b.room, b.price),
        dot(df, a.price) - dot(df, b.price),
        dot(df, first_a) + dot(df, first_b),
    )  # fmt: skip
    primal, dual = 1 / max(1.0, most_a, -least_b), 1 / max(1.0, 1 - least_a, 1 + most_b)
    reached = (1 - dual) * gap + (dual - primal + primal * dual) * linear - primal * dual * square
    ratio = min(1.0, max(0.0, reached / gap)) if gap > 0 else 1.0
    mu = max(_LEAST_CENTRING, ratio**2) * gap / (2 * len(df))
    return mu / a.room + first_a * (used_a - 1), mu / b.room + first_b * (gained_b + 1)


def _move(
    backend: Backend, a: _Side, b: _Side, df: Array, target_a: Array, target_b: Array
) -> tuple[_Side, _Side, float]:
    """Go most of the way to the boundary, in flows and in prices. Returns the second step too."""
    used_a, gained_b = df / a.room, df / b.room
    rise_a, rise_b = target_a / a.price + used_a - 1, target_b / b.price - gained_b - 1
    rates = backend.floats(used_a.max(), -gained_b.min(), -rise_a.min(), -rise_b.min())
    primal, dual = (
        _BOUNDARY_SHARE / max(_BOUNDARY_SHARE, *pair) for pair in (rates[:2], rates[2:])
    )
    df = primal * df
    return (
        _Side(a.room - df, a.price * (1 + dual * rise_a)),
        _Side(b.room + df, b.price * (1 + dual * rise_b)),
        dual,
    )
