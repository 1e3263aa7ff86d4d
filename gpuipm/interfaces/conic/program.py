"""Solving a conic program: reduce it, solve its smaller form, and check the answer on its data."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.backend import CPU, Array
from gpuipm.errors import InputError
from gpuipm.inputs import require_finite
from gpuipm.interfaces.conic.forms import DualForm, PrimalForm, Program, Values, smaller_form
from gpuipm.interfaces.conic.slacks import Cones
from gpuipm.memory import require_host_memory
from gpuipm.progress import Monitor, StopReason
from gpuipm.sdp import small
from gpuipm.sdp.certificate import Checker
from gpuipm.sdp.data.form import Solution
from gpuipm.sdp.data.problem import problem_of
from gpuipm.sdp.data.scales import Scales
from gpuipm.sdp.methods.cost_model import iteration_work
from gpuipm.sdp.options import DEFAULT_TOL, Options
from gpuipm.sdp.presolve.substitution import Elimination, product
from gpuipm.sdp.result import SDPResult, SDPStatus
from gpuipm.sdp.solve import solve_sdp, solve_with

_OPTIONS = sorted(set(inspect.signature(solve_sdp).parameters) - {"problem"})
#: Other solvers' names for our options. Where several are given, the least value counts.
_ALIASES = {
    "tol": "eps eps_abs eps_rel abstol reltol feastol tol_feas tol_gap_abs tol_gap_rel",
    "max_iterations": "max_iter max_iters maxiters",
    "time_limit": "time_limit_secs",
}
#: Variables are good to about the root of the tolerance, and modellers read them. So where an
#: iteration is this cheap, the solver aims for the fine tolerance, and settles for the usual.
_FINE_TOL, _CHEAP = 1e-10, 1e7
#: With compiled steps of at most this many operations, reducing a program costs more than it saves.
_TINY = 5e6
#: What converting a program and its answer takes for each row.
_BYTES_PER_ROW = 120


@dataclass(frozen=True)
class Answer:
    """The SDP's result, and the program's values, objective and largest DIMACS error."""

    result: SDPResult
    values: Values
    objective: float
    error: float
    is_accurate: bool

    @property
    def diagnosis(self) -> str:
        """Why the answer is not accurate."""
        return self.result.diagnosis or (
            f"The answer has an error of {self.error:.0e} in the model's own units; "
            "try units that bring the data nearer to one."
        )


def our_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Options under the names that `solve_sdp` has."""
    options = dict(given)
    for name, aliases in _ALIASES.items():
        values = [options.pop(alias) for alias in aliases.split() if alias in options]
        if values := [value for value in values if value is not None]:
            options.setdefault(name, min(values))
    if unknown := sorted(set(options) - set(_OPTIONS)):
        raise InputError(f"GPUIPM has no option {unknown[0]!r}; it has {', '.join(_OPTIONS)}")
    return options


def require_room(rows: int) -> None:
    """Refuse a program of this many rows, if converting it would not fit in memory."""
    require_host_memory(_BYTES_PER_ROW * rows, f"a conic program of {rows} rows")


def program_of(c: Array, P: Any, A: Any, b: Array, zero: int, cones: Cones) -> Program:
    """min c'x + x'P x / 2, where b - A x is zero in the first rows and in the cones after them."""
    # x <= inf says nothing, and 0 <= 1 can take its place.
    is_idle = np.zeros(len(b), dtype=bool)
    is_idle[zero : zero + cones.nonnegative] = b[zero : zero + cones.nonnegative] == np.inf
    if is_idle.any():
        A, b = A.multiply(~is_idle[:, None]), np.where(is_idle, 1.0, b)
    A, rows = scipy.sparse.csc_array(A), np.flatnonzero(b)
    parts = (
        np.append(b[rows], -A.data),
        np.append(rows, A.indices),
        np.append(0, A.indptr + len(rows)),
    )
    M = scipy.sparse.csc_array(parts, (len(b), 1 + A.shape[1])).tocsr()
    M.sum_duplicates()
    M.eliminate_zeros()
    P = None if P is None or not P.count_nonzero() else scipy.sparse.csr_array((P + P.T) / 2)
    for name, values in (
        ("c", c),
        ("b", b),
        ("A.data", M.data),
        ("P.data", c if P is None else P.data),
    ):
        require_finite(values, f"the model's {name}")
    return Program(c, P, 0.0, M[:zero], M[zero:], cones)


def solve_program(program: Program, options: Mapping[str, Any]) -> Answer:
    """Solve with these options of `solve_sdp`."""
    cones, m = program.cones, len(program.c)
    clock = Monitor[Any](time_limit=options.get("time_limit"))
    is_plain = not (cones.second_order or cones.exponential) and program.P is None
    is_tiny = is_plain and (cones.count + program.equalities.shape[0] + m) * m * m <= _TINY
    given = DualForm(program) if is_tiny and small.are_in_use() else None
    if given is not None and small.suits(given.form, Options(**options)):
        answer = _solve_form(program, None, given, options, clock)
        is_settled = answer.is_accurate or answer.values.infeasible or answer.values.unbounded
        if is_settled or answer.result.stop_reason is not StopReason.STALLED:
            return answer
    reduction = _Reduction(program)
    return _solve_form(program, reduction, smaller_form(reduction.program), options, clock)


def _solve_form(
    program: Program,
    reduction: "_Reduction | None",
    converted: DualForm | PrimalForm,
    options: Mapping[str, Any],
    clock: Monitor[Any],
) -> Answer:
    problem, tol = problem_of(converted.form), options.get("tol", DEFAULT_TOL)
    aim = _FINE_TOL if "tol" not in options and iteration_work(converted.form) < _CHEAP else tol
    is_verbatim = (
        isinstance(converted, DualForm)
        and (reduction is None or reduction.program is program)
        and not converted.form.complex_blocks
    )

    def solve(enough: float) -> Answer:
        result = solve_with(
            problem,
            Options(**{**options, "tol": enough, "aim": aim, "time_limit": clock.seconds_left}),
        )
        values, error = converted.values(result), max(map(abs, result.errors))
        values = values if reduction is None else reduction.restore(values)
        if not (is_verbatim or values.infeasible or values.unbounded):
            error = _error(program, values)
        pull = 0.0 if program.P is None else program.P @ values.x
        return Answer(
            result, values, float(CPU.dot(program.c + pull / 2, values.x)), error, error <= tol
        )

    answer = solve(tol)
    if (
        answer.result.status is SDPStatus.OPTIMAL
        and tol < answer.error < np.inf
        and not clock.out_of_time
    ):
        # The conversion has changed the units that errors are measured in.
        finer = 0.1 * max(*map(abs, answer.result.errors), 1e-15) * tol / answer.error
        return min(answer, solve(finer), key=lambda each: each.error)
    return answer


def _error(program: Program, values: Values) -> float:
    """The usual certificate, on the dual form of the program as it was given."""
    cones, form, point = program.cones, DualForm(program).form, np.append(1.0, values.x)
    multipliers = values.on_rows.copy()
    triples = multipliers[cones.starts[-1] :].reshape(-1, 3)
    triples[:, 0], triples[:, 1] = triples[:, 0] - triples[:, 1], -triples[:, 0]
    (X, x), (S, s) = map(cones.variables, (multipliers, cones.dualised(program.rows @ point)))
    x, s = np.append(x, values.on_equalities), np.append(s, 0 * values.on_equalities)
    with np.errstate(all="ignore"):
        return (
            Checker(form, Scales.of(form), CPU).solution(Solution(X, x, values.x, S, s), 0.0).error
        )


class _Reduction:
    """The program without its equalities of one or two terms, and without repeated ones.

    This comes before the choice of form, since x_i = x_j can hide that a row holds one variable.
    """

    def __init__(self, original: Program) -> None:
        self._original = self.program = program = original
        self._found = found = Elimination.of(original.equalities)
        self._kept = np.arange(original.equalities.shape[0]) if found is None else found.rest
        if found is not None:
            origin, T, P = (
                found.values(np.zeros(found.basis.shape[1] - 1), ray=False),
                found.basis[1:, 1:],
                program.P,
            )
            pull = 0 * origin if P is None else P @ origin
            program = Program(
                T.T @ (program.c + pull),
                None if P is None else (T.T @ P @ T).tocsr(),
                float(CPU.dot(program.c + pull / 2, origin)),
                product(program.equalities[found.rest], found.basis),
                product(program.rows, found.basis),
                program.cones,
            )
        first = _first_of_each(program.equalities)
        if found is not None or len(first) < len(self._kept):
            self.program, self._kept = (
                replace(program, equalities=program.equalities[first]),
                self._kept[first],
            )

    def restore(self, values: Values) -> Values:
        program, found = self._original, self._found
        z = np.zeros(program.equalities.shape[0])
        z[self._kept] = values.on_equalities
        if found is None:
            return replace(values, on_equalities=z)
        x = found.values(values.x, ray=values.unbounded)
        gradient = -(program.equalities.T @ z + program.rows.T @ values.on_rows)[1:]
        if not values.infeasible:
            gradient += program.c if program.P is None else program.c + program.P @ x
        z[found.used] = found.multipliers(program.equalities, gradient)
        return replace(values, x=x, on_equalities=z)


def _first_of_each(rows: Any) -> Array:
    """The rows that are not empty, nor an earlier one again or its negative."""
    # Equal rows have equal projections, to the last bit, and others have not.
    projections = abs(rows @ np.random.default_rng(0).uniform(1, 2, (rows.shape[1], 2)))
    first = np.sort(np.unique(projections @ [1, 1j], return_index=True)[1])
    return first[np.diff(rows.indptr)[first] > 0]
