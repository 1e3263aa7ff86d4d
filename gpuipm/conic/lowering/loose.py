"""Setting aside huge bounds and huge costs, which people write for "no bound" and for "never".

One such number spoils a method's start and its units. So a cone that only a far-off x could violate
is left out, and a variable whose huge cost presses it against a bound is fixed there. Both are
guesses. The answer is checked on the whole program, and a guess that it refutes is taken back.
"""

from dataclasses import replace

import numpy as np

from gpuipm.algebra import dot
from gpuipm.arrays import Array
from gpuipm.conic.certificate.points import depths
from gpuipm.conic.cones import RowLayout
from gpuipm.conic.program import Candidate, Program

#: A bound or a cost is huge at this many times a typical one, or one if that is more.
_HUGE = 1e7
#: With a guess that is refuted go all those up to this many times larger.
_SIMILAR = 1e3


class Guesses:
    """Which cones are left out, and which variables are fixed."""

    def __init__(self, original: Program) -> None:
        self._original, layout = original, original.layout
        #: For each cone, a size that x must reach to violate it; zero once it is kept.
        self._reach = np.where(layout.largest(original.b) == np.inf, np.inf, 0.0)
        #: For each variable, a size that z must reach to move it; and the row of its bound.
        self._pressure, self._bound_row = np.zeros(len(original.q)), np.zeros(len(original.q), int)
        if abs(original.b[original.b < np.inf]).max(initial=0) > _HUGE:
            self._reach = _reaches(original)
        if abs(original.q).max(initial=0) > _HUGE:
            self._pressure, self._bound_row = _pressures(original)

    @property
    def are_made(self) -> bool:
        """Whether anything is set aside that might matter."""
        return bool(self._pressure.any() or (self._reach[self._reach < np.inf]).any())

    def program(self) -> Program:
        """What is left."""
        whole = self._original
        if not (self._reach.any() or self._pressure.any()):
            return whole
        rows, columns, x = self._kept_rows(), np.flatnonzero(self._pressure == 0), self._fixed_x()
        is_dropped = whole.layout.largest(1.0 * ~rows) > 0
        return Program(
            whole.q[columns],
            whole.A[np.flatnonzero(rows)][:, columns],
            (whole.b - whole.A @ x)[rows],
            RowLayout(whole.layout.without(is_dropped)),
            None if whole.P is None else whole.P[columns][:, columns],
            whole.offset + dot(whole.q, x),
        )

    def restore(self, found: Candidate) -> Candidate:
        """A fixed variable's bound gets the multiplier that balances its column."""
        whole, fixed = self._original, np.flatnonzero(self._pressure)
        x, z = self._fixed_x() * (found.claim == "optimal"), np.zeros(len(whole.b))
        x[self._pressure == 0], z[self._kept_rows()] = found.x, found.z
        if len(fixed) and not found.is_x_ray:
            forces = whole.A.T @ z + (0.0 if found.is_z_ray else whole.q)
            z[self._bound_row[fixed]] = -forces[fixed] / self._bound_coefficients(fixed)
        return replace(found, x=x, z=z)

    def take_back(self, found: Candidate | None) -> None:
        """The smallest guesses that a restored answer refutes; or all, if it refutes none."""
        whole, reach, pressure = self._original, self._reach, self._pressure
        least_reach = least_pressure = np.inf
        if found is not None:
            b = np.where(whole.b < np.inf, whole.b, 0.0) * (not found.is_x_ray)
            is_violated = depths(whole.layout, b - whole.A @ found.x, dual=False) < 0
            least_reach = reach[is_violated & (reach > 0)].min(initial=np.inf)
            least_pressure = pressure[(found.z[self._bound_row] < 0) & (pressure > 0)].min(
                initial=np.inf
            )
        refutes_none = min(least_reach, least_pressure) == np.inf
        for sizes, least in ((reach, least_reach), (pressure, least_pressure)):
            if least < np.inf or refutes_none:
                sizes[(sizes <= _SIMILAR * least) & (sizes < np.inf)] = 0.0

    def _kept_rows(self) -> Array:
        is_kept = (self._reach == 0)[self._original.layout.owner]
        is_kept[self._bound_row[self._pressure > 0]] = False
        return is_kept

    def _bound_coefficients(self, fixed: Array) -> Array:
        return self._original.A.data[self._original.A.indptr[self._bound_row[fixed]]]

    def _fixed_x(self) -> Array:
        x, fixed = np.zeros(len(self._pressure)), np.flatnonzero(self._pressure)
        x[fixed] = self._original.b[self._bound_row[fixed]] / self._bound_coefficients(fixed)
        return x


def _typical(sizes: Array) -> float:
    """The lower median of those that are positive, or one if that is more."""
    sizes = np.sort(sizes[(sizes > 0) & (sizes < np.inf)])
    return max(1.0, sizes[(len(sizes) - 1) // 2]) if len(sizes) else 1.0


def _reaches(program: Program) -> Array:
    """They are compared with the size that the cones which zero violates force on x."""
    layout = program.layout
    depth = depths(layout, program.b, dual=False, inside_too=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = depth / layout.largest(program.sizes @ np.ones(len(program.q)))
    return np.where((reach > _HUGE * _typical(-reach)) & (depth > _HUGE), reach, 0.0)


def _pressures(program: Program) -> tuple[Array, Array]:
    """They are compared with the costs that no bound holds up."""
    A, q, inequalities = program.A, program.q, program.layout.rows["nonnegative"]
    rows = np.arange(len(program.b))[inequalities]
    rows = rows[(np.diff(A.indptr)[rows] == 1) & (abs(program.b[rows]) < np.inf)]
    variable, coefficient = A.indices[A.indptr[rows]], A.data[A.indptr[rows]]
    holds = coefficient * q[variable] < 0
    rows, variable, coefficient = rows[holds], variable[holds], coefficient[holds]
    tightest_last = np.argsort(-program.b[rows] / abs(coefficient), kind="stable")
    bound_row, is_held = np.zeros(len(q), int), np.zeros(len(q), bool)
    bound_row[variable[tightest_last]], is_held[variable] = rows[tightest_last], True
    if program.P is not None:
        is_held &= np.diff(program.P.indptr) == 0
    with np.errstate(divide="ignore", invalid="ignore"):
        pressure = abs(q) / (program.sizes.T @ np.ones(len(program.b)))
    is_huge = is_held & (pressure > _HUGE * _typical(pressure[~is_held])) & (abs(q) > _HUGE)
    return np.where(is_huge, pressure, 0.0), bound_row
