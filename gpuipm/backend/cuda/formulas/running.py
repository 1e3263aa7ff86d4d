"""Finding the program for a formula and its arguments."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any

from gpuipm.backend.cuda.formulas.program import Program
from gpuipm.backend.cuda.formulas.symbols import Symbol
from gpuipm.backend.cuda.launcher import Launcher

#: Programs are cheap to trace again, so all are dropped once there are this many.
_MOST_PROGRAMS = 5000


@dataclasses.dataclass(frozen=True)
class _Leaf:
    """What a program depends on, of an array; or nothing, of a real number."""

    layout: Any = None


class Formulas:
    """The programs of one device."""

    def __init__(self, xp: ModuleType, launch: Launcher) -> None:
        self._xp, self._launch = xp, launch
        self._programs: dict[Any, tuple[Program, Any]] = {}

    def __call__(
        self, function: Callable[..., Any], arguments: Sequence[Any], *, stacked: bool
    ) -> Any:
        """As `Backend.fuse`. With `stacked`, the results are scalars, and come as one vector."""
        leaves: list[Any] = []
        key = function, stacked, self._outline(arguments, leaves)
        if (found := self._programs.get(key)) is None:
            if len(self._programs) >= _MOST_PROGRAMS:
                self._programs.clear()
            found = self._programs[key] = self._trace(*key, leaves)
        program, outline = found
        return _filled(outline, iter(program.run(self._xp, leaves)))

    def _trace(
        self, function: Callable[..., Any], stacked: bool, outline: Any, leaves: list[Any]
    ) -> Any:
        found: list[Any] = []

        def traced(on: Any, symbols: list[Symbol]) -> list[Symbol]:
            results: list[Symbol] = []
            value = function(on, *_filled(outline, iter(symbols)))
            found.append(self._outline(on.stack(value) if stacked else value, results))
            return results

        return Program(self._launch, function.__name__.strip("<>"), traced, leaves), found[0]

    def _outline(self, value: Any, leaves: list[Any]) -> Any:
        """Nested sequences, with their arrays and real numbers moved to `leaves`."""
        if isinstance(value, self._xp.ndarray):
            leaves.append(value)
            return _Leaf((value.shape, value.strides, value.dtype))
        if isinstance(value, float | Symbol):
            leaves.append(value if isinstance(value, Symbol) else float(value))
            return _Leaf()
        if isinstance(value, tuple | list):
            return tuple(self._outline(item, leaves) for item in value)
        return value


def _filled(outline: Any, leaves: Iterator[Any]) -> Any:
    if isinstance(outline, tuple):
        return tuple(_filled(item, leaves) for item in outline)
    return next(leaves) if isinstance(outline, _Leaf) else outline
