"""Checking an answer against the caller's own data.

This shares no data structure with the methods, and uses no custom kernel or compiled loop. So
a fault in those can make a solve fail, but cannot make it lie.
"""

import math
from dataclasses import dataclass

from gpuipm.backend import Array, Backend
from gpuipm.sdp.data.form import Form, Point
from gpuipm.sdp.data.layout import Layout
from gpuipm.sdp.data.maps import CallerMaps
from gpuipm.sdp.data.scales import Scales
from gpuipm.sdp.result import SDPStatus

NEAR_OPTIMAL_TOL = 1e-4
#: A ray with error e shows that any feasible point is 1 / e times larger than the data suggest.
RAY_TOL = 1e-8
_EPSILON = 2.0**-52
#: Above this order a Cholesky factorisation is tried before the far dearer eigenvalues.
_CHOLESKY_FIRST = 64


@dataclass(frozen=True)
class Verdict:
    """A point in the caller's layout, and what it proves."""

    status: SDPStatus
    point: Point
    objective: float
    dual_objective: float
    errors: tuple[float, ...]

    @property
    def is_proof(self) -> bool:
        """Whether this settles the problem."""
        return self.status not in (SDPStatus.NEAR_OPTIMAL, SDPStatus.UNKNOWN)

    @property
    def error(self) -> float:
        """The largest DIMACS error in size; infinite if one is NaN."""
        return math.inf if any(map(math.isnan, self.errors)) else max(map(abs, self.errors))


class Checker:
    """Judges points whose X and S are flat vectors in the caller's layout."""

    def __init__(self, problem: Form, scales: Scales, backend: Backend) -> None:
        """`backend` must be the one whose arrays the problem holds."""
        self._problem, self._scales, self._backend = problem, scales, backend
        self._maps = CallerMaps(problem, backend)
        self._layout = self._maps.layout

    def solution(self, point: Point, tol: float) -> Verdict:
        """Judge a point by its six DIMACS errors."""
        problem, backend = self._problem, self._backend
        p, image = self._maps.apply(point.X, point.free)
        slack, free_slack = self._maps.combine(point.y, cost=-1.0)
        slack -= point.S
        d, gap = backend.floats(backend.dot(problem.b, point.y), backend.dot(point.X, point.S))
        primal, *dual = backend.norms(image - problem.b, slack, free_slack)
        beta, gamma, size = 1 + self._scales.max_b, 1 + self._scales.max_c, 1 + abs(p) + abs(d)
        errors = (
            primal / beta,
            self._negativity(point.X) / beta,
            math.hypot(*dual) / gamma,
            self._negativity(point.S) / gamma,
            (d - p) / size,
            gap / size,
        )
        status = SDPStatus.UNKNOWN
        if all(abs(error) <= tol for error in errors):
            status = SDPStatus.OPTIMAL
        elif all(abs(error) <= NEAR_OPTIMAL_TOL for error in errors):
            status = SDPStatus.NEAR_OPTIMAL
        return Verdict(status, point, p, d, errors)

    def y_ray(self, y: Array) -> Verdict | None:
        """Accept y if b'y < 0 and sum y_i A_i is semidefinite: then no X is feasible."""
        backend, xp = self._backend, self._backend.xp
        d = float(backend.dot(self._problem.b, y))
        if not d < 0:
            return None
        y = y / -d
        S, free = self._maps.combine(y, cost=0.0)
        leak, size = backend.norms(free, y * self._scales.rows)
        if not (self._negativity(S) + leak + _EPSILON * size) * self._scales.least_x <= RAY_TOL:
            return None
        point = Point(xp.zeros(len(S)), xp.zeros(len(free)), y, S)
        errors = self.solution(point, 0.0).errors
        return Verdict(SDPStatus.PRIMAL_INFEASIBLE, point, -math.inf, -math.inf, errors)

    def X_ray(self, X: Array, free: Array) -> Verdict | None:
        """Accept a semidefinite X if <C, X> > 0 and A(X) = 0: then no y is feasible."""
        backend, xp = self._backend, self._backend.xp
        p, image = self._maps.apply(X, free)
        if not p > 0:
            return None
        X, free = X / p, free / p
        leak, size = backend.norms(image / (p * self._scales.rows), X)
        if not (self._negativity(X) + leak + _EPSILON * size) * self._scales.norm_c <= RAY_TOL:
            return None
        point = Point(X, free, xp.zeros(len(image)), xp.zeros(len(X)))
        errors = self.solution(point, 0.0).errors
        return Verdict(SDPStatus.DUAL_INFEASIBLE, point, math.inf, math.inf, errors)

    def _negativity(self, flat: Array) -> float:
        """max(0, -lambda_min) of a block-diagonal matrix."""
        backend, worst = self._backend, 0.0
        if not backend.xp.isfinite(flat).all():
            return math.inf
        for group in Layout(self._layout, self._layout.cone).groups:
            stack = flat[self._layout.stack_positions(backend.xp, group.members)]
            if group.order <= _CHOLESKY_FIRST or backend.cholesky(stack) is None:
                values = stack if group.order == 1 else backend.eigvalsh(stack)
                worst = max(worst, -float(values.min()))
        return worst
