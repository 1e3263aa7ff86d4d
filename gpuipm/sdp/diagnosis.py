"""One sentence on why a solve proved nothing, and what to try."""

import math

from gpuipm.progress import StopReason
from gpuipm.sdp.certificate import NEAR_OPTIMAL_TOL, Verdict

#: A variable this many times larger than the data suggest is taken to be running away.
_RUNAWAY = 1e4
_LIMITS = {
    StopReason.TIME_LIMIT: "the time limit was reached; allow more time",
    StopReason.ITERATION_LIMIT: "the iteration limit was reached; allow more iterations",
}


def stopped_early(error: float, reason: StopReason) -> str:
    """The sentence for a solve that a limit or its caller ended; or else nothing."""
    if reason in (StopReason.STALLED, StopReason.CONVERGED):
        return ""
    cause = _LIMITS.get(reason, "the solve was stopped; let it run on")
    return f"The error was {error:.0e} when {cause}."


def diagnose(verdict: Verdict, reason: StopReason, y_growth: float, x_growth: float) -> str:
    """Empty for a proof. The growths are the variables' last sizes, over what the data suggest."""
    if verdict.is_proof:
        return ""
    error = verdict.error
    if limit := stopped_early(error, reason):
        return limit
    is_near = error <= NEAR_OPTIMAL_TOL
    looser = f", or accept tol={10.0 ** math.ceil(math.log10(error)):.0e}" if is_near else ""
    if not max(y_growth, x_growth) > _RUNAWAY:
        return (
            f"Progress stopped at an error of {error:.0e}, with X and y of ordinary size; "
            f"try units that bring the data nearer to one{looser}."
        )
    grows, side, cure = (
        ("y", "primal", "loosen the equalities that force X to be singular")
        if y_growth >= x_growth
        else ("X", "dual", "bound the trace of X")
    )
    fault = "have no interior" if is_near else "have no interior, or be barely infeasible"
    return (
        f"{grows} grows without bound, to {max(y_growth, x_growth):.0e} times what the data "
        f"suggest, so the {side} may {fault}; {cure}{looser}."
    )
