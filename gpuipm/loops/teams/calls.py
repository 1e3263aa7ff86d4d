"""Calls of a team's function, for many problems or for one."""

import struct
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuipm import lazy
from gpuipm.loops.compiled import may_interpret
from gpuipm.loops.lanes import LANES, aligned
from gpuipm.loops.teams import Int, Packed, Rows, Team
from gpuipm.loops.teams.as_python import interpreted

_native = lazy.module("gpuipm.loops.teams.native")

#: Up to this many problems are solved sooner one by one than in lanes.
_FEW = 2
#: Seconds that one function may spend being interpreted, which is about what compiling it takes.
_ALLOWANCE = 3.0
_interpreted = lazy.once(interpreted)
_spent: dict[Team, float] = {}


def compile_team(function: Team) -> None:
    """Compile or load it now, in both its widths."""
    for lanes in (1, LANES):
        _native.entry_point(function, lanes)


def run_team(function: Team, plan: Packed, count: int, arguments: Sequence[Any]) -> None:
    """As `Backend.run_team`."""
    if count:
        lanes = LANES if count > _FEW else 1
        work, words = aligned(plan.size * lanes), _words(function, count, arguments)
        _native.entry_point(function, lanes)(work.ctypes.data, plan.tables.ctypes.data, words)


class Resumable:
    """Calls for one problem, whose workspace lasts from each to the next.

    A problem that `is_tiny` is interpreted until compiling pays. It gets the same bits either way.
    """

    def __init__(self, function: Team, plan: Packed, *, is_tiny: bool) -> None:
        self._function, self._plan, spent = function, plan, _spent.get(function, 0.0)
        is_worthwhile = is_tiny and may_interpret() and spent < _ALLOWANCE
        self._python = None
        if is_worthwhile and not _native.is_cached(function, 1):
            self._python = _interpreted(function), [0.0] * plan.size, plan.tables.tolist()
        else:
            self._entry, self._work = _native.entry_point(function, 1), np.empty(plan.size)
            self._addresses = self._work.ctypes.data, plan.tables.ctypes.data

    def bind(self, *arguments: Any) -> Any:
        """The call with these arguments, to be made any number of times."""
        if self._python is not None:
            return lambda: self._interpret(arguments)
        words = _words(self._function, 1, arguments)
        return lambda _keep_alive=arguments: self._entry(*self._addresses, words)

    def _interpret(self, arguments: Sequence[Any]) -> None:
        assert self._python is not None
        (run, work, tables), start = self._python, time.perf_counter()
        run(work, tables, [own[0] if isinstance(own, np.ndarray) else own for own in arguments])
        _spent[self._function] = _spent.get(self._function, 0.0) + time.perf_counter() - start


def _words(function: Team, count: int, arguments: Sequence[Any]) -> bytes:
    words = [struct.pack("q", count)]
    for kind, value in zip(function.kinds[1:], arguments, strict=True):
        if kind is not Rows:
            words.append(struct.pack("qq" if kind is Int else "dq", value, 0))
        elif value.dtype == np.float64 and value.flags.c_contiguous and len(value) in (1, count):
            words.append(struct.pack("qq", value.ctypes.data, value.shape[1] * (len(value) > 1)))
        else:
            raise TypeError(f"{function.name} takes contiguous float64, with 1 or {count} rows")
    return b"".join(words)
