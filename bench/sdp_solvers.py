"""Running gpuipm and its peers on one SDPA file, each asked for the same accuracy."""

import contextlib
import functools
import importlib.util
import math
import os
import re
import shutil
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from bench.harness import Worker

TOL = 1e-7
#: Added to a peer's name for its run with its own tolerance, which is judged for accuracy alone.
AT_DEFAULT = " default"
_EXAMPLE = Path(__file__).parent.parent / "examples" / "petersen_theta.dat-s"

# SDPA's defaults, except that it need not print X and S.
_SDPA_PARAMETERS = [100, TOL, 1e2, 2.0, -1e5, 1e5, 0.1, 0.2, 0.9, TOL, *["NOPRINT"] * 3, "%+10.16e"]
_DSDP_ERRORS = "(?:[PD] Infeasible|Minimal . Eigenvalue|Relative P - D.*|Relative X Dot S):"


@dataclass(frozen=True)
class Run:
    """One solver on one problem. `error` is the largest that the solver itself reports."""

    seconds: float
    iterations: int = 0
    error: float = math.inf
    #: The time without reading, where the solver tells it.
    solve_seconds: float = math.nan
    megabytes: float = math.nan
    status: str = ""
    objective: float = math.nan
    method: str = ""


Solver = Callable[[Path, float], Run]


def installed_solvers(
    stack: contextlib.ExitStack, method: str = "auto", *, defaults: bool = False
) -> dict[str, Solver]:
    """gpuipm, then whichever peers are present. `stack` ends their processes."""

    def warm(function: Callable[..., Run], warm_up: Callable[[], object], *extra: str) -> Solver:
        worker = stack.enter_context(contextlib.closing(Worker(warm_up)))
        return lambda path, limit: worker.call(limit, function, path, *extra) or Run(limit)

    solvers = {"gpuipm": warm(_gpuipm, warm_up_gpuipm, method)}
    commands = {"csdp": ("csdp", _csdp), "sdpa": ("sdpa", _sdpa), "dsdp": ("dsdp5", dsdp)}
    solvers |= {name: run for name, (program, run) in commands.items() if shutil.which(program)}
    if defaults:  # SDPA's own tolerance is ours.
        own = {
            "csdp": functools.partial(_csdp, tol=None),
            "dsdp": functools.partial(dsdp, tol=None),
        }
        solvers |= {name + AT_DEFAULT: run for name, run in own.items() if name in solvers}
    if importlib.util.find_spec("qics"):
        solvers["qics"] = warm(_qics, warm_up_qics)
    return solvers


def warm_up_gpuipm() -> None:
    """Load every compiled loop."""
    import numpy as np
    import scipy.sparse

    import gpuipm

    for method in ("compiled", "auto", "primal-dual"):
        gpuipm.solve_sdp(gpuipm.read_sdp(_EXAMPLE), method=method)
    n = 256
    units = [scipy.sparse.coo_array(([1.0], ([i], [i])), shape=(n, n)) for i in range(n)]
    problem = gpuipm.SDP(np.eye(n, k=1) + np.eye(n, k=-1), units, np.ones(n))
    for method in ("auto", "primal-dual"):
        gpuipm.solve_sdp(problem, method=method, presolve=False)
    n = 40 * n
    chain = scipy.sparse.eye_array(n, n + 1) + scipy.sparse.eye_array(n, n + 1, k=1)
    gpuipm.solve_sdp(gpuipm.SDP.from_blocks([(-np.ones(n + 1), chain)], np.ones(n)))


def _gpuipm(path: Path, method: str) -> Run:
    import gpuipm

    start = time.perf_counter()
    problem = gpuipm.read_sdp(path)
    read = time.perf_counter()
    result = gpuipm.solve_sdp(problem, method=method, tol=TOL)
    end = time.perf_counter()
    return Run(
        end - start,
        result.iterations,
        max(map(abs, result.errors)),
        end - read,
        status=str(result.status),
        objective=result.objective,
        method=result.method,
    )


def warm_up_qics() -> None:
    """Compile QICS's loops, sparse and dense."""
    _qics(_EXAMPLE)
    qics_dense(20, 10)


def _qics(path: Path) -> Run:
    import qics

    return _run_qics(lambda: qics.io.read_sdpa(str(path)))


def qics_dense(n: int, m: int) -> Run:
    """QICS on the gallery's dense problem, given as dense arrays as gpuipm gets it."""
    import qics

    from gpuipm.gallery import dense_sdp_data

    C, A, b = dense_sdp_data(n, m)
    data = {"c": -C.reshape(-1, 1), "A": A.reshape(m, -1), "b": b.reshape(-1, 1)}
    return _run_qics(lambda: qics.Model(**data, cones=[qics.cones.PosSemidefinite(n)]))


def _run_qics(build: Callable[[], object]) -> Run:
    import qics

    start = time.perf_counter()
    try:
        model = build()
        read = time.perf_counter()
        info = qics.Solver(model, tol_gap=TOL, tol_feas=TOL, verbose=0).solve()
    except Exception:  # Whatever goes wrong in a peer is a failed run, not a failed benchmark.
        return Run(time.perf_counter() - start)
    end = time.perf_counter()
    error = max(abs(info[name]) for name in ("opt_gap", "p_feas", "d_feas"))
    return Run(end - start, info["num_iter"], error, end - read)


def run_command(
    command: list[str], limit: float, files: dict[str, str] | None = None
) -> tuple[float, float, str]:
    """Seconds, peak megabytes and output of a command, run in a new folder that holds `files`."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as output:
        for name, text in (files or {}).items():
            (Path(folder) / name).write_text(text)
        start = time.perf_counter()
        with subprocess.Popen(command, cwd=folder, stdout=output, stderr=output) as process:
            timer = threading.Timer(limit, process.kill)
            timer.start()
            usage = os.wait4(process.pid, 0)[2]
            seconds = time.perf_counter() - start
            timer.cancel()
        output.seek(0)
        return seconds, usage.ru_maxrss * 1024 / 1e6, output.read()


def _numbers(label: str, text: str) -> list[float]:
    return [float(word) for word in re.findall(label + r" *([-+]?\d[-+.\de]*)", text, re.MULTILINE)]


def _parsed(
    seconds: float, megabytes: float, iterations: list[float], errors: list[float], solve: float
) -> Run:
    error = max(map(abs, errors), default=math.inf)
    return Run(seconds, int(max(iterations, default=0)), error, solve, megabytes)


def _csdp(path: Path, limit: float, tol: float | None = TOL) -> Run:
    parameters = "".join(f"{name}={tol}\n" for name in ("axtol", "atytol", "objtol") if tol)
    seconds, megabytes, text = run_command(["csdp", str(path)], limit, {"param.csdp": parameters})
    errors = [float(word) for word in text.partition("DIMACS error measures:")[2].split()[:6]]
    return _parsed(seconds, megabytes, _numbers("Iter:", text), errors, math.nan)


def csdp_reading_seconds(path: Path) -> float:
    """CSDP does not say how long it reads, so time a run that may take no step."""
    return run_command(["csdp", str(path)], 3600, {"param.csdp": "maxiter=0\n"})[0]


def _sdpa(path: Path, limit: float) -> Run:
    command = ["sdpa", "-ds", str(path), "-o", "out", "-p", "parameters", "-dimacs"]
    command += ["-numThreads", os.environ["OMP_NUM_THREADS"]]
    parameters = "".join(f"{value}\n" for value in _SDPA_PARAMETERS)
    seconds, megabytes, text = run_command(command, limit, {"parameters": parameters})
    solve = max(_numbers("main loop time =", text), default=math.nan)
    return _parsed(
        seconds, megabytes, _numbers("Iteration =", text), _numbers(r"err\d =", text), solve
    )


def dsdp(path: Path, limit: float, *options: str, tol: float | None = TOL) -> Run:
    """DSDP, with any further command-line options."""
    command = ["dsdp5", str(path), *["-gaptol", str(tol)] * bool(tol), "-print", "1", *options]
    seconds, megabytes, text = run_command(command, limit)
    iterations = _numbers(r"^(?=\d+ +\S+e[-+]\d+ +\S+e)", text)
    solve = max(_numbers("DSDP Solve Time:", text), default=math.nan)
    return _parsed(seconds, megabytes, iterations, _numbers(_DSDP_ERRORS, text), solve)
