"""Small problems in compiled steps, for a process that solves many of them.

Loading the steps takes as long as ten small solves, and compiling them far longer. So the first few
solves do without. They are counted, and not timed, so that a program always gives the same answers.
"""

import itertools
import math
from collections.abc import Iterator

from gpuipm import lazy
from gpuipm.progress import Monitor, StopReason
from gpuipm.sdp.certificate import Checker, Verdict
from gpuipm.sdp.data.entries import COST
from gpuipm.sdp.data.form import Form, Solution
from gpuipm.sdp.data.scales import Scales
from gpuipm.sdp.methods import cost_model
from gpuipm.sdp.methods.compact.data import Dense, Unsuitable
from gpuipm.sdp.methods.tracker import Outcome
from gpuipm.sdp.model.model import Point
from gpuipm.sdp.options import Options
from gpuipm.sdp.referee import Referee
from gpuipm.sdp.result import SDPIteration

_iteration = lazy.module("gpuipm.sdp.methods.compact.iteration")  # It loads Numba.
#: Rounding alone decides an error within this many times the tolerance. So after such a miss the
#: methods run again, from starts that are larger by these factors.
_NEAR_MISS, _MARGINS = 1.5, (1.0, 3.0, 10.0)
#: How many more small problems this process will solve as any others.
_solves_before = 3


def suits(form: Form, options: Options) -> bool:
    """Whether the problem is for compiled steps, once they are in use.

    One with no objective on some side is not: the general methods stop at the first feasible point.
    """
    if options.method != "auto" or not options.presolve or not cost_model.suits_compact(form):
        return False
    costs = form.entries.matrix == COST
    return bool(form.b.any() and (costs.any() or form.columns.cost.any()))


def are_in_use() -> bool:
    """Whether the first few solves are over."""
    return _solves_before <= 0


def take_turn() -> bool:
    """As `are_in_use`, and counts one solve."""
    global _solves_before
    is_in_use, _solves_before = are_in_use(), max(0, _solves_before - 1)
    return is_in_use


def verdicts(
    form: Form, monitor: Monitor[SDPIteration], options: Options, aim: float
) -> Iterator[tuple[Verdict, StopReason, tuple[float, float]]]:
    """What each primal-dual method proves, why it stopped, and how far it had grown.

    Mehrotra's is the quicker on plain problems; the homogeneous one on others, and to a fine aim.
    """
    try:
        dense = Dense(form, scales := Scales.of(form))
    except Unsuitable:
        return

    def solution(point: Point | None) -> Solution:
        assert point is not None
        return dense.solution(point, ray=False)

    def rays(outcome: Outcome) -> tuple[Solution | None, Solution | None]:
        y, X = (
            dense.solution(ray, ray=True) if ray else None for ray in (outcome.y_ray, outcome.X_ray)
        )
        return y, X

    compact, tol = _iteration.Compact(dense), options.tol
    referee = Referee(Checker(form, scales), options, solution, rays)
    is_plain = aim >= tol and not (len(form.columns) or cost_model.is_sum_of_squares(form))
    least = math.inf
    for margin, homogeneous in itertools.product(_MARGINS, (not is_plain, is_plain)):
        if margin > 1 and least > _NEAR_MISS * tol:
            return
        target = aim / (1 + dense.is_changed) if margin == 1 else tol
        with referee.serving(monitor):
            outcome = compact.solve(monitor, target, margin, homogeneous=homogeneous)
        if outcome.point is None:
            return
        verdict = referee.verdict(outcome)
        least = min(least, verdict.error)
        growth = (0.0, 0.0) if verdict.is_proof else dense.growth(outcome.last or outcome.point)
        yield verdict, outcome.stop_reason, growth
