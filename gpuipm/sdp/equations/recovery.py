"""Factorising the Newton system through a whole solve, as cheaply as accuracy allows.

There are three levels: H in float32, H in float64, and an orthogonal factor that never forms H. A
solve goes to the next when refinement shows that its own is running out, and never goes back. A
sparse system of vector cones has one level, and adjusts its regularisation instead.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

from gpuipm import deadline
from gpuipm.backend import Array
from gpuipm.sdp.cones.base import Rooted, Scaling
from gpuipm.sdp.equations.dependence import find_redundancy, looks_dependent
from gpuipm.sdp.equations.newton import MAX_REFINEMENTS, Equations, NewtonSystem
from gpuipm.sdp.equations.normal import NormalEquations, Redundancy, RoughEquations
from gpuipm.sdp.equations.orthogonal import DenseRows, OrthogonalEquations, orthogonal_cost
from gpuipm.sdp.equations.sparse import SparseSystem
from gpuipm.sdp.model.measures import Residuals
from gpuipm.sdp.model.model import Breakdown, Model, Point

T = TypeVar("T")

#: A shift up to this does no harm, so it is kept to save failing again. A larger one is not.
_LASTING_SHIFT = 1e-13
#: Float32 is tried from this m. Its refinements cost this many times the blocks' n^3, and calls.
_ROUGH_ORDER, _ROUGH_RATIO, _ROUGH_CALLS = 600, 3.3, 60
#: Needing more refinements than this in one solve shows that float32 is running out.
_ROUGH_REFINEMENTS = 3
#: Once H is singular, a more accurate scaling is worth this many factorisations of it.
_STRAINED_WORK = 2
#: The orthogonal factor may take this many operations and bytes.
_ORTHOGONAL_WORK, _ORTHOGONAL_BYTES = 3e10, 5e8
#: A method that has another behind it may spend this many, since starting again is cheaper.
_MODEST_WORK = 6e9
#: Up to this many it costs less than failed refinements do, and is used before any harm is done.
_TRIFLE = 1e8
#: A step is tried this often, which lets tenfold rises take the regularisation from end to end.
_MOST_TRIES = 12


class _Inaccurate(Exception):
    """The step is to be taken again, with a better factor."""


class Factorizer:
    """The first call must be at a multiple of the identity, where dependent rows show."""

    def __init__(self, model: Model, tol: float, *, is_last_resort: bool = True) -> None:
        self._model, self._tol = model, tol
        self._allowance = _ORTHOGONAL_WORK if is_last_resort else _MODEST_WORK
        self._redundancy: Redundancy | None = None
        self._shift = 0.0
        cubes = sum(group.count * group.order**3 for group in model.groups)
        dense = sum(c.dense.stacks.size for c in model.constraints if c.dense)
        gain, call = model.backend.float32_gain, model.backend.call_cost
        saving = model.m**3 / 3 * (1 - 1 / gain) if model.m >= _ROUGH_ORDER else 0.0
        large = saving >= _ROUGH_RATIO * (cubes + 20 * dense) + _ROUGH_CALLS * call
        self._rough = large and not len(model.free_cost) and not model.hessian.is_sparse
        self._sparse = SparseSystem(model) if model.hessian.is_sparse else None
        self._rows: DenseRows | None = None
        #: The sparse system, if it has no matrix block, which would have no regularisation.
        self._regularised = None if model.has_matrices else self._sparse

    @property
    def is_strained(self) -> bool:
        """Whether H has been too ill-conditioned for a plain factor."""
        return self._rows is not None or self._shift > 0

    @property
    def spare_work(self) -> float:
        """The operations that a more accurate scaling is worth."""
        if self._rows is not None:
            return math.inf
        return _STRAINED_WORK * self._model.hessian.cost if self._shift > 0 else 0.0

    def exact(self, schur: Callable[[], Array]) -> Equations:
        """`schur` builds H. Raises Inconsistent if equalities contradict, and Breakdown."""
        if self._sparse is not None:
            return self._sparse.factorize(schur())
        if self._redundancy is None:
            self._redundancy = Redundancy()
            equations = NormalEquations(self._model, schur, self._redundancy)
            if not looks_dependent(self._model.backend, equations):
                return equations
            del equations
            self._redundancy, self._rough = find_redundancy(self._model, self._tol), False
        equations = NormalEquations(self._model, schur, self._redundancy, self._shift)
        self._shift = min(equations.factor.shift, _LASTING_SHIFT)
        return equations

    def system(
        self, point: Point, scalings: Sequence[Scaling], residuals: Residuals, accuracy: float
    ) -> NewtonSystem:
        """The Newton system at a point, whose scalings were allowed `spare_work`."""
        model, damping = self._model, None
        if self._sparse is not None and self._rows is None:
            metrics, damping = self._sparse.regularised(point, scalings)
            equations: Equations = self._sparse.factorize(model.schur(metrics))
        else:
            equations = self._for_refinement(scalings)
        return NewtonSystem(model, scalings, equations, residuals, accuracy, damping)

    def _for_refinement(self, scalings: Sequence[Scaling]) -> Equations:
        """As `exact`, on the present level."""
        model = self._model
        if self._rows is not None:
            rooted = cast(Sequence[Rooted], scalings)
            return OrthogonalEquations(model, self._rows, rooted, self._redundancy or Redundancy())
        if self._rough and self._redundancy is not None:
            try:
                return RoughEquations(model.backend, model.schur(scalings))
            except Breakdown:
                self._rough = False
        return self.exact(lambda: model.schur(scalings))

    def retrying(self, step: Callable[[], T]) -> T:
        """Take a step; and again, while a better factor is to be had and the last one failed."""
        for _ in range(_MOST_TRIES):
            try:
                return step()
            except _Inaccurate:
                pass
            except Breakdown:
                if not (self._regularised and self._regularised.strengthen()):
                    raise
            deadline.check()
        raise Breakdown

    def require_accuracy(self, system: NewtonSystem) -> None:
        """Learn how hard the last factor was to refine. Raises, for `retrying` to redo the step."""
        count = system.refinements
        if self._regularised:
            if system.sample and self._regularised.adapt(*system.sample) and count == math.inf:
                raise _Inaccurate
        elif self._rough:
            self._rough = count <= _ROUGH_REFINEMENTS
        elif self._rows is None and count >= MAX_REFINEMENTS:
            work, size = orthogonal_cost(self._model)
            allowance = self._allowance if count == math.inf else _TRIFLE
            if work <= allowance and size <= _ORTHOGONAL_BYTES:
                self._rows = DenseRows(self._model)
                raise _Inaccurate
