"""Solving with sigma (A A' + F F') + P, which projects on the equalities.

That is the Newton system, at a multiple of the identity, of a linear program with one variable for
each position that the constraints use. So it is factorised as one: dense or sparse, with long
columns in a border, and dependent rows found.
"""

import math
from types import SimpleNamespace

import numpy as np

from gpuipm.arrays import to_host
from gpuipm.backend import Array, Backend
from gpuipm.sdp.cones.base import Terms
from gpuipm.sdp.data.entries import COST, Entries
from gpuipm.sdp.data.form import Form
from gpuipm.sdp.data.layout import CallerLayout, Layout
from gpuipm.sdp.data.scales import Scales
from gpuipm.sdp.equations.recovery import Factorizer
from gpuipm.sdp.model.model import Model


class Gram:
    """Raises Inconsistent if the equalities contradict each other."""

    def __init__(self, form: Form, backend: Backend, tol: float) -> None:
        flat = _as_linear_program(form)
        caller = CallerLayout(flat.sizes)
        self._model = Model(flat, Scales.of(flat), Layout(caller, caller.cone), backend)
        self._factorizer = Factorizer(self._model, tol)
        self._factorize(1.0)
        #: The operations that one solve is worth. It is bound by memory.
        self.solve_work = 40.0 * math.prod(self._model.hessian.shape)

    def solve(self, h: Array, sigma: float, near: Array | None = None) -> Array:
        """y. A sparse factor is of a shifted matrix, so it only corrects a y that is `near`."""
        model = self._model
        if model.is_quadratic and sigma != self._sigma:
            self._factorize(sigma)
        if near is None or not model.hessian.is_sparse:
            near = self._equations.solve(h, model.free_cost)[0] * (self._sigma / sigma)
        if not model.hessian.is_sparse:
            return near
        rest = h - sigma * model.apply(model.adjoint(near))
        rest -= model.quadratic(near) if model.is_quadratic else 0.0
        return near + self._equations.solve(rest, model.free_cost)[0] * (self._sigma / sigma)

    def _factorize(self, sigma: float) -> None:
        model, self._sigma = self._model, sigma
        roots = [model.backend.xp.full(cone.shape, sigma**0.5) for cone in model.cones]
        metrics = [SimpleNamespace(terms=Terms(root, ())) for root in roots]
        self._equations = self._factorizer.exact(lambda: model.schur(metrics))


def _as_linear_program(form: Form) -> Form:
    """A form whose rows have the inner products of this one's."""
    layout, entries, columns = CallerLayout(form.sizes), form.all_entries(), form.columns.on(np)
    entries = entries[entries.matrix != COST]
    places = np.append(
        layout.positions(np, *layout.indices(entries)), layout.length + columns.column
    )
    used, variable = np.unique(places, return_inverse=True)
    values = entries.value * np.where(entries.row == entries.column, 1.0, 2**0.5)
    rows, values = np.append(entries.matrix, columns.row), np.append(values, columns.value)
    listed = Entries(rows, 0 * rows, variable, variable, values)
    return Form((-max(1, len(used)),), listed, to_host(form.b), quadratic=form.quadratic)
