"""`Engine`: a pattern's plan, and the calls that solve its problems."""

from collections.abc import Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from gpuipm.arrays import distinct
from gpuipm.backend import Array, Backend
from gpuipm.engine import method, path
from gpuipm.engine.data import Data
from gpuipm.engine.method import Ending, Plan
from gpuipm.engine.newton import Analysis
from gpuipm.engine.pattern import ConeSizes, Pattern
from gpuipm.engine.step import Iterate
from gpuipm.loops.teams import Packed, Workspace
from gpuipm.loops.teams.calls import Resumable

#: A problem that needs more steps than this is better left to the block solver.
MOST_STEPS = 80
#: Likewise with more multiplications in a step than this, for each problem that shares the lanes.
_MOST_WORK = 4e6
#: With up to this many, a whole solve is interpreted within a second.
_TINY_WORK = 5e4
#: The multiplications that a step spends on each row, entry of A or P, entry of the factor, and
#: cone of three; and on a semidefinite cone of order n, over n^3.
_ROW, _ENTRY, _FACTOR_ENTRY, _TRIPLE, _CUBE = 40, 10, 10, 1000, 16


class Values(NamedTuple):
    """Each has a row for each problem, or one for them all. A and P are their stored entries."""

    q: Array
    b: Array
    A: Array
    P: Array
    offset: Array

    @classmethod
    def of_one(cls, *parts: Any) -> "Values":
        """A copy of one problem's, on the host."""
        return cls(*(np.array(part, np.float64).reshape(1, -1) for part in parts))


class Aims(NamedTuple):
    """As the arguments of `method.solve`."""

    tol: float
    aim: float
    ray_aim: float
    is_strict: bool


@dataclass(frozen=True)
class Found:
    """The best iterates or the rays, and `method.solve`'s reports, with a row for each problem."""

    x: Array
    z: Array
    s: Array
    report: Array

    @property
    def ending(self) -> Array:
        """An `Ending` for each."""
        return self.report[:, 0]

    @property
    def steps(self) -> Array:
        """How many each took."""
        return self.report[:, 1]


class Start(NamedTuple):
    """As the arguments of `path.follow`. Any `loss` is dx and dz."""

    x: Array
    z: Array
    s: Array
    smoothing: float
    aim: float
    loss: tuple[Array, Array] | None


class Followed(NamedTuple):
    """What `path.follow` writes, with a row for each problem."""

    x: Array
    z: Array
    u: Array
    w: Array
    report: Array


def may_suit(
    cones: ConeSizes, rows: int, entries: int, lanes: int, only_tiny: bool = False
) -> bool:
    """A quick test, from the number of rows and variables, and of entries in A and P."""
    return _least_work(cones, rows, entries) <= _most_work(lanes, only_tiny)


def _least_work(cones: ConeSizes, rows: int, entries: int) -> float:
    """The multiplications of a step, apart from the Newton matrix and its factor."""
    triples, cubes = cones.exponential + len(cones.power), sum(n**3.0 for n in cones.semidefinite)
    return _ROW * rows + _ENTRY * entries + _TRIPLE * triples + _CUBE * cubes


def _most_work(lanes: int, only_tiny: bool) -> float:
    return _TINY_WORK if only_tiny else _MOST_WORK * lanes


class Engine:
    """For the problems of one pattern."""

    def __init__(self, pattern: Pattern, plan: Packed, work: float) -> None:
        self.pattern, self._plan = pattern, plan
        #: The multiplications of one step.
        self.work = work

    @classmethod
    def of(cls, pattern: Pattern, *, lanes: int = 1, only_tiny: bool = False) -> "Engine | None":
        """None if the block solver would be the quicker, for so many problems at a time."""
        n, m, cones = pattern.n, pattern.m, pattern.cones
        most = _most_work(lanes, only_tiny)
        work = _least_work(cones, m + n, len(pattern.A) + len(pattern.P))
        if not n or work > most or (work := work + _schur_work(pattern)) > most:
            return None
        take = (workspace := Workspace()).take
        analysis = Analysis(pattern, workspace)
        work += analysis.ordering.work + _FACTOR_ENTRY * analysis.ordering.entries
        if work > most:
            return None
        degree = cones.nonnegative + len(cones.second_order) + sum(cones.semidefinite)
        iterate = Iterate(
            data=Data.of(pattern, workspace), newton=analysis.newton(),
            degree=degree + 3 * (cones.exponential + len(cones.power)),
            point=take(n + 2 * m), kappa=take(), residuals=take(n + m), weights=take(n + m),
            along=take(n + 2 * m), direction=take(n + 2 * m), target=take(m), correction=take(m),
        )  # fmt: skip
        plan = Plan(
            iterate=iterate, best=take(n + 2 * m), least_error=take(), ending=take(), steps=take(),
            records=take(3), idle=take(), allowed_error=take(),
        )  # fmt: skip
        return cls(pattern, Packed.of(plan, workspace), work)

    @property
    def suits_one(self) -> bool:
        """Whether it is the quicker for a problem by itself."""
        return self.work <= _MOST_WORK

    def on(self, backend: Backend) -> "Engine":
        """With its plan where a back end works."""
        return Engine(self.pattern, backend.put(self._plan), self.work)

    def solve(self, backend: Backend, count: int, values: Values, aims: Aims, steps: int) -> Found:
        """This many problems, each in up to so many steps."""
        found = self._room(backend.xp, count)
        arguments = *values, *map(float, aims), 1, min(steps, MOST_STEPS), *vars(found).values()
        backend.run_team(method.solve, self._plan, count, *arguments)
        return found

    def follow(self, backend: Backend, values: Values, start: Start) -> Followed:
        """As `path.follow`, for each row of the start."""
        count, n, m, loss = len(start.x), self.pattern.n, self.pattern.m, start.loss
        widths = n, m, n * bool(loss), m * bool(loss), len(path.Report._fields)
        found = Followed(*(backend.xp.empty((count, width)) for width in widths))
        backend.run_team(
            path.follow, self._plan, count, *values, *start[:5], int(bool(loss)),
            *(loss or start[:2]), *found,
        )  # fmt: skip
        return found

    def iterates(self, values: Values, aims: Aims) -> Iterator[Found]:
        """One problem on the CPU, a step at a time. Each step overwrites what was yielded."""
        found = self._room(np, 1)
        calls = Resumable(method.solve, self._plan, is_tiny=self.work <= _TINY_WORK)
        first, later = (
            calls.bind(*values, *map(float, aims), is_new, 1 - is_new, *vars(found).values())
            for is_new in (1, 0)
        )
        first()
        yield found
        while found.report.item(0) == Ending.RUNNING and found.report.item(1) < MOST_STEPS:
            later()
            yield found

    def _room(self, xp: ModuleType, count: int) -> Found:
        widths = self.pattern.n, self.pattern.m, self.pattern.m, 3 + len(method.REPORTED)
        return Found(*(xp.empty((count, width)) for width in widths))


def _schur_work(pattern: Pattern) -> float:
    """The multiplications of the eliminated cones' Schur complements."""
    if pattern.kept == pattern.m:
        return 0.0
    first = pattern.pointers[pattern.kept]
    cone = np.searchsorted(pattern.starts, pattern.A.row[first:], "right") - 1
    entries = np.bincount(cone, minlength=len(pattern.lengths))
    pieces = np.bincount(
        distinct(cone * pattern.n + pattern.A.column[first:]) // pattern.n, minlength=len(entries)
    )
    scaling = np.minimum(8.0 * entries * pattern.lengths, 2 * pieces * (2 * pattern.lengths) ** 1.5)
    return float((scaling + pieces * (entries / 2 + 10.0 * pieces)).sum())
