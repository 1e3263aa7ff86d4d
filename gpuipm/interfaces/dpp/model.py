"""Between a model's own parameters and variables, and those of its cone program.

CVXPY's reductions only move entries about, and change their signs. So each of its maps is found by
applying it once to the numbers 1, 2, 3 and so on.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.arrays import array_module, to_module
from gpuipm.backend import CPU, Array
from gpuipm.backend.selection import on_the_datas_device
from gpuipm.conic.compiled.programs import Analysed
from gpuipm.interfaces.dpp.affine import AffineData


@dataclass(frozen=True)
class Gather:
    """From rows of x to a variable's values. `numbers` is its value for x = (1, 2, 3, ...)."""

    numbers: Array

    @on_the_datas_device
    def __call__(self, rows: Array) -> Array:
        xp = array_module(rows)

        def part(numbers: Array) -> Array:
            signs = to_module(xp, np.sign(numbers).ravel())
            return rows.take(to_module(xp, _places(numbers).ravel()), axis=1) * signs

        found = part(self.numbers.real)
        found = found + 1j * part(self.numbers.imag) if self.numbers.dtype.kind == "c" else found
        return found.reshape(len(rows), *self.numbers.shape)


def _places(numbers: Array) -> Array:
    return np.maximum(np.rint(abs(numbers)).astype(np.int64) - 1, 0)


class CompiledModel:
    """Its *parts* are each parameter's real part and any imaginary one, and then a one.

    Attributes:
        maps: For each of the engine's `Values`, the matrix that gives it from the parts.
        variables: By each variable's id, its `Gather.numbers`.
    """

    def __init__(self, model: Any, program: Any, reductions: list[Any]) -> None:
        """`program` is CVXPY's parametrised cone program, which the `reductions` led to."""
        data, self.parameters = AffineData(program), model.parameters()
        entering = self._entries_from_parts(data, reductions)
        self.maps = [scipy.sparse.csr_array(own @ entering) for own in data.maps]
        self.analysed = Analysed(data.pattern, lanes=CPU.lanes)
        numbered = {}
        for own in program.variables:
            numbers = program.var_id_to_col[own.id] + np.arange(1.0, own.size + 1)
            numbered[own.id] = numbers.reshape(own.shape, order="F")
        for reduction in reversed(reductions):
            numbered = reduction.var_forward(numbered)
        self.variables = {
            own.id: np.reshape(_dense(numbered[own.id]), own.shape)
            for own in model.variables()
            if own.id in numbered
        }

    def _entries_from_parts(self, data: AffineData, reductions: list[Any]) -> Any:
        counter, numbered = itertools.count(1), {}
        for own in self.parameters:
            units = (1, 1j) if own.is_complex() else (1,)
            parts = (unit * np.fromiter(counter, float, own.size) for unit in units)
            numbered[own.id] = np.reshape(sum(parts), own.shape)
        for reduction in reductions:
            numbered = reduction.param_forward(numbered)
        numbers = data.entries(lambda own: _dense(numbered[own.id]))
        numbers[-1] = count = next(counter)
        places = np.arange(len(numbers)), _places(numbers)
        return scipy.sparse.csr_array((np.sign(numbers), places), (len(numbers), count))


def _dense(value: Any) -> Any:
    return value.toarray() if scipy.sparse.issparse(value) else value
