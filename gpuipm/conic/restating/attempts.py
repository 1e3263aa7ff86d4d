"""What is tried, in order, when a program's first answer cannot be trusted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuipm.algebra import dot, largest
from gpuipm.backend import Array
from gpuipm.conic.call import Call
from gpuipm.conic.certificate.judge import better, judge, unproved
from gpuipm.conic.certificate.leeway import Leeway
from gpuipm.conic.program import Candidate, Judgement, Program
from gpuipm.conic.restating import moves
from gpuipm.conic.restating.base import Restatement
from gpuipm.conic.restating.faces import NEAR_FACE, smaller_face
from gpuipm.conic.restating.units import Units, recentred

#: Squares are balanced by the data, and then at most this often by the last point.
_MOST_BALANCES = 3
#: A point this large has lost enough digits for another origin to be worth a solve.
_FAR = 1e3
#: The share of its leeway by which a cost is moved. The rest is left for the solve's own error.
_COST_MOVE = 0.8
#: A clash of less than this share of the tolerance stalls no method.
_SLIGHTEST = 1e-3
#: The share of a value that may come from moving the constants.
_MOST_OWED = 1e-2
#: Two solves have found one value if they differ by at most this many tolerances.
_AGREEMENT = 10


@dataclass(frozen=True)
class Attempts:
    """For one program. `solve` gives a first answer to any, with no second thoughts."""

    call: Call
    program: Program
    solve: Callable[[Program], Judgement]
    #: Units are changed only once, and so the attempts come to an end.
    may_rescale: bool = True

    def settle(self, first: Judgement) -> Judgement:
        """An answer that can be trusted; or else the best point, with no claim."""
        program = self.program
        face = smaller_face(program) if program.layout.cones.semidefinite else None
        if face is None or self._keeps_to(first, face[1]):
            return self._mended(first)
        if self.call.is_stopped():
            return unproved(program, first, self._tol)
        found = self._settled(face[0])
        if first.is_proof and first.details and found.details and found.is_proof:
            values = first.details.objective.item(), found.details.objective.item()
            if abs(values[0] - values[1]) <= _AGREEMENT * self._tol * (1 + abs(values[1])):
                return first  # Its multipliers lie in the whole cones.
        return found

    @property
    def _tol(self) -> float:
        return self.call.options.tol

    @cached_property
    def _leeway(self) -> Leeway:
        return Leeway(self.program, self._tol)

    def _keeps_to(self, found: Judgement, emptied: Array) -> bool:
        """Whether it is a sound ray, or a solution whose slacks are zero in these rows."""
        if not found.is_proof or found.details is None:
            return self._is_trusted(found)
        return largest(found.details.s.reshape(-1)[emptied]) <= NEAR_FACE * self._tol

    def _is_trusted(self, found: Judgement) -> bool:
        is_ray = found.is_proof and found.details is None
        return found.is_sure or (is_ray and self._leeway.is_ample(found.candidate))

    def _mended(self, found: Judgement) -> Judgement:
        for mend in self._rescale, self._recentre, self._move_costs, self._move_constants:
            if self._is_trusted(found) or self.call.is_stopped():
                break
            found = mend(found)
        if self._is_trusted(found) or not found.is_proof:
            return found
        if found.details is not None and self._leeway.admits(found.candidate.x):
            return found
        return unproved(self.program, found, self._tol)

    def _settled(self, restated: Restatement) -> Judgement:
        """For a restatement that is the same program, and so gets second thoughts of its own."""
        found = replace(self, program=restated.program)._mended(self.solve(restated.program))
        return replace(restated.carried(self.program, found, self._tol), is_vetted=True)

    def _answer(self, restated: Restatement, tol: float) -> Judgement:
        """For any other."""
        found = replace(self, program=restated.program)._rescale(self.solve(restated.program))
        return restated.carried(self.program, found, tol)

    def _with_constants(self, b: Array) -> Judgement:
        """A value that owes much to so slight a move says nothing of the program as given."""
        inner = replace(self, program=(moved := replace(self.program, b=b)))
        found = inner._rescale(self.solve(moved))
        found = found if inner._is_trusted(found) else inner._move_costs(found)
        found = Restatement(moved).carried(self.program, found, self._leeway.tol)
        owed = dot(found.candidate.z, np.where(b < np.inf, b - self.program.b, 0.0))
        if found.details and abs(owed) > _MOST_OWED * (1 + abs(found.details.objective.item())):
            return unproved(self.program, found, self._tol)
        return found

    def _in_units(self, units: Units) -> Judgement:
        return replace(self, may_rescale=False)._settled(units.applied(self.program))

    def _rescale(self, found: Judgement) -> Judgement:
        """A solution that may have overlooked a tiny cost; or a failure among squares."""
        if not self.may_rescale or self.call.is_stopped():
            return found
        if not found.is_proof:
            return self._balance(found) if self.program.rotations else found
        if found.details is None or not found.details.is_faint:
            return found
        again = self._in_units(Units.of_data(self.program))
        if (
            again.is_proof and again.details
        ):  # A ray that rests on such a cost is within the leeway.
            return again
        return replace(found, is_vetted=not found.details.is_visible)

    def _balance(self, found: Judgement) -> Judgement:
        program, last = self.program, found
        tried = [Units(np.zeros(len(program.rotations)))]
        for count in range(1 + _MOST_BALANCES):
            units = Units.at(program, last.candidate.x) if count else Units.of_data(program)
            if all(map(units.differ, tried)):
                tried.append(units)
                found = better(found, last := self._in_units(units))
            if found.is_proof or self.call.is_stopped():
                break
        return found

    def _recentre(self, found: Judgement) -> Judgement:
        """A point that is far from the origin, or that visibly misses a constraint."""
        x = found.candidate.x
        if found.details is None or not (found.is_proof or _FAR < largest(x) < np.inf):
            return found
        again = self._answer(recentred(self.program, x), self._tol)
        if again.is_excused and largest(again.candidate.x) > _FAR * largest(x):
            return found  # It has run off to where rounding meets the constraints.
        if again.is_proof:
            return replace(again, is_vetted=again.details is not None)
        return found if found.is_proof else better(found, again)

    def _move_costs(self, found: Judgement) -> Judgement:
        """A ray of unboundedness that may not survive."""
        if not (found.is_proof and found.candidate.is_x_ray):
            return found
        weights = _COST_MOVE * self._leeway.tol * self._leeway.of_columns * (found.candidate.x != 0)
        again = self._answer(moves.penalised(self.program, weights), self._leeway.tol)
        return replace(again, is_vetted=again.details is not None or again.candidate.is_x_ray)

    def _move_constants(self, found: Judgement) -> Judgement:
        """A ray of infeasibility that may not survive, or a point that is not feasible enough."""
        program, leeway = self.program, self._leeway
        rays = [found] if found.is_proof and found.candidate.is_z_ray else []
        if rays and leeway.survives_any_origin(found.candidate):
            return replace(found, is_vetted=True)
        is_feasible = not rays and found.errors[0] <= self._tol
        if is_feasible and found.is_proof and leeway.admits(found.candidate.x):
            return found
        search = moves.LeastMiss(program, leeway.of_rows)
        if is_feasible and not found.is_proof:  # A slight clash may be what has stalled it.
            if found.errors[0] < _SLIGHTEST * self._tol or not leeway.admits(found.candidate.x):
                return found
            return better(found, self._with_constants(search.moved(found.candidate.x, 0.0)))
        least = self.solve(search.program)
        if least.details is None or self.call.is_stopped():  # Even the firm rows may clash.
            ray = judge(program, search.ray(least.candidate), self._tol)
            return replace(ray, is_vetted=True) if ray.is_proof and least.is_proof else found
        x, miss = least.candidate.x[:-1], abs(least.candidate.x[-1])
        point = judge(program, Candidate(x, np.zeros(len(program.b))), self._tol)
        if point.errors[0] <= leeway.tol and leeway.admits(x):
            again = self._with_constants(search.moved(x, miss))
            if again.details is None:
                return again if again.candidate.is_x_ray else found
            if again.is_proof and leeway.admits(again.candidate.x):
                return replace(again, is_vetted=True)
            return better(unproved(program, found, self._tol) if rays else found, again)
        for ray in (*rays, judge(program, search.ray(least.candidate), self._tol)):
            if ray.is_proof and (
                leeway.survives(ray.candidate, x) or leeway.survives_any_origin(ray.candidate)
            ):
                return replace(ray, is_vetted=True)
        return found
