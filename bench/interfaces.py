"""Getting problems in: python -m bench.interfaces [PART ...]

cvxpy    a max-cut relaxation of order 500 through CVXPY, beside the direct call and SCS
reading  entries a second, from an SDPA file
"""

import argparse
import tempfile
import warnings
from pathlib import Path

from bench import harness

_TOL, _SCS_SECONDS = 1e-6, 30


def cvxpy(options: argparse.Namespace) -> None:
    """CVXPY's own compilation is left out on both sides."""
    import cvxpy as cp
    import numpy as np
    import scipy.sparse

    import gpuipm
    from gpuipm.interfaces.cvxpy import GPUIPM

    n = 500
    edges = np.triu(np.random.default_rng(0).random((n, n)) < 10 / n, 1) * 1.0
    C = scipy.sparse.csr_array(scipy.sparse.csgraph.laplacian(edges + edges.T) / 4)
    units = [scipy.sparse.coo_array(([1.0], ([i], [i])), shape=(n, n)) for i in range(n)]
    direct = gpuipm.SDP(C, units, np.ones(n))
    X = cp.Variable((n, n), PSD=True)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(C, X))), [cp.diag(X) == 1])
    data, chain, inverse = problem.get_problem_data(GPUIPM())

    def through_interface() -> float:
        answer = chain.solver.solve_via_data(data, False, False, {"tol": _TOL})
        return -chain.solver.invert(answer, inverse[-1]).opt_val

    rows = {
        "direct call": harness.best_time(lambda: gpuipm.solve_sdp(direct, tol=_TOL).objective),
        "interface and solver": harness.best_time(through_interface),
    }
    with warnings.catch_warnings(action="ignore"):
        value = problem.solve(solver="SCS", eps=_TOL, time_limit_secs=_SCS_SECONDS)
    rows[f"SCS ({problem.status})"] = problem.solver_stats.solve_time, value
    harness.print_heading("route", "seconds", "objective", "over the direct call")
    for name, (seconds, objective) in rows.items():
        harness.print_row([name, seconds, f"{objective:.7g}", seconds / rows["direct call"][0]])


def reading(options: argparse.Namespace) -> None:
    """Values with all 17 digits, which are the slowest to parse."""
    import gpuipm
    from gpuipm.sdp.data.problem import form_of

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "dense.dat-s"
        gpuipm.write_sdp(path, gpuipm.gallery.dense_sdp(140, 100))
        gpuipm.read_sdp(path)  # The first call loads the compiled scanner.
        seconds, problem = harness.best_time(lambda: gpuipm.read_sdp(path))
    count = len(form_of(problem).entries)
    harness.print_heading("entries", "seconds", "million entries a second")
    harness.print_row([count, seconds, count / seconds / 1e6])


def main() -> None:
    """Run the parts that the command line names, or all."""
    parts = {part.__name__: part for part in (cvxpy, reading)}
    harness.run_parts(harness.parser_for(__doc__, parts), parts)


if __name__ == "__main__":
    main()
