"""The Newton system, solved through the Schur complement and then refined."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from gpuipm.backend import Array, Backend
from gpuipm.sdp.equations.orthogonal import OrthogonalEquations
from gpuipm.sdp.model.measures import Residuals
from gpuipm.sdp.model.model import Model, Point, plus

MAX_REFINEMENTS = 8
#: A refinement that leaves more of the error than this is the last.
_SLOW_REFINEMENT = 0.9
#: An error this many times the one aimed for is as large as the residual that the step removes.
_HARMLESS = 20


class Equations(Protocol):
    """A factorised H + P."""

    def solve(self, h: Array, g: Array) -> tuple[Array, Array]:
        """dy and du, with (H + P) dy - F du = h and F'dy = g, to the factor's accuracy."""


@dataclass(frozen=True)
class Estimate:
    """A direction before refinement, for the residuals times `weight`.

    `T` is the target less Phi of the weighted R_d, and `image` is A'dy. `response` is
    Phi(A'dy), if the equations gave it.
    """

    T: Array
    weight: Any
    dy: Array
    du: Array
    image: Array
    dS: Array
    response: Array | None

    def plus(self, backend: Backend, multiple: Any, other: "Estimate") -> "Estimate":
        """The direction for a sum of right-hand sides. The multiple may be on the back end."""
        return Estimate(*backend.fuse(_sums, _fields(self), multiple, _fields(other)))


@dataclass(frozen=True)
class _Correction:
    """A change of the unknowns, and the change that it makes in the weighted equations."""

    dX: Array
    du: Array
    dy: Array
    effect: Array

    def without(self, backend: Backend, other: "_Correction") -> "_Correction":
        """Less the multiple of the other that leaves the smallest effect."""
        return _Correction(*backend.fuse(_projected, _fields(self), _fields(other)))


class NewtonSystem:
    """A(dX) + F du - P dy = r_p,  dS = A'dy + R_d,  F'dy = -r_f  and  dX + Phi(dS) = T."""

    def __init__(
        self,
        model: Model,
        scale: Callable[[Array], Array],
        equations: Equations,
        residuals: Residuals,
        accuracy: float,
    ) -> None:
        """`scale` is Phi. `accuracy` is the error allowed in A(dX), in the scales' units."""
        self._model, self._scale, self._equations = model, scale, equations
        self._residuals, self._accuracy = residuals, accuracy
        self._cost_unit = model.scales.max_c or 1.0
        #: The most refinements that one solve has used; infinite, if they left a harmful error.
        self.refinements = 0.0
        #: Phi(R_d), unless R_d is negligible.
        self.scaled_dual: Any = None if residuals.dual is None else self._scale(residuals.dual)

    def estimate(self, T: Array, weight: float = 1.0) -> Estimate:
        """What the Schur complement gives, with the residuals multiplied by `weight`."""
        model, residuals = self._model, self._residuals
        if residuals.dual is not None:
            T = model.backend.fuse(plus, T, -weight, self.scaled_dual)
        sides = model.apply(T), weight, residuals.primal, residuals.free
        dy, du, response = self._solve(*model.backend.fuse(_right_sides, *sides))
        image = model.adjoint(dy)
        return Estimate(T, weight, dy, du, image, self._slack(image, weight), response)

    def finish(self, estimate: Estimate) -> Point:
        """The whole direction, refined."""
        response = estimate.response
        dX = estimate.T - (self._scale(estimate.image) if response is None else response)
        dX, du, dy = self._refine(dX, estimate.du, estimate.dy, estimate.weight)
        dS = (
            estimate.dS
            if dy is estimate.dy
            else self._slack(self._model.adjoint(dy), estimate.weight)
        )
        return Point(dX, du, dy, dS)

    def solve(self, T: Array) -> Point:
        """The direction for one right-hand side."""
        return self.finish(self.estimate(T))

    def _solve(self, h: Array, g: Array) -> tuple[Array, Array, Array | None]:
        if isinstance(self._equations, OrthogonalEquations):
            return self._equations.respond(h, g)
        return *self._equations.solve(h, g), None

    def _slack(self, image: Array, weight: float) -> Array:
        dual = self._residuals.dual
        return image if dual is None else self._model.backend.fuse(plus, image, weight, dual)

    def _refine(self, dX: Array, du: Array, dy: Array, weight: float) -> tuple[Array, Array, Array]:
        """Minimise the equations' error by generalised conjugate residuals.

        Near the optimum dX is the small difference of large terms. Correcting the computed dX,
        instead of recomputing it from a better dy, removes that rounding as well.
        """
        model, backend = self._model, self._model.backend
        goal = weight, self._residuals.primal, self._residuals.free
        best = _Correction(dX, du, dy, self._effect(dX, du, dy, goal))
        (error,) = backend.norms(best.effect)
        earlier: list[_Correction] = []
        for _ in range(MAX_REFINEMENTS):
            if error <= self._accuracy:
                break
            h = best.effect[: model.m] * model.scales.units
            g = -best.effect[model.m :] * self._cost_unit
            dy, du, response = self._solve(h, g)
            dX = -(self._scale(model.adjoint(dy)) if response is None else response)
            new = _Correction(dX, du, dy, self._effect(dX, du, dy))
            for old in earlier:
                new = new.without(backend, old)
            candidate = best.without(backend, new)
            previous, (error,) = error, backend.norms(candidate.effect)
            if error < previous:
                best = candidate
            if not error < _SLOW_REFINEMENT * previous:
                break
            earlier.append(new)
        used: float = len(earlier) if error <= self._accuracy else MAX_REFINEMENTS
        if not error <= _HARMLESS * self._accuracy:
            used = math.inf
        self.refinements = max(self.refinements, used)
        return best.dX, best.du, best.dy

    def _effect(self, dX: Array, du: Array, dy: Array, goal: Any = None) -> Array:
        model, image = self._model, self._model.apply(dX, du)
        image = image - model.quadratic(dy) if model.is_quadratic else image
        units = model.scales.units, self._cost_unit
        return model.backend.fuse(_weighed, image, model.free_adjoint(dy), goal, *units)


def _fields(value: object) -> tuple[Any, ...]:
    return tuple(vars(value).values())


def _sums(on: Backend, first: Sequence[Any], multiple: Any, second: Sequence[Any]) -> list[Any]:
    return [None if a is None else a + multiple * b for a, b in zip(first, second, strict=True)]


def _projected(on: Backend, own: Sequence[Array], other: Sequence[Array]) -> list[Any]:
    return _sums(on, own, -on.dot(own[-1], other[-1]) / on.dot(other[-1], other[-1]), other)


def _right_sides(
    on: Backend, image: Array, weight: float, primal: Array, free: Array
) -> tuple[Array, Array]:
    return image - weight * primal, -weight * free


def _weighed(
    on: Backend, primal: Array, free: Array, goal: Any, units: Array, cost_unit: float
) -> Array:
    """`goal` is None, or the residuals with their weight."""
    if goal is not None:
        primal, free = primal - goal[0] * goal[1], free + goal[0] * goal[2]
    return on.xp.concatenate([primal / units, free / cost_unit])
