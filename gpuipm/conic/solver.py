"""`ConeSolver`: one pattern, analysed once, and solved for any number of values."""

from dataclasses import replace
from typing import Any

from gpuipm.backend import CPU
from gpuipm.backend.arrays import on_device
from gpuipm.backend.selection import check_backend, on_the_datas_device
from gpuipm.conic.compiled.batch import solve_many
from gpuipm.conic.compiled.programs import Analysed, values_of
from gpuipm.conic.compiled.values import Arrays, checked_single
from gpuipm.conic.problem import ConeProgram, given_of
from gpuipm.conic.solve import Solve, options_of
from gpuipm.errors import InputError
from gpuipm.pickling import Stored


class ConeSolver(Stored):
    """Solves a `ConeProgram` again and again with new values, or for thousands of them at once.

    Args:
        problem: It gives the cones, the places of the entries of A and P, and the usual values.
            An entry that will ever be other than zero must be stored.
        options: Those of `solve_conic`. Here `method` is "compiled" unless it is given.

    Attributes:
        problem: As given.
    """

    def __init__(self, problem: ConeProgram, **options: Any) -> None:
        given, self.problem = given_of(problem), problem
        self._options = {"method": "compiled"} | options
        options_of(self._options)
        self._analysed = Analysed(given, lanes=CPU.lanes)
        self._values = values_of(given)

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
            A, P: The stored entries, in the order of `problem.A.data` and `problem.P.data`.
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
        return self._solve(self.problem, self._options | options, **values)

    @on_the_datas_device
    def _solve(self, problem: ConeProgram, chosen: dict[str, Any], **values: Any) -> Any:
        source, options = Arrays(self._values, values, problem.home), options_of(chosen)
        if source.is_batch:
            return solve_many(self._analysed, source, options)
        given = checked_single(self._analysed, source, 0)
        if self._analysed.engine and (
            on_device(source.home) or check_backend(options.backend)[0] == "cuda"
        ):
            return solve_many(
                self._analysed, source, replace(options, verbose=False, callback=None)
            )[0]
        return Solve(given, options, source.home, self._analysed, is_repeated=True).result

    def __getstate__(self) -> dict[str, Any]:
        return {"problem": self.problem, "options": self._options}

    def __setstate__(self, state: dict[str, Any]) -> None:
        ConeSolver.__init__(self, state["problem"], **state["options"])

    def __repr__(self) -> str:
        return f"ConeSolver({self.problem!r})"
