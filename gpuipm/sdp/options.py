"""The options of one solve, checked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from gpuipm.errors import InputError
from gpuipm.options import check_choice, check_positive

T = TypeVar("T")

METHODS = ("auto", "primal-dual", "dual-barrier", "short-step", "splitting", "low-rank", "compiled")
DEFAULT_TOL = 1e-7


@dataclass(frozen=True, kw_only=True)
class Options:
    """Those of `solve_sdp`, and three more.

    `aim` is a finer tolerance to try for, while `tol` is enough. `warm_start` is the `WarmStart`
    that splitting begins from, and leaves its end in. For an SDP that stands for another problem,
    `reviewer` takes each `Verdict`, and gives it the status and the error that it has there.
    """

    method: str = "auto"
    tol: float = DEFAULT_TOL
    presolve: bool = True
    max_iterations: int | None = None
    time_limit: float | None = None
    backend: str | None = None
    verbose: bool = False
    callback: Any = None
    delta: float | None = None
    radius: float | None = None
    aim: float | None = None
    warm_start: Any = None
    reviewer: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_positive("tol", self.tol, below=1)
        for name, value in (("delta", self.delta), ("radius", self.radius)):
            if value is not None:
                if self.method != "short-step":
                    raise InputError(f"{name} is an option of the method 'short-step' only")
                check_positive(name, value)
        if self.delta is not None and not 1e-8 <= self.delta <= 0.01:
            raise InputError(f"delta must be between 1e-8 and 0.01, not {self.delta!r}")

    def review(self, verdict: T) -> T:
        """The verdict that counts."""
        return self.reviewer(verdict) if self.reviewer else verdict
