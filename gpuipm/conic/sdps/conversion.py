"""An SDP as a cone program: its primal, whose variables are X's entries; or its dual, in y."""

import numpy as np
import scipy.sparse

from gpuipm.algebra import largest
from gpuipm.backend import Array
from gpuipm.conic.cones import Cones
from gpuipm.conic.lowering.forms import EXCHANGED
from gpuipm.conic.problem import as_given
from gpuipm.conic.program import Candidate
from gpuipm.conic.result import ConeResult
from gpuipm.sdp.data.cliques import Cliques
from gpuipm.sdp.data.entries import COST
from gpuipm.sdp.data.form import Form, Solution
from gpuipm.sdp.data.layout import CallerLayout
from gpuipm.sdp.result import SDPIteration, SDPStatus
from gpuipm.sdp.small import Packing, Sizes


class _Packed:
    """The SDP's variables as one vector, with the free ones first and then a program's cones.

    Attributes:
        cost, matrix: C and the constraints, as rows that act on that vector.
        source: For each of its entries, the one that is its variable. Pieces of a block share some.
    """

    def __init__(self, form: Form, cliques: Cliques | None) -> None:
        columns, entries = form.columns, form.all_entries()
        sizes, free = cliques.pieces.sizes if cliques else form.sizes, len(columns) - columns.coned
        self.cones = Sizes.of(sizes, free, columns.lengths.tolist())
        self._blocks = blocks = Packing(sizes, self.cones)
        vectors = free + self.cones.nonnegative + np.arange(columns.second_order)
        triples = blocks.rows + np.arange(3 * len(columns.triples))
        self._columns = np.concatenate([vectors, triples, np.arange(free)])
        self.source = np.arange(blocks.rows + len(triples))
        indices = CallerLayout(form.sizes).indices(entries)
        if cliques:
            self.source[blocks.row] = blocks.row[cliques.owner]
        places = cliques.positions(*indices) if cliques else blocks.layout.positions(np, *indices)
        values = np.append(entries.value * blocks.weight[places], columns.value)
        row = np.append(entries.matrix, columns.row) - COST
        column = np.append(blocks.row[places], self._columns[columns.column])
        both = scipy.sparse.csr_array((values, (row, column)), (1 + len(form.b), len(self.source)))
        self.cost, self.matrix = both[[0]].toarray().ravel(), both[1:]
        self.cost[self._columns] = columns.cost

    def packed(self, flat: Array, x: Array) -> Array:
        """From the blocks' values, and the other variables'."""
        vector = np.zeros(len(self.source))
        vector[self._blocks.row], vector[self._columns] = flat * self._blocks.weight, x
        return vector

    def solution(self, X: Array, y: Array, S: Array) -> Solution:
        """From two such vectors."""
        X_flat, S_flat = (side[self._blocks.row] / self._blocks.weight for side in (X, S))
        return Solution(X_flat, X[self._columns], y, S_flat, S[self._columns])


class AsPrimal:
    """After the constraints, each cone holds its variables, in rows as small as the data."""

    def __init__(self, form: Form, cliques: Cliques | None) -> None:
        self._data = data = _Packed(form, cliques)
        self._m, sizes = len(form.b), data.cones
        self._unit = 2.0 ** min(0, np.frexp(largest(data.matrix.data) or 1.0)[1])
        held = scipy.sparse.eye_array(len(data.source), format="csr")[data.source[sizes.zero :]]
        A = scipy.sparse.vstack([data.matrix, -self._unit * held], "csr")
        cones = Cones(
            self._m, sizes.nonnegative, sizes.second_order, sizes.semidefinite,
            len(form.columns.triples),
        )  # fmt: skip
        b = np.append(form.b, np.zeros(held.shape[0]))
        self.given = as_given(-data.cost, A, b, cones, None, -form.offset)

    def candidate(self, point: Solution, status: SDPStatus) -> Candidate:
        """A solution or a ray."""
        x, S = self._data.packed(point.X, point.x), self._data.packed(point.S, point.s)
        z = np.append(point.y, S[self._data.cones.zero :] / self._unit)
        return Candidate(x * (self._data.source == np.arange(len(x))), z, status)

    def solution(self, result: ConeResult) -> tuple[Solution, SDPStatus]:
        """The way back."""
        S = np.append(np.zeros(self._data.cones.zero), self._unit * result.z[self._m :])
        X, y = result.x[self._data.source], result.z[: self._m]
        return self._data.solution(X, y, S), result.status

    restate = staticmethod(SDPIteration.negated)


class AsDual:
    """S is the slack, and X the multiplier. There must be no exponential cone."""

    def __init__(self, form: Form) -> None:
        self._data = data = _Packed(form, None)
        sizes = data.cones
        cones = Cones(sizes.zero, sizes.nonnegative, sizes.second_order, sizes.semidefinite)
        self.given = as_given(form.b, -data.matrix.T.tocsr(), -data.cost, cones, None, form.offset)

    def candidate(self, point: Solution, status: SDPStatus) -> Candidate:
        """A solution."""
        return Candidate(point.y, self._data.packed(point.X, point.x), status)

    def solution(self, result: ConeResult) -> tuple[Solution, SDPStatus]:
        """The way back."""
        status = EXCHANGED.get(result.status, result.status)
        return self._data.solution(result.z, result.x, result.s), status

    @staticmethod
    def restate(record: SDPIteration) -> SDPIteration:
        """In the SDP's terms."""
        return record.exchanged().negated()
