"""The step along dS that minimises a linear function minus log det S."""

from collections.abc import Sequence
from dataclasses import dataclass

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
    xp = backend.xp
    spectra = [relative_spectrum(backend, *pair) for pair in zip(factors, directions, strict=True)]
    z = xp.concatenate([xp.zeros(1), *(spectrum.values for spectrum in spectra)])
    weights = xp.concatenate([xp.zeros(1), *(spectrum.weights for spectrum in spectra)])
    if not all(spectrum.exact for spectrum in spectra):
        weights *= decrement**2 / xp.maximum(backend.dot(weights, z * z), 1e-300)
    limit = _BOUNDARY_SHARE / xp.maximum(-z.min(), _BOUNDARY_SHARE / _LONGEST)
    steps = limit * _SHORTEST ** (xp.arange(_CANDIDATES) / _CANDIDATES)
    moves = steps[:, None] * z
    change = backend.matmul(moves - xp.log1p(moves), weights) - steps * decrement**2
    return Line(*backend.floats(steps[change.argmin()], limit, z.max()))
