"""The interface that the solvers are written against."""

import contextlib
import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

from gpuipm.arrays import Array, to_module
from gpuipm.arrays.structures import Csr, SchurPlan, Supernodes
from gpuipm.loops.fused import Fused, Ints, Runs
from gpuipm.loops.teams import Packed, Team

T = TypeVar("T")


class Backend(ABC):
    """Whole linear algebra operations on the arrays of one module, `xp`.

    Arrays are float64 and C-ordered. A *stack* has shape (k, n, n), and is treated as k separate
    matrices. Elementwise work goes through `xp` directly. Products must not: on the CPU, `@`
    and `xp.linalg` would wake a second pool of BLAS threads that fights with this one.

    Only `floats`, `cholesky` and the eigendecompositions wait for a device.
    """

    name: str
    xp: ModuleType
    #: Iterations between the convergence checks of a cheap loop, each of which is a wait.
    check_interval = 1
    #: The operations of a large product that take as long as making one call.
    call_cost = 1e5
    #: Whether that is so much that it pays to do more arithmetic in fewer calls.
    has_dear_calls = False
    #: How many times as fast products are in float32.
    float32_gain = 2.0
    #: Whether the eigendecompositions take complex Hermitian stacks.
    takes_complex = False
    #: The problems that one team works on at a time.
    lanes: int
    #: The most host threads that should each be given a part of one job.
    host_threads: float

    @property
    @abstractmethod
    def description(self) -> str:
        """What tells this processor from one of another speed."""

    def active(self) -> contextlib.AbstractContextManager[None]:
        """A context in which new arrays belong to this back end."""
        return contextlib.nullcontext()

    def synchronize(self) -> None:  # noqa: B027
        """Wait for all the work that has been started."""

    def put(self, value: T) -> T:
        """Move an array, or a dataclass of arrays, to where this back end works."""
        item: Any = value
        if dataclasses.is_dataclass(value):
            fields = {f.name: self.put(getattr(item, f.name)) for f in dataclasses.fields(item)}
            return dataclasses.replace(item, **fields)
        moved: Any = to_module(self.xp, item) if hasattr(value, "strides") else value
        return moved

    @abstractmethod
    def require_memory(self, needed: int, what: str) -> None:
        """Raise an error that names `what` if `needed` bytes cannot be had."""

    @abstractmethod
    def workspace_bytes(self) -> int:
        """How large a temporary array may be. Work on more than this goes in chunks."""

    @abstractmethod
    def floats(self, *scalars: Any) -> list[float]:
        """Bring scalars to the host, all in one transfer."""

    def fuse(self, formula: Callable[..., Any], *arguments: Any) -> Any:
        """formula(self, *arguments), which a device runs as one kernel or a few.

        The formula may use arithmetic, indexing, sums and extremes, `dot`, `symmetrize`, `matmul`
        of small things, and the functions of `xp` that cuda/formulas/symbols.py lists. It cannot
        branch on arrays or on real numbers. Arguments and results may be nested in tuples.
        """
        return formula(self, *arguments)

    def read(self, formula: Callable[..., Any], *arguments: Any) -> list[float]:
        """As `fuse`, for a formula of several scalars, which come to the host."""
        return self.floats(*formula(self, *arguments))

    @abstractmethod
    def bind(
        self, function: Fused, count: int, *arguments: Any, out: Array | None = None
    ) -> Callable[[], object]:
        """The call that runs function(i, *arguments) for each i below `count`.

        Any reductions go to `out`, once every i has run. So `out` may be among the arguments.
        """

    def chain(self, bound: Sequence[Callable[[], object]]) -> Callable[[], object]:
        """One call that makes these, each from `bind`, in their order."""
        return lambda: [call() for call in bound]

    def each(self, function: Fused, count: int, *arguments: Any) -> Array:
        """As `bind`, but run now. Returns the reductions."""
        out: Any = self.xp.empty(len(function.reductions)) if function.reductions else None
        self.bind(function, count, *arguments, out=out)()
        return out

    @abstractmethod
    def run_team(self, function: Team, plan: Packed, count: int, *arguments: Any) -> None:
        """Run function(plan, *arguments) for each of `count` problems.

        An argument that is `Rows` has a row for each problem, or one for them all.
        """

    @abstractmethod
    def runs(self, pointers: Ints) -> Runs:
        """Prepare runs from where each begins, and the last one ends."""

    @abstractmethod
    def group(self, keys: Ints, count: int) -> tuple[Ints, Ints]:
        """Sort keys below `count`, keeping ties in order: where each key begins, and the order."""

    def offsets(self, lengths: Ints) -> Ints:
        """Zero, and then the running sums."""
        out = self.xp.zeros(len(lengths) + 1, dtype=np.int32)
        if len(lengths):
            self.xp.cumsum(lengths, dtype=np.int32, out=out[1:])
        return out

    @abstractmethod
    def dot(self, a: Array, b: Array) -> Any:
        """The sum of a * b, as a scalar that stays with the back end until `floats`."""

    @abstractmethod
    def matmul(self, a: Array, b: Array) -> Array:
        """a @ b for matrix and vector, two matrices, or two stacks; transposed views are free."""

    @abstractmethod
    def symmetrize(self, stack: Array) -> Array:
        """(M + M') / 2 for each M. May overwrite its argument."""

    @abstractmethod
    def cholesky(self, matrices: Array, *, overwrite: bool = False) -> Array | None:
        """The lower factor L L' = M of a matrix or a stack, or None if any M is not positive.

        Reads the lower triangle only. With `overwrite`, M may be destroyed, and the part of L
        above the diagonal is unspecified. One matrix of order above 32 may be float32; its factor
        then solves for float32 vectors.
        """

    @abstractmethod
    def solve_triangular(self, lower: Array, rhs: Array, *, transpose: bool = False) -> Array:
        """inv(L) B, or inv(L') B, for a vector or matrix B; or for stacks of L and B."""

    @abstractmethod
    def eigh(self, stack: Array) -> tuple[Array, Array]:
        """Eigenvalues, ascending, and eigenvectors in columns. Reads the lower triangle."""

    @abstractmethod
    def eigvalsh(self, stack: Array) -> Array:
        """Eigenvalues, ascending. Reads the lower triangle."""

    @abstractmethod
    def congruence(self, g: Array, stacks: Array) -> Array:
        """Rows svec(G' A_j G), for G of shape (k, n, n) and symmetric A of shape (m, k, n, n).

        svec lists each lower triangle row by row, with off-diagonal entries times sqrt(2), so
        that it preserves inner products. The result has shape (m, k n (n + 1) / 2).
        """

    @abstractmethod
    def sandwich(self, g: Array, stacks: Array, v: Array, *, triangular: bool = False) -> Array:
        """V' A_j G, of shape (m, k, r, s), for G of shape (k, n, s) and V of shape (k, n, r).

        Each A_j is symmetric. This is cheapest when V is the narrower of the two. Saying that G
        is lower `triangular` may save half of its product. All three may be float32.
        """

    def inner_products(self, stacks: Array, X: Array) -> Array:
        """<A_j, X>, for symmetric float64 A_j of shape (m, k, n, n)."""
        return self.matmul(stacks.reshape(len(stacks), X.size), X.reshape(-1))

    def combination(self, stacks: Array, y: Array) -> Array:
        """sum y_j A_j for such A_j, exactly symmetric."""
        rows = stacks.reshape(len(stacks), math.prod(stacks.shape[1:]))
        return self.symmetrize(self.matmul(rows.T, y).reshape(stacks.shape[1:]))

    @abstractmethod
    def add_gram(self, out: Array, rows: Array, weight: float = 1.0) -> None:
        """Add weight * B B' to the lower triangle of `out`, for B = `rows`."""

    def add_scaled_gram(self, out: Array, rows: Array, scale: Any, weight: float) -> None:
        """`add_gram` for B_j = vec(scale * rows[j]), in float64 even if the rows are float32.

        `scale` is a scalar that has stayed with the back end.
        """
        widened = self.fuse(_widened, rows, scale)
        self.add_gram(out, widened.reshape(len(rows), rows[0].size), weight)

    @abstractmethod
    def sparse_matmul(self, matrix: Csr, dense: Array) -> Array:
        """A sparse matrix times a vector or a matrix."""

    @abstractmethod
    def add_sparse_schur(self, out: Array, plan: SchurPlan, left: Array, right: Array) -> None:
        """Add <A_i, L A_j R> to `out` where the plan says, for symmetric stacks L and R."""

    @abstractmethod
    def adder(self, positions: Array) -> Callable[[Array, Array], None]:
        """The function that does out[positions] += values, for host positions that may repeat."""

    @abstractmethod
    def sparse_factorize(
        self, plan: Supernodes, values: Array, least: float, instead: float
    ) -> None:
        """Overwrite a matrix's lower triangle with its factor.

        A pivot that is not above the share `least` of the sizes of all that went into it is
        replaced by the share `instead` of them, or by 1 if they are zero.
        """

    @abstractmethod
    def sparse_solve(self, plan: Supernodes, factor: Array, rhs: Array) -> Array:
        """Solve with that factor, for a vector."""

    @abstractmethod
    def score_flips(self, matrix: Array, images: Array, signs: Array, scale: Array) -> Array:
        """sum_i (scale_b (z_bi - 2 x_bj A_ij))^16, for each row b of signs x and images z = A x."""

    def pair_adder(
        self, first: Array, second: Array, positions: Array
    ) -> Callable[[Array, Array, Array], None]:
        """The function that adds sum_k signs_k V[first, k] V[second, k] to out[positions].

        It takes `out`, V and the signs. The three arrays here are on the host.
        """
        add, first, second = self.adder(positions), self.put(first), self.put(second)
        return lambda out, V, signs: add(out, ((V * signs)[first] * V[second]).sum(axis=1))

    def try_cholesky(self, matrices: Array) -> tuple[Any, Any]:
        """`cholesky` with no wait: the factor, and a scalar that is positive if it is one."""
        lower = self.cholesky(matrices)
        return lower, float(lower is not None)

    def cholesky_solve(self, lower: Array, rhs: Array) -> Array:
        """inv(L L') B for a vector or matrix B."""
        return self.solve_triangular(lower, self.solve_triangular(lower, rhs), transpose=True)

    def invert_triangular(self, lower: Array) -> Array:
        """inv(L) for a stack."""
        identities = self.xp.broadcast_to(self.xp.eye(lower.shape[-1]), lower.shape)
        return self.solve_triangular(lower, identities)

    def cholesky_inverse(self, lower: Array) -> Array:
        """inv(L L') for a stack of factors."""
        inverse = self.invert_triangular(lower)
        return self.symmetrize(self.matmul(transposed(inverse), inverse))

    def eigh_on_demand(self, stack: Array) -> tuple[Array, Callable[[Array | slice], Array]]:
        """`eigh`, with a function for the eigenvectors at some ascending places, which may be few.

        Vectors from separate calls of it need not be orthogonal. `stack` must not change meanwhile.
        """
        values, vectors = self.eigh(stack)
        return values, lambda places: vectors[:, :, places]

    def transform(self, g: Array, stack: Array) -> Array:
        """G' M G for two stacks."""
        return self.matmul(transposed(g), self.matmul(stack, g))

    def conjugate(self, root: Array, stack: Array) -> Array:
        """W M W for W = G G'. Through G, since W's small eigenvalues are lost to rounding."""
        return self.symmetrize(self.transform(transposed(root), self.transform(root, stack)))

    def norms(self, *arrays: Array) -> list[float]:
        """The Euclidean norm of each array, on the host."""
        return [value**0.5 for value in self.read(_squares, *arrays)]


def _widened(on: Backend, rows: Array, scale: Any) -> Array:
    wide = rows.astype(np.float64, order="C")
    wide *= scale
    return wide


def _squares(on: Backend, *arrays: Array) -> list[Any]:
    return [on.dot(a, a) for a in arrays]


def transposed(stack: Array) -> Array:
    """A view with each matrix transposed."""
    return stack.swapaxes(-1, -2)
