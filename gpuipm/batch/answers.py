"""The arrays of a batch's answers, filled a chunk or a problem at a time."""

from typing import Any

import numpy as np

from gpuipm.arrays import to_host
from gpuipm.backend import Array
from gpuipm.backend.selection import home_of
from gpuipm.batch.certificate import split_blocks
from gpuipm.batch.fast_path import STATUSES, Found
from gpuipm.batch.problems import Problems
from gpuipm.batch.result import SDPBatchResult
from gpuipm.progress import StopReason
from gpuipm.sdp.data.hermitian import folded
from gpuipm.sdp.result import SDPResult


class Answers:
    """Where the data lives. Until it is solved, a problem has NaN for its objectives and errors."""

    def __init__(self, problems: Problems) -> None:
        self._problems, self._home, N = problems, home_of(problems.home), problems.count
        xp = self._home.xp
        self._home.require_memory(8 * N * (2 * problems.length + problems.m + 11), "the answers")
        shapes = [(N, b.size, b.size) if b.size > 0 else (N, -b.size) for b in problems.blocks]
        kinds = [complex if block.is_complex else float for block in problems.blocks]
        self._X, self._S = (
            [xp.zeros(shape, dtype=kind) for shape, kind in zip(shapes, kinds, strict=True)]
            for _ in range(2)
        )
        self._arrays = {
            "objective": xp.full(N, np.nan),
            "dual_objective": xp.full(N, np.nan),
            "errors": xp.full((N, 6), np.nan),
            "y": xp.zeros((N, problems.m)),
            "iterations": xp.zeros(N, dtype=np.int64),
        }
        #: Places in STATUSES.
        self.codes = np.zeros(N, np.int8)
        self._notes: dict[int, dict[str, Any]] = {}

    def store_chunk(self, start: int, found: Found) -> None:
        """From real maximisations."""
        problems, found = self._problems, self._home.put(found)
        part, sign = slice(start, start + len(found.codes)), -1 if problems.minimize else 1
        X, S = (split_blocks(flat, problems.sizes) for flat in (found.points.X, found.points.S))
        for k, block in enumerate(problems.blocks):
            self._X[k][part] = folded(X[k]) if block.is_complex else X[k]
            self._S[k][part] = folded(S[k]) / 2 if block.is_complex else S[k]
        values: list[Array] = [sign * a for a in (found.objective, found.dual_objective)]
        values += [found.errors, sign * found.points.y, found.iterations]
        for array, value in zip(self._arrays.values(), values, strict=True):
            array[part] = value
        self.codes[part] = to_host(found.codes)

    def store(self, index: int, result: SDPResult) -> None:
        """From `solve_sdp`."""
        put = self._home.put
        for arrays, blocks in ((self._X, result.X), (self._S, result.S)):
            for array, block in zip(arrays, blocks, strict=True):
                array[index] = put(block)
        for name, array in self._arrays.items():
            array[index] = put(np.asarray(getattr(result, name)))
        self.codes[index] = STATUSES.index(result.status)
        names = "stop_reason", "diagnosis", "method", "backend"
        self._notes[index] = {name: getattr(result, name) for name in names}

    def refuse(self, index: int, cause: str) -> None:
        """For a problem whose data cannot be used."""
        for name in ("objective", "dual_objective", "errors"):
            self._arrays[name][index] = np.nan
        self._notes[index] = {"stop_reason": StopReason.STALLED, "diagnosis": cause}

    def result(self, reason: StopReason, backend: str, *, as_blocks: bool) -> SDPBatchResult:
        """All of them."""
        return SDPBatchResult(
            status=np.array(STATUSES, object)[self.codes],
            X=self._X if as_blocks else self._X[0],
            S=self._S if as_blocks else self._S[0],
            stop_reason=reason,
            backend=backend,
            notes=self._notes,
            **self._arrays,
        )
