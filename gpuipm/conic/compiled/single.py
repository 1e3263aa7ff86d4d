"""One cone program in the engine, with a record of each step."""

from collections.abc import Callable

import numpy as np

from gpuipm.conic.certificate import solution_errors
from gpuipm.conic.compiled.programs import Analysed, Programs
from gpuipm.conic.program import Candidate, Given, Judgement
from gpuipm.engine.method import Ending
from gpuipm.engine.run import Aims, Values
from gpuipm.progress import Monitor, StopReason
from gpuipm.sdp.certificate.points import status_of
from gpuipm.sdp.options import Options
from gpuipm.sdp.result import SDPIteration, SDPStatus
from gpuipm.sdp.small import follow

#: An iterate this near to a ray is offered as one, to be made exact.
_RAY_AIM = 1e-8
#: The engine aims at this share of the tolerance, since it judges a cone's rows one by one.
_MARGIN = 0.5
#: Where many solves are expected, no finer aim than this is worth its steps.
_FINEST_AIM = 1e-8


def aims_for(options: Options, *, is_repeated: bool) -> Aims:
    """What the engine is to reach."""
    tol = _MARGIN * options.tol
    aim = min(tol, max(options.aim or tol, _FINEST_AIM * is_repeated))
    return Aims(tol, aim, _RAY_AIM, is_strict=False)


def solve_alone(
    analysed: Analysed, given: Given, options: Options, aims: Aims, monitor: Monitor[SDPIteration],
    judge_ray: Callable[[Candidate], Judgement],
) -> tuple[Judgement, StopReason | None]:  # fmt: skip
    """What the engine's answer proves, and any limit that stopped it."""
    assert analysed.engine is not None
    P = np.zeros(0) if given.P is None else given.P.data
    parts = given.q, given.b, given.A.data, P, [given.offset]
    programs = Programs(
        analysed, Values(*(np.ascontiguousarray(a, float).reshape(1, -1) for a in parts))
    )
    found, limit = follow(analysed.engine.iterates(programs.values, aims), monitor, options)
    x, z, ending = found.x[0], found.z[0], found.ending[0]
    if ending == Ending.Z_RAY:
        return judge_ray(Candidate(0 * x, z, SDPStatus.PRIMAL_INFEASIBLE)), limit
    if ending == Ending.X_RAY:
        return judge_ray(Candidate(x, 0 * z, SDPStatus.DUAL_INFEASIBLE)), limit
    errors = solution_errors(programs, found.x, found.z)
    return Judgement(Candidate(x, z), status_of(max(errors.summary), options.tol), errors), limit
