"""The step along dS that minimises a linear function minus log det S."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gpuipm.backend import Array, Backend
from gpuipm.backend.spectra import relative_spectrum

#: Going nearer the boundary than this share wins a little now, and costs centring steps later.
_BOUNDARY_SHARE = 0.8
#: The longest step, in Newton steps, when nothing is in the way.
_LONGEST = 100.0
#: Candidates are evenly spaced on a log scale, down to this share of the longest.
_CANDIDATES, _SHORTEST = 128, 1e-3


@dataclass(frozen=True)
class Line:
    """What was found along a direction. `largest` is lambda_max(inv(S) dS)."""

    step: float
    limit: float
    largest: float


def search_line(
    backend: Backend, factors: Sequence[Array], directions: Sequence[Array], decrement: float
) -> Line:
    """Search along a Newton step of the given length in the Hessian's norm.

    With z the eigenvalues of inv(S) dS, a step a changes the function by
    -a decrement^2 + sum (a z - log(1 + a z)). For large blocks the sum is a Lanczos quadrature,
    scaled so that sum z^2 is decrement^2, as it should be.
    """
    spectra = [relative_spectrum(backend, *pair) for pair in zip(factors, directions, strict=True)]
    return Line(*backend.read(_search, [(s.values, s.weights) for s in spectra], decrement**2))


def _search(on: Backend, spectra: Any, square: float) -> tuple[Any, Any, Any]:
    xp = on.xp
    z = xp.concatenate([xp.zeros(1), *(values for values, _ in spectra)])
    weights = xp.concatenate(
        [xp.zeros(1), *(xp.ones(len(v)) if w is None else w for v, w in spectra)]
    )
    if any(own is not None for _, own in spectra):
        weights *= square / xp.maximum(on.dot(weights, z * z), 1e-300)
    limit = _BOUNDARY_SHARE / xp.maximum(-z.min(), _BOUNDARY_SHARE / _LONGEST)
    steps = limit * _SHORTEST ** (xp.arange(_CANDIDATES) / _CANDIDATES)
    moves = steps[:, None] * z
    change = on.matmul(moves - xp.log1p(moves), weights) - steps * square
    return steps[change.argmin()], limit, z.max()
