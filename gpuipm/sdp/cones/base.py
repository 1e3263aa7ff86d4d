"""What a method needs of a cone. Each object stands for a group of equal cones, as one stack."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from gpuipm.backend import Array, Backend


class Storage(Protocol):
    """How a group's constraints are kept, which decides the scaling that is cheapest."""

    @property
    def all_dense(self) -> bool:
        """Whether the share of H is a Gram product B B'."""

    def multiply(self, backend: Backend, left: Array, M: Array, right: Array) -> Array:
        """sym(L M R), for M with the sparsity of S."""


@dataclass(frozen=True)
class Prediction:
    """The step for mu = 0, which has dX = -X - Phi(dS). Scalars are on the back end."""

    #: As `Scaling.lowest`, but it may be rougher.
    lowest: tuple[Any, Any]
    #: <X, dS> and <dX, dS>.
    X_dS: Any
    dX_dS: Any
    #: mu inv(S) - K, as a function of mu.
    corrector: Callable[[float], Array]


class Scaling(ABC):
    """X S = mu I linearised as dX + Phi(dS) = mu inv(S) - X - K, with K of second order.

    The group's share of H is <A_i, Phi(A_j)>, for Phi(M) = sym(L M R) and G G' = L = R.
    """

    left: Array
    right: Array
    root: Array

    @abstractmethod
    def apply(self, M: Array) -> Array:
        """Phi(M), for M with the sparsity of S."""

    @abstractmethod
    def predict(self, dS: Array) -> Prediction:
        """Follow the predictor with this dS."""

    @abstractmethod
    def lowest(self, dX: Array, dS: Array) -> tuple[Any, Any]:
        """For X and for S, minus the inverse of the longest step, as scalars on the back end."""


@dataclass(frozen=True)
class Cone(ABC):
    """`count` cones of one `order`. A factor is whatever proves a point interior, and scales it."""

    backend: Backend
    count: int
    order: int

    def centre(self, multiple: float) -> tuple[Array, Array]:
        """A multiple of the central point, and its factor."""
        identity = self.backend.xp.ones((self.count, 1, 1)) * self.backend.xp.eye(self.order)
        return multiple * identity, multiple**0.5 * identity

    def factor(self, point: Array) -> Array | None:
        """None unless the point is in the interior."""
        return self.backend.cholesky(point)

    @abstractmethod
    def scaling(
        self, X: Array, S: Array, factors: tuple[Array, Array], storage: Storage, spare_work: float
    ) -> Scaling:
        """The scaling at X and S, if accuracy is worth `spare_work` more operations."""
