"""Dense SDPs, where the maintained Hessian matters: python -m bench.dense_sdp [PART ...]

peers    `auto` beside each peer, and beside itself with a rebuild at every step
methods  `auto` beside each of our methods, on harder shapes
memory   the peak of a new process, beside the size of the input
ranks    short-step's mean sqrt(rank) beside Theorem 14's log(n)^1.5
"""

import argparse
import contextlib
import functools
import math
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

from bench import harness
from bench.sdp_solvers import (
    Run,
    csdp_reading_seconds,
    dsdp,
    installed_solvers,
    qics_dense,
    warm_up_qics,
)

_SIZES = ((200, 100), (400, 200))
_SHAPES: tuple[dict[str, Any], ...] = (
    {"n": 200, "m": 100, "rank": 100},
    {"n": 200, "m": 100, "rank": 190},
    {"n": 100, "m": 400},
    {"n": 200, "m": 100, "identity": False},
)
_ORDERS = (4, 8, 16, 32, 64)


def _solve_time(problem: Any, method: str) -> tuple[float, Any]:
    import gpuipm

    seconds, result = harness.best_time(lambda: gpuipm.solve_sdp(problem, method=method))
    if result.status != "optimal":
        raise SystemExit(f"{method} did not reach 1e-7: {result}")
    return seconds, result


def peers(options: argparse.Namespace) -> None:
    """Solve time only: reading the file is taken off each peer's time."""
    import gpuipm

    harness.print_heading("n, m", "solver", "seconds", "steps", "error", "over `auto`")
    with contextlib.ExitStack() as stack:
        solvers = installed_solvers(stack)
        path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "dense.dat-s"
        for n, m in _SIZES:
            problem = gpuipm.gallery.dense_sdp(n, m)
            runs = {"auto": _solve_time(problem, "auto")}
            with mock.patch("gpuipm.sdp.methods.barrier.long_step.MAINTAINED_ORDER", math.inf):
                runs["rebuilt at each step"] = _solve_time(problem, "dual-barrier")
            rows = {k: (t, r.iterations, max(map(abs, r.errors))) for k, (t, r) in runs.items()}
            gpuipm.write_sdp(path, problem)
            for name in list(solvers)[1:]:
                if name == "qics":
                    with contextlib.closing(harness.Worker(warm_up_qics)) as worker:
                        run = worker.call(options.timeout, qics_dense, n, m) or Run(options.timeout)
                elif name == "dsdp":  # Its own start lies outside its default bound on y here.
                    run = dsdp(path, options.timeout, "-boundy", "1e10")
                else:
                    run = solvers[name](path, options.timeout)
                seconds = run.solve_seconds
                if name == "csdp" and run.seconds < options.timeout:
                    seconds = run.seconds - csdp_reading_seconds(path)
                rows[name] = seconds, run.iterations, run.error
            for name, (seconds, steps, error) in rows.items():
                cells = [seconds, steps, f"{error:.0e}", seconds / rows["auto"][0]]
                stopped = [f"stopped after {options.timeout:g}, with reading", "", "", ""]
                harness.print_row([f"{n}, {m}", name, *(stopped if math.isnan(seconds) else cells)])


def methods(options: argparse.Namespace) -> None:
    """Whether the cost model picks well."""
    import gpuipm

    names = ("primal-dual", "dual-barrier", "auto")
    harness.print_heading("problem", *names, "`auto` chose", "`auto` over the best")
    for shape in _SHAPES:
        problem = gpuipm.gallery.dense_sdp(**shape)
        runs = [_solve_time(problem, name) for name in names]
        times = [seconds for seconds, _ in runs]
        label = ", ".join(f"{key} = {value}" for key, value in shape.items())
        harness.print_row([label, *times, runs[-1][1].method, times[-1] / min(times[:-1])])


def _peak(n: int, m: int, method: str) -> float:
    import gpuipm

    gpuipm.solve_sdp(gpuipm.gallery.dense_sdp(n, m), method=method, max_iterations=4)
    return harness.peak_megabytes()


def memory(options: argparse.Namespace) -> None:
    """The peak comes in the first steps, whose updates have the highest rank."""
    harness.print_heading("n, m", "method", "input MB", "peak MB")
    for n, m in (*_SIZES, (500, 400)):
        for method in ("auto", "primal-dual"):
            with contextlib.closing(harness.Worker(int)) as worker:
                peak = worker.call(options.timeout, _peak, n, m, method)
            harness.print_row([f"{n}, {m}", method, round(8e-6 * m * n * n), round(peak or 0)])


def ranks(options: argparse.Namespace) -> None:
    """The embedding has order n + 2."""
    import gpuipm

    solve = functools.partial(gpuipm.solve_sdp, method="short-step", delta=0.01)
    harness.print_heading("n", "steps T", "sum of sqrt(r) over T", "log(n)^1.5")
    for n in _ORDERS:
        result = solve(gpuipm.gallery.dense_sdp(n, min(n, 8)))
        total = sum(math.sqrt(record.rank or 0) for record in result.history)
        harness.print_row([n, result.iterations, total / result.iterations, math.log(n) ** 1.5])


def main() -> None:
    """Run the parts that the command line names, or all."""
    parts = {part.__name__: part for part in (peers, methods, memory, ranks)}
    parser = harness.parser_for(__doc__, parts)
    parser.add_argument("--timeout", type=float, default=600, help="seconds a run")
    harness.run_parts(parser, parts)


if __name__ == "__main__":
    main()
