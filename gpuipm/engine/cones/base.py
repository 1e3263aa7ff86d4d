"""What the method needs of a cone. Each object stands for all the program's cones of one kind.

Near the central path, a direction must have dz + Phi ds = T for a *target* T, where Phi s = z. A
cone enters the Newton system in one of two ways.

- A *kept* cone's dz are unknowns, and it writes -inv(Phi) into the matrix. Its `apply` is
  inv(Phi), and its target is held as inv(Phi) T.
- An *eliminated* cone adds its Schur complement A'Phi A on the variables that it touches. Its
  `apply` is Phi, and its target is held as T.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpuipm.arrays import Array, count_up
from gpuipm.engine.data import Data
from gpuipm.engine.pattern import Pattern
from gpuipm.engine.vectors import Point
from gpuipm.loops.teams import Real, Record, Vector, Workspace, blank


class Layout(NamedTuple):
    """On the host: what some cones add to the Newton system, and how to make their record.

    The unknowns are x, then the kept rows, and then any that the cones add. `build` is given the
    place of each entry (first[k], second[k]) in the factor.
    """

    first: Array
    second: Array
    build: Callable[[Array], Any]
    #: The signs of the pivots of the unknowns that they add.
    signs: Array = np.zeros(0, np.int64)


class Cone(Record, ABC):
    """Vectors and points have all the program's rows, and each method touches only its own."""

    @classmethod
    @abstractmethod
    def lay_out(cls, pattern: Pattern, workspace: Workspace) -> Layout:
        """On the host."""

    @classmethod
    def absent(cls) -> Layout:
        """The layout of no cones, which takes no time to make."""
        nothing = np.zeros(0, np.int64)
        return Layout(nothing, nothing, lambda _: blank(cls))

    @abstractmethod
    def centre(self, point: Point) -> None:
        """Write a central s and z, with mu = 1, over zeros."""

    @abstractmethod
    def scale(self, data: Data, point: Point, delta: Real, matrix: Vector) -> None:
        """Find Phi, and add to the Newton matrix. A kept cone takes delta from its diagonal too."""

    @abstractmethod
    def apply(self, v: Vector, out: Vector) -> None:
        """As the module describes."""

    @abstractmethod
    def correct(self, point: Point, predictor: Point, mu: Real, out: Vector) -> None:
        """The corrector's part of the target: mu times s's shadow, less a term of second order."""

    @abstractmethod
    def split(self, point: Point, mus: Vector) -> Real:
        """Make z and s central, as `central.py` describes. Returns the least `clearance`."""

    def rate(self, point: Point, direction: Point) -> Real | float:
        """One over the longest step, if a formula gives it; or any number that is not positive."""
        return 0.0

    def contains(self, point: Point, direction: Point, step: Real) -> Real | float:
        """If no formula does: whether s and z are still inside after this step."""
        return 1.0


def pairs_within(lengths: Array) -> tuple[Array, Array]:
    """For items that come in runs of these lengths, each pair j <= i within a run, sorted by j."""
    later = np.repeat(lengths, lengths) - count_up(lengths)
    j = np.repeat(np.arange(len(later)), later)
    return j + count_up(later), j
