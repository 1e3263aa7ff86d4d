"""The way from the caller's problem to the methods' model, and from their outcome back."""

from gpuipm.backend import CPU, Backend
from gpuipm.backend.selection import home_of
from gpuipm.sdp.certificate import Checker, Verdict
from gpuipm.sdp.data.form import Form, Point
from gpuipm.sdp.data.layout import CallerLayout, Layout
from gpuipm.sdp.data.scales import Scales
from gpuipm.sdp.methods.tracker import Outcome
from gpuipm.sdp.model.formulas import cone_kinds
from gpuipm.sdp.model.model import Model
from gpuipm.sdp.presolve import find_reductions
from gpuipm.sdp.presolve.grouping import choose_cones

#: About this many matrices shaped like X are alive at once in an iteration.
_WORKING_MATRICES = 16


class Prepared:
    """A problem, presolved and placed on the back end `engine`."""

    def __init__(self, problem: Form, engine: Backend, tol: float, *, presolve: bool) -> None:
        home = home_of(problem.b)
        self._problem, self._home, self._tol = problem, home, tol
        presolve = presolve and home is CPU
        _require_hessian(engine, problem)
        self.reductions = find_reductions(problem, tol) if presolve else []
        reduced = self.reductions[-1].problem if self.reductions else problem

        #: What to ask of a method: mapping back through presolve adds some error of its own.
        self.tol = tol / 2 if self.reductions else tol

        caller = CallerLayout(reduced.sizes)
        cone = choose_cones(reduced, caller) if presolve else caller.cone
        layout = Layout(caller, cone, cone_kinds(reduced, caller, cone))
        _require_memory(engine, reduced, layout)
        self._scales = Scales.of(problem)
        scales = Scales.of(reduced) if self.reductions else self._scales
        self.model = Model(reduced, scales, layout, engine)

    def certify(self, outcome: Outcome) -> Verdict:
        """The first of the outcome's offers that holds on the caller's data."""
        checker = Checker(self._problem, self._scales, self._home)
        if outcome.y_ray and (verdict := checker.y_ray(self._restore(outcome.y_ray, ray=True).y)):
            return verdict
        if outcome.X_ray:
            ray = self._restore(outcome.X_ray, ray=True)
            if verdict := checker.X_ray(ray.X, ray.free):
                return verdict
        point = self._restore(outcome.point or self.model.zero_point(), ray=False)
        return checker.solution(point, self._tol)

    def _restore(self, point: Point, *, ray: bool) -> Point:
        point, layout = self._home.put(point), self.model.layout
        point = Point(layout.to_caller(point.X), point.free, point.y, layout.to_caller(point.S))
        for reduction in reversed(self.reductions):
            point = reduction.restore(point, ray=ray)
        return point


def _require_hessian(backend: Backend, problem: Form) -> int:
    m, free = len(problem.b), len(problem.free_cost)
    hessian = 8 * (m * m + 3 * m * free + free * free)
    backend.require_memory(hessian, f"the Hessian of {m} constraints")
    return hessian


def _require_memory(backend: Backend, problem: Form, layout: Layout) -> None:
    hessian = _require_hessian(backend, problem)
    # The answer and its check take four matrices in the caller's layout, once iterating is over.
    matrices = max(_WORKING_MATRICES * layout.length, 4 * layout.caller.length)
    backend.require_memory(hessian + 8 * matrices, "the Hessian and the iterates")
