"""`ConeSolver`: one pattern, analysed once, and solved for any number of values."""

import operator
import time
import zlib
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gpuipm.arrays import array_module, on_device
from gpuipm.backend import CPU, Array
from gpuipm.backend.selection import check_backend, home_of, on_the_datas_device
from gpuipm.conic.call import Call
from gpuipm.conic.compiled.batch import solve_many
from gpuipm.conic.compiled.entries import stored_entries
from gpuipm.conic.compiled.programs import Analysed, values_of
from gpuipm.conic.compiled.values import Arrays, checked_single
from gpuipm.conic.problem import ConeProgram, given_of, parts_of, read_only_copy
from gpuipm.conic.result import ConeBatchResult, ConeGradient, ConeResult, Origin
from gpuipm.conic.solve import Solve, options_of
from gpuipm.derivative import gradient, smoothing
from gpuipm.derivative.following import Task
from gpuipm.engine.path import EXACT
from gpuipm.engine.run import Start
from gpuipm.errors import InputError
from gpuipm.inputs import as_numbers
from gpuipm.options import check_positive
from gpuipm.pickling import Stored
from gpuipm.sdp.options import Options
from gpuipm.sdp.result import SDPStatus

#: A result keeps a copy of an array only if the memory could hold this many.
_ROOM_FOR_A_COPY = 4


class ConeSolver(Stored):
    """Solves a `ConeProgram` again and again with new values, or for thousands of them at once.

    Args:
        problem: It gives the cones, the places of the entries of A and P, and the usual values.
            An entry that will ever be other than zero must be stored.
        smoothing: A number mu, to get the point of the central path at which each inequality has
            s_i z_i = mu, in place of the solution. It is smooth in the data. Zero gives the
            solution, refined to about ten digits.
        options: Those of `solve_conic`. Here `method` is "compiled" unless it is given.

    Attributes:
        problem: A copy of the one given, which cannot be changed. Pass new values to `solve`.
    """

    def __init__(self, problem: ConeProgram, **options: Any) -> None:
        self._problem = read_only_copy(problem)
        self._parts, given = parts_of(self._problem), given_of(self._problem)
        self._options = {"method": "compiled"} | options
        smoothing_and_options(self._options)
        self._analysed = Analysed(given, lanes=CPU.lanes)
        self._values = values_of(given)

    @property
    def problem(self) -> ConeProgram:
        """Its arrays refuse to be written to, but one could be exchanged for another."""
        if any(map(operator.is_not, parts_of(self._problem), self._parts)):
            raise InputError("solver.problem has been changed: pass new values to `solve` instead")
        return self._problem

    def solve(
        self, *, q: Any = None, b: Any = None, A: Any = None, P: Any = None, offset: Any = None,
        **options: Any,
    ) -> Any:  # fmt: skip
        """Solve with these values in place of the problem's own, and check each answer.

        If any value has N first, N problems are solved, and each array of the result has N first.
        `time_limit`, `verbose` and `callback` are then for the whole batch. A problem whose values
        are not finite and convex is "unknown", and harms no other.

        Args:
            q, b, offset: As for `ConeProgram`.
            A, P: The stored entries, in the order of `problem.A.data` and `problem.P.data`. Or the
                matrix, dense or sparse, with no other entries; and for a batch, N dense ones.
            options: For this call alone.

        Returns:
            A `ConeResult`; or for N problems a `ConeBatchResult`.

        Raises:
            InputError: A shape or an option is invalid; or the values are, for a single problem.
        """
        values = {"q": q, "b": b, "A": A, "P": P, "offset": offset}
        values = {name: value for name, value in values.items() if value is not None}
        if "P" in values and self.problem.P is None:
            raise InputError("the problem has no P, so there is no place for new entries of it")
        return self._solve(self.problem, options, **values)

    @on_the_datas_device
    def _solve(self, problem: ConeProgram, chosen: dict[str, Any], **values: Any) -> Any:
        for name in {"A", "P"} & set(values):
            values[name] = stored_entries(values[name], getattr(self._analysed, name), name)
        arrays = {name: as_numbers(value, name, is_batch=True) for name, value in values.items()}
        return self.solve_entries(arrays, chosen)

    def solve_entries(self, values: dict[str, Array], chosen: dict[str, Any]) -> Any:
        """Private: `solve`, on the current device, for arrays with A and P as stored entries."""
        (mu, options), began = smoothing_and_options(self._options | chosen), time.perf_counter()
        source = Arrays(self._values, values, self._problem.home)
        result = self._solutions(source, options)
        if mu is not None:
            many = result if source.is_batch else ConeBatchResult.of_one(result)
            limit = np.inf if options.time_limit is None else options.time_limit
            seconds = max(0.0, limit - (time.perf_counter() - began))
            start = Start(many.x, many.z, many.s, mu, self._aim(mu, smoothing.AIM), None)
            task = Task(self._analysed, source, start, are_solved(many))
            many = smoothing.smoothed(task, many, options, seconds)
            result = many if source.is_batch else replace(many[0], history=result.history)
        varying = frozenset(source.varying)
        copies = {name: _copy(array) for name, array in values.items()}
        origin = Origin(copies, varying, mu or 0.0, options.backend, self._checksum)
        return replace(result, origin=origin)

    def _solutions(self, source: Arrays, options: Options) -> Any:
        if source.is_batch:
            return solve_many(self._analysed, source, options)
        given = checked_single(self._analysed, source, 0)
        if self._analysed.engine and (
            on_device(source.home) or check_backend(options.backend)[0] == "cuda"
        ):
            return solve_many(
                self._analysed, source, replace(options, verbose=False, callback=None)
            )[0]
        return Solve(
            given, Call(options, source.home), self._analysed, is_repeated=True
        ).announced()

    def gradient(
        self, result: ConeResult | ConeBatchResult, *, x: Any = None, z: Any = None
    ) -> ConeGradient:
        """From a loss's gradients in the solution, find its gradients in q, b, A and P.

        Args:
            result: What this solver's `solve` returned, with or without `smoothing`.
            x, z: The loss's gradients in `result.x` and `result.z`, in their shapes. Give either or
                both. For a batch, one row serves every problem.

        Raises:
            InputError: A shape is invalid, or the result is not this solver's.
        """
        origin = getattr(result, "origin", None)
        if origin is None or origin.checksum != self._checksum:
            raise InputError("gradient takes a result that this solver's `solve` returned")
        if lost := [name for name, copy in origin.values.items() if copy is None]:
            raise InputError(
                f"{lost[0]} was too large for the result to keep a copy, which the gradient needs: "
                "solve fewer problems at a time"
            )
        if x is None and z is None:
            raise InputError("give the loss's gradient in x, in z, or in both")
        return self._gradient(result, origin, result.x, x, z)

    @on_the_datas_device
    def _gradient(self, result: Any, origin: Origin, home: Array, *loss: Any) -> ConeGradient:
        is_batch = isinstance(result, ConeBatchResult)
        many = result if is_batch else ConeBatchResult.of_one(result)
        dx, dz = (
            _rows_like(getattr(many, name), own, name, is_batch)
            for name, own in zip("xz", loss, strict=True)
        )
        aim = self._aim(origin.smoothing, gradient.AIM)
        start = Start(many.x, many.z, many.s, origin.smoothing, aim, (dx, dz))
        task = Task(
            self._analysed, Arrays(self._values, origin.values, home), start, are_solved(many)
        )
        found = gradient.gradient_of(task, origin.varying, origin.backend)
        return found if is_batch else replace(found, status=found.status[0])

    def _aim(self, mu: float, otherwise: float) -> float:
        """The solution of a linear or quadratic program can be had to rounding."""
        layout = self._analysed.layout
        return otherwise if mu or layout.rows["nonnegative"].stop < layout.count else EXACT

    @cached_property
    def _checksum(self) -> int:
        A, P, total = (
            self._analysed.A,
            self._analysed.P,
            zlib.crc32(repr(self.problem.cones).encode()),
        )
        for array in (*self._values, A.row, A.column, P.row, P.column):
            total = zlib.crc32(array.tobytes(), total)
        return total

    def __getstate__(self) -> dict[str, Any]:
        return {"problem": self.problem, "options": self._options}

    def __setstate__(self, state: dict[str, Any]) -> None:
        ConeSolver.__init__(self, state["problem"], **state["options"])

    def __repr__(self) -> str:
        return f"ConeSolver({self._problem!r})"


def are_solved(result: ConeBatchResult) -> Array:
    """On the host: which of the answers have a gradient."""
    solved = SDPStatus.OPTIMAL, SDPStatus.NEAR_OPTIMAL, SDPStatus.SMOOTHED
    return np.logical_or.reduce([result.status == own for own in solved])


def smoothing_and_options(given: dict[str, Any]) -> tuple[float | None, Options]:
    """From a `ConeSolver`'s keywords."""
    others = dict(given)
    if (mu := others.pop("smoothing", None)) is not None and (np.ndim(mu) or mu != 0):
        check_positive("smoothing", mu)
    return None if mu is None else float(mu), options_of(others)


def _copy(values: Array) -> Array | None:
    """The caller may change them before the gradient. A solve does not fail for want of a copy."""
    try:
        home_of(values).require_memory(_ROOM_FOR_A_COPY * values.nbytes, "a copy")
    except (InputError, MemoryError):
        return None
    return values.copy()


def _rows_like(solution: Array, loss: Any, name: str, is_batch: bool) -> Array:
    """A loss's gradient, with a row for each problem."""
    array, shape = (
        np.zeros(solution.shape[1:]) if loss is None else as_numbers(loss, name),
        solution.shape,
    )
    if array.shape not in (shape[1:], shape if is_batch else None):
        wanted = f"{shape}, or {shape[1:]} for every problem" if is_batch else f"{shape[1:]}"
        raise InputError(f"{name} must have shape {wanted}, not {array.shape}")
    return array_module(array).broadcast_to(array, shape)
