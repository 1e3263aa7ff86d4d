"""One sentence on why a solve proved nothing, and what to try, in a cone program's own terms."""

import math

from gpuipm.algebra import largest
from gpuipm.conic.certificate.points import solution_errors
from gpuipm.conic.program import Judgement, Program
from gpuipm.progress import StopReason
from gpuipm.sdp.certificate import NEAR_OPTIMAL_TOL
from gpuipm.sdp.diagnosis import stopped_early

#: x or z is taken to be running away at this many times the size of the data.
_RUNAWAY = 1e6
_KINDS = {
    "zero": "an equality",
    "nonnegative": "an inequality",
    "exponential": "an exponential cone",
}


def diagnose(program: Program, found: Judgement, reason: StopReason) -> str:
    """Empty for a proof."""
    if found.is_proof:
        return ""
    if limit := stopped_early(found.error, reason):
        return limit
    x, z, error = found.candidate.x, found.candidate.z, found.error
    if error <= NEAR_OPTIMAL_TOL:
        advice = f"accept tol={10.0 ** math.ceil(math.log10(error)):.0e}, or try units"
    else:
        advice = "try units"
    advice += " that bring the data and the solution nearer to one"
    if largest(x) > _RUNAWAY * (1 + largest(program.b[program.b < math.inf])):
        advice += (
            f". The variables grew to {largest(x):.0e}, so the optimum may not be attained: "
            "bound them"
        )
    elif largest(z) > _RUNAWAY * (1 + largest(program.q)):
        advice += (
            f". The multipliers grew to {largest(z):.0e}, so the constraints may leave no room, or "
            "be barely infeasible: loosen the tightest"
        )
    return f"Progress stopped at an error of {error:.0e}, in {_worst(program, found)}; {advice}."


def _worst(program: Program, found: Judgement) -> str:
    errors = found.details or solution_errors(program, found.candidate.x, found.candidate.z)
    (primal, dual, gap), layout = errors.summary, program.layout
    if gap >= max(primal, dual):
        return "the gap between the objective and its bound"
    if primal < dual and largest(errors.of_variables) == dual:
        return f"the optimality condition of variable {int(errors.of_variables.argmax())}"
    cone = int((errors.of_cones if primal >= dual else errors.of_multipliers).argmax())
    kind = next(kind for kind, own in layout.numbers.items() if cone < own.stop)
    name = _KINDS.get(kind, f"a {kind.replace('_', '-')} cone")
    return f"{'' if primal >= dual else 'the multiplier of '}{name} at row {layout.starts[cone]}"
