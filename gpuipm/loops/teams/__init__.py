"""Functions that work on a whole small problem, written once for both back ends.

    @team
    def normalise(plan: Plan, rows: Rows, out: Rows) -> None:
        square = Sum()
        for i in together(plan.length):
            plan.copy[i] = rows[i]
            square.add(plan.copy[i] ** 2)
        for i in together(plan.length):
            out[i] = plan.copy[i] / sqrt(square.value)

On a GPU a block of threads, the *team*, works on each problem. On the CPU one thread works on one
problem, or on eight in the lanes of a vector, and a problem gets the same bits either way.

Python runs such a function once, on symbols, and what it does is recorded and then compiled. So it
may use any functions, classes and tuples, which cost nothing when it runs. The limits are these.

- A `Real` belongs to the problem. It chooses by `where`, and ends a loop by `leave_unless`. A
  comparison gives one or zero. An `Int` is the same for all the problems, and may steer `when`.
- The loops are `span`, `together` and `grid`. Python runs their bodies once, so a value that
  changes from pass to pass must be a `Variable`, a `Sum`, a `Least` or a `Most`, or lie in a
  `Vector`.
- The passes of `together` and `grid` are independent, and they hold no other such loop. Outside
  them every thread of the team does the same work.
- Sizes, tables and the places of vectors come in the first argument, a `Record`, and are not known
  when compiling. So one compilation serves every problem.
"""

from gpuipm.loops.teams.control import (
    Least,
    Most,
    Sum,
    Team,
    Variable,
    grid,
    leave_unless,
    span,
    subroutine,
    team,
    together,
    when,
)
from gpuipm.loops.teams.functions import exp, expm1, log, log1p
from gpuipm.loops.teams.records import Packed, Record, Workspace, blank
from gpuipm.loops.teams.values import (
    Cell,
    Int,
    Real,
    Rows,
    Table,
    Vector,
    choose,
    maximum,
    minimum,
    real,
    sqrt,
    where,
)

__all__ = [
    "Cell", "Int", "Least", "Most", "Packed", "Real", "Record", "Rows", "Sum", "Table", "Team",
    "Variable", "Vector", "Workspace", "blank", "choose", "exp", "expm1", "grid", "leave_unless",
    "log", "log1p", "maximum", "minimum", "real", "span", "sqrt", "subroutine", "team", "together",
    "when", "where",
]  # fmt: skip
