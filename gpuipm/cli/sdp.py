"""`gpuipm sdp FILE`."""

import argparse
import math
import time
from dataclasses import replace
from typing import Any

from gpuipm.cli import common
from gpuipm.cli.reading import Reading
from gpuipm.conic.problem import ConeProgram
from gpuipm.conic.result import ConeResult
from gpuipm.conic.sdps.solve import solve_sdp
from gpuipm.conic.solve import solve_conic
from gpuipm.io.csdp import write_solution
from gpuipm.io.sdp import read_problem
from gpuipm.sdp.data.problem import SDP
from gpuipm.sdp.options import METHODS
from gpuipm.sdp.result import SDPResult, SDPStatus

SUMMARY = "solve a semidefinite program, or another cone program"

_RAYS = {
    SDPStatus.PRIMAL_INFEASIBLE: "y is a ray of the dual, so no X is feasible",
    SDPStatus.DUAL_INFEASIBLE: "X is a ray of the primal, so no y is feasible",
}
_CONE_RAYS = {
    SDPStatus.PRIMAL_INFEASIBLE: "z is a ray of the dual, so no x is feasible",
    SDPStatus.DUAL_INFEASIBLE: "x is a ray, and some point is feasible, so there is no optimum",
}


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    common.add_solver_flags(
        parser,
        reads="an SDPA (.dat-s, .dat-c or .dat), SeDuMi (.mat) or CBF file, perhaps compressed",
        writes="the solution, in CSDP's format for an SDP",
        methods=METHODS,
    )
    parser.add_argument("--tol", type=float, default=1e-7, help="largest error (default 1e-7)")
    parser.add_argument("--max-iterations", type=int, metavar="N", help="stop after N steps")
    parser.add_argument("--relax", action="store_true", help="ignore integer and rank constraints")
    parser.add_argument("--no-presolve", action="store_true", help="solve the problem as it stands")
    parser.add_argument("--delta", type=float, help="short-step's accuracy (default 1e-5)")
    parser.add_argument("--radius", type=float, metavar="R", help="short-step's bound on X")


def run(options: argparse.Namespace) -> int:
    """Read, solve and report."""
    keywords, reading = common.solver_options(options), Reading(options)
    start = time.perf_counter()
    with reading.reported():
        problem, is_negated = read_problem(
            options.file, reading.notes, relax=options.relax, cbf_too=True
        )
        reading.found(repr(problem), **_shape(problem))
        solve: Any = solve_sdp if isinstance(problem, SDP) else solve_conic
        result = solve(
            problem,
            tol=options.tol,
            max_iterations=options.max_iterations,
            presolve=not options.no_presolve,
            delta=options.delta,
            radius=options.radius,
            callback=lambda record: reading.progress(record.negated() if is_negated else record),
            **keywords,
        )
    seconds = time.perf_counter() - start
    if is_negated:
        objectives = {name: 0 - getattr(result, name) for name in ("objective", "dual_objective")}
        result = replace(result, **objectives)
    if options.json:
        names = "status stop_reason objective dual_objective errors iterations method backend"
        common.print_json(
            {name: getattr(result, name) for name in names.split()}
            | {"seconds": seconds, "diagnosis": result.diagnosis}
            | reading.fields()
        )
    else:
        common.print_table(_summary(result, options.tol, seconds))
    if options.output is not None:
        write_solution(options.output, result)
    common.save_plot(options, result)
    certified = result.status is SDPStatus.OPTIMAL or result.status in _RAYS
    return common.CERTIFIED if certified else common.NO_ANSWER


def _shape(problem: SDP | ConeProgram) -> dict[str, Any]:
    if isinstance(problem, SDP):
        return {
            "constraints": problem.num_constraints,
            "blocks": problem.block_sizes,
            "free": problem.num_free,
        }
    return {"variables": len(problem.q), "rows": len(problem.b), "cones": vars(problem.cones)}


def _summary(result: SDPResult | ConeResult, tol: float, seconds: float) -> dict[str, str]:
    rows = {"status": f"{result.status} ({result.stop_reason})"}
    if result.status in _RAYS:
        rows["proof"] = (_RAYS if isinstance(result, SDPResult) else _CONE_RAYS)[result.status]
    else:
        if result.status is SDPStatus.OPTIMAL:
            digits = min(15, max(1, round(-math.log10(tol))))
            rows["optimum"] = f"{(result.objective + result.dual_objective) / 2:.{digits}g}"
        rows["objective"] = f"{result.objective:.12g}"
        rows["dual objective"] = f"{result.dual_objective:.12g}"
        name = "DIMACS errors" if isinstance(result, SDPResult) else "errors"
        rows[name] = " ".join(f"{error:.1e}" for error in result.errors)
    if result.diagnosis:
        rows["diagnosis"] = result.diagnosis
    rows["iterations"] = f"{result.iterations} of {result.method}"
    rows["time"] = f"{seconds:.2f} s on {result.backend}"
    return rows
