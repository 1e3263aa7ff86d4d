"""A modelling tool's options, as those of a solve."""

import re
from collections.abc import Mapping
from typing import Any

from gpuipm.conic.solve import OPTIONS
from gpuipm.errors import InputError

#: Other solvers' names for our options. Where several are given, the least value counts.
_ALIASES = {
    "tol": "eps eps_abs eps_rel abstol reltol feastol tol_feas tol_gap_abs tol_gap_rel",
    "max_iterations": "max_iter max_iters maxiters",
    "time_limit": "time_limit_secs",
}
#: Options that tune the methods of SCS, diffcp, ECOS, Clarabel, OSQP and Moreau. They are listed,
#: so that a misspelling of one of ours is still an error.
_FOREIGN = re.compile(
    r"alpha|scale|rho|rho_x|sigma|normalize|use_indirect|linear_solver|gpu|mkl|warm_starts?|mode|"
    r"solve_method|derivative_method|raise_on_error|device|solver|algorithm|scaling|max_threads|"
    r"check_termination|max_step_fraction|ipm_settings|tol_ktratio|eps_\w*inf\w*|\w+_inacc|"
    r"(acceleration_|adaptive_|n_jobs|polish|equilibrate_|iterative_refinement_|reduced_tol_|"
    r"tol_infeas_|direct_|presolve_|chordal_|static_regular|dynamic_regular)\w*"
)


def foreign_options(given: Mapping[str, Any]) -> set[str]:
    """The names that only tune another solver's method."""
    return {name for name in given if _FOREIGN.fullmatch(name)}


def under_our_names(given: Mapping[str, Any]) -> dict[str, Any]:
    """Options under the names that `solve_conic` has."""
    options = dict(given)
    for name, aliases in _ALIASES.items():
        values = [options.pop(alias) for alias in aliases.split() if alias in options]
        if values := [value for value in values if value is not None]:
            options.setdefault(name, min(values))
    if unknown := sorted(set(options) - set(OPTIONS)):
        raise InputError(f"GPUIPM has no option {unknown[0]!r}; it has {', '.join(OPTIONS)}")
    return options
