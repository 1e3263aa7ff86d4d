"""Factorising the normal equations through a whole solve, and remembering what went wrong."""

from collections.abc import Sequence

from gpuipm.sdp.dependence import find_redundancy, looks_dependent
from gpuipm.sdp.model import Metric, Model
from gpuipm.sdp.normal_equations import NormalEquations, Redundancy

#: A shift up to this does no harm, so it is kept to save failing again. A larger one is not.
_LASTING_SHIFT = 1e-13


class Factorizer:
    """The first call must be at a multiple of the identity, where dependent rows show."""

    def __init__(self, model: Model, tol: float) -> None:
        self._model, self._tol = model, tol
        self._redundancy: Redundancy | None = None
        self._shift = 0.0

    def __call__(self, metrics: Sequence[Metric]) -> NormalEquations:
        """Raises Inconsistent if the equalities contradict each other, and Breakdown."""
        if self._redundancy is None:
            self._redundancy = Redundancy()
            equations = NormalEquations(self._model, metrics, self._redundancy)
            if not looks_dependent(self._model.backend, equations):
                return equations
            del equations
            self._redundancy = find_redundancy(self._model, self._tol)
        equations = NormalEquations(self._model, metrics, self._redundancy, self._shift)
        self._shift = min(equations.factor.shift, _LASTING_SHIFT)
        return equations
