"""A modelling tool's options, as those of a solve."""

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
