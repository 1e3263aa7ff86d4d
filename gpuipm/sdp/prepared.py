"""The way from the caller's problem to the methods' model, and from their outcome back."""

import math
from dataclasses import replace
from functools import cached_property

from gpuipm import deadline
from gpuipm.backend import CPU, Backend
from gpuipm.backend.selection import home_of
from gpuipm.errors import BackendError, InputError
from gpuipm.sdp.certificate import Checker
from gpuipm.sdp.data.arrows import Arrows
from gpuipm.sdp.data.form import Form, Solution
from gpuipm.sdp.data.layout import CallerLayout, Layout
from gpuipm.sdp.data.scales import Scales
from gpuipm.sdp.equilibration import Equilibration
from gpuipm.sdp.methods.tracker import Outcome
from gpuipm.sdp.model.formulas import cone_kinds
from gpuipm.sdp.model.model import Model, Point
from gpuipm.sdp.options import Options
from gpuipm.sdp.presolve import find_reductions
from gpuipm.sdp.presolve.chordal import decompose
from gpuipm.sdp.presolve.dualisation import Dualisation
from gpuipm.sdp.presolve.grouping import choose_cones
from gpuipm.sdp.presolve.magnitudes import UnitRows
from gpuipm.sdp.presolve.reduction import Reduction
from gpuipm.sdp.referee import Referee

#: The answer and its check take this many matrices in the caller's layout.
_ANSWER_MATRICES = 4
#: The largest decomposed block that is worth solving whole, when its pieces fail.
_WHOLE_ORDER = 2000


class Prepared:
    """A problem, presolved and placed on the back end `engine`."""

    def __init__(
        self,
        problem: Form,
        engine: Backend,
        tol: float,
        *,
        presolve: bool,
        blocks_only: bool = False,
        units: Equilibration | None = None,
    ) -> None:
        """With `blocks_only`, the model suits a barrier method.

        Second-order cones then become blocks, no block is decomposed, and H has no border, whose
        shift only a primal-dual method repairs. With `units`, the model is in those.
        """
        self._problem, self._home = problem, home_of(problem.b)
        self._arrows = Arrows(len(problem.sizes)) if blocks_only else None
        presolve, self._cliques = presolve and self._home is CPU, None
        self._units, form = units, units.problem if units else problem
        self._scales = Scales.of(problem)
        on_host = self._home is CPU and not units
        self._unit_rows = UnitRows.find(problem, self._scales) if on_host else None
        form = self._unit_rows.problem if self._unit_rows else form
        form = self._arrows.expand(form) if self._arrows else form
        if presolve and not blocks_only and (decomposed := decompose(form)):
            form, self._cliques = decomposed
        self._home.require_memory(8 * _ANSWER_MATRICES * CallerLayout(form.sizes).length, "X and S")
        dual = Dualisation.find(form) if presolve and not blocks_only else None
        #: Whether the methods' primal is the caller's dual.
        self.is_dualised = dual is not None
        self.reductions: list[Reduction] = [dual] if dual else []
        self.reductions += find_reductions(dual.problem if dual else form, tol) if presolve else []
        form = self.reductions[-1].problem if self.reductions else form

        #: Whether presolve changed the problem. Mapping back then adds some error of its own.
        self.is_changed = bool(self.reductions or self._cliques)
        #: Whether the problem could be tried as it stands: a decomposed one may be far too large.
        self.fits_unchanged = not self._cliques or max(problem.sizes) <= _WHOLE_ORDER
        self.tol = tol / 2 if self.is_changed else tol
        caller = CallerLayout(form.sizes)
        cone = choose_cones(form, caller) if presolve else caller.cone
        self._layout = Layout(caller, cone, cone_kinds(form, caller, cone))
        self._engine, self._bordered = engine, not blocks_only
        #: The problem that the methods solve, and the caller's.
        self.form, self.original = form, problem
        self._form_scales = self._scales if form is problem else Scales.of(form)

    @cached_property
    def model(self) -> Model:
        """With its Newton system laid out."""
        arguments = self.form, self._form_scales, self._layout, self._engine
        return Model(*arguments, bordered=self._bordered)

    @cached_property
    def bare(self) -> Model:
        """With no Newton system. Its points are laid out as `model`'s are."""
        return Model(self.form, self._form_scales, self._layout, self._engine, newton=False)

    @property
    def has_room_for_hessian(self) -> bool:
        """Whether `model` fits in memory."""
        try:
            return self.model is not None
        except (InputError, BackendError):
            return False

    @property
    def _either(self) -> Model:
        return self.model if "model" in vars(self) else self.bare

    def referee(self, options: Options) -> Referee:
        """What judges the methods' outcomes on the caller's data."""
        checker = Checker(self._problem, self._scales, self._cliques)
        return Referee(checker, options, self._solution, self._rays)

    def _solution(self, point: Point | None) -> Solution:
        return self._restore(point or self._either.zero_point(), ray=False)

    def _rays(self, outcome: Outcome) -> tuple[Solution | None, Solution | None]:
        y_ray = outcome.y_ray and replace(outcome.y_ray, S=self._either.adjoint(outcome.y_ray.y))
        y, X = (self._restore(ray, ray=True) if ray else None for ray in (y_ray, outcome.X_ray))
        return (X, y) if self.is_dualised else (y, X)

    @deadline.lifted()
    def growth(self, outcome: Outcome) -> tuple[float, float]:
        """How many times larger than the data suggest the last y and the last X were."""
        point, scales = outcome.last or self._either.zero_point(), self._either.scales
        y, *x = self._either.backend.norms(point.y * scales.rows, point.X, point.free)
        y, x_growth = y / (scales.norm_c or math.inf), sum(x) / (scales.least_x or math.inf)
        return (x_growth, y) if self.is_dualised else (y, x_growth)

    def _restore(self, point: Point, *, ray: bool) -> Solution:
        found = self._home.put(self._either.solution(point))
        for reduction in reversed(self.reductions):
            found = reduction.restore(found, ray=ray)
        found = replace(found, y=found.y[: len(self._problem.b)])
        found = self._arrows.contract(self._problem, found) if self._arrows else found
        found = self._unit_rows.restore(found, ray=ray) if self._unit_rows else found
        return self._home.put(self._units.restore(CPU.put(found))) if self._units else found
