"""The caller's matrix: checking it, and reading it as a graph with some weight to the ground.

Row i of a diagonally dominant L is sum_j |L_ij| (x_i + sign(L_ij) x_j) + excess_i x_i. With
positive entries off the diagonal it is solved on Gremban's double cover, a graph whose potentials
are (x, -x), and on which a positive L_ij joins i to the twin of j.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from gpuipm import inputs, lazy
from gpuipm.arrays import Array, is_sparse, sum_by, to_host
from gpuipm.backend import CPU
from gpuipm.errors import InputError
from gpuipm.loops.fused import Floats, Ints, fused

_csgraph = lazy.module("scipy.sparse.csgraph")
#: Entries that end after this many decimals, or significant digits, may have been rounded when
#: they were saved. Shorter ones are taken to be exact.
_SAVED_DECIMALS, _SAVED_DIGITS = range(3, 13), range(5, 13)
#: Excesses of both signs are a shift if their sum is this many standard deviations above zero.
_SIGNIFICANT = 5
#: Indices have 32 bits, and the double cover has twice the entries.
_MOST_ENTRIES = 2**30


@dataclass(frozen=True)
class Components:
    """The graph's connected components, and what the rows' excesses say of each."""

    label: Array
    size: Array
    #: Whether every excess could be rounding, so that L may be singular there.
    may_float: Array
    #: Whether the excesses could be a ground, so that L may be definite there.
    may_be_grounded: Array

    def sums(self, values: Array) -> Array:
        """The sum over each component."""
        if len(self.size) == 1:
            return values.sum(keepdims=True)
        return sum_by(self.label, values, len(self.size))

    def centred(self, x: Array, floating: Array) -> Array:
        """x less its mean on each of these components."""
        means = floating * self.sums(x) / self.size
        return x - (means if len(means) == 1 else means[self.label])


class DominantMatrix:
    """A checked matrix, on the host.

    Attributes:
        given: The caller's entries, with nothing changed but their type.
        links: The weights of the graph, or of its double cover, as a symmetric SciPy matrix.
        excess: For each node, the diagonal entry less the others' sizes, to full precision.
    """

    def __init__(self, L: Any) -> None:
        self.given, dtype, is_symmetric = _read(L)
        given, n = self.given, self.given.shape[0]
        excess, total, sizes = np.empty(n), np.empty(n), np.empty(given.nnz)
        (most,) = CPU.each(_sum_rows, n, _Rows.of(given), excess, total, sizes)
        is_rounding = _check_dominance(given, excess, total, dtype)
        pattern = given.indices.copy(), given.indptr.copy()
        arcs = scipy.sparse.csr_array((sizes, *pattern), given.shape)
        self._copies = 2 if most > 0 else 1
        if self._copies == 2:
            twin = scipy.sparse.csr_array((sizes * (given.data > 0), *pattern), given.shape)
            arcs = scipy.sparse.block_array(
                [[arcs - twin, twin], [twin, arcs - twin]], format="csr"
            )
        arcs.eliminate_zeros()
        self._arcs, self.excess = _Rows.of(arcs), np.tile(excess, self._copies)
        self.links = arcs if is_symmetric else (arcs / 2 + arcs.T / 2).tocsr()
        label = _csgraph.connected_components(self.links, connection="strong")[1]
        self.components = _classify(label, self.excess, np.tile(is_rounding, self._copies))

    def lifted(self, vector: Array) -> Array:
        """A vector on the graph's nodes."""
        return vector if self._copies == 1 else np.append(vector, -vector)

    def lowered(self, potentials: Array) -> Array:
        """The inverse of `lifted`."""
        if self._copies == 1:
            return potentials
        own, twins = np.split(potentials, 2)
        return (own - twins) / 2

    def times(self, x: Array) -> Array:
        """L x on the graph's nodes. Differences come first, so that a large mean does no harm."""
        out = np.empty(len(x))
        CPU.each(_product, len(x), self._arcs, self.excess, x, out)
        return out


class _Rows(NamedTuple):
    pointers: Ints
    columns: Ints
    values: Floats

    @classmethod
    def of(cls, matrix: scipy.sparse.csr_array) -> "_Rows":
        indices = (a.astype(np.int32, copy=False) for a in (matrix.indptr, matrix.indices))
        return cls(*indices, matrix.data)  # type: ignore[call-arg]


@fused("max")
def _sum_rows(i: int, rows: _Rows, excess: Floats, total: Floats, sizes: Floats) -> float:
    """Each sum's rounding is kept and added back. Returns the largest entry off the diagonal."""
    leading, lost, size, most = 0.0, 0.0, 0.0, 0.0
    for e in range(rows.pointers[i], rows.pointers[i + 1]):
        value, is_own = rows.values[e], rows.columns[e] == i
        term = value if is_own else -abs(value)
        new = leading + term
        lost += (leading - (new - (new - leading))) + (term - (new - leading))
        leading, size, most = new, size + abs(value), most if is_own else max(most, value)
        sizes[e] = 0.0 if is_own else abs(value)
    excess[i], total[i] = leading + lost, size
    return most


@fused()
def _product(i: int, arcs: _Rows, excess: Floats, x: Floats, out: Floats) -> None:
    total = 0.0
    for e in range(arcs.pointers[i], arcs.pointers[i + 1]):
        total += arcs.values[e] * (x[i] - x[arcs.columns[e]])
    out[i] = total + excess[i] * x[i]


def _read(L: Any) -> tuple[scipy.sparse.csr_array, np.dtype[Any], bool]:
    """The matrix in float64, the type that it came in, and whether it is exactly symmetric."""
    if inputs.is_networkx(L):
        L = _graph_laplacian(L)
    L = L if is_sparse(L) else inputs.as_numbers(L, "L")
    if len(L.shape) != 2 or L.shape[0] != L.shape[1] or not L.shape[0]:
        raise InputError(f"L must be n x n with n > 0, not {tuple(L.shape)}")
    is_ready = scipy.sparse.issparse(L) and L.format == "csr" and L.dtype == np.float64
    if is_ready and np.isfinite((values := L.data).sum()):
        matrix = scipy.sparse.csr_array(L, copy=True)
        matrix.sum_duplicates()
    else:
        rows, columns, values = map(to_host, inputs.finite_triplets(L, "L"))
        matrix = scipy.sparse.csr_array((values.astype(float), (rows, columns)), shape=L.shape)
    if matrix.nnz >= _MOST_ENTRIES:
        raise InputError(f"L has {matrix.nnz} entries, and the limit is {_MOST_ENTRIES}")
    matrix.eliminate_zeros()
    mirror = matrix.T.tocsr()
    if all(
        np.array_equal(getattr(matrix, a), getattr(mirror, a))
        for a in ("indptr", "indices", "data")
    ):
        return matrix, values.dtype, True
    skew = (
        abs(matrix - mirror) - inputs.rounding_level(values.dtype) * abs(matrix + mirror)
    ).tocoo()
    if (wrong := skew.data > 0).any():
        i, j = int(skew.row[wrong.argmax()]), int(skew.col[wrong.argmax()])
        raise inputs.asymmetry_error("L", i, j, matrix[i, j] - matrix[j, i])
    return matrix, values.dtype, False


def _graph_laplacian(graph: Any) -> scipy.sparse.csr_array:
    if graph.is_directed():
        raise InputError("the graph must be undirected: pass graph.to_undirected()")
    number = {node: i for i, node in enumerate(graph)}
    edges = [edge for edge in graph.edges(data="weight", default=1) if edge[0] != edge[1]]
    weights = inputs.as_floats([edge[2] for edge in edges], "the weights")
    if (weights < 0).any():
        u, v, weight = edges[int(weights.argmin())]
        raise InputError(f"edge {(u, v)!r} has weight {weight!r}, which is not zero or more")
    ends = tuple(np.array([number[edge[side]] for edge in edges], np.int64) for side in (0, 1))
    half = scipy.sparse.csr_array((weights, ends), shape=(len(number),) * 2)
    return scipy.sparse.diags_array((half + half.T).sum(axis=1)) - half - half.T


def _check_dominance(matrix: Any, excess: Array, total: Array, dtype: np.dtype[Any]) -> Array:
    """Refuse a row that is short by more than rounding. Returns which excesses may be rounding."""
    n, count = len(excess), np.diff(matrix.indptr)
    epsilon = max(float(np.finfo(dtype).eps) if dtype.kind == "f" else 0.0, 2.0**-52)
    # Summing a row in its own type rounds once for each entry.
    allowed = epsilon * count * total
    if (abs(excess) > allowed).any():
        allowed += sum_by(
            np.repeat(np.arange(n), count), _last_place(abs(matrix.data), epsilon) / 2, n
        )
    if (short := excess < -np.maximum(allowed, inputs.rounding_level(dtype) * total / 2)).any():
        row = int(short.argmax())
        raise InputError(
            f"row {row} of L sums to {excess[row]:.3g}, with the entries off the diagonal taken "
            "as negative: L must be a Laplacian, or diagonally dominant"
        )
    return excess <= allowed


def _last_place(sizes: Array, epsilon: float) -> Array:
    """The unit of each entry's last digit, if they all end as if saved as text; or else zero."""

    def are_multiples(of: Array) -> bool:
        return bool((abs(sizes - np.rint(sizes / of) * of) <= 2 * epsilon * sizes).all())

    unit, ones = np.zeros(len(sizes)), np.ones(len(sizes))
    for first, places in ((ones, _SAVED_DECIMALS), (10 ** np.ceil(np.log10(sizes)), _SAVED_DIGITS)):
        if are_multiples(first * 10.0 ** -places[-1]):
            tried = range(places[0] - 1, places[-1] + 1)
            least = next(k for k in tried if are_multiples(first * 10.0**-k))
            unit = np.maximum(unit, first * 10.0**-least * (least in places))
    return unit


def _classify(label: Array, excess: Array, is_rounding: Array) -> Components:
    size = np.bincount(label)
    scaled = excess / (abs(excess).max() or 1.0)
    total, squares, negative, beyond = (
        sum_by(label, values, len(size))
        for values in (scaled, scaled**2, 1.0 * (excess < 0), 1.0 * ~is_rounding)
    )
    is_shift = (total > 0) & ((negative == 0) | (total > _SIGNIFICANT * np.sqrt(squares)))
    return Components(label, size, beyond == 0, is_shift | (beyond > 0))
