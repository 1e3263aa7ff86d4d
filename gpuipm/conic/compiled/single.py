"""One cone program in the engine, with a record of each step."""

from collections.abc import Callable

from gpuipm.arrays import Array, on_device
from gpuipm.backend.selection import check_backend
from gpuipm.conic.call import Call
from gpuipm.conic.certificate.judge import judge
from gpuipm.conic.certificate.points import solution_errors
from gpuipm.conic.compiled.programs import Analysed, Programs, values_of
from gpuipm.conic.program import Candidate, Given, Judgement, Program
from gpuipm.engine.method import Ending
from gpuipm.engine.run import Aims, may_suit
from gpuipm.loops.compiled import never_interpreting
from gpuipm.sdp.certificate.points import status_of
from gpuipm.sdp.options import Options
from gpuipm.sdp.result import SDPStatus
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


def ray_of(ending: float, x: Array, z: Array) -> Candidate | None:
    """The engine's answer, if it is offered as a ray."""
    if ending == Ending.Z_RAY:
        return Candidate(0 * x, z, SDPStatus.PRIMAL_INFEASIBLE)
    return Candidate(x, 0 * z, SDPStatus.DUAL_INFEASIBLE) if ending == Ending.X_RAY else None


class Compiled:
    """The engine's part in one call. Unasked, it takes only a program that is repeated, or tiny.

    Attributes:
        analysed: The analysis that was given, if it fits; or a new one; or None.
    """

    def __init__(
        self, call: Call, given: Given, analysed: Analysed | None, *, is_repeated: bool
    ) -> None:
        options, (m, n) = call.options, given.A.shape
        only_tiny = options.method == "auto" and not is_repeated
        self._call, self._aims = call, aims_for(options, is_repeated=not only_tiny)
        self.analysed = analysed if analysed and analysed.fits(given) else None
        is_on_cpu = check_backend(options.backend)[0] != "cuda" and not on_device(call.home)
        is_wanted = options.method in ("auto", "compiled") and (options.presolve or not only_tiny)
        self._applies = (
            is_wanted and is_on_cpu and may_suit(given.cones, m + n, given.entries, 1, only_tiny)
        )
        if self._applies and self.analysed is None:
            with never_interpreting(options.method == "compiled"):
                self.analysed = Analysed(given, only_tiny=only_tiny)

    def solve(self, given: Given, program: Callable[[], Program]) -> Judgement | None:
        """What its answer proves, or None if it is not to be used. Only a ray needs `program`."""
        call, analysed, tol = self._call, self.analysed, self._call.options.tol
        if (
            not (self._applies and analysed and analysed.engine and analysed.engine.suits_one)
            or call.is_stopped()
        ):
            return None
        programs = Programs(analysed, values_of(given))
        iterates = analysed.engine.iterates(programs.values, self._aims)
        found, call.limit = follow(iterates, call.monitor, call.options)
        x, z = found.x[0], found.z[0]
        if ray := ray_of(found.ending.item(), x, z):
            return judge(program(), ray, tol)
        errors = solution_errors(programs, found.x, found.z)
        return Judgement(Candidate(x, z), status_of(max(errors.summary), tol), errors)
