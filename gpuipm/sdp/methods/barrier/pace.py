"""How fast the long-step method lets eta grow. These rules are tuned, and are not the thesis's."""

import math
from dataclasses import dataclass

from gpuipm.progress import Progress

#: Off the central path, eta is at most this far ahead of the nearest point of the path.
_LEAD = 1.1
#: An S that is jammed on one eigenvalue has a decrement of one, so "centred" is below that.
CENTRED = 0.8
#: With an approximate Hessian centring converges only linearly, so less of it is asked for. That
#: could hide a jam, so not after a step that raised the central eta less than a brisk gain.
_ROUGHLY_CENTRED, _BRISK_GAIN = 1.0, 1.5
#: After each run of this many idle steps eta is lowered, which draws S away from the boundary.
_JAMMED = 15
#: The method has stalled after this many steps with no twofold gain in eta, r or its strain.
_PATIENCE = 40


@dataclass(frozen=True)
class Bearing:
    """The Newton decrement is `distance` at eta = `central`, and grows at the rate `speed`."""

    central: float
    distance: float
    speed: float


class Pace:
    """eta grows several times over whenever the iterate is centred for some eta.

    Where the path bends, little of a step fits before the boundary, and its centring part is
    lost. So the next growth asks for only `ambition` times what the last one got.
    """

    def __init__(self, *, approximate: bool, wary: bool) -> None:
        self._growth, self._ambition = (10.0, 20.0) if approximate else (6.0, 6.0)
        self._centred = _ROUGHLY_CENTRED if approximate else CENTRED
        self._patience, self._progress = _JAMMED - 1 if wary else _PATIENCE, Progress(0.5)
        self._allowed, self._lead, self._raised_from = math.inf, 0.0, 0.0
        self._sluggish, self._idle = False, 0

    def choose(self, eta: float, path: Bearing, last: float, *, feasible: bool) -> float:
        """The next eta, which need not pass `last`."""
        if self._idle and not self._idle % _JAMMED:
            eta /= self._growth**2
        eta = eta or max(path.central, 1 / (path.speed or 1.0))
        if self._raised_from:
            self._sluggish = path.central < _BRISK_GAIN * self._raised_from
        self._lead = self._raised_from = 0.0
        centred = path.distance < (CENTRED if self._sluggish else self._centred)
        if feasible and (centred or not path.speed):
            eta = max(eta, min(min(self._allowed, self._growth) * path.central, last))
            self._lead = eta / path.central - 1 if path.central > 0 else 0.0
        elif path.speed:
            # Off the path, pressing on only drives S into the boundary. So go back to the path.
            ahead = _LEAD if feasible else self._growth
            eta = min(eta, max(path.central * ahead, 1 / path.speed))
        return eta

    def has_stalled(self, eta: float, r: float, pressure: float, room: float) -> bool:
        """Learn from a step, of which the share `room` fitted before the boundary."""
        if self._lead > 0:
            self._allowed = max(_LEAD, 1 + self._ambition * room * self._lead)
            self._raised_from = eta / (1 + self._lead)
        self._idle = self._progress.idle_after(1 / eta, r, 1 / (1 + pressure))
        return self._idle > self._patience
