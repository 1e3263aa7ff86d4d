"""The Newton system, solved through the Schur complement and then refined."""

from collections.abc import Callable
from dataclasses import dataclass

from gpuipm.backend import Array
from gpuipm.sdp.data.form import Point
from gpuipm.sdp.equations.normal import NormalEquations, RoughEquations
from gpuipm.sdp.model.measures import Residuals
from gpuipm.sdp.model.model import Model

_MAX_REFINEMENTS = 8
#: A refinement that leaves more of the error than this is the last.
_SLOW_REFINEMENT = 0.9


@dataclass(frozen=True)
class _Correction:
    """A change of the unknowns, and the change that it makes in the weighted equations."""

    dX: Array
    du: Array
    dy: Array
    effect: Array

    def plus(self, multiple: Array, other: "_Correction") -> "_Correction":
        return _Correction(
            self.dX + multiple * other.dX,
            self.du + multiple * other.du,
            self.dy + multiple * other.dy,
            self.effect + multiple * other.effect,
        )


class NewtonSystem:
    """A(dX) + F du = r_p,  dS = A'dy + R_d,  F'dy = -r_f  and  dX + Phi(dS) = T."""

    def __init__(
        self,
        model: Model,
        scale: Callable[[Array], Array],
        equations: NormalEquations | RoughEquations,
        residuals: Residuals,
        accuracy: float,
    ) -> None:
        """`scale` is Phi. `accuracy` is the error allowed in A(dX), in the scales' units."""
        self._model, self._scale, self._equations = model, scale, equations
        self._residuals, self._accuracy = residuals, accuracy
        self._cost_unit = model.scales.max_c or 1.0
        #: The most refinements that one solve has used; all of them, if they were not enough.
        self.refinements = 0
        self._dual_term = None if residuals.dual is None else self._scale(residuals.dual)

    def estimate_dS(self, T: Array) -> Array:
        """dS alone, with no refinement."""
        dS = self._model.adjoint(self._eliminate(T)[1])
        return dS if self._residuals.dual is None else dS + self._residuals.dual

    def solve(self, T: Array) -> Point:
        """The direction for one right-hand side."""
        model, residuals = self._model, self._residuals
        T, dy, du = self._eliminate(T)
        dS = model.adjoint(dy)
        dX = T - self._scale(dS)
        dX, du, refined = self._refine(dX, du, dy)
        if refined is not dy:
            dy, dS = refined, model.adjoint(refined)
        if residuals.dual is not None:
            dS += residuals.dual
        return Point(dX, du, dy, dS)

    def _eliminate(self, T: Array) -> tuple[Array, Array, Array]:
        """T - Phi(R_d), and the dy and du that the Schur complement gives."""
        residuals = self._residuals
        if self._dual_term is not None:
            T = T - self._dual_term
        return T, *self._equations.solve(self._model.apply(T) - residuals.primal, -residuals.free)

    def _refine(self, dX: Array, du: Array, dy: Array) -> tuple[Array, Array, Array]:
        """Minimise the equations' error by generalised conjugate residuals.

        Near the optimum dX is the small difference of large terms. Correcting the computed dX,
        instead of recomputing it from a better dy, removes that rounding as well.
        """
        model, backend = self._model, self._model.backend
        goal = self._weigh(self._residuals.primal, -self._residuals.free)
        best = _Correction(dX, du, dy, self._effect(dX, du, dy) - goal)
        (error,) = backend.norms(best.effect)
        earlier: list[_Correction] = []
        for _ in range(_MAX_REFINEMENTS):
            if error <= self._accuracy:
                break
            h = best.effect[: model.m] * model.scales.units
            g = -best.effect[model.m :] * self._cost_unit
            dy, du = self._equations.solve(h, g)
            dX = -self._scale(model.adjoint(dy))
            new = _Correction(dX, du, dy, self._effect(dX, du, dy))
            for old in earlier:
                new = new.plus(self._projection(new, old), old)
            candidate = best.plus(self._projection(best, new), new)
            previous, (error,) = error, backend.norms(candidate.effect)
            if error < previous:
                best = candidate
            if not error < _SLOW_REFINEMENT * previous:
                break
            earlier.append(new)
        used = len(earlier) if error <= self._accuracy else _MAX_REFINEMENTS
        self.refinements = max(self.refinements, used)
        return best.dX, best.du, best.dy

    def _projection(self, of: _Correction, onto: _Correction) -> Array:
        dot = self._model.backend.dot
        return -dot(of.effect, onto.effect) / dot(onto.effect, onto.effect)

    def _effect(self, dX: Array, du: Array, dy: Array) -> Array:
        return self._weigh(self._model.apply(dX, du), self._model.free_adjoint(dy))

    def _weigh(self, primal: Array, free: Array) -> Array:
        parts = [primal / self._model.scales.units, free / self._cost_unit]
        return self._model.backend.xp.concatenate(parts)
