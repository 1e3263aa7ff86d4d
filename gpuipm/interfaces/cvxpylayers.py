"""gpuipm as the solver of a PyTorch or JAX layer: `CvxpyLayer(..., solver=GPUIPM())`."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuipm import lazy
from gpuipm.arrays import Array, on_device
from gpuipm.backend.selection import on_the_datas_device
from gpuipm.conic.result import ConeBatchResult
from gpuipm.conic.solver import are_solved, smoothing_and_options
from gpuipm.errors import require
from gpuipm.inputs import as_numbers
from gpuipm.interfaces.dpp.layers import LayerProgram
from gpuipm.interfaces.options import foreign_options, under_our_names
from gpuipm.options import check_choice
from gpuipm.progress import StopReason
from gpuipm.sdp.result import SDPStatus

require("cvxpylayers", "cvxpylayers")

from cvxpy.error import SolverError  # noqa: E402
from cvxpylayers.interfaces.base import SolverInterface  # noqa: E402

from gpuipm.interfaces import cvxpy as _modelling  # noqa: E402

__all__ = ["GPUIPM"]

_torch, _jax = lazy.module("torch"), lazy.module("jax.numpy")
_WORDS = {
    SDPStatus.PRIMAL_INFEASIBLE: "is infeasible",
    SDPStatus.DUAL_INFEASIBLE: "is unbounded",
    SDPStatus.UNKNOWN: "was not solved",
}


@dataclass(frozen=True)
class _Saved:
    """What the backward pass needs."""

    program: LayerProgram
    result: ConeBatchResult
    has_P: bool


class GPUIPM(SolverInterface):  # type: ignore[misc]
    """Solves a layer's whole batch, checks every answer, and differentiates it.

    The options may also be given to one call of the layer, as its `solver_args`.

    Args:
        on_failure: For a problem that is infeasible, unbounded or not solved: "raise" a CVXPY
            `SolverError` that names it, or "mask" it, with outputs and gradients of zero.
        options: Those of `gpuipm.ConeSolver`. Here `smoothing` is zero unless it is given.
            Other solvers' tuning options are ignored, with one warning.

    Attributes:
        status: After a forward pass, each problem's status, as `ConeSolver.solve` gives it.
        gradient_status: After a backward pass, each one's as `ConeSolver.gradient` gives it.
    """

    canon_solver = "GPUIPM"
    supports_quad_obj = True

    def __init__(self, *, on_failure: str = "raise", **options: Any) -> None:
        _modelling.register()  # The layer asks CVXPY for its solver's standard form by name.
        self._options: dict[str, Any] = {"on_failure": on_failure, "smoothing": 0.0} | options
        self._passed_over: set[str] = set()
        self._chosen({})
        #: For each layer that uses this solver: CVXPY's account of its cones, and its program.
        self._programs: list[tuple[Any, LayerProgram]] = []
        self._dtype: Any = np.float64
        self.status: Array | None = None
        self.gradient_status: Array | None = None

    def _chosen(self, given: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
        others = dict(given)
        own: dict[str, Any] = {
            name: others.pop(name) for name in ("on_failure", "smoothing") if name in others
        }
        options = dict(self._options) | own
        on_failure, smoothing = options.pop("on_failure"), options.pop("smoothing")
        if passed := (foreign_options(options) | foreign_options(others)) - self._passed_over:
            self._passed_over |= passed
            names = ", ".join(sorted(passed))
            warnings.warn(f"GPUIPM ignores these options of other solvers: {names}", stacklevel=3)
        first, second = (
            under_our_names({name: own[name] for name in own.keys() - self._passed_over})
            for own in (options, others)
        )
        options = first | second | {"smoothing": smoothing}
        check_choice("on_failure", on_failure, ("raise", "mask"))
        smoothing_and_options(options)
        return on_failure, options

    def setup(self, ctx: Any) -> None:
        self._programs.append((ctx.cone_dims, LayerProgram(ctx)))
        ctx.solver_ctx = _ForJax(self, ctx.cone_dims)

    def set_params(self, params: list[Array]) -> None:
        """On the CPU, PyTorch's layer widens its parameters. This tells what type they had."""
        self._dtype = np.result_type(np.float32, *params)

    @on_the_datas_device
    def solve_numpy_batch(
        self, P: Any, q: Any, A: Any, dims: Any, solver_args: Any, needs_grad: bool
    ) -> tuple[Array, Array, _Saved]:
        """Arrays that lie on a GPU stay there, and CuPy's come back."""
        on_failure, options = self._chosen(solver_args)
        program = next(own for key, own in self._programs if key is dims)
        P, q, A = _each(lambda own: as_numbers(own, "a parameter"), (P, q, A))
        result = program.solve(P, q, A, **options)
        if result.stop_reason is StopReason.INTERRUPTED:
            raise KeyboardInterrupt
        self.status, is_solved = result.status, are_solved(result)
        if on_failure == "raise" and not is_solved.all():
            raise SolverError(_failure(result, np.flatnonzero(~is_solved)))
        _warn_of(result.status == SDPStatus.NEAR_OPTIMAL, "the answer is only near optimal")
        return *program.answers(result, is_solved), _Saved(program, result, P is not None)

    @on_the_datas_device
    def derivative_numpy_batch(self, dprimal: Any, ddual: Any, saved_state: _Saved) -> Any:
        program = saved_state.program
        loss = (as_numbers(own, "a gradient") for own in (dprimal, ddual))
        found = program.gradient(saved_state.result, *loss)
        self.gradient_status = found.status
        _warn_of(
            found.status == "undefined",
            "there is no finite gradient, so zero is used. The loss is not finite, or depends on "
            "a part of the solution that is not unique or nearly so, which `smoothing` may cure",
        )
        is_lost = (found.status == "unsolved") & are_solved(saved_state.result)
        _warn_of(
            is_lost, "the solution is too rough to differentiate, so a gradient of zero is used"
        )
        P, q, A = program.in_given_arrays(found)
        return P if saved_state.has_P else None, q, A

    def solve_torch_batch(
        self, P: Any, q: Any, A: Any, dims: Any, solver_args: Any, needs_grad: bool
    ) -> Any:
        P, q, A = _each(lambda own: own.detach(), (P, q, A))
        *answers, saved = self.solve_numpy_batch(P, q, A, dims, solver_args, needs_grad)
        return *(_to_torch(own, self._dtype) for own in answers), saved

    def derivative_torch_batch(self, dprimal: Any, ddual: Any, saved_state: _Saved) -> Any:
        found = self.derivative_numpy_batch(dprimal.detach(), ddual.detach(), saved_state)
        return _each(_to_torch, found)

    def solve_jax_batch(
        self, P: Any, q: Any, A: Any, dims: Any, solver_args: Any, needs_grad: bool
    ) -> Any:
        *answers, saved = self.solve_numpy_batch(P, q, A, dims, solver_args, needs_grad)
        return *(_to_jax(own, q.dtype) for own in answers), saved

    def derivative_jax_batch(self, dprimal: Any, ddual: Any, saved_state: _Saved) -> Any:
        found = self.derivative_numpy_batch(dprimal, ddual, saved_state)
        return _each(lambda own: _to_jax(own, dprimal.dtype), found)


@dataclass(frozen=True)
class _ForJax:
    """The JAX layer of cvxpylayers 1.2 never calls `solve_jax_batch`.

    It calls these methods, which its built-in solvers have. Their arrays have the batch last.
    """

    solver: GPUIPM
    dims: Any
    given: tuple[Any, ...] = ()

    def jax_to_data(self, *given: Any) -> "_ForJax":
        return _ForJax(self.solver, self.dims, given)

    def jax_solve(self, solver_args: Any) -> Any:
        P, q, A = _each(lambda own: _jax.atleast_2d(own.T), self.given)
        return self.solver.solve_jax_batch(P, q, A, self.dims, solver_args, True)

    def jax_solve_only(self, solver_args: Any) -> Any:
        return self.jax_solve(solver_args)[:2]

    def jax_derivative(self, dprimal: Any, ddual: Any, saved: _Saved) -> Any:
        found, is_batch = (
            self.solver.derivative_jax_batch(dprimal, ddual, saved),
            self.given[1].ndim > 1,
        )
        return _each(lambda own: own.T if is_batch else own[0], found)


def _each(function: Callable[[Any], Any], arrays: Any) -> tuple[Any, ...]:
    return tuple(own if own is None else function(own) for own in arrays)


@on_the_datas_device
def _to_torch(array: Array, dtype: Any = np.float64) -> Any:
    array = array.astype(dtype, copy=False)
    return _torch.from_dlpack(array) if on_device(array) else _torch.from_numpy(array)


@on_the_datas_device
def _to_jax(array: Array, dtype: Any) -> Any:
    array = array.astype(dtype, copy=False)
    return _jax.from_dlpack(array.copy()) if on_device(array) else _jax.asarray(array)


def _failure(result: ConeBatchResult, failed: Array) -> str:
    first, others = result[int(failed[0])], ", ".join(map(str, failed[1:11]))
    sentences = [
        f"Problem {failed[0]} of the batch {_WORDS[first.status]}.",
        first.diagnosis,
        f"In all {len(failed)} failed; the next are {others}." * (len(failed) > 1),
        'With on_failure="mask", such a problem gets outputs and gradients of zero.',
    ]
    return " ".join(filter(None, sentences))


def _warn_of(is_affected: Array, what: str) -> None:
    if is_affected.any():
        warnings.warn(f"for some problems of the batch, {what}", RuntimeWarning, stacklevel=2)
