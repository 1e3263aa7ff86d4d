"""The Newton system, solved through the Schur complement and then refined."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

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


class Damping(NamedTuple):
    """Equations that have inv(Phi) + delta in place of inv(Phi), as `Scaling.damped` gives.

    Their solution has the error delta dX in the equation for dS. The maps are on whole points.
    """

    delta: Any
    scale: Callable[[Array], Array]
    kept: Callable[[Array], Array]
    #: A'dy as the solve saw it, from the true one and the unknowns of the border.
    as_solved: Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Estimate:
    """A direction before refinement, for the residuals times `weight`.

    `image` is A'dy as the solve saw it, which differs from the true one by any `drift`. dX is `T`
    less Phi of that, and `response` is the latter if the equations gave it.
    """

    T: Array
    weight: Any
    dy: Array
    du: Array
    image: Array
    drift: Array | None
    response: Array | None
    dS: Array

    def plus(self, backend: Backend, multiple: Any, other: "Estimate") -> "Estimate":
        """The direction for a sum of right-hand sides. The multiple may be on the back end."""
        return Estimate(*backend.fuse(_sums, _fields(self), multiple, _fields(other)))


@dataclass(frozen=True)
class _Correction:
    """A change of the unknowns, and the change that it makes in the weighted equations."""

    dX: Array
    du: Array
    dy: Array
    dS: Array
    effect: Array

    @property
    def change(self) -> Point:
        return Point(self.dX, self.du, self.dy, self.dS)

    def without(self, backend: Backend, other: "_Correction") -> "_Correction":
        """Less the multiple of the other that leaves the smallest effect."""
        return _Correction(*backend.fuse(_projected, _fields(self), _fields(other)))


class NewtonSystem:
    """A(dX) + F du - P dy = r_p,  dS = A'dy + R_d,  F'dy = -r_f  and  dX + Phi(dS) = T."""

    def __init__(
        self,
        model: Model,
        scalings: Sequence[Any],
        equations: Equations,
        residuals: Residuals,
        accuracy: float,
        damping: Damping | None = None,
    ) -> None:
        """Each of `scalings` can `apply` Phi. `accuracy` is in the scales' units."""
        self._model, self._equations, self._damping = model, equations, damping
        self._residuals, self._accuracy = residuals, accuracy
        self._cost_unit = model.scales.max_c or 1.0
        scale = functools.partial(model.map_groups, [scaling.apply for scaling in scalings])
        self._scale = damping.scale if damping else scale
        #: The most refinements that one solve has used; infinite, if they left a harmful error.
        self.refinements = 0.0
        #: If the last direction needed refining, one solve with the factor and that solve's error:
        #: the first, or else the one at which refinement gave up.
        self.sample: tuple[Point, float] | None = None
        #: Phi(R_d), unless R_d is negligible.
        self.scaled_dual: Any = None if residuals.dual is None else scale(residuals.dual)

    def estimate(self, target: Array, weight: float = 1.0) -> Estimate:
        """What the factor gives, with the residuals multiplied by `weight`."""
        model, residuals, damping = self._model, self._residuals, self._damping
        fuse, has_dual = model.backend.fuse, residuals.dual is not None
        T = fuse(plus, target, -weight, self.scaled_dual) if has_dual else target
        T = damping.kept(T) if damping else T
        sides = model.apply(T), weight, residuals.primal, residuals.free
        dy, du, image, drift, response = self._solve(*fuse(_right_sides, *sides))
        dS = fuse(plus, image, weight, residuals.dual) if has_dual else image
        if damping:  # So that dX + Phi(dS) = T holds for the true Phi.
            dS = damping.kept(fuse(plus, dS, damping.delta, target))
        return Estimate(T, weight, dy, du, image, drift, response, dS)

    def finish(self, estimate: Estimate) -> Point:
        """The whole direction, refined."""
        response = estimate.response
        dX = estimate.T - (self._scale(estimate.image) if response is None else response)
        goal = estimate.weight, self._residuals.primal, self._residuals.free
        effect = self._effect(dX, estimate.du, estimate.dy, goal, estimate.drift)
        return self._refine(_Correction(dX, estimate.du, estimate.dy, estimate.dS, effect)).change

    def solve(self, T: Array) -> Point:
        """The direction for one right-hand side."""
        return self.finish(self.estimate(T))

    def _solve(self, h: Array, g: Array) -> tuple[Array, Array, Array, Array | None, Array | None]:
        """An `Estimate`'s dy, du, image, drift and response."""
        equations: Any = self._equations
        if self._damping:
            dy, du, border = equations.solve_with_border(h, g)
            seen = self._damping.as_solved(image := self._model.adjoint(dy), border)
            return dy, du, seen, None if seen is image else seen - image, None
        if isinstance(equations, OrthogonalEquations):
            dy, du, response = equations.respond(h, g)
        else:
            (dy, du), response = equations.solve(h, g), None
        return dy, du, self._model.adjoint(dy), None, response

    def _refine(self, best: _Correction) -> _Correction:
        """Minimise the equations' error by generalised conjugate residuals.

        Near the optimum dX is the small difference of large terms. Correcting the computed dX,
        instead of recomputing it from a better dy, removes that rounding as well.
        """
        backend = self._model.backend
        (error,) = backend.norms(best.effect)
        self.sample = (best.change, error) if error > self._accuracy else None
        earlier: list[_Correction] = []
        for _ in range(MAX_REFINEMENTS):
            if error <= self._accuracy:
                break
            wanted, new = best.effect, self._correction(best.effect)
            last = new
            for old in earlier:
                new = new.without(backend, old)
            candidate = best.without(backend, new)
            previous, (error,) = error, backend.norms(candidate.effect)
            if error < previous:
                best = candidate
            if not error < _SLOW_REFINEMENT * previous:
                break
            earlier.append(new)
        if self._damping and error > self._accuracy:
            self.sample = last.change, backend.norms(last.effect + wanted)[0]
        used: float = len(earlier) if error <= self._accuracy else MAX_REFINEMENTS
        if not error <= _HARMLESS * self._accuracy:
            used = math.inf
        self.refinements = max(self.refinements, used)
        return best

    def _correction(self, effect: Array) -> _Correction:
        """What the factor says would undo these errors."""
        model, count = self._model, self._model.m + len(self._model.free)
        h, g = effect[: model.m] * model.scales.units, -effect[model.m : count] * self._cost_unit
        if self._damping is None:
            dy, du, dS, _, response = self._solve(h, g)
            dX = -(self._scale(dS) if response is None else response)
            return _Correction(dX, du, dy, dS, self._effect(dX, du, dy, None, None))
        excess = effect[count:] * self._cost_unit
        dy, du, image, drift, _ = self._solve(h + model.apply(self._scale(excess)), g)
        dX = -self._scale(slack := image - excess)
        effect = self._effect(dX, du, dy, None, -excess if drift is None else drift - excess)
        return _Correction(dX, du, dy, self._damping.kept(slack), effect)

    def _effect(self, dX: Array, du: Array, dy: Array, goal: Any, drift: Array | None) -> Array:
        """The errors in A(dX) and in F'dy; and with damping that in dS, delta dX + drift."""
        model, image = self._model, self._model.apply(dX, du)
        image = image - model.quadratic(dy) if model.is_quadratic else image
        on_slack = self._damping and (self._damping.delta, dX, drift)
        units = model.scales.units, self._cost_unit
        return model.backend.fuse(_weighed, image, model.free_adjoint(dy), on_slack, goal, *units)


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
    on: Backend, primal: Array, free: Array, slack: Any, goal: Any, units: Array, cost_unit: float
) -> Array:
    """`goal` is None, or the residuals with their weight."""
    if goal is not None:
        primal, free = primal - goal[0] * goal[1], free + goal[0] * goal[2]
    parts = [primal / units, free / cost_unit]
    if slack is not None:
        delta, dX, drift = slack
        parts.append(delta / cost_unit * dX if drift is None else (delta * dX + drift) / cost_unit)
    return on.xp.concatenate(parts)
