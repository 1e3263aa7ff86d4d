"""What `solve_sdp_batch` returns."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from gpuipm.backend import Array
from gpuipm.engine.batches import remarks, tally
from gpuipm.pickling import Stored
from gpuipm.progress import StopReason
from gpuipm.sdp.result import SDPResult


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SDPBatchResult(Stored):
    """The answers to N problems. `result[i]` is one of them, as an `SDPResult`.

    Each array has N as its first axis, and means what `SDPResult`'s attribute of its name does.

    Attributes:
        status: On the host. A problem that was not reached, or has a NaN, is "unknown".
        objective, dual_objective, errors, y, iterations: Where the data lived.
        X, S: Likewise. Each is a list with an array for each block, if blocks were given.
        stop_reason: "converged" if every problem was tried, and otherwise why not.
        backend: "cpu" or "cuda".
    """

    status: Array
    objective: Array
    dual_objective: Array
    errors: Array
    X: Any
    y: Array
    S: Any
    iterations: Array
    stop_reason: StopReason
    backend: str
    #: Private: for problems that went to `solve_sdp`, the attributes that are not the usual ones.
    notes: dict[int, dict[str, Any]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.status)

    def __iter__(self) -> Iterator[SDPResult]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: int) -> SDPResult:
        i = range(len(self))[operator.index(index)]
        X, S = (
            [M[i] for M in (own if isinstance(own, list) else [own])] for own in (self.X, self.S)
        )
        return SDPResult(
            status=self.status[i],
            objective=float(self.objective[i]),
            dual_objective=float(self.dual_objective[i]),
            errors=tuple(self.errors[i].tolist()),
            X=X,
            free=self.y[i, :0],
            y=self.y[i],
            S=S,
            factors=[None] * len(X),
            iterations=int(self.iterations[i]),
            history=(),
            **remarks(self, i, "primal-dual"),
        )

    def __repr__(self) -> str:
        return f"SDPBatchResult({tally(self.status)}backend='{self.backend}')"
