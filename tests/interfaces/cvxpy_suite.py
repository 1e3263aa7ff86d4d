"""CVXPY's own tests, with gpuipm in place of every continuous solver: `make test-cvxpy`.

Many tests rest on one solver's habits. So a failure counts only if Clarabel, put in the same
place, passes. Modules of CVXPY's may be named as arguments, such as `dqcp`.
"""

import contextlib
import inspect
import sys
import tempfile
from pathlib import Path
from unittest import mock

import cvxpy as cp
import pytest

from gpuipm.interfaces.cvxpy import register

FOLDER = Path(cp.__file__).parent / "tests"
MODULES = (
    "atoms", "attributes", "bounds", "complex", "complex_dpp", "constant_atoms", "constraints",
    "convolution", "dgp", "dgp2dcp", "dgp_dpp", "domain", "dpp", "dqcp", "examples", "KKT",
    "kron_canon", "linear_cone", "nonlinear_atoms", "parametric_bounds", "perspective",
    "pow_cone_nd", "power_atom", "problem", "quad_dpp", "quad_form", "quantum_rel_entr",
    "scalarize", "semidefinite_vars", "suppfunc", "von_neumann_entr", "zero_sized",
)  # fmt: skip
#: Tests that a right answer need not pass, and what each asks for.
EXCUSED = {
    "test_approx_warning": "a warning that names other solvers",
    "test_bibtex": "another solver's citation",
    "test_matrix_lp": "one of many optima",
    "test_multiply_solver_failure_during_bisection": "that the solver fails",
    "test_solve_solver_path": "which solver ran",
    "test_solver_stats": "which solver ran",
    "test_solver_verbose": "another solver's output",
}
#: The keywords of `solve` that are CVXPY's. Any other is for the solver that a test named.
KEYWORDS = {
    *inspect.signature(cp.Problem._solve).parameters,
    *("low", "high", "max_iters_interval_search", "use_quad_obj"),
}


class Substitution:
    """A plug-in for pytest, which sends solves to one solver and notes the tests that fail."""

    def __init__(self, solver):
        self.solver, self.failed = solver, set()

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self, item):
        original = cp.Problem._solve

        def solve(problem, solver=None, *arguments, **options):
            is_special = options.get("requires_grad") or options.get("nlp")
            if isinstance(solver, str | None) and not (is_special or problem.is_mixed_integer()):
                solver, options = self.solver, {k: options[k] for k in KEYWORDS & set(options)}
            return original(problem, solver, *arguments, **options)

        with (
            mock.patch.object(cp.Problem, "_solve", solve),
            mock.patch.object(item.module, "SOLVERS_TO_TRY", ["CLARABEL"], create=True),
        ):
            return (yield)

    def pytest_runtest_logreport(self, report):
        if report.failed:
            self.failed.add(report.nodeid.partition("[")[0])


def failures(solver, tests):
    plugin, paths = Substitution(solver), [f"{FOLDER}/{test}" for test in sorted(tests)]
    flags = f"-q --tb=no -rN -W ignore -p no:cacheprovider --rootdir={FOLDER}".split()
    with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):
        Path("pytest.ini").touch()  # The project's own settings turn warnings into errors.
        code = pytest.main(["-c", "pytest.ini", *flags, *paths], plugins=[plugin])
    if code not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        sys.exit(f"CVXPY's tests could not be run: {code!r}")
    return plugin.failed


if __name__ == "__main__":
    register()
    failed = failures("GPUIPM", [f"test_{name}.py" for name in sys.argv[1:] or MODULES])
    failed = {test for test in failed if test.rpartition("::")[2] not in EXCUSED}
    failed -= failures("CLARABEL", failed) if failed else set()
    print(*sorted(failed), f"{len(failed)} fail with gpuipm alone", sep="\n")
    sys.exit(bool(failed))
