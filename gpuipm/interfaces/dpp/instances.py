"""The values that a caller gives for a model's parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm import lazy
from gpuipm.arrays import on_device, to_host
from gpuipm.arrays.structures import Csr
from gpuipm.backend import Array, Backend
from gpuipm.conic.compiled.values import Source
from gpuipm.engine.run import Values
from gpuipm.errors import InputError
from gpuipm.inputs import as_numbers
from gpuipm.interfaces.dpp.attributes import attribute_checks
from gpuipm.interfaces.dpp.model import CompiledModel

_cvxpy = lazy.module("cvxpy")
#: The arrays of a parameter's size that reading and checking one value takes.
_COPIES = 4


class Instances(Source):
    """The cone programs for the values that a caller gave. Shared values are applied only once."""

    is_vouched_for = True

    def __init__(self, compiled: CompiledModel, values: Sequence[tuple[Any, Any]]) -> None:
        known = {parameter.id for parameter in compiled.parameters}
        if strangers := [key for key, _ in values if getattr(key, "id", None) not in known]:
            raise InputError(f"{strangers[0]} is not a parameter of the model")
        given = {key.id: value for key, value in values}
        arrays = [(parameter, _array_of(parameter, given)) for parameter in compiled.parameters]
        self._varying = [pair for pair in arrays if pair[1].ndim > pair[0].ndim]
        if len({len(array) for _, array in self._varying}) > 1:
            listed = ", ".join(f"{len(array)} for {key.name()}" for key, array in self._varying)
            raise InputError(f"the parameters have different numbers of values: {listed}")
        self.count = len(self._varying[0][1]) if self._varying else 1
        self.home = next((array for _, array in arrays if on_device(array)), None)
        self.has_new_P = bool(compiled.maps[3].nnz)

        shared, varies, self._shared_fault = [], [], ""
        for parameter, array in arrays:
            size = parameter.size * (1 + parameter.is_complex())
            varies.append(np.full(size, array.ndim > parameter.ndim))
            if array.ndim == parameter.ndim:
                value = to_host(array)[None]
                self._shared_fault = self._shared_fault or _fault(parameter, value)
                shared += [part.ravel() for part in _parts(parameter, value)]
        is_varying, constants = np.concatenate([*varies, [False]]), np.concatenate([*shared, [1.0]])
        #: For each of the `Values`: the map from the varying parts, and what the rest adds.
        self._maps = [
            (scipy.sparse.csr_array(matrix[:, is_varying]), matrix[:, ~is_varying] @ constants)
            for matrix in compiled.maps
        ]
        self._width = int(is_varying.sum())
        self.numbers_each = _COPIES * self._width

    def check(self, index: int) -> None:
        faults = (_fault(key, to_host(array[index : index + 1])) for key, array in self._varying)
        if fault := self._shared_fault or next(filter(None, faults), ""):
            raise InputError(fault)

    def part(self, backend: Backend, start: int, end: int) -> Values:
        xp, first = backend.xp, 0
        entries = xp.empty((self._width, end - start))
        # A NaN in the offset has `check` called.
        faults = xp.full(end - start, np.nan if self._shared_fault else 0.0)
        for parameter, whole in self._varying:
            array = backend.put(whole[start:end])
            for part in _parts(parameter, array):
                entries[first : first + parameter.size] = part.reshape(len(part), -1).T
                first += parameter.size
            for _, holds in attribute_checks(parameter, array):
                faults += xp.where(holds, 0.0, np.nan)
        values = Values(*(_mapped(backend, *pair, entries) for pair in self._maps))
        return values._replace(offset=values.offset + faults[:, None])


def _array_of(parameter: Any, given: dict[int, Any]) -> Array:
    """In the parameter's shape, or that with N first."""
    name, shape = parameter.name(), parameter.shape
    if parameter.id in given:
        value = given[parameter.id]
    elif given and isinstance(parameter, _cvxpy.CallbackParam):
        raise InputError(
            f"{name} is a CallbackParam, whose callback cannot see the values of a batch: "
            "give its values too"
        )
    else:
        value = parameter.value_sparse if parameter.attributes["sparsity"] else parameter.value
    if value is None:
        raise InputError(f"the parameter {name} has no value, and none was given for it")
    array = as_numbers(value, name, complex_too=parameter.is_complex(), is_batch=True)
    if shape not in (array.shape, array.shape[1:]):
        raise InputError(f"{name} must have shape {shape}, or that with N first, not {array.shape}")
    return array


def _parts(parameter: Any, values: Array) -> tuple[Array, ...]:
    return (values.real, values.imag) if parameter.is_complex() else (values,)


@np.errstate(all="ignore")
def _fault(parameter: Any, value: Array) -> str:
    """What is wrong with one value, which has a first axis; or nothing."""
    if np.isnan(value).any():
        return f"the value of {parameter.name()} holds a NaN"
    lacking = [what for what, holds in attribute_checks(parameter, value) if not holds[0]]
    if not lacking:
        return ""
    return f"the value of {parameter.name()} lacks the {lacking[0]} that it was declared with"


def _mapped(backend: Backend, matrix: Any, constant: Array, entries: Array) -> Array:
    """A row for each instance; or one, if it is the same for them all."""
    row = backend.put(constant.reshape(1, -1))
    if not matrix.nnz:
        return row
    if on_device(entries):
        csr = Csr(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data)
        product = backend.sparse_matmul(backend.put(csr), entries)
    else:
        product = matrix @ entries
    rows = backend.xp.ascontiguousarray(product.T)
    rows += row
    return rows
