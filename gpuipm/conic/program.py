"""A cone program's checked data and its points, as the rest of the package takes them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpuipm.algebra import dot
from gpuipm.backend.arrays import Array
from gpuipm.conic.cones import RowLayout
from gpuipm.sdp.result import SDPStatus


@dataclass(frozen=True)
class Program:
    """On the host. A and P are in CSR form, with no stored zeros; and P is None if it is zero."""

    q: Array
    A: Any
    b: Array
    layout: RowLayout
    P: Any = None
    offset: float = 0.0

    @cached_property
    def sizes(self) -> Any:
        """|A|."""
        return abs(self.A)

    @cached_property
    def entry_rows(self) -> Array:
        """The row of each stored entry of A."""
        return np.repeat(np.arange(len(self.b)), np.diff(self.A.indptr))

    def pull(self, x: Array) -> Array:
        """P x."""
        return np.zeros(len(x)) if self.P is None else self.P @ x

    def objective(self, x: Array) -> float:
        """x'P x / 2 + q'x + offset."""
        return dot(self.q + self.pull(x) / 2, x) + self.offset


@dataclass(frozen=True)
class Candidate:
    """Values of x and of the multipliers z, and what they are offered as.

    For "primal_infeasible", z is a ray and x is zero. For "dual_infeasible" it is the reverse.
    """

    x: Array
    z: Array
    claim: SDPStatus = SDPStatus.OPTIMAL
    #: For a ray x that has passed: its slacks, which are -A x but for rounding.
    s: Array | None = None

    @property
    def is_x_ray(self) -> bool:
        """Whether x is offered as a direction in which the objective falls for ever."""
        return self.claim is SDPStatus.DUAL_INFEASIBLE

    @property
    def is_z_ray(self) -> bool:
        """Whether z is offered as a proof that no x is feasible."""
        return self.claim is SDPStatus.PRIMAL_INFEASIBLE


@dataclass(frozen=True)
class Judgement:
    """A candidate, and what it proves. A ray that does not hold is "unknown"."""

    candidate: Candidate
    status: SDPStatus
    errors: tuple[float, float, float] = (np.inf, np.inf, np.inf)

    @property
    def error(self) -> float:
        """The largest."""
        return max(self.errors)

    @property
    def is_proof(self) -> bool:
        """Whether it is a solution or a ray."""
        return self.status not in (SDPStatus.NEAR_OPTIMAL, SDPStatus.UNKNOWN)
