"""Problems with second-order and exponential cones, and a checker that shares no code."""

from dataclasses import dataclass

import numpy as np

import gpuipm
from gpuipm.arrays import to_host


def margin(kind, x, *, dual=False):
    """Positive inside a cone, or its dual."""
    if kind == "second_order":
        return x[0] - np.linalg.norm(x[1:])
    if kind == "exponential":
        return x[2] + x[0] * np.exp(x[1] / x[0] - 1) if dual else x[2] - x[1] * np.exp(x[0] / x[1])
    return x.min() if kind == "scalars" else -abs(x).max() * dual


def _complementary(rng, kind, n):
    a, b, side = *rng.uniform(0.5, 2, 2), rng.integers(3)
    if kind == "second_order":
        z = rng.standard_normal(n - 1)
        edge, inside = np.append(1, z / np.linalg.norm(z)), np.eye(n)[0]
        pairs = [(inside, 0 * edge), (0 * edge, inside), (edge, 2 * inside - edge)]
        return a * pairs[side % (2 + (n > 1))][0], b * pairs[side % (2 + (n > 1))][1]
    if kind == "exponential":
        t = rng.normal()
        return a * np.array([t, 1, np.exp(t)]), b * np.array([-1, t - 1, np.exp(-t)])
    x, used = rng.uniform(0.5, 2, n), (rng.random(n) < 0.5) | (kind == "free")
    return x * used, x * ~used


@dataclass
class Conic:
    """Groups (kind, c, A), and the optimum."""

    groups: list
    b: np.ndarray
    optimum: float

    def problem(self, upload=np.asarray, **options):
        def of(kind):
            return [(upload(c), upload(A)) for each, c, A in self.groups if each == kind]

        cones = {kind: of(kind) for kind in ("second_order", "exponential")}
        return gpuipm.SDP.from_blocks(
            of("scalars"), self.b, free=next(iter(of("free")), None), **cones, **options
        )

    def verify(self, result, status="optimal"):
        assert result.status == status
        parts = [*result.X, *result.second_order, *result.exponential, result.free]
        pairs, y = list(zip(self.groups, map(to_host, parts), strict=False)), to_host(result.y)
        value = sum(c @ x for (_, c, _), x in pairs)
        if status != "primal_infeasible":
            image = sum(A @ x for (_, _, A), x in pairs)
            np.testing.assert_allclose(image, self.b * (status == "optimal"), atol=1e-5)
            assert min(margin(kind, x) for (kind, _, _), x in pairs) >= -1e-6
            assert abs(value - (self.optimum if status == "optimal" else 1)) <= 1e-6 * (
                1 + abs(value)
            )
        if status != "dual_infeasible":
            slacks = [(kind, y @ A - c * (status == "optimal")) for kind, c, A in self.groups]
            assert min(margin(kind, s, dual=True) for kind, s in slacks) >= -1e-5
            assert abs(self.b @ y - (value if status == "optimal" else -1)) <= 1e-6 * (
                1 + abs(value)
            )


def planted(
    seed, m, *, scalars=0, second_order=(), exponential=0, free=0, fill=1.0, dense_columns=0
):
    """A problem built around a complementary pair."""
    rng, groups, b = np.random.default_rng(seed), [], 0
    kinds = [("scalars", scalars), *(("second_order", n) for n in second_order)]
    y = rng.standard_normal(m)
    for kind, n in [*kinds, *[("exponential", 3)] * exponential, ("free", free)]:
        if n:
            used = (rng.random((m, n)) < fill) | (
                np.arange(n) < dense_columns * (kind == "scalars")
            )
            A, (x, s) = rng.standard_normal((m, n)) * used, _complementary(rng, kind, n)
            A[rng.integers(m, size=n), np.arange(n)] += 1
            groups.append((kind, y @ A - s, A))
            b = b + A @ x
    return Conic(groups, b, b @ y)
