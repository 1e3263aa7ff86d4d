"""A problem's linear maps, straight from its data, by plain array code."""

from gpuipm.backend import Array, Backend
from gpuipm.backend.arrays import sum_by
from gpuipm.sdp.data.cliques import Cliques
from gpuipm.sdp.data.entries import COST
from gpuipm.sdp.data.form import Form
from gpuipm.sdp.data.layout import CallerLayout


class CallerMaps:
    """Works on flat vectors in the caller's layout; or in that of the pieces of `cliques`."""

    def __init__(self, problem: Form, backend: Backend, cliques: Cliques | None = None) -> None:
        """`backend` must be the one whose arrays the problem holds."""
        self._problem, self._backend = problem, backend
        self._columns, self.layout = problem.columns.on(backend.xp), CallerLayout(problem.sizes)
        rows, columns = self.layout.indices(problem.entries)
        if cliques is not None:
            (rows, columns), self.layout = cliques.indices(rows, columns), cliques.pieces
        self._upper = self.layout.positions(backend.xp, rows, columns)
        self._lower = self.layout.positions(backend.xp, columns, rows)

    def apply(self, X: Array, x: Array) -> tuple[float, Array]:
        """<C, X> + c'x, and A(X) + F x."""
        problem, backend, entries = self._problem, self._backend, self._problem.entries
        terms = entries.weight * (X[self._upper] + X[self._lower]) / 2
        sums = sum_by(entries.matrix - COST, terms, len(problem.b) + 1)
        image = sums[1:] + self._columns.times(x, len(problem.b))
        for block, stack in problem.stacks.items():
            image += backend.matmul(
                stack.reshape(len(stack), -1), self.layout.view(X, block).ravel()
            )
        return float(sums[0] + backend.dot(self._columns.cost, x)), image

    def combine(self, y: Array, *, cost: float) -> tuple[Array, Array]:
        """cost * C + sum y_i A_i, and cost * c + F'y."""
        problem, backend, entries = self._problem, self._backend, self._problem.entries
        multiples = backend.xp.concatenate([backend.xp.full(1, cost), y])
        total = sum_by(
            self._upper, multiples[entries.matrix - COST] * entries.value, self.layout.length
        )
        total[self._lower] = total[self._upper]
        for block, stack in problem.stacks.items():
            part = backend.matmul(stack.reshape(len(stack), -1).T, y).reshape(stack.shape[1:])
            self.layout.view(total, block)[...] += (part + part.T) / 2
        return total, cost * self._columns.cost + self._columns.adjoint(y)

    def quadratic(self, y: Array) -> Array:
        """P y."""
        return 0 * y if self._problem.quadratic is None else self._problem.quadratic @ y
