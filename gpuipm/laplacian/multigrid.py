"""Solving with a Laplacian: flexible conjugate gradients, preconditioned by aggregation multigrid.

A cycle on one level is a step of Jacobi, a correction from the next level, and another step. The
correction is one cycle there (a V-cycle), or two steps of conjugate gradients (a K-cycle, after
Notay and Vassilevski). Every call is bound to its arrays beforehand, and every scalar stays on
the back end, so a cycle is a plain list of calls.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

from gpuipm.backend import Array, Backend
from gpuipm.laplacian import routing
from gpuipm.laplacian.aggregation import Clusters, Laplacian, coarsen, survey
from gpuipm.loops.fused import Floats, fused, run_of

_Calls = list[Callable[[], object]]

#: Flat clusters understate a smooth error, so a V-cycle's correction is multiplied by this.
_STRETCH = 1.5
#: A level is visited twice only while the work on it stays below this share of the last one's.
_WORK_SHARE = 0.7
#: It needs this many entries too.
_FEWEST_ENTRIES = 300
#: A level this small is inverted: the first, unless calls are dear. It then wakes no BLAS threads.
_DENSE_ORDERS = (31, 450)
#: The inverse is that of a matrix with its diagonal raised by this share, since it may be singular.
_SHIFT = 1e-13
_UNKNOWN = 1e200


class Norm(IntEnum):
    """A residual's size: the sum of |r_i|, or of r_i^2; or the error's energy r'inv(L) r.

    That is estimated by what the last step removed, so it is unknown at the start.
    """

    SUM, SQUARES, ENERGY = range(3)


class Multigrid:
    """The fine weights may be changed in place afterwards, as long as they stay close."""

    def __init__(self, backend: Backend, L: Laplacian, *, thorough: bool = False) -> None:
        """With `thorough`, as for a tight tolerance, K-cycles are used whatever calls cost."""
        self._backend, self._top = backend, _Level(backend, L)
        allowance = len(L.columns) if thorough or not backend.has_dear_calls else 0
        self._cycle = backend.chain(self._top.cycle(1, allowance))

    @property
    def largest_mean_degree(self) -> float:
        """Over the levels."""
        level, degrees = self._top, [0.0]
        while level.below is not None:
            degrees.append(len(level.L.columns) / level.n)
            level = level.below
        return max(degrees)

    def solve(
        self, b: Array, x: Array, goal: float, limit: int, *, norm: Norm, share: float = 0.0
    ) -> int:
        """Add inv(L) b to x, and return the iterations. The host hears only the residual's size.

        It stops when that is at most `goal`, or that `share` of what it was.
        """
        backend, top = self._backend, self._top
        backend.bind(_begin, top.n, b, top.vectors, norm, out=top.totals[:1])()
        first, later = (top.step(x, norm, fresh=fresh, adds=True) for fresh in (True, False))
        for iteration in range(limit):
            if iteration % backend.check_interval == 0:
                size = float(top.totals[0])
                goal = goal if iteration else max(goal, share * size)
                if not size > goal:
                    return iteration
            for call in (self._cycle, *(later if iteration else first)):
                call()
        return limit

    def route_residual(self) -> routing.Route:
        """A flow that makes up exactly for what the last solve left."""
        return self._top.route()


class _Vectors(NamedTuple):
    """A cycle takes the residual r, with `smooth` = step r, to z."""

    step: Floats
    r: Floats
    smooth: Floats
    z: Floats
    #: The residual after smoothing; and later, L z.
    spare: Floats


class _Level:
    below: "_Level | None"

    def __init__(self, backend: Backend, L: Laplacian) -> None:
        self._backend, self.L, self.n = backend, L, len(L.ground)
        self._survey, self.below = survey(backend, L), None
        self._invert: Callable[[], object] = tuple
        r, smooth, spare = (self._vector() for _ in range(3))
        self.vectors = _Vectors(self._survey.step, r, smooth, self._potentials(), spare)
        self._direction, self._image = self._vector(), self._vector()
        self._products, self.totals = backend.xp.empty(3), backend.xp.empty(2)

    def _vector(self) -> Array:
        return self._backend.xp.empty(self.n)

    def _potentials(self) -> Array:
        """They end in the ground's, for the finer nodes that are in no cluster."""
        return self._backend.xp.zeros(self.n + 1)

    def cycle(self, visits: int, allowance: float) -> _Calls:
        """The calls that find z, for a level that is visited so many times an iteration."""
        backend, L, v, bind = self._backend, self.L, self.vectors, self._backend.bind
        if (
            self.n <= _DENSE_ORDERS[backend.has_dear_calls]
            and (inverse := self._inverse()) is not None
        ):
            self._invert = bind(_multiply, self.n, inverse, v.r, v.z, self.n)
            return [self._invert]
        self._clusters, coarse = clusters, coarse = coarsen(backend, L, self._survey)
        self.below = below = _Level(backend, coarse)
        entries = len(coarse.columns)
        allowance *= _WORK_SHARE
        twice = entries > _FEWEST_ENTRIES and 2 * visits * entries <= allowance
        calls = below.cycle(visits * (1 + twice), allowance) if clusters.size else []
        correction = below.vectors.z
        if twice:
            correction = below._potentials()
            calls += [
                *below.step(correction, Norm.SUM, fresh=True, adds=False),
                *calls,
                *below.step(correction, Norm.SUM, fresh=False, adds=True),
            ]
        return [
            bind(_smoothed_residual, self.n, L, v),
            bind(_restrict, clusters.size, clusters, v.spare, below.vectors),
            *calls,
            bind(_correct, self.n, L, clusters, v, correction, 1.0 if twice else _STRETCH),
        ]

    def route(self) -> routing.Route:
        """A flow that leaves each node by r."""
        backend, below, v = self._backend, self.below, self.vectors
        if below is None:
            self._invert()
            return routing.electrical(backend, self.L, v.z)
        backend.each(_restrict, below.n, self._clusters, v.r, below.vectors)
        return routing.refined(backend, self.L, v.r, self._clusters, below.L, below.route())

    def step(self, x: Array, norm: Norm, *, fresh: bool, adds: bool) -> _Calls:
        """A step along z, made conjugate to the last one unless it is `fresh`."""
        bind, v = self._backend.bind, self.vectors
        history = _History(self._direction, self._image, self._products, self.totals)
        return [
            bind(_product, self.n, self.L, v, self._image, fresh, out=self._products),
            bind(_advance, self.n, v, history, x, fresh, adds, norm, out=self.totals),
        ]

    def _inverse(self) -> Array | None:
        backend, n = self._backend, self.n
        links, matrix = backend.xp.zeros((n, n)), backend.xp.empty((1, n, n))
        backend.each(_spread, n, self.L, links, n)
        backend.each(_complete, n, links, self.L.ground, matrix, n)
        lower = backend.cholesky(matrix)
        return None if lower is None else backend.cholesky_inverse(lower)


class _History(NamedTuple):
    """The last direction d and L d, and the latest results of `_product` and `_advance`."""

    direction: Floats
    image: Floats
    products: Floats
    totals: Floats


@fused("sum")
def _begin(i: int, b: Floats, v: _Vectors, norm: int) -> float:
    v.r[i], v.smooth[i] = b[i], v.step[i] * b[i]
    return abs(b[i]) if norm == 0 else b[i] * b[i] if norm == 1 else _UNKNOWN


@fused()
def _smoothed_residual(i: int, L: Laplacian, v: _Vectors) -> None:
    """Differences come first, so that heavy edges' rounding does not drown light ones."""
    own, total = v.smooth[i], 0.0
    for e in run_of(L.runs, i):
        total += L.weights[e] * (own - v.smooth[L.columns[e]])
    v.spare[i] = v.r[i] - total - L.ground[i] * own


@fused()
def _restrict(c: int, clusters: Clusters, residual: Floats, v: _Vectors) -> None:
    total = 0.0
    for k in run_of(clusters.runs, c):
        total += residual[clusters.members[k]]
    v.r[c], v.smooth[c] = total, v.step[c] * total


@fused()
def _correct(
    i: int, L: Laplacian, clusters: Clusters, v: _Vectors, coarse: Floats, stretch: float
) -> None:
    """Add the correction P e, and a Jacobi step on the residual that is left."""
    own, total = coarse[clusters.label[i]], 0.0
    for e in run_of(L.runs, i):
        total += L.weights[e] * (own - coarse[clusters.columns[e]])
    left = v.spare[i] - stretch * (total + L.ground[i] * own)
    v.z[i] = v.smooth[i] + stretch * own + v.step[i] * left


@fused("sum", "sum", "sum")
def _product(
    i: int, L: Laplacian, v: _Vectors, image: Floats, fresh: bool
) -> tuple[float, float, float]:
    """L z; and the products of z with that, with r, and with the last direction's image."""
    own, total = v.z[i], 0.0
    for e in run_of(L.runs, i):
        total += L.weights[e] * (own - v.z[L.columns[e]])
    v.spare[i] = total = total + L.ground[i] * own
    return own * total, own * v.r[i], 0.0 if fresh else own * image[i]


@fused("sum", "max")
def _advance(
    i: int, v: _Vectors, last: _History, x: Floats, fresh: bool, adds: bool, norm: int
) -> tuple[float, float]:
    """Returns the residual's size, and the direction's curvature."""
    direction, image, curvature = v.z[i], v.spare[i], last.products[0]
    if not fresh and last.totals[1] > 0:
        turn = last.products[2] / last.totals[1]
        direction, image = direction - turn * last.direction[i], image - turn * last.image[i]
        curvature -= turn * last.products[2]
    length = last.products[1] / curvature if curvature > 0 else 0.0
    r = v.r[i] - length * image
    x[i] = length * direction + (x[i] if adds else 0.0)
    last.direction[i], last.image[i], v.r[i], v.smooth[i] = direction, image, r, v.step[i] * r
    energy = length * length * curvature * (i == 0)
    return abs(r) if norm == 0 else r * r if norm == 1 else energy, curvature


@fused()
def _spread(i: int, L: Laplacian, links: Floats, n: int) -> None:
    for e in range(L.runs.pointers[i], L.runs.pointers[i + 1]):
        links[i * n + L.columns[e]] += L.weights[e]


@fused()
def _complete(i: int, links: Floats, ground: Floats, matrix: Floats, n: int) -> None:
    total = max(ground[i], 0.0)
    for j in range(n):
        weight = min(links[i * n + j], links[j * n + i])
        matrix[i * n + j], total = -weight, total + weight
    matrix[i * n + i] = total * (1 + _SHIFT) if total > 1e-300 else 1e300


@fused()
def _multiply(i: int, symmetric: Floats, r: Floats, z: Floats, n: int) -> None:
    total = 0.0
    for j in range(n):
        total += symmetric[j * n + i] * r[j]
    z[i] = total
