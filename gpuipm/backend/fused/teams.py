"""Fused functions that solve a whole small problem, with a team of threads or of vector lanes.

On a GPU, a block of threads works on one problem in shared memory. On the CPU, one thread works on
eight problems, one in each lane of a vector. So that one source means both:

- `Values` and floats belong to the problem. They choose by `where`, and steer only by `anywhere`.
  Integers are the same for every problem.
- Every store is in a loop over `together`, whose passes are independent. A float that such a loop
  adds to starts from zero, and is passed through `summed` afterwards.
"""

from collections.abc import Callable
from typing import Annotated, Any, TypeAlias

import numpy as np

from gpuipm.backend.arrays import Array
from gpuipm.backend.fused.language import Fused

#: Numbers of each problem, laid out by `Backend.interleave`.
Values: TypeAlias = Annotated[Array, np.float64, "of each problem"]


class Team(Fused):
    """A function of a unit's number and its own working `Values`, for `Backend.run_teams`."""


def team(python: Callable[..., None]) -> Team:
    """Mark such a function."""
    return Team(python, ())


def together(count: int) -> range:
    """A loop that the team shares, with a barrier on each side."""
    return range(count)


def summed(part: float) -> float:
    """The sum of the team's parts, for all of it."""
    return part


def where(test: Any, first: float, second: float) -> float:
    """The first if the test is not zero. For tests, `*` is "and", and `max` is "or"."""
    return first if test else second


def anywhere(test: Any) -> bool:
    """Whether the test holds for any problem of the unit."""
    return bool(test)
