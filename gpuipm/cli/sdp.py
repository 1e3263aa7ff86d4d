"""`gpuipm sdp FILE`."""

import argparse
import math
import time

from gpuipm.cli import common
from gpuipm.cli.reading import Reading
from gpuipm.io.csdp import write_solution
from gpuipm.io.sdp import read_problem
from gpuipm.sdp.options import METHODS
from gpuipm.sdp.result import SDPResult, SDPStatus
from gpuipm.sdp.solve import solve_sdp

SUMMARY = "solve a semidefinite program"

_RAYS = {
    SDPStatus.PRIMAL_INFEASIBLE: "y is a ray of the dual, so no X is feasible",
    SDPStatus.DUAL_INFEASIBLE: "X is a ray of the primal, so no y is feasible",
}


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    common.add_solver_flags(
        parser,
        reads="an SDPA file (.dat-s, .dat-c or .dat) or a SeDuMi .mat, perhaps compressed",
        writes="the solution in CSDP's format",
        methods=METHODS,
    )
    parser.add_argument("--tol", type=float, default=1e-7, help="largest error (default 1e-7)")
    parser.add_argument("--max-iterations", type=int, metavar="N", help="stop after N steps")
    parser.add_argument("--relax", action="store_true", help="ignore *INTEGER and *RANK1 sections")
    parser.add_argument("--no-presolve", action="store_true", help="solve the problem as it stands")
    parser.add_argument("--delta", type=float, help="short-step's accuracy (default 1e-5)")
    parser.add_argument("--radius", type=float, metavar="R", help="short-step's bound on X")


def run(options: argparse.Namespace) -> int:
    """Read, solve and report."""
    keywords, reading = common.solver_options(options), Reading(options)
    start = time.perf_counter()
    with reading.reported():
        problem = read_problem(options.file, reading.notes, relax=options.relax)
        m, blocks, free = problem.num_constraints, problem.block_sizes, problem.num_free
        reading.found(repr(problem), constraints=m, blocks=blocks, free=free)
        result = solve_sdp(
            problem,
            tol=options.tol,
            max_iterations=options.max_iterations,
            presolve=not options.no_presolve,
            delta=options.delta,
            radius=options.radius,
            callback=reading.progress,
            **keywords,
        )
    seconds = time.perf_counter() - start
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


def _summary(result: SDPResult, tol: float, seconds: float) -> dict[str, str]:
    rows = {"status": f"{result.status} ({result.stop_reason})"}
    if result.status in _RAYS:
        rows["proof"] = _RAYS[result.status]
    else:
        if result.status is SDPStatus.OPTIMAL:
            digits = min(15, max(1, round(-math.log10(tol))))
            rows["optimum"] = f"{(result.objective + result.dual_objective) / 2:.{digits}g}"
        rows["objective"] = f"{result.objective:.12g}"
        rows["dual objective"] = f"{result.dual_objective:.12g}"
        rows["DIMACS errors"] = " ".join(f"{error:.1e}" for error in result.errors)
    if result.diagnosis:
        rows["diagnosis"] = result.diagnosis
    rows["iterations"] = f"{result.iterations} of {result.method}"
    rows["time"] = f"{seconds:.2f} s on {result.backend}"
    return rows
