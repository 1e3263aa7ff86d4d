"""`solve_laplacian`: check a matrix, solve, and measure the residual afresh."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuipm.arrays import array_module, to_host, to_module
from gpuipm.backend import Array, Backend
from gpuipm.backend.costs import Work
from gpuipm.backend.selection import choose_backend, on_the_datas_device, run_on
from gpuipm.errors import InputError
from gpuipm.inputs import as_floats, as_numbers
from gpuipm.laplacian.matrix import DominantMatrix
from gpuipm.laplacian.refinement import Solver
from gpuipm.options import check_count, check_positive
from gpuipm.pickling import Stored

#: The calls of one solve, and its bytes of traffic for each entry of the matrix.
_CALLS, _BYTES_PER_ENTRY = 5000, 5000
#: Centring b in its own type leaves each entry wrong by up to this many roundings.
_CENTRING_ROUNDINGS = 16


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LaplacianResult(Stored):
    """The solution of L x = b.

    Attributes:
        x: The solution of least norm, shaped like b.
        residual: |b - L x| / |b| for the L and b that were given; the largest, if b has columns.
        converged: Whether that is within the tolerance.
        iterations: Conjugate gradient iterations; the most that one column took.
        backend: "cpu" or "cuda".
    """

    x: Array
    residual: float
    converged: bool
    iterations: int
    backend: str

    def __repr__(self) -> str:
        return (
            f"LaplacianResult(converged={self.converged}, residual={self.residual:.1e}, "
            f"iterations={self.iterations}, backend='{self.backend}')"
        )


@on_the_datas_device
def solve_laplacian(
    L: Any, b: Any, *, tol: float = 1e-8, max_iterations: int = 1000, backend: str | None = None
) -> LaplacianResult:
    """Solve L x = b for a graph's Laplacian, or any symmetric diagonally dominant matrix.

    Args:
        L: A matrix, dense or sparse. Or an undirected NetworkX graph, whose edges weigh 1 if they
            have no "weight".
        b: A vector, or several as the columns of a matrix. Each must sum to zero on every
            component of the graph whose rows do.
        tol: The residual wanted, relative to |b|. If it is missed, there is a RuntimeWarning
            and `converged` is False.
        max_iterations: The most conjugate gradient iterations.
        backend: "auto", "cpu", "cuda" or "cuda:N". The default is $GPUIPM_BACKEND, or "auto".
    """
    check_positive("tol", tol, below=1)
    check_count("max_iterations", max_iterations)
    xp, b, matrix = array_module(L, b), as_numbers(b, "b"), DominantMatrix(L)
    given, n = as_floats(b, "b"), matrix.given.shape[0]
    if given.ndim not in (1, 2) or len(given) != n:
        raise InputError(
            f"L must be n x n, and b of length n or n x k, not {(n, n)} and {given.shape}"
        )
    epsilon = float(np.finfo(b.dtype if b.dtype.kind == "f" else np.float64).eps)
    columns = to_host(given).reshape(n, given.size // n).T.copy()

    def solve(engine: Backend) -> tuple[LaplacianResult, float]:
        solver = Solver(engine, matrix, tol, max_iterations, len(columns))
        found = [solver.solve(c, _CENTRING_ROUNDINGS * epsilon * abs(c)) for c in columns]
        residual = max((each.residual for each in found), default=0.0)
        result = LaplacianResult(
            x=to_module(xp, np.array([each.x for each in found]).T.reshape(given.shape).copy()),
            residual=residual,
            converged=residual <= tol,
            iterations=max((each.iterations for each in found), default=0),
            backend=engine.name,
        )
        return result, max((each.stray for each in found), default=0.0)

    work = Work(_CALLS * len(columns), bytes=_BYTES_PER_ENTRY * matrix.links.nnz * len(columns))
    result, stray = run_on(choose_backend(backend, work=work, data=to_module(xp, given)), solve)
    if not result.converged:
        cause = "the rounding of x"
        if result.iterations >= max_iterations:
            cause = "max_iterations"
        elif stray > result.residual / 2:
            cause = "rounding in b or in the rows of L, which do not quite sum to zero"
        message = f"solve_laplacian reached a residual of {result.residual:.1e}, limited by {cause}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return result
