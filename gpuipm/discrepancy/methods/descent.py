"""The barrier sum s^(-p) followed downhill, while x is pushed out to the cube's corners.

The barrier's level floats a *clearance* above the present discrepancy, so no step can cross it.
"""

from collections.abc import Iterator

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.discrepancy.family import Dense, Family, Spectrum

_POWER = 8
_FIRST_SPREAD = 0.1

#: Gradient descent: the momentum, and the step for a gradient whose entries are about 1.
_MOMENTUM, _RATE = 0.9, 0.03
#: The mean of x^2 is steered from the first to the second, with this gain.
_FIRST_SQUARE, _LAST_SQUARE, _GAIN = 0.3, 1.03, 20.0

#: Newton's method: each step moves a coordinate outwards by about this much, and takes this share
#: of the step downhill. Its damping is steered so that it keeps this share of x as it points out.
_OUTWARDS, _DOWNHILL, _KEPT = 0.12, 0.3, 0.3


def gradient_descent(
    family: Family, count: int, steps: int, rng: np.random.Generator, *, balanced: bool
) -> Iterator[Array]:
    """Projected gradient steps with momentum, from `count` random starts. Yields the points."""
    backend = family.backend
    x = backend.put(rng.normal(0, _FIRST_SPREAD, (count, family.n)))
    velocity, clearance = 0 * x, family.spread()
    for step in range(steps):
        spectrum = family.spectrum(family.image(x))
        gradient = family.pull_back(spectrum, backend.fuse(_pressures, spectrum.values, clearance))
        square = _FIRST_SQUARE + (_LAST_SQUARE - _FIRST_SQUARE) * (step / steps) ** 0.5
        x, velocity = backend.fuse(_descend, x, velocity, gradient, square, balanced)
        yield x


def _pressures(on: Backend, values: Array, clearance: float) -> Array:
    above, below = _slacks(Spectrum(values), clearance)
    return _slope(above) - _slope(below)


def _descend(
    on: Backend, x: Array, velocity: Array, gradient: Array, square: float, balanced: bool
) -> tuple[Array, Array]:
    xp, n = on.xp, x.shape[1]
    gradient = gradient / (xp.sqrt(_row_dots(gradient, gradient) / n) + 1e-300)
    # The push outwards cancels the barrier's pull inwards, and keeps |x| to its schedule.
    alive = x * (abs(x) < 1)
    pull = xp.maximum(_row_dots(gradient, alive) / (_row_dots(alive, alive) + 1e-300), 0.0)
    push = pull + _GAIN * (square - _row_dots(x, x) / n)
    velocity = _MOMENTUM * velocity + _RATE * (push * x - gradient)
    if balanced:
        velocity -= (x + velocity).clip(-1, 1).sum(axis=1)[:, None] / n
    return (x + velocity).clip(-1, 1), velocity


def newton_descent(
    family: Dense, steps: int, rng: np.random.Generator, *, balanced: bool
) -> Iterator[Array]:
    """Steps scaled by the barrier's damped Hessian, which go outwards where that costs least."""
    backend, xp = family.backend, family.backend.xp
    x = backend.put(rng.normal(0, _FIRST_SPREAD, (1, family.n)))
    entry, damping = family.spread() / family.n**0.5, 0.01
    for _ in range(steps):
        if not len(live := xp.flatnonzero(abs(x[0]) < 1)):
            return
        part, point = family.restrict(live)[0], x[0, live]
        spectrum = family.spectrum(family.image(x))
        clearance = entry + float(abs(spectrum.values).max()) / 2
        above, below = _slacks(spectrum, clearance)
        gradient = _gradient(part, spectrum, above, below)[0] * (clearance / (_POWER + 1))
        hessian = part.hessian(spectrum, above ** (_POWER / 2 + 1), below ** (_POWER / 2 + 1))[0]
        mean = float(hessian.diagonal().sum()) / len(live) or 1.0
        if balanced:  # The sum of x is one more row, as heavy as all the others.
            hessian, gradient = hessian + mean, gradient + mean * x.sum()
        if (lower := backend.cholesky(hessian / mean + damping * xp.eye(len(live)))) is None:
            return
        outwards = backend.cholesky_solve(lower, damping * point)
        downhill = backend.cholesky_solve(lower, -gradient / mean)
        kept, size = (max(norm, 1e-100) for norm in backend.norms(outwards, point))
        damping = min(1e3, max(1e-9, damping * min(4.0, max(0.25, (_KEPT * size / kept) ** 2))))
        step = _OUTWARDS * len(live) ** 0.5 / kept * outwards + _DOWNHILL * downhill
        x[0, live] = (point + step).clip(-1, 1)
        yield x


def _slacks(spectrum: Spectrum, clearance: float) -> tuple[Array, Array]:
    """The slacks above and below, in units of the clearance."""
    level = abs(spectrum.values).max(axis=1)[:, None] + clearance
    return (level - spectrum.values) / clearance, (level + spectrum.values) / clearance


def _gradient(family: Family, spectrum: Spectrum, above: Array, below: Array) -> Array:
    """The barrier's gradient, but for a positive factor."""
    return family.pull_back(spectrum, _slope(above) - _slope(below))


def _slope(slack: Array) -> Array:
    """s^-(p + 1) for p = 8, by products, which are many times faster than a power."""
    cube = slack * slack * slack
    return 1 / (cube * cube * cube)


def _row_dots(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=1)[:, None]
