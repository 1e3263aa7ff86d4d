"""The steps to the central path, and the adjoint there."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm import deadline
from gpuipm.arrays import sum_by, to_host
from gpuipm.arrays.structures import Csr
from gpuipm.backend import Array, Backend
from gpuipm.conic.lowering.scaling import Scaling
from gpuipm.conic.program import Program
from gpuipm.derivative.large.cones import groups_of
from gpuipm.derivative.large.equations import Equations
from gpuipm.engine.cones.central import LINEAR_MU, least_mu
from gpuipm.engine.data import size_in
from gpuipm.engine.path import (
    ADJOINT_AIM,
    DRIFT_AIM,
    EXACT,
    EXACT_ADJOINT,
    MOST_STEPS,
    NEARLY_EXACT,
    PATIENCE,
    PROBE_AIM,
    STEP_AIM,
    Report,
    drift_of,
    is_idle,
    ratio_for,
    step_length,
)
from gpuipm.engine.run import Followed, Start

#: An inequality is left out if its bound is this many times larger than x could make its terms.
_HUGE = 1e7
#: Digits are dear with GMRES. So a step aims only this far beyond the error that is wanted.
_SPARE = 0.1
#: Where the central path is taken up again, and the factor by which mu falls after a whole step.
_FIRST_MU, _MU_FALL = 1e-10, 30.0
#: On that path, constraints that nearly clash must move their multipliers freely.
_TILT = 1e4


@np.errstate(all="ignore")
def follow(backend: Backend, program: Program, start: Start) -> Followed:
    """As `Engine.follow`, for one problem whose arrays are on the host."""
    units, (x, z, s) = _Units(program, start), (own[0] for own in start[:3])
    is_out, mus = units.is_left_out, start.smoothing / (units.z * units.s)[program.layout.starts]
    path = _Path(backend, units.program, backend.put(mus) if start.smoothing else None)
    scaled = x / units.x, np.where(is_out, 0.0, z / units.z), np.where(is_out, 1.0, s / units.s)
    first = tuple(map(backend.put, scaled))
    if start.aim > EXACT:
        report = path.settle(first, start.aim)
    else:
        report = path.settle_exactly(first, backend.put(units.ratios))
    point = (
        units.x * to_host(path.x),
        np.where(is_out, start.smoothing / s, units.z * to_host(path.z)),
    )
    adjoint = np.zeros(0), np.zeros(0)
    if start.loss:
        rhs = np.append(units.x * start.loss[0][0], units.z * ~is_out * start.loss[1][0])
        y, report = path.adjoint(backend.put(rhs), report, start.aim)
        adjoint = y[: len(x)] / units.q, y[len(x) :] / units.s * ~is_out
    return Followed(*(np.array(own, float)[None] for own in (*point, *adjoint, report)))


class _Units:
    """Those of x, z, s and q in which the data and the start are about one, as in the engine."""

    def __init__(self, program: Program, start: Start) -> None:
        x, z, linear = start.x[0], start.z[0], program.layout.rows["nonnegative"]
        self.is_left_out = np.zeros(len(z), bool)
        self.is_left_out[linear] = (program.b > _HUGE * (1 + program.sizes @ (1 + abs(x))))[linear]
        A = scipy.sparse.csr_array(scipy.sparse.diags_array(1.0 * ~self.is_left_out) @ program.A)
        A.eliminate_zeros()
        first = Scaling(
            replace(program, A=A, b=np.where(self.is_left_out, 0.0, program.b)), always=True
        )
        own, (columns, rows), count = first.program, first.parts, len(x) + len(z)
        primal = _typical(size_in(np, first.columns, x), columns, count)
        dual = np.maximum(
            _typical(size_in(np, first.rows, z), rows, count), _typical(own.q, columns, count)
        )
        primal, dual = (np.where(sizes > 0, sizes, 1.0) for sizes in (primal, dual))
        diagonal = np.zeros(len(x)) if own.P is None or start.aim > EXACT else own.P.diagonal()
        ratios = ratio_for(np, _typical(diagonal, columns, count) * primal / dual)
        dual, self.ratios = dual * ratios, ratios[rows]
        self.x, self.q = (
            first.columns * primal[columns],
            dual[columns] / (first.columns * first.weights),
        )
        self.s, self.z = first.slacks * primal[rows], first.rows * dual[rows]
        self.program = replace(
            own,
            q=own.q / dual[columns],
            b=np.where(self.is_left_out, 1.0, own.b / primal[rows]),
            P=own.P
            if own.P is None
            else scipy.sparse.diags_array((primal / dual)[columns]) @ own.P,
        )


def _typical(values: Array, parts: Array, count: int) -> Array:
    """For each part, the root mean square of its values that are not zero; or zero."""
    used = np.maximum(sum_by(parts, 1.0 * (values != 0), count), 1)
    return np.sqrt(sum_by(parts, values**2, count) / used)


class _Path:
    """x, z and s are the point of the moment."""

    def __init__(self, backend: Backend, program: Program, mus: Array | None) -> None:
        """With smoothing, each cone's mu is given."""
        self._backend, self._layout, self._smoothing = backend, program.layout, mus is not None
        self._mus: Any = mus
        self._groups = groups_of(backend, program.layout)
        self._equations = Equations(backend, program, self._groups)
        n = len(program.q)
        P = scipy.sparse.csr_array((n, n)) if program.P is None else program.P
        whole = scipy.sparse.block_array([[P, program.A.T], [program.A, None]], format="csr")
        own = Csr(whole.indptr.astype(np.int64), whole.indices, whole.data)
        self._whole = backend.put(own)
        self._sizes = replace(self._whole, values=abs(self._whole.values))
        self._constants, self._n = backend.put(np.append(-program.q, program.b)), n

    def _split(self, x: Array, z: Array, s: Array) -> tuple[float, float]:
        """Move to the central point for these, and find its residuals, its error and clearance."""
        backend, xp = self._backend, self._backend.xp
        if not self._smoothing:
            self._mus = least_mu(xp, *(xp.sqrt(self._layout.total(v**2)) for v in (z, s)))
            self._mus[: self._layout.numbers["exponential"].start] = LINEAR_MU
        v = z - s
        self.x, self.z, self.s = x, v.copy(), xp.zeros(len(v))
        clearances = [group.split(v, self._mus, self.z, self.s) for group in self._groups]
        both = xp.concatenate([x, self.z])
        self._residuals = self._constants - backend.sparse_matmul(self._whole, both)
        terms = 1 + backend.sparse_matmul(self._sizes, abs(both))
        self._residuals[self._n :] -= self.s
        terms[self._n :] += abs(self.s)
        error, *clearances = backend.floats((abs(self._residuals) / terms).max(), *clearances)
        return error, min(clearances, default=math.inf)

    def _step(self, share: float, tilt: float = 1.0) -> tuple[tuple[Array, Array, Array], float]:
        """The next point, and the decrement."""
        self._equations.factorize(tilt)
        dx, dz, ds = self._direction(share)
        squares = abs(self._layout.total(ds * dz)) / self._mus
        linear = self._layout.rows["nonnegative"]  # There the product would lose it to rounding.
        squares[linear] = (dz[linear] / self.z[linear]) ** 2
        decrement = math.sqrt(squares.max()) if len(squares) else 0.0
        step = float(step_length(np, np.float64(decrement), self._smoothing))
        return (self.x + step * dx, self.z + step * dz, self.s + step * ds), decrement

    def settle(self, point: tuple[Array, ...], aim: float) -> Report:
        """Ends at the best point."""
        (least, clearance), best, steps, idle, last = self._split(*point), point, 0, 0, 0.0
        error = least
        while least > aim and idle < PATIENCE and steps < MOST_STEPS:
            deadline.check()
            (point, last), steps = (
                self._step(max(STEP_AIM * (aim > EXACT), _SPARE * aim / error)),
                steps + 1,
            )
            if not last < math.inf:
                break
            error, near = self._split(*point)
            idle += is_idle(last, self._smoothing, error < least / 2)
            if error < least:
                least, clearance, best = error, near, point
        if point is not best:
            self._split(*best)
        return Report(steps, least, last, clearance, 0.0, 0.0, 0.0, 0.0)

    def settle_exactly(self, point: tuple[Array, ...], ratios: Array) -> Report:
        """For linear cones, whose typical z is one over `ratios`.

        Whole steps can go round in circles where large entries have hidden small ones from the
        solve. Then the central path is taken up where the solve left it, and followed to its end.
        """

        def rounded(x: Array, z: Array, s: Array) -> tuple[Array, Array, Array]:
            is_tight = abs(z) * ratios >= s
            return x, z * is_tight, s * ~is_tight

        report = self.settle(rounded(*point), EXACT)
        if report.error <= NEARLY_EXACT:
            return report
        first, mu, steps, self._smoothing = (self.x, self.z, self.s), _FIRST_MU, 0, True
        while mu > LINEAR_MU and steps < MOST_STEPS:
            deadline.check()
            self._mus = mu / ratios
            self._split(*point)
            (point, decrement), steps = self._step(STEP_AIM, _TILT), steps + 1
            mu /= _MU_FALL if step_length(np, np.float64(decrement), True) == 1 else 1
        self._smoothing = False
        again = self.settle(point, EXACT)
        if not again.error < report.error:
            self._split(*first)
            again = report
        return again._replace(steps=report.steps + steps + again.steps)

    def _direction(self, share: float) -> tuple[Array, Array, Array]:
        """The step in x, z and s, from the last factor."""
        y, n = self._equations.solve(self._residuals, share)[0], self._n
        ds = (self._residuals - self._backend.sparse_matmul(self._whole, y))[n:]
        ds[: self._layout.cones.zero] = 0.0
        return y[:n], y[n:], ds

    def _drift(self) -> float:
        (dx, dz, ds), linear = self._direction(DRIFT_AIM), self._layout.rows["nonnegative"]
        drifts = drift_of(dx), drift_of((dz - ds)[linear], (self.z - self.s)[linear])
        return float(
            self._backend.xp.concatenate([*drifts, drift_of((dz - ds)[linear.stop :])]).max()
        )

    def adjoint(self, rhs: Array, report: Report, aim: float) -> tuple[Array, Report]:
        """On the host; and the rest of the report."""
        equations = self._equations
        equations.factorize()
        y, error = equations.solve(rhs, ADJOINT_AIM if aim > EXACT else EXACT_ADJOINT)
        response, missed = equations.solve(equations.probe, PROBE_AIM)
        top, size, probe_size = self._backend.floats(
            *(abs(own).max() for own in (rhs, y, response))
        )
        return to_host(y), report._replace(
            adjoint_error=error,
            adjoint_size=size / (top or 1.0),
            probe_size=probe_size if missed <= PROBE_AIM else math.inf,
            drift=self._drift(),
        )
