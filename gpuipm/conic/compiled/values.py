"""The values that a caller gives for a pattern, and the checks that they make a convex program."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from gpuipm.arrays import array_module, on_device
from gpuipm.backend import CPU, Array, Backend
from gpuipm.conic.certificate.convexity import are_convex, check_quadratic
from gpuipm.conic.compiled.programs import Analysed
from gpuipm.conic.problem import as_given
from gpuipm.conic.program import Given
from gpuipm.engine.run import Values
from gpuipm.errors import InputError
from gpuipm.inputs import rounding_level


class Source(ABC):
    """The values of `count` programs, to be read a chunk at a time."""

    count: int
    #: An array that lives where the answers should.
    home: Array | None
    #: Whether P may differ from one that is known to be convex; and the asymmetry that is rounding.
    has_new_P: bool = False
    rounding: float = rounding_level(np.dtype(float))
    #: As for `check_quadratic`.
    is_vouched_for: bool = False
    #: What reading one program's values holds meanwhile, beyond those values.
    numbers_each: int = 0

    @abstractmethod
    def part(self, backend: Backend, start: int, end: int) -> Values:
        """As contiguous float64."""

    def check(self, index: int) -> None:  # noqa: B027
        """Raise InputError if a fault in one program's values is best told in other terms."""


class Arrays(Source):
    """A program's own values, of which some are replaced. They are never copied whole."""

    def __init__(self, own: Values, given: Mapping[str, Array], home: Array | None) -> None:
        arrays, counts = own._asdict(), {}
        for name, array in given.items():
            shape = () if name == "offset" else arrays[name].shape[1:]
            if array.shape[1:] == shape and array.ndim > len(shape):
                counts[name] = len(array)
            elif array.shape != shape:
                raise InputError(_shape_message(name, shape, array.shape))
            arrays[name] = array.reshape(counts.get(name, 1), *shape or (1,))
        if len(set(counts.values())) > 1:
            listed = ", ".join(f"{count} in {name}" for name, count in counts.items())
            raise InputError(f"the arrays hold different numbers of problems: {listed}")
        #: Whether any value has N first.
        self.is_batch, self.count = bool(counts), next(iter(counts.values()), 1)
        #: The names of those that have.
        self.varying, self._arrays = set(counts), arrays
        self.home = next(filter(on_device, arrays.values()), home)
        self.has_new_P, self.rounding = "P" in given, rounding_level(arrays["P"].dtype)

    def part(self, backend: Backend, start: int, end: int) -> Values:
        parts = (a[start:end] if name in self.varying else a for name, a in self._arrays.items())
        return Values(*(backend.put(a).astype(np.float64, order="C", copy=False) for a in parts))


def _shape_message(name: str, shape: tuple[int, ...], found: tuple[int, ...]) -> str:
    many = f"(N, {shape[0]})" if shape else "(N,)"
    hint = f": give the matrix, or its stored entries as in problem.{name}.data" * (
        name in ("A", "P")
    )
    return f"{name} must have shape {shape}, or {many} for N problems, not {found}{hint}"


def are_usable(analysed: Analysed, values: Values, source: Source) -> Array:
    """Which programs are plainly finite and convex. `checked_single` decides on the others."""
    xp, rows = array_module(values.b), analysed.layout.rows["nonnegative"]
    b = values.b.copy()
    b[:, rows] = xp.minimum(b[:, rows], 0.0)  # An inequality may have no bound.
    is_finite = xp.isfinite(sum(own.sum(axis=1) for own in values._replace(b=b)))
    if not (source.has_new_P and values.P.shape[1]):
        return is_finite
    P = xp.where(xp.isfinite(values.P), values.P, 0.0)
    places = analysed.P
    return is_finite & are_convex(places.row, places.column, places.mirror, P, source.rounding)


def _given(analysed: Analysed, values: Values) -> Given:
    P = analysed.P.matrix(values.P[0]) if values.P.size else None
    A, cones = analysed.A.matrix(values.A[0]), analysed.layout.cones
    return Given(values.q[0], A, values.b[0], cones, P, float(values.offset[0, 0]))


def given_at(analysed: Analysed, source: Source, index: int) -> Given:
    """One of the programs, on the host."""
    return _given(analysed, source.part(CPU, index, index + 1))


def checked_single(analysed: Analysed, source: Source, index: int) -> Given:
    """As `given_at`. Raises InputError if it is not finite and convex."""
    source.check(index)
    given = _given(analysed, values := source.part(CPU, index, index + 1))
    with np.errstate(all="ignore"):
        if not are_usable(analysed, values, source)[0]:
            as_given(*given)
            if given.P is not None:
                check_quadratic(given.P, source.rounding, is_vouched_for=source.is_vouched_for)
    return given
