"""What a method needs of a cone. Each object stands for a group of equal cones, as one stack."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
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


@dataclass(frozen=True)
class Terms:
    """A vector cone's Phi = diag(diagonal)^2 + sum_k signs_k z_k z_k', for each cone by itself."""

    diagonal: Any
    #: The stacks z_k.
    vectors: Any


class Scaling(ABC):
    """X S = mu I linearised as dX + Phi(dS) = mu inv(S) - X - K, with K of second order.

    The group's share of H is <A_i, Phi(A_j)>. A cone of matrices gives it as Phi(M) = sym(L M R),
    with G G' = L = R where its constraints are dense. A cone of vectors gives `terms`.
    """

    left: Array
    right: Array
    root: Array
    terms: Terms

    @abstractmethod
    def apply(self, M: Array) -> Array:
        """Phi(M), for M with the sparsity of S."""

    @abstractmethod
    def predict(self, dS: Array) -> Prediction:
        """Follow the predictor with this dS."""

    @abstractmethod
    def lowest(self, dX: Array, dS: Array) -> tuple[Any, Any]:
        """For X and for S, minus the inverse of the longest step, as scalars on the back end."""

    def damped(self, delta: Any) -> "Damped | None":
        """With inv(Phi) + delta in place of inv(Phi), if the cone offers that."""
        return None


class Metric(Protocol):
    """The part of a `Scaling` that the Newton system of a vector cone needs."""

    terms: Terms

    def apply(self, M: Array) -> Array:
        """Phi(M)."""


class Damped(Metric, Protocol):
    """Phi inv(I + delta Phi), which is at most 1 / delta."""

    def kept(self, M: Array) -> Array:
        """inv(I + delta Phi) M."""


class Rooted(Scaling):
    """A scaling with Phi = R R*. Every cone gives one when it may spend without limit."""

    @abstractmethod
    def rows(self, stacks: Array) -> Array:
        """R*(A_i) as the rows of a matrix, for stacks A_i along the first axis."""

    @abstractmethod
    def unscaled(self, row: Array) -> Array:
        """R(v), as a stack, for v laid out as those rows are."""


@dataclass(frozen=True)
class Cone(ABC):
    """`count` cones of one `order`. A factor is whatever proves a point interior, and scales it."""

    backend: Backend
    count: int
    order: int

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of a stack."""

    @property
    @abstractmethod
    def degree(self) -> int:
        """The barrier parameter of the whole group: <X, S> / mu on the central path."""

    @abstractmethod
    def centre(self, multiple: Array | float) -> tuple[Array, Array]:
        """A multiple of the central X, one for all the cones or one for each; and its factor."""

    @abstractmethod
    def factor(self, point: Array) -> tuple[Array, Any]:
        """The factor; and a scalar on the back end, which is positive if X is in the interior."""

    def dual_centre(self, multiple: Array | float) -> tuple[Array, Array]:
        """As `centre`, for S."""
        return self.centre(multiple)

    def dual_factor(self, point: Array) -> tuple[Array, Any]:
        """As `factor`, for S."""
        return self.factor(point)

    @abstractmethod
    def squares(self, stack: Array) -> Array:
        """For each cone, the square of the multiple of the centre that is as large."""

    @abstractmethod
    def projector(self) -> Callable[[Array], Array]:
        """The function that finds the nearest X to a stack. It may learn from earlier calls."""

    @abstractmethod
    def identity(self) -> Any:
        """What stands for a scaling in the share of H when Phi is the identity."""

    @abstractmethod
    def scaling(
        self, X: Array, S: Array, factors: tuple[Array, Array], storage: Storage, spare_work: float
    ) -> Scaling:
        """The scaling at X and S, if accuracy is worth `spare_work` more operations."""


class VectorCone(Cone):
    """A cone of vectors. Its stack has a column for each cone, so that each row is contiguous."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.order, self.count

    @property
    @abstractmethod
    def signs(self) -> tuple[int, ...]:
        """The sign of each term of rank one in Phi."""

    @property
    @abstractmethod
    def has_diagonal(self) -> bool:
        """Whether Phi has a diagonal term. If not, it has `order` terms of rank one."""

    def squares(self, stack: Array) -> Array:
        return (stack * stack).reshape(self.order, -1).sum(axis=0) * (self.count / self.degree)

    def identity(self) -> Any:
        xp = self.backend.xp
        vectors = xp.zeros((len(self.signs), *self.shape))
        if not self.has_diagonal:
            vectors += xp.eye(self.order)[:, :, None]
        return SimpleNamespace(terms=Terms(xp.ones(self.shape), vectors))
