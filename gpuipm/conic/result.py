"""What `solve_conic` and `ConeSolver` return."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from gpuipm.backend import Array
from gpuipm.engine.batches import remarks, tally
from gpuipm.pickling import Stored
from gpuipm.progress import StopReason
from gpuipm.sdp.result import SDPIteration, SDPStatus


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConeResult(Stored):
    """A solution, a ray that proves there is none, or the best iterate found.

    Attributes:
        status: What the certificate shows. "primal_infeasible" means that no x is feasible.
            "dual_infeasible" means that the objective is unbounded, on a feasible set that has
            been shown not to be empty.
        stop_reason: Why the solve stopped.
        objective: x'P x / 2 + q'x + offset; +inf if infeasible, and -inf if unbounded.
        dual_objective: -x'P x / 2 - b'z + offset, with the same infinities.
        errors: The largest relative error of a constraint; that of a constraint of the dual; and
            the relative gap. For a ray they are infinite.
        x: The variables. If unbounded, a ray: P x = 0, A x + s = 0 and q'x = -1.
        s: The slacks b - A x, which lie in the cones.
        z: The multipliers, which lie in the dual cones, with P x + q + A'z = 0. If infeasible, a
            ray: A'z = 0 and b'z = -1.
        method: The method that gave this answer.
        backend: "cpu" or "cuda".
        iterations: The steps taken.
        history: A record of each iterate.
        diagnosis: If the status is "unknown" or "near_optimal", what was seen and what to try.
    """

    status: SDPStatus
    stop_reason: StopReason
    objective: float
    dual_objective: float
    errors: tuple[float, float, float]
    x: Array
    s: Array
    z: Array
    method: str
    backend: str
    iterations: int
    history: tuple[SDPIteration, ...]
    diagnosis: str

    def __repr__(self) -> str:
        return (
            f"ConeResult(status='{self.status}', objective={self.objective:.9g}, "
            f"error={max(self.errors):.1e}, iterations={self.iterations}, "
            f"method='{self.method}', backend='{self.backend}')"
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConeBatchResult(Stored):
    """The answers to N programs. `result[i]` is one of them, as a `ConeResult`.

    Each array has N as its first axis, and means what `ConeResult`'s attribute of its name does.

    Attributes:
        status: On the host. A program that was not reached, or has a NaN, is "unknown".
        objective, dual_objective, errors, x, s, z, iterations: Where the data lived.
        stop_reason: "converged" if every program was tried, and otherwise why not.
        backend: "cpu" or "cuda".
    """

    status: Array
    objective: Array
    dual_objective: Array
    errors: Array
    x: Array
    s: Array
    z: Array
    iterations: Array
    stop_reason: StopReason
    backend: str
    #: Private: for programs that were solved alone, the attributes that are not the usual ones.
    notes: dict[int, dict[str, Any]]

    def __len__(self) -> int:
        return len(self.status)

    def __iter__(self) -> Iterator[ConeResult]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: int) -> ConeResult:
        i = range(len(self))[operator.index(index)]
        own = remarks(self, i, "compiled") | {
            name: getattr(self, name)[i] for name in ("status", "x", "s", "z")
        }
        return ConeResult(
            objective=float(self.objective[i]),
            dual_objective=float(self.dual_objective[i]),
            errors=tuple(self.errors[i].tolist()),
            iterations=int(self.iterations[i]),
            history=(),
            **own,
        )

    def __repr__(self) -> str:
        return f"ConeBatchResult({tally(self.status)}backend='{self.backend}')"
