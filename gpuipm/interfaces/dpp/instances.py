"""The values that a caller gives for a model's parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.backend.arrays import array_module, on_device, to_host
from gpuipm.backend.structures import Csr
from gpuipm.conic.compiled.values import Source
from gpuipm.engine.run import Values
from gpuipm.errors import InputError
from gpuipm.inputs import as_numbers
from gpuipm.interfaces.dpp.model import CompiledModel

#: A parameter may miss its sign or its symmetry by this share of its largest entry.
_ROUNDING = 1e-6
_SYMMETRIES = "symmetric", "hermitian", "PSD", "NSD", "diag"
_ATTRIBUTES = "nonneg", "pos", "nonpos", "neg", *_SYMMETRIES


class Instances(Source):
    """The cone programs for the values that a caller gave."""

    def __init__(self, compiled: CompiledModel, values: Sequence[tuple[Any, Any]]) -> None:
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
        xp, first = backend.xp, 0
        entries = xp.empty((self._compiled.maps[0].shape[1], end - start))
        entries[-1], faults = 1.0, xp.zeros(end - start)  # A NaN there has `check` called.
        for parameter, (array, varies) in zip(self._compiled.parameters, self._arrays, strict=True):
            array = backend.put(array[start:end] if varies else array)
            for own in (array.real, array.imag) if parameter.is_complex() else (array,):
                entries[first : first + parameter.size] = own.reshape(len(own), -1).T
                first += parameter.size
            if any(parameter.attributes[name] for name in _ATTRIBUTES):
                faults += xp.where(_has_attributes(parameter, array), 0.0, np.nan)
        values = Values(*(_mapped(backend, own, entries) for own in self._compiled.maps))
        return values._replace(offset=values.offset + faults[:, None])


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
    if any(attributes[name] for name in _SYMMETRIES):
        skew = values - values.swapaxes(-1, -2).conj()
        holds &= abs(skew).reshape(count, -1).max(axis=1) <= _ROUNDING * size
    if sign := attributes["PSD"] - attributes["NSD"]:
        finite = xp.where(xp.isfinite(values), sign * values, 0.0)
        holds &= xp.linalg.eigvalsh(finite).reshape(count, -1).min(axis=1) >= -_ROUNDING * size
    return holds
