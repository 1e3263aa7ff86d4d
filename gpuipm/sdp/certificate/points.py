"""Judging whole points: as solutions, and as rays that prove there is none."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpuipm.algebra import dot, largest, negativities, norm
from gpuipm.arrays import Array, array_module, sum_by, to_host, to_module
from gpuipm.sdp.certificate.membership import second_order_depths, triple_shortfalls
from gpuipm.sdp.certificate.own_terms import ROUNDING, own_errors
from gpuipm.sdp.data.cliques import Cliques
from gpuipm.sdp.data.form import Form, Solution
from gpuipm.sdp.data.layout import CallerLayout, Layout
from gpuipm.sdp.data.maps import CallerMaps
from gpuipm.sdp.data.scales import Scales
from gpuipm.sdp.equilibration import Equilibration
from gpuipm.sdp.result import SDPStatus

NEAR_OPTIMAL_TOL = 1e-4
#: A ray with error e shows that any feasible point is 1 / e times larger than the data suggest.
#: That is no proof, but one with this error is worth making exact.
RAY_TOL = 1e-8
_EPSILON = 2.0**-52


@dataclass(frozen=True)
class Verdict:
    """A point in the caller's layout, and what it proves."""

    status: SDPStatus
    point: Solution
    objective: float
    dual_objective: float
    #: The six DIMACS errors; and the largest of all the errors that decided the status.
    errors: tuple[float, ...]
    error: float
    #: If X and S are held as pieces: which, and how negative an eigenvalue of one of X's is.
    cliques: Cliques | None = None
    negativity: float = 0.0
    #: V, if X is held as V V'.
    factor: Array | None = None
    #: For an SDP that stands for a cone program: the point in that program's terms.
    answer: Any = None

    @property
    def is_proof(self) -> bool:
        """Whether this settles the problem."""
        return self.status not in (SDPStatus.NEAR_OPTIMAL, SDPStatus.UNKNOWN)

    @property
    def is_ray(self) -> bool:
        """Whether it proves that one side is infeasible."""
        return self.status in (SDPStatus.PRIMAL_INFEASIBLE, SDPStatus.DUAL_INFEASIBLE)


def status_of(error: float, tol: float) -> SDPStatus:
    """What a point's largest error shows."""
    if error <= tol:
        return SDPStatus.OPTIMAL
    return SDPStatus.NEAR_OPTIMAL if error <= NEAR_OPTIMAL_TOL else SDPStatus.UNKNOWN


def verdict_on_zero(problem: Form, tol: float) -> Verdict:
    """The errors of the point whose every variable is zero, which take no work to find."""
    xp, scales = array_module(problem.b), Scales.of(problem)
    X, x = (xp.zeros(n) for n in (CallerLayout(problem.sizes).length, len(problem.columns)))
    primal, dual = norm(problem.b) / (1 + scales.max_b), scales.norm_c / (1 + scales.max_c)
    point, offset = Solution(X, x, 0 * problem.b, xp.zeros(len(X)), 0 * x), problem.offset
    error = 1.0 if primal or dual else 0.0  # Each constant is missed by its whole size.
    return Verdict(
        status_of(error, tol), point, offset, offset, (primal, 0.0, dual, 0.0, 0.0, 0.0), error
    )


class Checker:
    """Judges points whose X and S are flat vectors: in the caller's layout, or as pieces.

    It works where the problem's arrays live.
    """

    def __init__(self, problem: Form, scales: Scales, cliques: Cliques | None = None) -> None:
        self._problem, self._scales, self._cliques = problem, scales, cliques
        self._xp, self._maps = array_module(problem.b), CallerMaps(problem, cliques)

    def solution(self, point: Solution, tol: float, *, by_own_terms: bool = True) -> Verdict:
        """Judge a point by its six DIMACS errors, and each constraint by its own terms."""
        problem, point = self._problem, self._agreeing(point)
        (p, image), pull = self._maps.apply(point.X, point.x), self._maps.quadratic(point.y)
        slack, column_slack = self._maps.combine(point.y, cost=-1.0)
        slack -= self._cliques.summed(point.S) if self._cliques else point.S
        column_slack -= point.s
        residual, half = image - pull - problem.b, dot(point.y, pull) / 2
        p, d = p - half + problem.offset, dot(problem.b, point.y) + half + problem.offset
        beta, gamma = 1 + max(self._scales.max_b, largest(pull)), 1 + self._scales.max_c
        X_outside = self._shortfalls(point.X, point.x, dual=False)
        S_outside = self._shortfalls(point.S, point.s, dual=True)
        errors = (
            norm(residual) / beta,
            largest(X_outside) / beta,
            math.hypot(norm(slack), norm(column_slack)) / gamma,
            largest(S_outside) / gamma,
            (d - p) / (1 + abs(p) + abs(d)),
            (dot(point.X, point.S) + dot(point.x, point.s)) / (1 + abs(p) + abs(d)),
        )
        error = largest(np.array(errors))
        if by_own_terms and error < math.inf:
            S_misses = S_outside + self._sizes(slack, column_slack)
            misses = abs(residual), X_outside, S_misses
            error = max(error, self._own_error(point, *misses, max(error, tol)))
        status = status_of(error, tol)
        return Verdict(status, point, p, d, errors, error, self._cliques, largest(X_outside))

    def unjudged(self, point: Solution) -> Verdict:
        """A point with no errors yet, for a reviewer to judge."""
        if self._cliques:  # Completing X calls for its negativity.
            return self.solution(point, 0.0, by_own_terms=False)
        return Verdict(SDPStatus.UNKNOWN, point, math.nan, math.nan, (), math.inf)

    def _own_error(
        self, point: Solution, misses: Array, X_misses: Array, S_misses: Array, enough: float
    ) -> float:
        """The largest error by the rule of `own_terms`, if it is above `enough`."""
        xp, b, rows = self._xp, abs(self._problem.b), self._scales.rows
        sizes, X_sizes = self._maps.of_sizes(), self._sizes(point.X, point.x)
        errors = [own_errors(X_misses, xp.ones(len(X_sizes)), 0 * X_sizes, X_sizes)]
        # Leaving terms out can only raise an error, and spares passes over the data.
        if largest(own_errors(misses, rows, b, 0.0)) > enough:
            terms = sizes.apply(abs(point.X), abs(point.x))[1] + sizes.quadratic(abs(point.y))
            errors.append(own_errors(misses, rows, b, terms))
        constants = self._sizes(*sizes.combine(None, cost=1.0))
        if not (S_misses <= enough * constants).all():
            coefficients = self._sizes(*sizes.combine(xp.ones(len(b)), cost=0.0))
            terms = self._sizes(*sizes.combine(abs(point.y), cost=0.0))
            errors.append(own_errors(S_misses, coefficients, constants, terms))
        return max(map(largest, errors))

    def y_ray(self, point: Solution, tol: float = RAY_TOL) -> Verdict | None:
        """Accept y if b'y < 0, P y = 0 and A'y is in the dual cones: then no X is feasible."""
        xp, scales, b = self._xp, self._scales, self._problem.b
        d = dot(b, point.y)
        if not d < -ROUNDING * dot(abs(b), abs(point.y)):
            return None
        y, leak = point.y / -d, 0.0
        S, s = self._maps.combine(y, cost=0.0)
        if self._cliques:  # Only the method's pieces show that the sum is semidefinite.
            leak, S = norm(S - self._cliques.summed(point.S / -d)), point.S / -d
        # Rounding may have raised S by this much, which a definite S has to spare.
        hidden = _EPSILON * norm(y * scales.rows)
        leak += norm(self._maps.quadratic(y) / scales.quadratic_rows)
        leak += largest(self._shortfalls(S, s, dual=True, margin=hidden, of_ray=True))
        if len(s) or self._cliques or self._problem.quadratic is not None:
            leak += hidden
        if not leak * scales.least_x <= tol:
            return None
        ray = Solution(xp.zeros(len(S)), xp.zeros(len(s)), y, S, s)
        return self._proof(ray, SDPStatus.PRIMAL_INFEASIBLE, -math.inf)

    def is_exact_y_ray(self, ray: Solution, leeway: float) -> bool:
        """Whether a ray from `y_ray` is definite beyond rounding, and survives this leeway."""
        problem, xp, y = self._problem, self._xp, abs(ray.y)
        if self._cliques or len(problem.columns):
            return False
        margin = ROUNDING * dot(y, self._scales.rows)
        exposure = dot(y, 1 + abs(problem.b)) + float(abs(ray.S).sum())
        is_definite = not largest(self._shortfalls(ray.S, xp.zeros(0), dual=True, margin=margin))
        return is_definite and leeway * exposure < 1

    def X_ray(self, point: Solution, tol: float = RAY_TOL) -> Verdict | None:
        """Accept X in the cones if <C, X> > 0 and A(X) = 0: then no y is feasible."""
        xp, point = self._xp, self._agreeing(point)
        p, image = self._maps.apply(point.X, point.x)
        if not p > 0:
            return None
        X, x = point.X / p, point.x / p
        leak = norm(image / p / self._scales.rows)
        leak += largest(self._shortfalls(X, x, dual=False, of_ray=True))
        leak += _EPSILON * (norm(X) + norm(x))
        if not leak * self._scales.norm_c <= tol:
            return None
        ray = Solution(X, x, xp.zeros(len(image)), xp.zeros(len(X)), xp.zeros(len(x)))
        return self._proof(ray, SDPStatus.DUAL_INFEASIBLE, math.inf)

    def _proof(self, ray: Solution, status: SDPStatus, objective: float) -> Verdict:
        verdict = self.solution(ray, 0.0, by_own_terms=False)
        return replace(verdict, status=status, objective=objective, dual_objective=objective)

    def first_ray(self, y_ray: Solution | None, X_ray: Solution | None) -> Verdict | None:
        """What the first of these proves, if either is a ray in any units."""
        for ray, check in ((y_ray, self.y_ray), (X_ray, self.X_ray)):
            if ray and (verdict := check(ray)) and self.holds_in_any_units(verdict):
                return verdict
        return None

    def as_ray(self, y_ray: Solution | None, X_ray: Solution | None) -> Verdict | None:
        """The one that is given, scaled as a ray is, and not judged: that is for a reviewer."""
        if y_ray:
            return self.y_ray(y_ray, math.inf)
        return self.X_ray(X_ray, math.inf) if X_ray else None

    def holds_in_any_units(self, ray: Verdict) -> bool:
        """Whether a ray is one also once the variables are equilibrated.

        Variables in tiny units make the data suggest a tiny solution, and so excuse a rough ray.
        """
        units, cliques = Equilibration(self._problem), self._cliques
        checker = Checker(units.problem, Scales.of(units.problem), cliques)
        indices = cliques.members if cliques else slice(None)
        on_host = Solution(*map(to_host, vars(ray.point).values()))
        point = units.apply(on_host, checker._maps.layout, indices)
        check = checker.y_ray if ray.status is SDPStatus.PRIMAL_INFEASIBLE else checker.X_ray
        return check(point) is not None

    @cached_property
    def _stack_positions(self) -> list[Array]:
        """For each group of equal blocks, where its stack lies in a flat vector."""
        layout = self._maps.layout
        groups = Layout(layout, layout.cone).groups
        return [layout.stack_positions(self._xp, group.members) for group in groups]

    def _agreeing(self, point: Solution) -> Solution:
        """With X's pieces made parts of one matrix."""
        return replace(point, X=point.X[self._cliques.owner]) if self._cliques else point

    def _sizes(self, flat: Array, x: Array) -> Array:
        """For each cone, in the order of `_shortfalls`: its largest entry, or a vector's sum."""
        xp, lengths = self._xp, self._problem.columns.cone_lengths
        stacks = [abs(flat[places]).max(axis=(1, 2)) for places in self._stack_positions]
        owner = to_module(xp, np.repeat(np.arange(len(lengths)), lengths))
        return xp.concatenate([*stacks, sum_by(owner, abs(x), len(lengths))])

    def _shortfalls(
        self, flat: Array, x: Array, *, dual: bool, margin: float = 0.0, of_ray: bool = False
    ) -> Array:
        """How far each block, vector cone and free variable is outside its cone, or that's dual.

        A block must be inside by `margin`. For S in pieces, this bounds the shortfall of their sum.
        """
        xp, columns = self._xp, self._problem.columns
        overlap = int(np.bincount(self._cliques.members).max()) if dual and self._cliques else 1
        parts = []
        for places in self._stack_positions:
            stack = flat[places] - margin * xp.eye(places.shape[-1]) if margin else flat[places]
            parts.append(overlap * negativities(stack))
        vectors, triples, free = columns.split(x)
        if len(vectors):
            parts.append(xp.maximum(-second_order_depths(vectors, columns.lengths), 0.0))
        if len(triples):
            parts.append(triple_shortfalls(triples, columns.triples, dual=dual, of_ray=of_ray))
        return xp.concatenate([*parts, abs(free) * float(dual)])
