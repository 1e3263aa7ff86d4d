"""The way from the caller's problem to the methods' model, and from their outcome back."""

from dataclasses import replace

from gpuipm.backend import CPU, Backend
from gpuipm.backend.selection import home_of
from gpuipm.sdp.certificate import Checker, Verdict
from gpuipm.sdp.data.arrows import Arrows
from gpuipm.sdp.data.form import Form, Solution
from gpuipm.sdp.data.layout import CallerLayout, Layout
from gpuipm.sdp.data.scales import Scales
from gpuipm.sdp.methods.tracker import Outcome
from gpuipm.sdp.model.formulas import cone_kinds
from gpuipm.sdp.model.model import Model, Point
from gpuipm.sdp.presolve import find_reductions
from gpuipm.sdp.presolve.chordal import decompose
from gpuipm.sdp.presolve.grouping import choose_cones

#: The answer and its check take this many matrices in the caller's layout.
_ANSWER_MATRICES = 4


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
    ) -> None:
        """With `blocks_only`, second-order cones become blocks, and no block is decomposed."""
        self._problem, self._home, self._tol = problem, home_of(problem.b), tol
        self._arrows = Arrows(len(problem.sizes)) if blocks_only else None
        presolve, self._cliques = presolve and self._home is CPU, None
        form = self._arrows.expand(problem) if self._arrows else problem
        if presolve and not blocks_only and (decomposed := decompose(form)):
            form, self._cliques = decomposed
        self._home.require_memory(8 * _ANSWER_MATRICES * CallerLayout(form.sizes).length, "X and S")
        self.reductions = find_reductions(form, tol) if presolve else []
        form = self.reductions[-1].problem if self.reductions else form

        #: Whether presolve changed the problem. Mapping back then adds some error of its own.
        self.is_changed = bool(self.reductions or self._cliques)
        self.tol = tol / 2 if self.is_changed else tol
        caller = CallerLayout(form.sizes)
        cone = choose_cones(form, caller) if presolve else caller.cone
        layout = Layout(caller, cone, cone_kinds(form, caller, cone))
        self._scales = Scales.of(problem)
        self.model = Model(
            form, self._scales if form is problem else Scales.of(form), layout, engine
        )

    def certify(self, outcome: Outcome) -> Verdict:
        """The first of the outcome's offers that holds on the caller's data."""
        checker = Checker(self._problem, self._scales, self._home, self._cliques)
        for ray, check in ((outcome.y_ray, checker.y_ray), (outcome.X_ray, checker.X_ray)):
            if ray and (verdict := check(self._restore(ray, ray=True))):
                return verdict
        point = self._restore(outcome.point or self.model.zero_point(), ray=False)
        return checker.solution(point, self._tol)

    def _restore(self, point: Point, *, ray: bool) -> Solution:
        found = self._home.put(self.model.solution(point))
        for reduction in reversed(self.reductions):
            found = reduction.restore(found, ray=ray)
        found = replace(found, y=found.y[: len(self._problem.b)])
        return self._arrows.contract(self._problem, found) if self._arrows else found
