"""A cone program's checked data and its points, as the rest of the package takes them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpuipm.algebra import dot
from gpuipm.arrays import Array
from gpuipm.conic.cones import Cones, RowLayout
from gpuipm.conic.rotated import Rotations
from gpuipm.sdp.result import SDPResult, SDPStatus


class Given(NamedTuple):
    """A caller's checked data, on the host, as it came.

    A and P are SciPy's, in CSR or CSC form with no entry repeated, and may store zeros.
    """

    q: Array
    A: Any
    b: Array
    cones: Cones
    P: Any
    offset: float

    @property
    def entries(self) -> int:
        """How many A and P store."""
        return int(self.A.nnz + (0 if self.P is None else self.P.nnz))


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

    @cached_property
    def rotations(self) -> Rotations:
        """Its second-order cones that may stand for rotated ones."""
        return Rotations(self.layout, self.entry_rows, self.A.indices.astype(np.int64))

    def entries_at(self, places: Array) -> Array:
        """These of A's stored entries."""
        return self.A.data[places]

    def pull(self, x: Array) -> Array:
        """P x."""
        return np.zeros(len(x)) if self.P is None else self.P @ x

    def times(self, x: Array) -> tuple[Array, Array]:
        """A x and |A| |x|."""
        return self.A @ x, self.sizes @ abs(x)

    def adjoint(self, z: Array) -> tuple[Array, Array]:
        """A'z and |A|'|z|."""
        return self.A.T @ z, self.sizes.T @ abs(z)

    def curvature(self, x: Array) -> tuple[Array, Array]:
        """P x and |P| |x|."""
        return self.pull(x), np.zeros(len(x)) if self.P is None else abs(self.P) @ abs(x)

    def coefficients(self) -> tuple[Array, Array]:
        """The sum of the coefficients' sizes in each row, and in each column of A and P."""
        ones = np.ones(len(self.q))
        return self.sizes @ ones, self.sizes.T @ (1.0 * (self.b < np.inf)) + self.curvature(ones)[1]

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

    @classmethod
    def z_ray(cls, z: Array, n: int) -> "Candidate":
        """For a program of n variables."""
        return cls(np.zeros(n), z, SDPStatus.PRIMAL_INFEASIBLE)

    @property
    def is_x_ray(self) -> bool:
        """Whether x is offered as a direction in which the objective falls for ever."""
        return self.claim is SDPStatus.DUAL_INFEASIBLE

    @property
    def is_z_ray(self) -> bool:
        """Whether z is offered as a proof that no x is feasible."""
        return self.claim is SDPStatus.PRIMAL_INFEASIBLE


@dataclass(frozen=True)
class Errors:
    """What the certificate finds of a point. For several programs, each array has them first."""

    #: By their own terms.
    of_cones: Array
    of_multipliers: Array
    of_variables: Array
    #: The largest on the primal side, that on the dual side, and the relative gap.
    largest: Array
    #: Whether some cone is plainly missed, or could be unseen, and passes only as x is huge.
    is_excused: Array
    #: Whether some miss is plain to see, and passes only as its constraint's numbers are large.
    is_visible: Array
    #: Whether some cost passes only as it is tiny, and might matter in other units.
    is_faint: Array
    objective: Array
    dual_objective: Array
    #: b - A x, with zero for an equality.
    s: Array

    @property
    def are_doubtful(self) -> Array:
        """Whether even small errors call for a second look."""
        return self.is_excused | self.is_visible | self.is_faint

    @cached_property
    def summary(self) -> tuple[float, float, float]:
        """`largest`, for one program."""
        primal, dual, gap = self.largest.ravel().tolist()
        return primal, dual, gap


@dataclass(frozen=True)
class Judgement:
    """A candidate, and what it proves. A ray that does not hold is "unknown"."""

    candidate: Candidate
    status: SDPStatus
    #: None for a ray.
    details: Errors | None = None
    #: That of the SDP whose answer it is; or None, if it is the engine's.
    sdp_result: SDPResult | None = None
    #: Whether it has had a second look.
    is_vetted: bool = False

    @property
    def is_sure(self) -> bool:
        """Whether it is a proof that needs no further look, whatever the program."""
        errors = self.details
        is_clean = errors is not None and not (errors.is_visible | errors.is_faint).any()
        return self.is_proof and (self.is_vetted or is_clean)

    @property
    def errors(self) -> tuple[float, float, float]:
        """As `Errors.summary`."""
        return self.details.summary if self.details else (np.inf, np.inf, np.inf)

    @property
    def is_excused(self) -> bool:
        """Whether it is a point whose errors are small only as it is huge."""
        is_point = self.status in (SDPStatus.OPTIMAL, SDPStatus.NEAR_OPTIMAL)
        return is_point and self.details is not None and bool(self.details.is_excused.any())

    @property
    def error(self) -> float:
        """The largest."""
        return max(self.errors)

    @property
    def is_proof(self) -> bool:
        """Whether it is a solution or a ray."""
        return self.status not in (SDPStatus.NEAR_OPTIMAL, SDPStatus.UNKNOWN)
