"""One predictor-corrector step on the homogeneous self-dual embedding.

The embedding multiplies b and q by a variable tau, and has kappa for the excess of the dual
objective over the primal one. Any multiple of its points is as good, so each is scaled to tau = 1.
A step that changes tau by theta is then d + theta (x, z, s), where d solves the Newton system with
the weight 1 - sigma + theta, and with 2 theta z taken from its target.
"""

from typing import Any

from gpuipm.engine.data import Data
from gpuipm.engine.newton import Newton
from gpuipm.engine.vectors import dot, fill
from gpuipm.loops.teams import (
    Cell,
    Int,
    Most,
    Real,
    Record,
    Variable,
    Vector,
    leave_unless,
    maximum,
    span,
    subroutine,
    together,
    where,
)  # fmt: skip

#: Steps go this share of the way to the boundary: the first after short steps, the second
#: after full ones.
_CAUTIOUS, _BOLD = 0.9, 0.99
#: Where no formula gives a step's length, it is sought to within this share: the predictor's, and
#: the corrector's. There are at most so many trials.
_ROUGHLY, _CLOSELY, _MOST_TRIALS = 0.1, 0.01, 12


class Iterate(Record):
    """A point with its residuals, and the vectors of one step from it."""

    data: Data
    newton: Newton
    #: The barrier parameter of all the cones.
    degree: Int
    point: Vector
    kappa: Cell
    #: As `measure` leaves them.
    residuals: Vector
    weights: Vector
    #: The direction d for a theta of one alone; the step's direction; and the parts of its target.
    along: Vector
    direction: Vector
    target: Vector
    correction: Vector

    @property
    def length(self) -> Int:
        """That of a point."""
        return self.data.n + 2 * self.data.m

    def start(self) -> None:
        """At the centre of the cones, which the data's units make a fair guess."""
        fill(self.length, self.point, 0.0)
        fill(self.data.m, self.correction, 0.0)
        for cone in self.newton.cones:
            cone.centre(self.data.point(self.point))
        self.kappa.set(1.0)

    def step(self, allowed_error: Real) -> Real:
        """Predict with sigma = 0, choose sigma from how far that gets, correct, and move."""
        data, point, kappa = self.data, self.data.point(self.point), self.kappa.value
        change = data.point(self.direction)
        self.newton.prepare(data, point, self.residuals)
        embedding = _Embedding(self)
        mu = (embedding.gap + kappa) / (self.degree + 1)

        theta = embedding.direction(weight=1.0, corrected=None, kappa_target=-kappa)
        self._add_point(theta)
        d_kappa = -kappa - kappa * theta
        reach = self._longest(1.0, _ROUGHLY, theta, d_kappa)
        sigma = (1 - reach) ** 3

        for cone in self.newton.cones:
            cone.correct(point, change, sigma * mu, self.correction)
        corrected = sigma * mu * self.degree - dot(data.m, change.s, change.z)
        kappa_target = sigma * mu - kappa - theta * d_kappa
        theta = embedding.direction(1 - sigma, corrected, kappa_target)
        self.newton.refine(
            data, self.residuals, 1 - sigma + theta, self.weights, allowed_error, self.direction
        )
        self._add_point(theta)
        d_kappa = kappa_target - kappa * theta

        share = _CAUTIOUS + (_BOLD - _CAUTIOUS) * reach
        step = share * self._longest(1 / share, _CLOSELY, theta, d_kappa)
        shrink = 1 / (1 + step * theta)
        for k in together(self.length):
            self.point[k] = shrink * (self.point[k] + step * self.direction[k])
        self.kappa.set(shrink * (kappa + step * d_kappa))
        return step

    def _add_point(self, theta: Real) -> None:
        for k in together(self.length):
            self.direction[k] += theta * self.point[k]

    @subroutine
    def _longest(self, most: Any, precision: Any, theta: Real, d_kappa: Real) -> Real:
        """The longest step up to `most` that was found to stay inside the cones."""
        point, direction = self.data.point(self.point), self.data.point(self.direction)
        fastest = Most(1 / most)
        for rate in (-theta, -d_kappa / self.kappa.value):
            fastest.add(rate)
        for cone in self.newton.cones:
            fastest.add(cone.rate(point, direction))
        most = 1 / fastest.value
        low, high, trial = Variable(0.0), Variable(most), Variable(most)
        for _ in span(_MOST_TRIALS):
            leave_unless(is_open := high.value - low.value > precision * high.value)
            fits: Any = 1.0
            for cone in self.newton.cones:
                fits = fits * cone.contains(point, direction, trial.value)
            low.set(where(is_open & fits, trial.value, low.value))
            high.set(where(is_open & (1 - fits), trial.value, high.value))
            # Most steps are long, so the first cut is slight. Later ones go deeper, until one fits.
            cut = high.value * maximum(0.1, 0.85 * high.value / most)
            trial.set(where(low.value > 0, (low.value + high.value) / 2, cut))
        return low.value

    @subroutine
    def solve(self, weight: Any, corrects: Any, shrinks: Any, out: Vector) -> Real:
        """For the target T = corrects * correction - shrinks * z. Returns r_p'dz - r_d'dx."""
        data, (_, z, s), r = self.data, self.data.point(self.point), self.residuals
        for first, last, own in ((0, data.kept, s), (data.kept, data.m, z)):
            for i in together(first, last):
                self.target[i] = corrects * self.correction[i] - shrinks * own[i]
        self.newton.solve(data, r, weight, self.target, out)
        return dot(data.m, r[data.n :], out[data.n :]) - dot(data.n, r, out)


class _Embedding:
    """The equation for theta, which keeps kappa + q'x + b'z + x'P x falling in step with the rest.

    That sum is kappa + s'z + e, where e = r_p'z - r_d'x. Along a direction d with target T and
    weight w, the Newton system turns the change of its terms in x and z into r_p'dz - r_d'dx + s'T
    - w e.
    """

    def __init__(self, iterate: Iterate) -> None:
        self._iterate, data, r, kappa = (
            iterate,
            iterate.data,
            iterate.residuals,
            iterate.kappa.value,
        )
        x, z, s = data.point(iterate.point)
        self.gap, self._e = dot(data.m, s, z), dot(data.m, r[data.n :], z) - dot(data.n, r, x)
        self._excess = kappa + self.gap + self._e
        change = iterate.solve(1.0, 0.0, 2.0, iterate.along) - 2 * self.gap - self._e
        self._slope = change + self._excess - 2 * kappa

    def direction(self, weight: Any, corrected: Real | None, kappa_target: Real) -> Real:
        """Write d, and return theta, for d_kappa + kappa theta = `kappa_target`.

        `corrected` is s' times the correction, if the target has one.
        """
        own, s_target = self._iterate, -self.gap if corrected is None else corrected - self.gap
        change = own.solve(weight, float(corrected is not None), 1.0, own.direction)
        change += s_target - weight * self._e
        theta = -(weight * self._excess + kappa_target + change) / self._slope
        for k in together(own.length):
            own.direction[k] += theta * own.along[k]
        return theta
