"""One chunk of problems through the engine and the certificate."""

from dataclasses import dataclass

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.batch import engine
from gpuipm.batch.certificate import Checker, Points
from gpuipm.batch.matrices import Shape
from gpuipm.batch.problems import Chunk
from gpuipm.sdp.result import SDPStatus

#: The first three that follow "unknown" are numbered as the engine's endings are.
STATUSES = (
    SDPStatus.UNKNOWN,
    SDPStatus.OPTIMAL,
    SDPStatus.PRIMAL_INFEASIBLE,
    SDPStatus.DUAL_INFEASIBLE,
    SDPStatus.NEAR_OPTIMAL,
)
#: A problem that needs more steps than this is better left to `solve_sdp`.
_MOST_STEPS = 40
#: The engine aims at this share of the tolerance, since the certificate rounds otherwise.
_AIM = 0.9


@dataclass(frozen=True)
class Found:
    """For each problem of a chunk, its place in STATUSES and its answer."""

    codes: Array
    points: Points
    objective: Array
    dual_objective: Array
    errors: Array
    iterations: Array


def room_for(sizes: tuple[int, ...], m: int) -> int:
    """The numbers that a team works in."""
    length = sum(n * n if n > 0 else -n for n in sizes)
    return engine.Places.of(length, sum(map(abs, sizes)), m).end


def solve_chunk(
    backend: Backend, shape: Shape, chunk: Chunk, tol: float, most: int | None
) -> Found:
    """A problem that is not settled is "unknown"."""
    xp, checker = backend.xp, Checker(backend, chunk)
    steps = _MOST_STEPS if most is None else min(most, _MOST_STEPS)
    points, ending, iterations = _iterate(backend, shape, chunk, checker, _AIM * tol, steps)
    codes = xp.zeros(chunk.count)
    for kind, check, side in (
        (engine.Y_RAY, checker.y_rays, "y"),
        (engine.X_RAY, checker.X_rays, "X"),
    ):
        if (is_offered := ending == kind).any():
            holds, rays = check(getattr(points, side))
            codes = xp.where(holds := holds & is_offered, kind, codes)
            pairs = zip(vars(rays).values(), vars(points).values(), strict=True)
            points = Points(*(xp.where(holds[:, None], ray, point) for ray, point in pairs))
    p, d, errors, own = checker.errors(points)
    is_optimal = (ending == engine.CONVERGED) & (abs(errors) <= tol).all(axis=1) & (own <= tol)
    infinite = xp.where(codes == engine.Y_RAY, -np.inf, np.inf)
    p, d = (xp.where(codes > 0, infinite, value) for value in (p, d))
    codes = xp.where(is_optimal, engine.CONVERGED, codes).astype(np.int8)
    return Found(codes, points, p, d, errors, iterations.astype(np.int64))


def _iterate(
    backend: Backend, shape: Shape, chunk: Chunk, checker: Checker, tol: float, most: int
) -> tuple[Points, Array, Array]:
    L, m, count = shape.length, shape.m, chunk.count
    scales = backend.xp.empty((count, m + 4))
    for k, scale in enumerate((checker.max_b, checker.max_c, checker.norm_c, checker.least_x)):
        scales[:, k] = scale
    scales[:, 4:] = checker.rows

    def laid_out(array: Array, width: int) -> tuple[Array, int]:
        return backend.interleave(array.reshape(len(array), width)), width * (len(array) > 1)

    arrays = *laid_out(chunk.C, L), *laid_out(chunk.A, m * L), *laid_out(chunk.b, m)
    data, places = (
        engine.Data(*arrays, backend.interleave(scales)),
        engine.Places.of(L, shape.degree, m),
    )
    out = backend.run_teams(
        engine.solve, count, places.end, 2 * L + m + 2, shape, places, data, tol, most
    )
    return Points(out[:, :L], out[:, L : 2 * L], out[:, 2 * L : -2]), out[:, -2], out[:, -1]
