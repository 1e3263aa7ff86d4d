"""One chunk of problems through the engine and the certificate."""

from dataclasses import dataclass

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.batch.certificate import Checker, Points
from gpuipm.batch.problems import Chunk
from gpuipm.engine.method import Ending
from gpuipm.engine.pattern import Entries, Pattern
from gpuipm.engine.run import MOST_STEPS, Engine, Values, may_suit
from gpuipm.sdp.result import SDPStatus
from gpuipm.sdp.small import Packing, Sizes, aims_for

STATUSES = (
    SDPStatus.UNKNOWN,
    SDPStatus.OPTIMAL,
    SDPStatus.PRIMAL_INFEASIBLE,
    SDPStatus.DUAL_INFEASIBLE,
    SDPStatus.NEAR_OPTIMAL,
)
_OPTIMAL, _Y_RAY, _X_RAY = 1, 2, 3


@dataclass(frozen=True)
class Found:
    """For each problem of a chunk, its place in STATUSES and its answer."""

    codes: Array
    points: Points
    objective: Array
    dual_objective: Array
    errors: Array
    iterations: Array


def engine_for(sizes: tuple[int, ...], m: int, lanes: int) -> Engine | None:
    """For dense constraints, with values as a chunk holds them. None if they are too large."""
    cones = Sizes.of(sizes)
    rows = cones.nonnegative + sum(n * (n + 1) // 2 for n in cones.semidefinite)
    if not may_suit(cones, m + rows, m * rows, lanes):
        return None
    packing, none = Packing(sizes, cones), np.zeros(0, int)
    row, column = np.divmod(np.arange(rows * m), m or 1)
    A = Entries(row, column, column * packing.layout.length + _places(packing)[row])
    return Engine.of(Pattern(m, cones, A, Entries.of(none, none)), lanes=lanes)


def _places(packing: Packing) -> Array:
    """For each row, a place in the layout that it stands for."""
    places = np.empty(packing.rows, int)
    places[packing.row] = np.arange(len(packing.row))
    return places


def solve_chunk(
    backend: Backend, engine: Engine, chunk: Chunk, tol: float, most: int | None
) -> Found:
    """A problem that is not settled is "unknown"."""
    xp, checker = backend.xp, Checker(backend, chunk)
    points, ending, iterations = _iterate(backend, engine, chunk, tol, most)
    codes = xp.zeros(chunk.count)
    for code, kind, check, side in (
        (_Y_RAY, Ending.X_RAY, checker.y_rays, "y"),
        (_X_RAY, Ending.Z_RAY, checker.X_rays, "X"),
    ):
        if (is_offered := ending == int(kind)).any():
            holds, rays = check(getattr(points, side), tol)
            codes = xp.where(holds := holds & is_offered, code, codes)
            pairs = zip(vars(rays).values(), vars(points).values(), strict=True)
            points = Points(*(xp.where(holds[:, None], ray, point) for ray, point in pairs))
    p, d, errors, own = checker.errors(points)
    is_optimal = (codes == 0) & (abs(errors) <= tol).all(axis=1) & (own <= tol)
    is_optimal &= ending == int(Ending.CONVERGED)  # Tiny data could hide behind the errors' ones.
    infinite = xp.where(codes == _Y_RAY, -np.inf, np.inf)
    p, d = (xp.where(codes > 0, infinite, value) for value in (p, d))
    codes = xp.where(is_optimal, _OPTIMAL, codes) * ~checker.are_doubtful(points.X, tol)
    return Found(codes.astype(np.int8), points, p, d, errors, iterations.astype(np.int64))


def _iterate(
    backend: Backend, engine: Engine, chunk: Chunk, tol: float, most: int | None
) -> tuple[Points, Array, Array]:
    xp, packing = backend.xp, Packing(chunk.sizes, Sizes.of(chunk.sizes))
    row, weight, places = map(backend.put, (packing.row, packing.weight, _places(packing)))
    A = (chunk.A * -weight).reshape(len(chunk.A), -1)
    b = (chunk.C * -weight).take(places, axis=1)
    values = Values(chunk.b, b, A, xp.zeros((1, 0)), xp.zeros((1, 1)))
    steps = MOST_STEPS if most is None else most
    found = engine.solve(backend, chunk.count, values, aims_for(tol), steps)
    X, S = (own.take(row, axis=1) / weight for own in (found.z, found.s))
    return Points(X, S, found.x), found.ending, found.steps
