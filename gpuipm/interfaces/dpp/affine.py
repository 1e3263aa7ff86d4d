"""CVXPY's parametrised cone program, as one pattern and the linear maps that fill it."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.conic.compiled.programs import with_values
from gpuipm.conic.cones import Cones
from gpuipm.conic.program import Given


def cones_of(dims: Any) -> Cones:
    """From CVXPY's account of them."""
    return Cones(dims.zero, dims.nonneg, dims.soc, dims.psd, dims.exp, dims.p3d)


class AffineData:
    """The program's *entries* are those of its parameters, side by side, and then a one.

    Attributes:
        pattern: A program with the cones, and the places of A and P.
        maps: For each of the engine's `Values`, the matrix that gives it from the entries.
    """

    def __init__(self, program: Any) -> None:
        m, n, self.size = program.constr_size, program.x.size, program.total_param_size + 1
        self._columns = [(own, program.param_id_to_col[own.id]) for own in program.parameters]
        both, on_both = self._stored(program.reduced_A, (m, n + 1))  # Its last column is b.
        P, on_P = self._stored(program.reduced_P, (n, n))
        in_A, costs = both.indptr[n], scipy.sparse.csr_array(program.q)
        A = scipy.sparse.csc_array(
            (both.data[:in_A], both.indices[:in_A], both.indptr[:-1]), (m, n)
        )
        to_rows = scipy.sparse.eye_array(m, format="csc")[:, both.indices[in_A:]]
        maps = costs[:n], to_rows @ on_both[in_A:], -on_both[:in_A], on_P, costs[n:]
        self.maps = [scipy.sparse.csr_array(own) for own in maps]
        self.pattern = Given(
            np.zeros(n), A, np.zeros(m), cones_of(program.cone_dims), P if P.nnz else None, 0.0
        )
        self._all_maps = scipy.sparse.vstack(self.maps, "csr")
        self._ends = list(itertools.accumulate((own.shape[0] for own in maps), initial=0))

    def _stored(self, reduced: Any, shape: tuple[int, int]) -> tuple[Any, Any]:
        """One of CVXPY's matrices as a pattern, and the map to its stored values."""
        reduced.cache()
        if reduced.problem_data_index is None:
            return scipy.sparse.csc_array(shape), scipy.sparse.csr_array((0, self.size))
        indices, pointers, _ = reduced.problem_data_index
        pattern = scipy.sparse.csc_array((np.ones(len(indices)), indices, pointers), shape)
        return pattern, scipy.sparse.csr_array(reduced.reduced_mat)

    def entries(self, value_of: Any) -> Any:
        """From a function that gives each parameter's value."""
        entries = np.ones(self.size)
        for parameter, first in self._columns:
            entries[first : first + parameter.size] = np.ravel(value_of(parameter), order="F")
        return entries

    def now(self) -> Given:
        """For the values that the parameters have. This is far quicker than CVXPY's way."""
        values, pattern = self._all_maps @ self.entries(lambda own: own.value), self.pattern
        q, b, A, P, (offset,) = (values[start:end] for start, end in itertools.pairwise(self._ends))
        A, P = with_values(pattern.A, A), with_values(pattern.P, P)
        return Given(q, A, b, pattern.cones, P, offset)
