"""Starting, measuring and stopping the compiled steps."""

import math

import numpy as np
from scipy.linalg import blas, lapack

from gpuipm.backend import CPU, Array
from gpuipm.progress import Monitor, StopReason, plain_interrupts
from gpuipm.sdp.methods.compact import step
from gpuipm.sdp.methods.compact.blocks import Blocks
from gpuipm.sdp.methods.compact.data import Dense
from gpuipm.sdp.methods.compact.equations import MOST_PASSES, Equations
from gpuipm.sdp.methods.primal_dual.iterate import least_centring
from gpuipm.sdp.methods.primal_dual.mehrotra import large_start
from gpuipm.sdp.methods.tracker import Outcome, Tracker
from gpuipm.sdp.model.measures import Measures
from gpuipm.sdp.model.model import Breakdown, Point
from gpuipm.sdp.result import SDPIteration


class Compact:
    """A problem with room to solve it, any number of times."""

    def __init__(self, dense: Dense) -> None:
        self._dense, packing, (m, length) = dense, dense.packing, dense.A.shape
        entries, n = np.flatnonzero(dense.A), int(packing.table[:, 0].max())
        pointers = np.searchsorted(entries, np.arange(m + 1) * length)
        sparse = pointers, entries % length, dense.A.ravel()[entries]
        self._problem = step.Problem(*sparse, dense.b, dense.C, np.arange(length))
        self._blocks = Blocks(
            packing.table, packing.places, np.empty(packing.layout.length),
            np.empty(len(packing.diagonal)), np.empty((4, n * n)),
            np.empty(1 + 40 * n + 2 * n * n), np.empty(3 + 5 * n, np.int32),
        )  # fmt: skip
        self._equations = Equations(
            np.empty((m, length)), np.empty((MOST_PASSES, m, m)), np.empty(m)
        )
        self._point = np.empty(2 * length + m)
        self._parts = slice(length), slice(length, 2 * length), slice(2 * length, None)
        self._at = step.Vectors(
            self._point[:length], self._point[length:-m], self._point[-m:],
            np.empty(m), np.empty(length),
            np.empty((step.PACKED_SPARES, length)), np.empty((step.ROW_SPARES, m)),
        )  # fmt: skip
        rows = dense.scales.rows[dense.kept]
        self._weights = np.square([rows, rows / dense.scales.units[dense.kept]])
        self._norms = blas.dnrm2(dense.b), blas.dnrm2(dense.C)

    def solve(
        self, monitor: Monitor[SDPIteration], tol: float, margin: float, *, homogeneous: bool
    ) -> Outcome:
        """By the homogeneous method, or else Mehrotra's, with S `margin` times its usual start."""
        tracker, arrays = Tracker(monitor, tol), (self._problem, self._blocks, self._equations)
        try:
            with plain_interrupts():
                kappa, steps = self._start(margin, homogeneous=homogeneous), (0.0, 0.0)
                while True:
                    point, measures = self._measure()
                    if reason := tracker.observe(point, measures, steps):
                        break
                    sigma = least_centring(measures, steps)
                    primal, dual, kappa = step.advance(*arrays, self._at, kappa, sigma)
                    if math.isnan(primal):
                        raise Breakdown
                    steps = primal, dual
        except Breakdown:
            reason = StopReason.STALLED
        except KeyboardInterrupt:
            reason = StopReason.INTERRUPTED
        return tracker.outcome(reason)

    def _start(self, margin: float, *, homogeneous: bool) -> float:
        """As the general methods do. Returns kappa."""
        dense, packing, scales = self._dense, self._dense.packing, self._dense.scales
        orders = packing.table[:, 0]
        if not homogeneous:
            multiples, s = large_start(scales, orders.tolist())
            self._move_to(np.array(multiples), np.full(len(orders), margin * s))
            return 0.0
        squares = np.bincount(
            packing.places[self._problem.positions, 0], self._problem.values**2, len(orders)
        )
        sizes = np.sqrt(np.where(squares > 0, squares / orders, 1.0))
        self._move_to(1 / sizes, sizes)
        # The least solutions of the equalities come from the factors at that point.
        self._at.dual[:], b, (Q, factors, _) = dense.C, dense.b, self._equations
        if (changes := step.prepare(self._problem, self._blocks, self._equations, self._at)) < 0:
            raise Breakdown
        for factor in factors[: changes + 1]:
            b = blas.dtrsv(factor.T, b, trans=1)
        cost, root = self._at.packed[0], math.sqrt(len(packing.diagonal))
        fit = CPU.matmul(Q.T, lapack.dpotrs(factors[changes].T, CPU.matmul(Q, cost))[0])
        x = blas.dnrm2(b) / root or scales.least_x or 1.0
        s = max(blas.dnrm2(fit - cost) / root, 1e-6 * scales.max_c) or 1.0
        self._move_to(x / sizes, margin * s * sizes)
        return float(margin * x * s)

    def _move_to(self, x: Array, s: Array) -> None:
        """These multiples of the identity, one for each cone."""
        at, packing, self._point[:] = self._at, self._dense.packing, 0.0
        cones = packing.layout.cone
        at.X[packing.diagonal], at.S[packing.diagonal] = x[cones], s[cones]
        if not step.rescale(self._blocks, at.X, at.S):
            raise Breakdown

    def _measure(self) -> tuple[Point, Measures]:
        """The errors of rays are bounds, which suffice since a ray's iterates grow without end."""
        rise, d, gap, R_d, r_p, unit_r_p, plain = step.measure(
            self._problem, self._at, self._weights
        )
        scales, offset, (norm_b, norm_c) = self._dense.scales, self._dense.offset, self._norms
        point = self._point.copy()
        X, S, y = (point[part] for part in self._parts)
        return Point(X, y[:0], y, S), Measures.of(
            scales,
            (rise + offset, d + offset, abs(gap)),
            (r_p, unit_r_p, R_d),
            y_norm=math.nan,
            y_ray_error=(R_d + norm_c) * scales.least_x / -d if d < 0 else math.inf,
            X_ray_error=(plain + norm_b) * scales.norm_c / rise if rise > 0 else math.inf,
        )
