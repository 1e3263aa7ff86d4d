"""What `solve_conic` and `ConeSolver` return."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuipm.arrays import array_module
from gpuipm.backend import Array
from gpuipm.engine.batches import remarks, tally
from gpuipm.pickling import Stored
from gpuipm.progress import StopReason
from gpuipm.sdp.result import SDPIteration, SDPStatus


@dataclass(frozen=True)
class Origin(Stored):
    """What `ConeSolver.gradient` needs of the call that gave a result."""

    #: Copies of the values that were given, by name, or None for one that had no room; and the
    #: names of those with N first.
    values: dict[str, Any]
    varying: frozenset[str]
    smoothing: float
    backend: str | None
    #: Tells the solver's problem from others.
    checksum: int

    def of_one(self, index: int) -> "Origin":
        """For one problem of a batch."""
        own = {
            name: v[index]
            for name, v in self.values.items()
            if name in self.varying and v is not None
        }
        return replace(self, values=self.values | own, varying=frozenset())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConeResult(Stored):
    """A solution, a ray that proves there is none, or the best iterate found.

    Attributes:
        status: What the certificate shows. "primal_infeasible" means that no x is feasible.
            "dual_infeasible" means that the objective is unbounded, on a feasible set that has
            been shown not to be empty. With `smoothing`, "smoothed" stands in place of "optimal".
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
    #: Private: set by a `ConeSolver`.
    origin: Origin | None = None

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
    #: Private: set by a `ConeSolver`.
    origin: Origin | None = None

    @classmethod
    def of_one(cls, result: ConeResult) -> "ConeBatchResult":
        """A batch of one, with arrays of its own."""
        xp, remarked = array_module(result.x), ("stop_reason", "diagnosis", "method", "backend")
        arrays = "objective", "dual_objective", "errors", "x", "s", "z", "iterations"
        own: dict[str, Any] = {name: xp.array(getattr(result, name))[None] for name in arrays}
        return cls(
            status=np.array([result.status], object),
            stop_reason=result.stop_reason,
            backend=result.backend,
            notes={0: {name: getattr(result, name) for name in remarked}},
            **own,
        )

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
            origin=self.origin and self.origin.of_one(i),
            **own,
        )

    def __repr__(self) -> str:
        return f"ConeBatchResult({tally(self.status)}backend='{self.backend}')"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConeGradient(Stored):
    """A loss's gradients in the data. They are always finite, and lie where the solution does.

    Attributes:
        q, b, A, P: Each has the shape of the value that was solved for. So one that a batch
            shares has the sum over its problems. A and P are the stored entries.
        status: A string; or for a batch an array of them, on the host.
            "differentiable": the gradients are the solution's own.
            "kink": the solution is not differentiable in all the data, since a tight constraint
            has no multiplier, or x or z is not unique. The gradients are those of a smooth problem
            close by, like the slope of zero or one that a ReLU is given at its corner.
            "undefined": no finite gradient was found, as when the loss depends on a part of the
            solution that is not unique. The problem adds zero.
            "unsolved": the problem has no solution to differentiate, and adds zero.
    """

    q: Array
    b: Array
    A: Array
    P: Array
    status: Any

    def __repr__(self) -> str:
        is_one = isinstance(self.status, str)
        return f"ConeGradient({f'status={self.status!r}' if is_one else tally(self.status)[:-2]})"
