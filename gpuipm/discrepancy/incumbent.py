"""The best signing so far, and the history, shared by every stage of a solve."""

from collections.abc import Callable

from gpuipm.arrays import array_module
from gpuipm.backend import Array
from gpuipm.discrepancy.family import Family
from gpuipm.discrepancy.result import DiscrepancyIteration
from gpuipm.progress import Monitor, StopReason, plain_interrupts


class _Stop(Exception):
    """Unwinds the stages when a limit is reached, or nothing better can exist."""

    def __init__(self, reason: StopReason) -> None:
        super().__init__()
        self.reason = reason


class Incumbent:
    """Values are in the family's units, and `unit` takes them to the caller's.

    Attributes:
        signs, value: The best signing, and its discrepancy.
        bound: A lower bound. Meeting it ends the solve.
    """

    def __init__(
        self, family: Family, monitor: Monitor[DiscrepancyIteration], unit: float, *, balanced: bool
    ) -> None:
        self._family, self._monitor, self._unit, self.balanced = family, monitor, unit, balanced
        self.signs = 1.0 - 2 * (family.backend.xp.arange(family.n) % 2)
        self.value, self.bound = float("inf"), 0.0
        self._latest: Array | None = None

    def run(self, stages: Callable[[], None]) -> StopReason:
        """Run a method. If it is cut short, its latest points are rounded and considered."""
        try:
            with plain_interrupts():
                stages()
        except (_Stop, KeyboardInterrupt) as stop:
            if self._latest is not None:
                self.offer(nearest_signs(self._latest, balanced=self.balanced))
            return stop.reason if isinstance(stop, _Stop) else StopReason.INTERRUPTED
        return StopReason.CONVERGED

    def offer(self, signs: Array, values: Array | None = None) -> None:
        """Consider rows of signs, whose discrepancies may be known already."""
        values = self._family.discrepancy(self._family.image(signs)) if values is None else values
        value, row = self._family.backend.floats(values.min(), values.argmin())
        if value < self.value:
            self.signs, self.value = signs[int(row)].copy(), value

    def note(self, x: Array) -> None:
        """Hear of a step to these points of the cube. Stops the method if time is up."""
        self._latest = x
        if self._monitor.out_of_time:
            raise _Stop(StopReason.TIME_LIMIT)

    def report(self, stage: str, x: Array, values: Array, barrier: float | None = None) -> None:
        """Record the best of some points. Stops the method if the caller or the bound says so."""
        self._latest = x
        value, alive = self._family.backend.floats(
            values.min(), (abs(x) < 1).sum(axis=1)[values.argmin()]
        )
        reason = self._monitor.report(
            DiscrepancyIteration(
                iteration=len(self._monitor.history),
                stage=stage,
                discrepancy=value * self._unit,
                alive=int(alive),
                barrier=barrier,
                seconds=self._monitor.seconds,
            )
        )
        if self.value <= self.bound:
            raise _Stop(StopReason.CONVERGED)
        if reason is not None:
            raise _Stop(reason)


def nearest_signs(x: Array, *, balanced: bool) -> Array:
    """The nearest signs to each row; if `balanced`, of those that sum to -1, 0 or 1."""
    xp, n = array_module(x), x.shape[1]
    if not balanced:
        return xp.where(x < 0, -1.0, 1.0)
    minus = (x < 0).sum(axis=1).clip(n // 2, (n + 1) // 2)
    return xp.where(xp.argsort(xp.argsort(x, axis=1), axis=1) < minus[:, None], -1.0, 1.0)
