"""One solve of a cone program by the block solver, which stops when the program's check passes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse

from gpuipm.backend import Array
from gpuipm.conic.cones import RowLayout
from gpuipm.conic.lowering.forms import DualForm, smaller_form
from gpuipm.conic.lowering.reduction import Reduction
from gpuipm.conic.program import Candidate, Judgement, Program
from gpuipm.sdp.certificate import Verdict
from gpuipm.sdp.data.problem import problem_of
from gpuipm.sdp.methods.cost_model import iteration_work
from gpuipm.sdp.options import Options
from gpuipm.sdp.result import SDPIteration, SDPResult, SDPStatus
from gpuipm.sdp.solve import solve_with

#: The finer aim is kept only where an iteration takes at most this many operations.
_CHEAP = 1e7


class Lowered:
    """A program as an SDP: perhaps `reduced`; and in its `smaller` form, or else the dual one."""

    def __init__(
        self, program: Program, *, reduced: bool, smaller: bool, presolve: bool = True
    ) -> None:
        self._rows, self._presolve = len(program.b), presolve
        program = _with_a_cone(program)
        self._reduction = Reduction(program) if reduced else None
        own = self._reduction.program if self._reduction else program
        self._lowering = smaller_form(own) if smaller else DualForm(own)
        self.form = self._lowering.form
        #: Whether it differs from the dual form of the program as it was given.
        self.is_changed = own is not program or not isinstance(self._lowering, DualForm)

    def solve(
        self,
        options: Options,
        judge: Callable[[Candidate], Judgement],
        report: Callable[[SDPIteration], bool],
        home: Array | None,
    ) -> tuple[Judgement, SDPResult]:
        """`report` gets each record in the program's terms, and returns whether to stop."""

        def review(verdict: Verdict) -> Verdict:
            found = judge(self._candidate(verdict))
            return replace(
                verdict, status=self._status(found, verdict), error=found.error, answer=found
            )

        options = replace(
            options,
            aim=options.aim if iteration_work(self.form) < _CHEAP else None,
            reviewer=review,
            presolve=options.presolve and self._presolve,
            callback=lambda record: report(self._lowering.restate(record)),
        )
        result, attempt = solve_with(problem_of(self.form), options, home)
        return attempt.verdict.answer, result

    @staticmethod
    def _status(found: Judgement, verdict: Verdict) -> SDPStatus:
        """A ray keeps the name that it has in the SDP."""
        return verdict.status if verdict.is_ray and found.is_proof else found.status

    def _candidate(self, verdict: Verdict) -> Candidate:
        found = self._lowering.candidate(verdict)
        found = self._reduction.restore(found) if self._reduction else found
        return replace(found, z=found.z[: self._rows])


def _with_a_cone(program: Program) -> Program:
    """The methods need one. So after nothing but equalities comes the inequality 0 <= 1."""
    cones = program.layout.cones
    if len(program.b) > cones.zero:
        return program
    A = scipy.sparse.vstack([program.A, scipy.sparse.csr_array((1, len(program.q)))], "csr")
    layout = RowLayout(replace(cones, nonnegative=1))
    return replace(program, A=A, b=np.append(program.b, 1.0), layout=layout)
