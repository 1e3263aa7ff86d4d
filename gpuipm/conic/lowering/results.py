"""A cone program's result as that of an SDP, which is what modelling tools are given."""

import functools
import itertools

import numpy as np

from gpuipm.algebra import dot, largest, norm
from gpuipm.backend import Array
from gpuipm.conic.certificate.points import depths
from gpuipm.conic.cones import RowLayout, matrices
from gpuipm.conic.lowering.forms import EXCHANGED
from gpuipm.conic.program import Given
from gpuipm.conic.result import ConeResult
from gpuipm.sdp.result import SDPResult


def as_dual_result(given: Given, result: ConeResult) -> SDPResult:
    """As of the `DualForm`, where y is x, S is s and X is z. The larger parts come on demand."""
    (q, A, b, cones, P, _), x, s, z = given, result.x, result.s, result.z
    layout = functools.cache(lambda: RowLayout(cones))

    def blocks(v: Array) -> list[Array]:
        pairs = (zip(own, matrices(v, rows), strict=True) for own, rows in layout().matrix_rows())
        found = [matrix for _, matrix in sorted(itertools.chain(*pairs), key=lambda pair: pair[0])]
        return [v[layout().rows["nonnegative"]]] * bool(cones.nonnegative) + found

    def errors() -> tuple[float, ...]:
        pull, bounded = 0 * x if P is None else P @ x, b < np.inf
        slacks = np.where(bounded, s, 0.0)
        beta, gamma = 1 + max(largest(q), largest(pull)), 1 + largest(b[bounded])
        size = 1 + abs(result.objective) + abs(result.dual_objective)
        return (
            norm(pull + q + A.T @ z) / beta, largest(depths(layout(), z, dual=True)) / beta,
            norm((b - A @ x)[bounded] - s[bounded]) / gamma,
            largest(depths(layout(), slacks, dual=False)) / gamma,
            (result.objective - result.dual_objective) / size, dot(slacks, z) / size,
        )  # fmt: skip

    first = cones.zero + cones.nonnegative
    ends, last = (
        list(itertools.accumulate(cones.second_order, initial=first)),
        len(z) - 3 * len(cones.power),
    )
    u, v, w = z[last - 3 * cones.exponential : last].reshape(-1, 3).T
    return SDPResult(
        status=EXCHANGED.get(result.status, result.status), stop_reason=result.stop_reason,
        objective=result.dual_objective, dual_objective=result.objective, errors=errors,
        X=lambda: blocks(z), free=z[: cones.zero], y=x, S=lambda: blocks(s),
        second_order=[z[start:end] for start, end in itertools.pairwise(ends)],
        exponential=list(np.stack([u - v, -u, w], axis=1)),
        factors=[None] * (bool(cones.nonnegative) + len(cones.semidefinite)),
        method=result.method, backend=result.backend, iterations=result.iterations,
        history=result.history, diagnosis=result.diagnosis,
    )  # fmt: skip
