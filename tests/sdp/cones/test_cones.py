"""One test body for every cone: its interior, its scaling, its step lengths and its corrector."""

from dataclasses import dataclass

import numpy as np
import pytest

from gpuipm.arrays import to_host
from gpuipm.backend import CPU
from gpuipm.engine.cones.barrier import Barrier
from gpuipm.engine.cones.exponential import Exponential
from gpuipm.engine.cones.power import Power
from gpuipm.sdp.cones.base import VectorCone
from gpuipm.sdp.cones.nonnegative import Nonnegative
from gpuipm.sdp.cones.nonsymmetric import Nonsymmetric
from gpuipm.sdp.cones.second_order import SecondOrder
from gpuipm.sdp.cones.semidefinite import Semidefinite
from gpuipm.sdp.model.constraints import Constraints

COUNT = 3
EXPONENTS = np.array([0.25, 0.5, 0.7])


@dataclass
class Case:
    """A cone, and its barrier on the side of S by a plain formula: infinite outside."""

    kind: type
    order: int
    barrier: object
    parameters: object = None

    def cone(self, backend):
        if issubclass(self.kind, Barrier):
            return Nonsymmetric(backend, COUNT, 3, self.kind, backend.put(self.parameters))
        return self.kind(backend, COUNT, self.order)


def log_det(stack):
    values = np.linalg.eigvalsh(stack)
    return -np.log(values).sum() if values.min() > 0 else np.inf


def lorentz(stack):
    radius = np.linalg.norm(stack[1:], axis=0)
    return -np.log(stack[0] ** 2 - radius**2).sum() / 2 if (stack[0] > radius).all() else np.inf


def dual_exponential(stack):
    u, v, w = stack
    if (u >= 0).any() or (w <= 0).any():
        return np.inf
    margin = v - u - u * np.log(-w / u)
    return -np.log(margin * -u * w).sum() if (margin > 0).all() else np.inf


def dual_power(stack):
    a = EXPONENTS
    x, y, z = stack[0] / a, stack[1] / (1 - a), stack[2]
    if (x <= 0).any() or (y <= 0).any():
        return np.inf
    margin = x ** (2 * a) * y ** (2 - 2 * a) - z * z
    return -np.log(margin * x ** (1 - a) * y**a).sum() if (margin > 0).all() else np.inf


CASES = [
    Case(Power, 3, dual_power, EXPONENTS),
    *(Case(SecondOrder, order, lorentz) for order in (1, 3, 9)),
    Case(Exponential, 3, dual_exponential, np.zeros(COUNT)),
    Case(Nonnegative, 1, log_det),
    Case(Semidefinite, 4, log_det),
    Case(Semidefinite, 41, log_det),
]


@pytest.fixture(params=CASES, ids=lambda case: f"{case.kind.__name__}-{case.order}")
def case(request):
    return request.param


def random_direction(case, rng):
    noise = rng.standard_normal(case.cone(CPU).centre(1.0)[0].shape)
    return (noise + noise.swapaxes(1, 2) if noise.ndim == 3 else noise) / case.order**0.5


def interior_pair(case, rng):
    cone = case.cone(CPU)
    centres = (3.0, cone.centre(1.0)[0]), (0.2, cone.dual_centre(1.0)[0])
    return (size * (centre + 0.15 * random_direction(case, rng)) for size, centre in centres)


def scaling_at(engine, case, X, S, spare_work=0.0):
    cone, X, S = case.cone(engine), engine.put(X), engine.put(S)
    return cone.scaling(
        X, S, (cone.factor(X)[0], cone.dual_factor(S)[0]), Constraints(), spare_work
    )


def test_scaling_takes_S_to_X_and_is_symmetric(engine, case):
    rng = np.random.default_rng(0)
    X, S = interior_pair(case, rng)
    scaling, (U, V) = scaling_at(engine, case, X, S), (random_direction(case, rng) for _ in "UV")
    image, on_U, on_V = (to_host(scaling.apply(engine.put(M))) for M in (S, U, V))
    np.testing.assert_allclose(image, X, atol=1e-10)
    assert np.vdot(V, on_U) == pytest.approx(np.vdot(U, on_V))
    assert np.vdot(U, on_U) > 0


def test_the_centre_has_mu_one(case):
    cone = case.cone(CPU)
    X, S = cone.centre(np.full(COUNT, 4.0))[0], cone.dual_centre(0.25)[0]
    assert np.vdot(X, S) == pytest.approx(cone.degree)
    assert case.barrier(S / 2) - case.barrier(S) == pytest.approx(cone.degree * np.log(2))


def test_the_share_of_H_is_that_of_the_scaling(engine, case):
    rng, cone = np.random.default_rng(3), case.cone(engine)
    scaling, U = scaling_at(engine, case, *interior_pair(case, rng)), random_direction(case, rng)
    if isinstance(cone, VectorCone):
        terms, found = scaling.terms, 0
        if cone.has_diagonal:
            found = to_host(terms.diagonal) ** 2 * U
        for sign, z in zip(cone.signs, map(to_host, terms.vectors), strict=True):
            found = found + sign * z * (z * U).sum(axis=0)
    else:
        found = to_host(scaling.left) @ U @ to_host(scaling.right)
        found = (found + found.swapaxes(1, 2)) / 2
    np.testing.assert_allclose(found, to_host(scaling.apply(engine.put(U))), atol=1e-10)


def test_the_root_multiplies_out_to_the_scaling(engine, case):
    rng = np.random.default_rng(4)
    scaling = scaling_at(engine, case, *interior_pair(case, rng), spare_work=np.inf)
    U, V = random_direction(case, rng), random_direction(case, rng)
    rows, image = scaling.rows(engine.put(np.stack([U, V]))), to_host(scaling.apply(engine.put(U)))
    assert np.vdot(*to_host(rows)) == pytest.approx(np.vdot(V, image))
    np.testing.assert_allclose(to_host(scaling.unscaled(rows[0])), image, atol=1e-10)


@pytest.mark.parametrize("offset", [-2.0, 0.0, 2.0])
def test_projection_splits_a_point_between_the_cone_and_its_polar(engine, case, offset):
    rng, plain = np.random.default_rng(5), case.cone(CPU)
    project, centre = case.cone(engine).projector(), plain.centre(1.0)[0]
    for _ in range(6):
        V = 2 * random_direction(case, rng) + offset * centre
        X = to_host(project(engine.put(V)))
        assert plain.factor(X + 1e-9 * centre)[1] > 0
        assert plain.dual_factor(X - V + 1e-9 * plain.dual_centre(1.0)[0])[1] > 0
        assert np.vdot(X, X - V) == pytest.approx(0, abs=1e-9)


def test_the_longest_step_ends_on_the_boundary(engine, case):
    rng = np.random.default_rng(1)
    X, S = interior_pair(case, rng)
    dS, cone = random_direction(case, rng) - S, case.cone(engine)
    scaling = scaling_at(engine, case, X, S)
    dX, prediction = -X - to_host(scaling.apply(engine.put(dS))), scaling.predict(engine.put(dS))
    dX_out = 3 * random_direction(case, rng) - X
    primal, dual = engine.floats(*scaling.lowest(engine.put(dX_out), engine.put(dS)))
    for share, inside in ((0.99, True), (1.01, False)):
        assert np.isfinite(case.barrier(S - share / dual * dS)) == inside
        assert (float(cone.dual_factor(engine.put(S - share / dual * dS))[1]) > 0) == inside
        assert (float(cone.factor(engine.put(X - share / primal * dX_out))[1]) > 0) == inside
    exact = engine.floats(*scaling.lowest(engine.put(dX), engine.put(dS)))
    assert engine.floats(*prediction.lowest, prediction.X_dS, prediction.dX_dS) == pytest.approx(
        [*exact, np.vdot(X, dS), np.vdot(dX, dS)], rel=1e-6
    )


def test_the_corrector_has_the_barriers_derivatives(engine, case):
    """On the central path X = -mu F'(S), Phi = mu F'' and K = mu F'''[dS, S + dS] / 2."""
    rng, mu, h = np.random.default_rng(2), 0.7, 2e-4
    X, S = interior_pair(case, rng)
    U, dS = (0.1 * random_direction(case, rng) for _ in range(2))

    def derivative(*directions, at=S):
        if not directions:
            return case.barrier(at)
        ends = (derivative(*directions[1:], at=at + t * directions[0]) for t in (h, -h))
        return (next(ends) - next(ends)) / (2 * h)

    corrector = scaling_at(engine, case, X, S).predict(engine.put(dS)).corrector
    shadow = to_host(corrector(1.0)) - to_host(corrector(0.0))
    assert np.vdot(shadow, U) == pytest.approx(-derivative(U), rel=1e-5)
    central, h = scaling_at(engine, case, mu * shadow, S), 2e-3
    on_dS, K = (
        to_host(central.apply(engine.put(dS))),
        -to_host(central.predict(engine.put(dS)).corrector(0.0)),
    )
    assert np.vdot(U, on_dS) == pytest.approx(mu * derivative(U, dS), rel=1e-3)
    assert np.vdot(U, K) == pytest.approx(mu * derivative(U, dS, S + dS) / 2, rel=1e-3)
