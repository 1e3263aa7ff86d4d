"""A CVXPY model for many values of its parameters. CVXPY's data is affine in them, and compiled once."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.backend import Array, Backend
from gpuipm.backend.arrays import array_module, on_device, to_host, to_module
from gpuipm.backend.structures import Csr
from gpuipm.conic.compiled.programs import Analysed
from gpuipm.conic.compiled.values import Source
from gpuipm.conic.cones import Cones
from gpuipm.conic.program import Given
from gpuipm.engine.batches import tally
from gpuipm.engine.run import Values
from gpuipm.errors import InputError
from gpuipm.inputs import as_numbers
from gpuipm.progress import StopReason

#: A parameter may miss its sign or its symmetry by this share of its largest entry.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class _Gather:
    """A linear map in which each real and each imaginary part is plus or minus one number, or zero.

    `numbers` is its image of 1, 2, 3 and so on.
    """

    numbers: Array

    def __call__(self, rows: Array) -> Array:
        xp = array_module(rows)

        def part(numbers: Array) -> Array:
            places = np.maximum(abs(np.rint(numbers)).astype(np.int64) - 1, 0).ravel()
            return rows.take(to_module(xp, places), axis=1) * to_module(
                xp, np.sign(numbers).ravel()
            )

        found = part(self.numbers.real)
        found = found + 1j * part(self.numbers.imag) if self.numbers.dtype.kind == "c" else found
        return found.reshape(len(rows), *self.numbers.shape)


@dataclass(frozen=True, eq=False, repr=False)
class ModelBatchResult:
    """The answers to N instances of a model. `result[variable]` has its values, with N first.

    Attributes:
        status: CVXPY's word for each outcome, on the host.
        objective: The model's own; infinite if it is infeasible or unbounded, as in CVXPY.
        iterations: The steps that each took.
        stop_reason: "converged" if every instance was tried, and otherwise why not.
        diagnoses: By the index of each instance that was tried and not settled, what was seen.
    """

    status: Array
    objective: Array
    iterations: Array
    stop_reason: StopReason
    diagnoses: dict[int, str]
    _x: Array = field(repr=False)
    _variables: dict[int, _Gather] = field(repr=False)

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, variable: Any) -> Array:
        """NaN for an instance that has no solution."""
        if getattr(variable, "id", None) not in self._variables:
            raise InputError(f"{variable} is not a variable of the model")
        return self._variables[variable.id](self._x)

    def __repr__(self) -> str:
        return f"ModelBatchResult({tally(self.status)}stop_reason='{self.stop_reason}')"


class Compiled:
    """The maps from a model's parameters to a cone program's values, and from x to its variables."""

    def __init__(self, model: Any, program: Any, chain: Any, lanes: int) -> None:
        """`program` is CVXPY's parametrised cone program, and `chain` the reductions that led to it."""
        self.program, self.parameters, dims, n = (
            program,
            model.parameters(),
            program.cone_dims,
            program.x.size,
        )
        cones, m = (
            Cones(dims.zero, dims.nonneg, dims.soc, dims.psd, dims.exp, dims.p3d),
            program.constr_size,
        )
        A, on_A = _stored(program.reduced_A, (m, n + 1), program.total_param_size)
        P, on_P = _stored(program.reduced_P, (n, n), program.total_param_size)
        entries, costs = A.indptr[n], scipy.sparse.csr_array(program.q)
        to_rows = scipy.sparse.csr_array(
            (np.ones(A.nnz - entries), (A.indices[entries:], np.arange(A.nnz - entries))),
            (m, A.nnz - entries),
        )
        maps = costs[:n], to_rows @ on_A[entries:], -on_A[:entries], on_P, costs[n:]
        #: For each of `Values`, the matrix that acts on the parameters' entries and a one.
        self.maps = [scipy.sparse.csr_array(own) for own in maps]
        A = scipy.sparse.csc_array((A.data[:entries], A.indices[:entries], A.indptr[:-1]), (m, n))
        given = Given(np.zeros(n), A, np.zeros(m), cones, P if P.nnz else None, 0.0)
        self.analysed = Analysed(given, lanes=lanes)
        self.entries, self.variables = self._entries(chain), self._variables(model, chain)

    def _entries(self, chain: Any) -> _Gather:
        """From the parameters' real and imaginary parts, side by side, to CVXPY's own entries."""
        counter, numbered = itertools.count(1), {}
        for parameter in self.parameters:
            parts = (1, 1j) if parameter.is_complex() else (1,)
            numbered[parameter.id] = sum(
                unit * np.fromiter(counter, float, parameter.size).reshape(parameter.shape)
                for unit in parts
            )
        for reduction in chain.reductions:
            numbered = reduction.param_forward(numbered)
        numbers = np.zeros(self.program.total_param_size)
        for own in self.program.parameters:
            first = self.program.param_id_to_col[own.id]
            numbers[first : first + own.size] = np.ravel(numbered[own.id], order="F")
        return _Gather(numbers)

    def _variables(self, model: Any, chain: Any) -> dict[int, _Gather]:
        numbered = {
            own.id: (self.program.var_id_to_col[own.id] + np.arange(1.0, own.size + 1)).reshape(
                own.shape, order="F"
            )
            for own in self.program.variables
        }
        for reduction in reversed(chain.reductions):
            numbered = reduction.var_forward(numbered)
        dense = {
            key: own.toarray() if hasattr(own, "toarray") else own for key, own in numbered.items()
        }
        return {
            own.id: _Gather(np.reshape(dense[own.id], own.shape))
            for own in model.variables()
            if own.id in dense
        }


def _stored(reduced: Any, shape: tuple[int, int], size: int) -> tuple[Any, Any]:
    """One of CVXPY's matrices as a pattern, and the map from the parameters to its entries."""
    reduced.cache()
    if reduced.problem_data_index is None:
        return scipy.sparse.csc_array(shape), scipy.sparse.csr_array((0, size + 1))
    indices, pointers, _ = reduced.problem_data_index
    pattern = scipy.sparse.csc_array((np.ones(len(indices)), indices, pointers), shape)
    return pattern, scipy.sparse.csr_array(reduced.reduced_mat)


class Instances(Source):
    """The cone programs for the values that a caller gave."""

    def __init__(self, compiled: Compiled, values: Sequence[tuple[Any, Any]]) -> None:
        self._compiled, counts = compiled, {}
        own = {parameter.id for parameter in compiled.parameters}
        if strangers := [key for key, _ in values if getattr(key, "id", None) not in own]:
            raise InputError(f"{strangers[0]} is not a parameter of the model")
        given = {key.id: value for key, value in values}
        #: Each parameter's values, with a first axis, and whether they vary along it.
        self._arrays: list[tuple[Array, bool]] = []
        for parameter in compiled.parameters:
            name, shape = parameter.name(), parameter.shape
            value = given.get(parameter.id, parameter.value)
            if value is None:
                raise InputError(f"the parameter {name} has no value, and none was given for it")
            array = as_numbers(value, name, complex_too=parameter.is_complex())
            if array.shape[1:] == shape and array.ndim > len(shape):
                counts[name] = len(array)
            elif array.shape != shape:
                raise InputError(
                    f"{name} must have shape {shape}, or that with N first, not {array.shape}"
                )
            self._arrays.append((array, True) if array.ndim > len(shape) else (array[None], False))
        if len(set(counts.values())) > 1:
            listed = ", ".join(f"{count} for {name}" for name, count in counts.items())
            raise InputError(f"the parameters have different numbers of values: {listed}")
        self.count = next(iter(counts.values()), 1)
        self.home = next((array for array, _ in self._arrays if on_device(array)), None)
        self.has_new_P = bool(compiled.maps[3][:, :-1].nnz)

    def check(self, index: int) -> None:
        for parameter, (array, varies) in zip(self._compiled.parameters, self._arrays, strict=True):
            value, name = to_host(array[index * varies])[None], parameter.name()
            if np.isnan(value).any():
                raise InputError(f"the value of {name} holds a NaN")
            if not _has_attributes(parameter, value)[0]:
                raise InputError(
                    f"the value of {name} lacks the sign or the symmetry that it was declared with"
                )

    def part(self, backend: Backend, start: int, end: int) -> Values:
        xp, columns = backend.xp, [backend.xp.zeros((end - start, 1))][: not self._arrays]
        for parameter, (array, varies) in zip(self._compiled.parameters, self._arrays, strict=True):
            array = backend.put(array[start:end] if varies else array)
            is_fit = _has_attributes(parameter, array)[:, None]
            for own in (array.real, array.imag) if parameter.is_complex() else (array,):
                own = xp.where(is_fit, own.reshape(len(own), -1).astype(np.float64), np.nan)
                columns.append(xp.broadcast_to(own, (end - start, parameter.size)))
        entries = self._compiled.entries(xp.concatenate(columns, axis=1))
        entries = xp.concatenate([entries.T, xp.ones((1, end - start))])
        return Values(*(_mapped(backend, own, entries) for own in self._compiled.maps))


def _mapped(backend: Backend, matrix: Any, entries: Array) -> Array:
    """The product's transpose; or one row, if it is the same for every instance."""
    if (matrix.indices == matrix.shape[1] - 1).all():
        return backend.put(matrix.sum(axis=1).astype(float).reshape(1, -1))
    own = Csr(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data)
    product = (
        backend.sparse_matmul(backend.put(own), entries) if on_device(entries) else matrix @ entries
    )
    return backend.xp.ascontiguousarray(product.T)


def _has_attributes(parameter: Any, values: Array) -> Array:
    """Whether each value has the sign, and the symmetry, that the model's convexity may rest on."""
    xp, attributes, count = array_module(values), parameter.attributes, len(values)
    holds, size = xp.ones(count, dtype=bool), abs(values).reshape(count, -1).max(axis=1)
    sign = attributes["nonneg"] + attributes["pos"] - attributes["nonpos"] - attributes["neg"]
    if sign:
        holds &= (sign * values).reshape(count, -1).min(axis=1) >= -_ROUNDING * size
    if any(attributes[name] for name in ("symmetric", "hermitian", "PSD", "NSD", "diag")):
        skew = values - values.swapaxes(-1, -2).conj()
        holds &= abs(skew).reshape(count, -1).max(axis=1) <= _ROUNDING * size
    if sign := attributes["PSD"] - attributes["NSD"]:
        finite = xp.where(xp.isfinite(values), sign * values, 0.0)
        holds &= xp.linalg.eigvalsh(finite).reshape(count, -1).min(axis=1) >= -_ROUNDING * size
    return holds
