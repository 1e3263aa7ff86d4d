"""What a restatement is, and how its answer is judged as one of the original."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpuipm.arrays import Array
from gpuipm.conic.certificate.judge import judge
from gpuipm.conic.certificate.points import solution_errors
from gpuipm.conic.program import Candidate, Judgement, Program
from gpuipm.sdp.certificate.points import status_of
from gpuipm.sdp.result import SDPStatus


@dataclass(frozen=True)
class Restatement:
    """A program whose answers `restore` turns into another's."""

    program: Program
    restore: Callable[[Candidate], Candidate] = lambda found: found
    #: Whether the original cannot show that a ray holds: its cones are larger, or lose the digits.
    proves_rays: bool = False

    def carried(self, original: Program, found: Judgement, tol: float) -> Judgement:
        """The original's equations are checked again, but not the gap or the multipliers' cones."""
        candidate, inner = self.restore(found.candidate), found.details
        if inner is None:
            if self.proves_rays or not found.is_proof:
                return replace(found, candidate=_with_slacks(original, candidate))
            return replace(judge(original, candidate, tol), sdp_result=found.sdp_result)
        outer = solution_errors(original, candidate.x, candidate.z)
        dual = max(inner.summary[1], outer.of_variables.max(initial=0.0))
        errors = np.array([outer.summary[0], dual, inner.summary[2]])
        bound = outer.objective - (inner.objective - inner.dual_objective).item()
        details = replace(outer, largest=errors, dual_objective=bound)
        status = found.status if found.status is SDPStatus.UNKNOWN else status_of(errors.max(), tol)
        return replace(found, candidate=candidate, status=status, details=details)


def _with_slacks(program: Program, ray: Candidate) -> Candidate:
    slacks: Array = np.where(program.b < np.inf, -(program.A @ ray.x), 0.0)
    slacks[program.layout.rows["zero"]] = 0.0
    return replace(ray, s=slacks) if ray.is_x_ray else ray
