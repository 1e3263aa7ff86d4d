"""Judging whole points: as solutions, and as rays that prove there is none."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuipm.backend import CPU, Array, Backend
from gpuipm.backend.arrays import array_module, sum_by
from gpuipm.sdp.data.cliques import Cliques
from gpuipm.sdp.data.form import Form, Solution
from gpuipm.sdp.data.layout import CallerLayout, Group, Layout
from gpuipm.sdp.data.maps import CallerMaps
from gpuipm.sdp.data.scales import Scales
from gpuipm.sdp.equilibration import Equilibration
from gpuipm.sdp.result import SDPStatus

NEAR_OPTIMAL_TOL = 1e-4
#: A ray with error e shows that any feasible point is 1 / e times larger than the data suggest.
RAY_TOL = 1e-8
_EPSILON = 2.0**-52
#: Above this order a Cholesky factorisation is tried before the far dearer eigenvalues.
_CHOLESKY_FIRST = 64
#: A point inside both the exponential cone and its dual, and the halvings that measure along it.
_INSIDE, _BISECTIONS = (-1.0, 0.5, 1.25), 60


@dataclass(frozen=True)
class Verdict:
    """A point in the caller's layout, and what it proves."""

    status: SDPStatus
    point: Solution
    objective: float
    dual_objective: float
    errors: tuple[float, ...]
    #: If X and S are held as pieces: which, and how negative an eigenvalue of one of X's is.
    cliques: Cliques | None = None
    negativity: float = 0.0
    #: V, if X is held as V V'.
    factor: Array | None = None

    @property
    def is_proof(self) -> bool:
        """Whether this settles the problem."""
        return self.status not in (SDPStatus.NEAR_OPTIMAL, SDPStatus.UNKNOWN)

    @property
    def error(self) -> float:
        """The largest DIMACS error in size; infinite if one is NaN."""
        return math.inf if any(map(math.isnan, self.errors)) else max(map(abs, self.errors))


def status_of(errors: tuple[float, ...], tol: float) -> SDPStatus:
    """What the six DIMACS errors show."""
    if all(abs(error) <= tol for error in errors):
        return SDPStatus.OPTIMAL
    is_near = all(abs(error) <= NEAR_OPTIMAL_TOL for error in errors)
    return SDPStatus.NEAR_OPTIMAL if is_near else SDPStatus.UNKNOWN


def verdict_on_zero(problem: Form, tol: float) -> Verdict:
    """The errors of the point whose every variable is zero, which take no work to find."""
    xp, scales = array_module(problem.b), Scales.of(problem)
    X, x = (xp.zeros(n) for n in (CallerLayout(problem.sizes).length, len(problem.columns)))
    primal = float(xp.square(problem.b).sum()) ** 0.5 / (1 + scales.max_b)
    errors = primal, 0.0, scales.norm_c / (1 + scales.max_c), 0.0, 0.0, 0.0
    point = Solution(X, x, 0 * problem.b, xp.zeros(len(X)), 0 * x)
    return Verdict(status_of(errors, tol), point, problem.offset, problem.offset, errors)


class Checker:
    """Judges points whose X and S are flat vectors: in the caller's layout, or as pieces."""

    def __init__(
        self, problem: Form, scales: Scales, backend: Backend, cliques: Cliques | None = None
    ) -> None:
        """`backend` must be the one whose arrays the problem holds."""
        self._problem, self._scales, self._backend = problem, scales, backend
        self._maps, self._cliques = CallerMaps(problem, backend, cliques), cliques

    def solution(self, point: Solution, tol: float) -> Verdict:
        """Judge a point by its six DIMACS errors."""
        problem, backend, dot = self._problem, self._backend, self._backend.dot
        point = self._agreeing(point)
        (p, image), pull = self._maps.apply(point.X, point.x), self._maps.quadratic(point.y)
        slack, column_slack = self._maps.combine(point.y, cost=-1.0)
        slack -= self._cliques.summed(point.S) if self._cliques else point.S
        d, half, gap = backend.floats(
            dot(problem.b, point.y),
            dot(point.y, pull) / 2,
            dot(point.X, point.S) + dot(point.x, point.s),
        )
        p, d = p - half + problem.offset, d + half + problem.offset
        primal, *dual = backend.norms(image - pull - problem.b, slack, column_slack - point.s)
        beta = 1 + max(self._scales.max_b, float(abs(pull).max()) if len(pull) else 0.0)
        gamma, size, negativity = (
            1 + self._scales.max_c,
            1 + abs(p) + abs(d),
            self._negativity(point.X),
        )
        errors = (
            primal / beta,
            max(negativity, self._outside(point.x, dual=False)) / beta,
            math.hypot(*dual) / gamma,
            max(self._negativity(point.S, summed=True), self._outside(point.s, dual=True)) / gamma,
            (d - p) / size,
            gap / size,
        )
        return Verdict(status_of(errors, tol), point, p, d, errors, self._cliques, negativity)

    def y_ray(self, point: Solution) -> Verdict | None:
        """Accept y if b'y < 0, P y = 0 and A'y is in the dual cones: then no X is feasible."""
        backend, xp, scales = self._backend, self._backend.xp, self._scales
        d = float(backend.dot(self._problem.b, point.y))
        if not d < 0:
            return None
        y, leak = point.y / -d, 0.0
        S, s = self._maps.combine(y, cost=0.0)
        if self._cliques:  # Only the method's pieces show that the sum is semidefinite.
            leak, S = backend.norms(S - self._cliques.summed(point.S / -d))[0], point.S / -d
        pulled, size = backend.norms(
            self._maps.quadratic(y) / scales.quadratic_rows, y * scales.rows
        )
        # Rounding may have raised S by this much, which a definite S has to spare.
        hidden = _EPSILON * size
        leak += pulled + self._negativity(S, summed=True, margin=hidden)
        if len(s) or self._cliques or self._problem.quadratic is not None:
            leak += self._outside(s, dual=True) + hidden
        if not leak * scales.least_x <= RAY_TOL:
            return None
        verdict = self.solution(Solution(xp.zeros(len(S)), xp.zeros(len(s)), y, S, s), 0.0)
        return replace(
            verdict,
            status=SDPStatus.PRIMAL_INFEASIBLE,
            objective=-math.inf,
            dual_objective=-math.inf,
        )

    def X_ray(self, point: Solution) -> Verdict | None:
        """Accept X in the cones if <C, X> > 0 and A(X) = 0: then no y is feasible."""
        backend, xp, point = self._backend, self._backend.xp, self._agreeing(point)
        p, image = self._maps.apply(point.X, point.x)
        if not p > 0:
            return None
        X, x = point.X / p, point.x / p
        leak, *sizes = backend.norms(
            image / (p * self._scales.rows), X, x[: self._problem.columns.coned]
        )
        leak += self._negativity(X) + self._outside(x, dual=False)
        if not (leak + _EPSILON * sum(sizes)) * self._scales.norm_c <= RAY_TOL:
            return None
        verdict = self.solution(
            Solution(X, x, xp.zeros(len(image)), xp.zeros(len(X)), xp.zeros(len(x))), 0.0
        )
        return replace(
            verdict, status=SDPStatus.DUAL_INFEASIBLE, objective=math.inf, dual_objective=math.inf
        )

    def first_ray(self, y_ray: Solution | None, X_ray: Solution | None) -> Verdict | None:
        """What the first of these proves, if either is a ray in any units."""
        for ray, check in ((y_ray, self.y_ray), (X_ray, self.X_ray)):
            if ray and (verdict := check(ray)) and self.holds_in_any_units(verdict):
                return verdict
        return None

    def holds_in_any_units(self, ray: Verdict) -> bool:
        """Whether a ray is one also once the variables are equilibrated.

        Variables in tiny units make the data suggest a tiny solution, and so excuse a rough ray.
        """
        units, cliques = Equilibration(self._problem), self._cliques
        checker = Checker(units.problem, Scales.of(units.problem), CPU, cliques)
        indices = cliques.members if cliques else slice(None)
        point = units.apply(CPU.put(ray.point), checker._maps.layout, indices)
        check = checker.y_ray if ray.status is SDPStatus.PRIMAL_INFEASIBLE else checker.X_ray
        return check(point) is not None

    @cached_property
    def _groups(self) -> list[Group]:
        return Layout(self._maps.layout, self._maps.layout.cone).groups

    def _agreeing(self, point: Solution) -> Solution:
        """With X's pieces made parts of one matrix."""
        return replace(point, X=point.X[self._cliques.owner]) if self._cliques else point

    def _negativity(self, flat: Array, *, summed: bool = False, margin: float = 0.0) -> float:
        """max(0, margin - lambda_min) of a block-diagonal matrix; or a bound, for summed pieces."""
        backend, layout, worst = self._backend, self._maps.layout, 0.0
        if not backend.xp.isfinite(flat).all():
            return math.inf
        for group in self._groups:
            stack = flat[layout.stack_positions(backend.xp, group.members)]
            if margin:
                stack -= margin * backend.xp.eye(group.order)
            if group.order <= _CHOLESKY_FIRST or backend.cholesky(stack) is None:
                values = stack if group.order == 1 else backend.eigvalsh(stack)
                worst = max(worst, -float(values.min()))
        return worst * (
            int(np.bincount(self._cliques.members).max()) if summed and self._cliques else 1
        )

    def _outside(self, x: Array, *, dual: bool) -> float:
        """How far the columns' values are outside their cones, or the duals of those."""
        columns, backend, xp = self._problem.columns, self._backend, self._backend.xp
        if not len(columns):
            return 0.0
        if not xp.isfinite(x).all():
            return math.inf
        worst = backend.norms(x[columns.coned :])[0] if dual else 0.0
        if count := len(columns.lengths):
            first = backend.put(np.cumsum(columns.lengths) - columns.lengths)
            squares = x[: columns.second_order] ** 2
            squares[first] = 0.0
            radii = xp.sqrt(
                sum_by(backend.put(np.repeat(np.arange(count), columns.lengths)), squares, count)
            )
            worst = max(worst, float((radii - x[first]).max()))
        triples = x[columns.second_order : columns.coned].reshape(-1, 3)
        return max(worst, _exponential_shortfall(triples, dual=dual)) if len(triples) else worst


def _exponential_shortfall(triples: Array, *, dual: bool) -> float:
    """The least multiple of a fixed inner point that brings every triple inside, from above."""

    def is_inside(t: float) -> bool:
        u, v, w = (triples[:, i] + t * _INSIDE[i] for i in range(3))
        x, y, z = (u - v, -u, w) if dual else (u, v, w)
        with np.errstate(all="ignore"):
            return bool(((y > 0) & (y * array_module(y).log(z / y) >= x)).all())

    low, high = 0.0, 1e3 * float(abs(triples).max())
    if is_inside(low):
        return low
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if is_inside(middle) else (middle, high)
    return high
