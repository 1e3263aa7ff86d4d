"""A small SDP in the compiled engine, which solves its dual as a cone program.

There x is y, the slacks are S, and the multipliers are X. The rows are the free variables, the
scalar ones, the second-order cones, and then the blocks' triangles.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gpuipm.backend import Array
from gpuipm.engine.method import Ending
from gpuipm.engine.pattern import Entries, Pattern
from gpuipm.engine.run import Aims, Engine, Found, Values, may_suit
from gpuipm.loops.compiled import never_interpreting
from gpuipm.progress import Monitor, StopReason, plain_interrupts
from gpuipm.sdp.certificate import Checker, Verdict
from gpuipm.sdp.data.entries import COST
from gpuipm.sdp.data.form import Form, Solution
from gpuipm.sdp.data.layout import CallerLayout
from gpuipm.sdp.data.scales import Scales
from gpuipm.sdp.options import Options
from gpuipm.sdp.result import SDPIteration

#: An iterate this near to a ray is offered as one.
_RAY_AIM = 1e-12
#: The engine aims at this share of the tolerance, since the certificate rounds otherwise.
_MARGIN = 0.9


def aims_for(tol: float) -> Aims:
    """What the engine is to reach on an SDP."""
    return Aims(_MARGIN * tol, _MARGIN * tol, _RAY_AIM, is_strict=True)


def method_name(options: Options) -> str:
    """What the engine's records and results are called. Unasked, it counts as primal-dual."""
    return "compiled" if options.method == "compiled" else "primal-dual"


@dataclass(frozen=True)
class Sizes:
    """The cones of an SDP's dual."""

    zero: int
    nonnegative: int
    second_order: Sequence[int]
    semidefinite: Sequence[int]
    exponential: int = 0
    power: Sequence[float] = ()

    @classmethod
    def of(cls, sizes: Sequence[int], free: int = 0, lengths: Sequence[int] = ()) -> "Sizes":
        """For blocks of these sizes, so many free variables, and second-order cones."""
        return cls(free, sum(abs(n) for n in sizes if n <= 1), lengths, [n for n in sizes if n > 1])


class Packing:
    """Between the caller's flat layout of the blocks, and the engine's rows.

    Attributes:
        row, weight: For each place in the layout, its row, and that row's value over its own.
    """

    def __init__(self, sizes: Sequence[int], cones: Sizes) -> None:
        layout, scalar = CallerLayout(sizes), cones.zero
        matrix = cones.zero + cones.nonnegative + sum(cones.second_order)
        self.layout, self.row, self.weight = (
            layout,
            np.empty(layout.length, int),
            np.ones(layout.length),
        )
        for block, n in enumerate(sizes):
            if n <= 1:
                layout.view(self.row, block)[...] = scalar + np.arange(abs(n))
                scalar += abs(n)
                continue
            i, j = np.arange(n)[:, None], np.arange(n)
            later = np.maximum(i, j)
            layout.view(self.row, block)[...] = matrix + later * (later + 1) // 2 + np.minimum(i, j)
            layout.view(self.weight, block)[i != j] = math.sqrt(2)
            matrix += n * (n + 1) // 2
        self.rows = matrix


def follow(
    iterates: Iterator[Found], monitor: Monitor[SDPIteration], options: Options
) -> tuple[Found, StopReason | None]:
    """Report each of the engine's iterates. Returns the last, and any limit that made it so."""
    found, limit, name = next(iterates), None, method_name(options)
    try:
        with plain_interrupts():
            for _ in itertools.chain([found], iterates):
                _, _, step, objective, bound, primal, dual, gap = found.report[0].tolist()
                record = SDPIteration(
                    iteration=len(monitor.history), method=name, seconds=monitor.seconds,
                    objective=objective, dual_objective=bound,
                    primal_error=primal, dual_error=dual, gap_error=gap,
                    primal_step=step, dual_step=step,
                )  # fmt: skip
                if limit := monitor.report(record):
                    break
    except KeyboardInterrupt:
        limit = StopReason.INTERRUPTED
    return found, limit


def solve_compiled(
    form: Form, monitor: Monitor[SDPIteration], options: Options
) -> tuple[Verdict, StopReason] | None:
    """What the engine proves, and why it stopped; or None, if the problem is not for it."""
    with never_interpreting(options.method == "compiled"):
        setup = _set_up(form, options)
    if not setup or monitor.out_of_time:
        return None
    engine, values, packing, column_rows = setup
    with monitor.restating(lambda record: record.exchanged().negated()):
        found, limit = follow(engine.iterates(values, aims_for(options.tol)), monitor, options)
    checker, (y,), (z,), (s,) = Checker(form, Scales.of(form)), found.x, found.z, found.s
    X, S = (own[packing.row] / packing.weight for own in (z, s))
    point, ending = Solution(X, z[column_rows], y, S, s[column_rows]), found.ending.item()
    ray = checker.first_ray(
        *(point if ending == own else None for own in (Ending.X_RAY, Ending.Z_RAY))
    )
    verdict = ray or checker.solution(point, options.tol)
    return verdict, StopReason.CONVERGED if verdict.is_proof else limit or StopReason.STALLED


def _set_up(form: Form, options: Options) -> tuple[Engine, Values, Packing, Array] | None:
    """Also the row of each of the form's columns.

    Unasked, the engine gets only what is tiny. And not that where the block solver has a better
    answer: the first feasible point if one side has no objective, or a variable that was split.
    """
    columns, m, only_tiny = form.columns, len(form.b), options.method == "auto"
    if options.reviewer or len(columns.triples) or options.method not in ("auto", "compiled"):
        return None
    cones = Sizes.of(form.sizes, len(columns) - columns.coned, columns.lengths.tolist())
    count = (
        len(form.entries) + len(columns.value) + sum(own.size // 2 for own in form.stacks.values())
    )
    if not may_suit(cones, m + len(columns) + cones.nonnegative, count, 1, only_tiny):
        return None
    entries, packing = form.all_entries(), Packing(form.sizes, cones)
    places = packing.layout.positions(np, *packing.layout.indices(entries))
    column_rows = np.append(
        cones.zero + cones.nonnegative + np.arange(columns.coned), np.arange(cones.zero)
    )
    row = np.append(packing.row[places], column_rows[columns.column])
    variable = np.append(entries.matrix, columns.row)
    value, b = (
        -np.append(entries.value * packing.weight[places], columns.value),
        np.zeros(packing.rows),
    )
    is_cost = variable == COST
    b[row[is_cost]], b[column_rows] = value[is_cost], -columns.cost
    if only_tiny and not (options.presolve and form.b.any() and b.any()):
        return None
    if only_tiny and _has_opposite_rows(cones, row, variable, value):
        return None
    A, none = Entries.of(row[~is_cost], variable[~is_cost]), np.zeros(0, int)
    engine = Engine.of(Pattern(m, cones, A, Entries.of(none, none)), only_tiny=only_tiny)
    values = Values.of_one(form.b, b, value[~is_cost], (), form.offset)
    return (engine, values, packing, column_rows) if engine else None


def _has_opposite_rows(cones: Sizes, row: Array, variable: Array, value: Array) -> bool:
    """Whether two scalar variables seem to be the parts of a free one, which presolve joins."""
    sums = np.bincount(row, value * np.sqrt(variable + np.pi), cones.zero + cones.nonnegative)
    own = set(sums[cones.zero : cones.zero + cones.nonnegative].tolist()) - {0.0}
    return any(-total in own for total in own)
