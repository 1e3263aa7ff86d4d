"""`solve_laplacian`: check a matrix, solve, and measure the residual afresh."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuipm.backend import CPU, Array, Backend
from gpuipm.backend.arrays import array_module, is_sparse, sum_by, to_host, to_module
from gpuipm.backend.selection import choose_backend, run_on
from gpuipm.errors import InputError
from gpuipm.inputs import as_floats, as_numbers, asymmetry_error, rounding_level, triplets
from gpuipm.options import check_count, check_positive

#: Operations, at the speed of dense ones, that one solve costs for each edge.
WORK_PER_EDGE = 1e4
#: A restart that leaves more than this share of the residual shows that rounding has won.
_STAGNATION = 0.5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LaplacianResult:
    """The solution of L x = b.

    Attributes:
        x: The solution of least norm: it sums to zero on each component of the graph.
        residual: |b - L x| / |b|, recomputed from x.
        converged: Whether that is within the tolerance.
        iterations: Conjugate gradient iterations.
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


@dataclass(frozen=True)
class _System:
    """A checked Laplacian, on the host."""

    tails: Array
    heads: Array
    weights: Array
    ground: Array
    component: Array

    def constant_part(self, x: Array) -> Array:
        """The projection on the null space: the mean of x on each component with no ground."""
        floating = np.bincount(self.component, self.ground) == 0
        return (floating * np.bincount(self.component, x) / np.bincount(self.component))[
            self.component
        ]

    def times(self, x: Array) -> Array:
        """L x, by plain code."""
        current, n = self.weights * (x[self.tails] - x[self.heads]), len(x)
        return sum_by(self.tails, current, n) - sum_by(self.heads, current, n) + self.ground * x


def solve_laplacian(
    L: Any, b: Any, *, tol: float = 1e-8, max_iterations: int = 1000, backend: str | None = None
) -> LaplacianResult:
    """Solve L x = b for the Laplacian of a weighted graph, connected or not.

    Args:
        L: Symmetric, dense or sparse, with no positive entry off the diagonal, and with rows
            that sum to zero (or to more, as where some potentials are fixed).
        b: It must sum to zero on each component whose rows do.
        tol: The residual wanted, relative to |b|. If it is missed, there is a RuntimeWarning
            and `converged` is False.
        max_iterations: The most conjugate gradient iterations.
        backend: "auto", "cpu", "cuda" or "cuda:N". The default is $GPUIPM_BACKEND, or "auto".
    """
    check_positive("tol", tol, below=1)
    check_count("max_iterations", max_iterations)
    xp, given = array_module(L, b), as_floats(b, "b")
    system = _read(L if is_sparse(L) else as_numbers(L, "L"), given.shape)
    # With |b| near one, no square of a residual can underflow.
    unit = float(abs(given).max()) or 1.0
    rhs = to_host(given) / unit
    unreachable = system.constant_part(rhs)
    stray, size = CPU.norms(unreachable, rhs)
    if stray > tol * size:
        node = int(abs(unreachable).argmax())
        total = unit * rhs[system.component == system.component[node]].sum()
        raise InputError(
            f"L x = b has no solution: b sums to {total:.3g}, not zero, on the component of "
            f"node {node}. Subtract its mean there"
        )

    def solve(engine: Backend) -> LaplacianResult:
        x, error, iterations = _refine(engine, system, rhs, tol * size, max_iterations)
        return LaplacianResult(
            x=to_module(xp, unit * x),
            residual=error / (size or 1.0),
            converged=error <= tol * size,
            iterations=iterations,
            backend=engine.name,
        )

    work = WORK_PER_EDGE * len(system.weights)
    result = run_on(choose_backend(backend, work=work, data=to_module(xp, given)), solve)
    if not result.converged:
        cause = "max_iterations" if result.iterations >= max_iterations else "the rounding of x"
        message = f"solve_laplacian reached a residual of {result.residual:.1e}, limited by {cause}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return result


def _refine(
    engine: Backend, system: _System, b: Array, goal: float, limit: int
) -> tuple[Array, float, int]:
    """Restart from the true residual while that helps. Returns x, |b - L x| and the iterations."""
    # Imported late, since they load Numba.
    from gpuipm.laplacian.cg import conjugate_gradients
    from gpuipm.laplacian.graph import Graph

    graph = Graph(engine, len(b), system.tails, system.heads)
    laplacian = graph.laplacian(engine.put(system.weights), engine.put(system.ground))
    x, residual, (error,), iterations = np.zeros(len(b)), b, CPU.norms(b), 0
    while error > goal and iterations < limit:
        rhs = engine.put(residual - system.constant_part(residual))
        aim = max(0.5 * goal, 1e-12 * error) ** 2
        step, used = conjugate_gradients(
            laplacian, rhs, lambda r: engine.dot(r, r), aim, limit - iterations
        )
        iterations += used
        trial = to_host(step)
        trial = x + (trial - system.constant_part(trial))
        residual = b - system.times(trial)
        previous, (trial_error,) = error, CPU.norms(residual)
        if trial_error < error:
            x, error = trial, trial_error
        if not error < _STAGNATION * previous:
            break
    return x, error, iterations


def _read(L: Any, shape: tuple[int, ...]) -> _System:
    import scipy.sparse
    from scipy.sparse.csgraph import connected_components

    if len(shape) != 1 or not shape[0] or tuple(L.shape) != shape * 2:
        raise InputError(f"L must be n x n and b of length n > 0, not {tuple(L.shape)} and {shape}")
    rows, columns, values = map(to_host, triplets(L, "L"))
    level = rounding_level(values.dtype)
    matrix = scipy.sparse.csr_array((values.astype(np.float64), (rows, columns)), shape=shape * 2)
    entries = matrix.tocoo()
    for wrong, rule in (
        (~np.isfinite(entries.data), "every entry must be finite"),
        (
            (entries.data > 0) & (entries.row != entries.col),
            "a Laplacian has minus the weights there",
        ),
    ):
        if wrong.any():
            at = wrong.argmax()
            raise InputError(
                f"L[{entries.row[at]}, {entries.col[at]}] is {entries.data[at]}: {rule}"
            )
    skew = (abs(matrix - matrix.T) + level * (matrix + matrix.T)).tocoo()
    if (wrong := (skew.data > 0) & (skew.row != skew.col)).any():
        i, j = int(skew.row[wrong.argmax()]), int(skew.col[wrong.argmax()])
        raise asymmetry_error("L", i, j, matrix[i, j] - matrix[j, i])

    edges = scipy.sparse.triu((matrix + matrix.T) / -2, k=1, format="coo")
    tails, heads, n = edges.row.astype(np.int64), edges.col.astype(np.int64), shape[0]
    diagonal = matrix.diagonal()
    ground = diagonal - sum_by(tails, edges.data, n) - sum_by(heads, edges.data, n)
    if (wrong := ground < -level * abs(diagonal)).any():
        row = int(wrong.argmax())
        raise InputError(f"row {row} of L sums to {ground[row]:.3g}, and a Laplacian's sum to zero")
    # Within the rounding of its own sum, a row is taken to sum to zero exactly.
    rounding = np.finfo(values.dtype if values.dtype.kind == "f" else np.float64).eps
    ground[ground <= 4 * rounding * np.diff(matrix.indptr) * diagonal] = 0
    return _System(tails, heads, edges.data, ground, connected_components(edges, directed=False)[1])
