"""Sorting a form's variables into groups of cones, and laying out the Newton system for them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpuipm.arrays import array_module, count_up, distinct, to_host
from gpuipm.backend import CPU, Array, Backend
from gpuipm.engine.cones.exponential import Exponential
from gpuipm.engine.cones.power import Power
from gpuipm.sdp.cones.base import Cone, VectorCone
from gpuipm.sdp.cones.nonnegative import Nonnegative
from gpuipm.sdp.cones.nonsymmetric import Nonsymmetric
from gpuipm.sdp.cones.second_order import SecondOrder
from gpuipm.sdp.cones.semidefinite import Semidefinite
from gpuipm.sdp.data.columns import EXPONENTIAL, Columns
from gpuipm.sdp.data.entries import COST, Entries
from gpuipm.sdp.data.form import Form
from gpuipm.sdp.data.layout import Group, Layout
from gpuipm.sdp.model import pattern
from gpuipm.sdp.model.constraints import Constraints
from gpuipm.sdp.model.formulas import store_group
from gpuipm.sdp.model.vectors import Expansion, LinearMap, VectorConstraints

#: With more lengths than this, second-order cones are padded with zeros to one for each octave.
_MOST_LENGTHS = 3
#: A is also held whole up to this many entries; or, where calls are dear, this many columns.
_SMALL_WHOLE, _LONGEST_WHOLE = 2**14, 2**22
#: About this many vectors shaped like X are alive at once in an iteration.
_WORKING_VECTORS = 16


@dataclass(frozen=True)
class _Matrices:
    """A group of blocks, with its entries counted within it."""

    group: Group
    entries: Entries


def _vector_groups(backend: Backend, columns: Columns) -> Iterator[tuple[Array, VectorCone]]:
    """The numbers of each group's cones among the columns' cones, and the group."""
    lengths, parameters = columns.lengths, columns.triples
    label = lengths if len(distinct(lengths)) <= _MOST_LENGTHS else np.ceil(np.log2(lengths))
    for members in (np.flatnonzero(label == each) for each in distinct(label)):
        yield members, SecondOrder(backend, len(members), int(lengths[members].max()))
    for kind, is_member in ((Exponential, parameters == EXPONENTIAL), (Power, parameters > 0)):
        if len(members := np.flatnonzero(is_member)):
            yield (
                len(lengths) + members,
                Nonsymmetric(backend, len(members), 3, kind, backend.put(parameters[members])),
            )


class Assembly:
    """The groups: first the layout's, then the second-order cones, then those of three.

    Attributes:
        cones, costs, constraints: For each group.
        places: Where each of the form's columns that is in a cone lies in a flat vector.
        free: The other columns, on the host.
        hessian: The layout of the Newton system.
    """

    def __init__(
        self, form: Form, layout: Layout, backend: Backend, *, bordered: bool, newton: bool
    ) -> None:
        """Without `newton`, H is never built. Without `bordered`, it is dense or has no border."""
        self._form, self._backend, self._m = form, backend, len(form.b)
        self.cones: list[Cone] = []
        self.costs: list[Array] = []
        self._parts: list[_Matrices | Expansion] = []
        iterates = 8 * _WORKING_VECTORS * (layout.length + len(form.columns))
        backend.require_memory(iterates, "the iterates")
        for group, entries in zip(
            layout.groups, layout.entries_by_group(form.entries), strict=True
        ):
            self._add_blocks(
                group, entries, layout.caller.block[group.members[0, 0]] in form.stacks
            )
        self._add_columns(
            form.columns.on(np) if len(form.columns) else Columns.none(), layout.length
        )

        hessian = (
            (self._sparse_layout(bordered) or self._dense_layout(iterates)) if newton else None
        )
        self.hessian = hessian or pattern.Hessian(self._m, math.inf)
        self.constraints: list[Constraints | VectorConstraints] = []
        border = self._m
        for part in self._parts:
            if isinstance(part, Expansion):
                self.constraints.append(VectorConstraints(backend, part, hessian, border))
                border += int(part.split(sparse=self.hessian.is_sparse)[1].sum())
            else:
                stored = store_group(
                    form, layout.caller, part.group, part.entries, hessian, backend
                )
                self.constraints.append(stored)

    def whole_map(self) -> LinearMap | None:
        """A as one matrix on the flat vector, where a call for each group would cost more."""
        starts = np.cumsum([0, *map(len, self.costs)]).tolist()
        most = _LONGEST_WHOLE if self._backend.has_dear_calls else _SMALL_WHOLE / max(1, self._m)
        if self._form.stacks or not 0 < starts[-1] <= most:
            return None
        parts: list[tuple[Array, ...]] = []
        for part, start in zip(self._parts, starts, strict=False):
            if isinstance(part, Expansion):
                parts.append((part.A[0], start + part.A[1], part.A[2]))
                continue
            own = CPU.put(part.entries)
            upper, lower = (own := own[own.matrix != COST]).stack_positions(part.group.order)
            parts.append((own.matrix, start + upper, own.value))
            parts.append(tuple(a[lower != upper] for a in (own.matrix, start + lower, own.value)))
        rows, places, values = map(np.concatenate, zip(*parts, strict=True))
        return LinearMap(self._backend, rows, places, values, (self._m, starts[-1]))

    def _add_blocks(self, group: Group, entries: Entries, is_dense: bool) -> None:
        backend, is_cost = self._backend, entries.matrix == COST
        xp, C = array_module(entries.value), backend.xp.zeros(group.length)
        cost = backend.put(entries[xp.flatnonzero(is_cost)])
        for position in cost.stack_positions(group.order):
            C[position] = cost.value
        self.costs.append(C)
        if group.order > 1 or is_dense:
            self.cones.append(Semidefinite(backend, group.count, group.order))
            self._parts.append(_Matrices(group, entries))
        else:
            own, cone = entries[xp.flatnonzero(~is_cost)], Nonnegative(backend, group.count, 1)
            self.cones.append(cone)
            own = CPU.put(own)
            self._parts.append(Expansion(cone, own.matrix, own.block, own.value, self._m))

    def _add_columns(self, columns: Columns, offset: int) -> None:
        lengths = columns.cone_lengths
        starts, self.places = np.cumsum(lengths) - lengths, np.full(len(columns), -1)
        for members, cone in _vector_groups(self._backend, columns):
            own = lengths[members]
            index = np.repeat(starts[members], own) + count_up(own)
            local = count_up(own) * cone.count + np.repeat(np.arange(cone.count), own)
            self.places[index], cost = offset + local, np.zeros(math.prod(cone.shape))
            cost[local], here = columns.cost[index], self.places[columns.column] >= offset
            places = self.places[columns.column[here]] - offset
            self.cones.append(cone)
            self.costs.append(self._backend.put(cost))
            self._parts.append(
                Expansion(cone, columns.row[here], places, columns.value[here], self._m)
            )
            offset += len(cost)
        first, is_free = columns.coned, columns.column >= columns.coned
        entries = columns.row[is_free], columns.column[is_free] - first, columns.value[is_free]
        self.free, self.places = Columns(columns.cost[first:], *entries), self.places[:first]

    def _dense_layout(self, iterates: int) -> pattern.Hessian:
        m, free = self._m, len(self.free)
        needed = 8 * (m * m + 3 * m * free + free * free)
        self._backend.require_memory(needed, f"the Hessian of {m} constraints")
        self._backend.require_memory(needed + iterates, "the Hessian and the iterates")
        return pattern.Hessian(m, m**3 / 3)

    def _sparse_layout(self, bordered: bool) -> pattern.Hessian | None:
        form, m, free = self._form, self._m, self.free
        has_matrices = any(isinstance(part, _Matrices) for part in self._parts)
        if form.stacks or not pattern.is_worth_analysing(
            self._backend, m, len(free), has_matrices=has_matrices
        ):
            return None
        if (
            len(self._parts) == 1
            and not len(free)
            and self.cones[0].count == 1
            and isinstance(self._parts[0], _Matrices)
        ):
            return None
        cliques, edges, signs = [], [], [np.ones(m)]
        for part in self._parts:
            if isinstance(part, _Matrices):
                keys = to_host(
                    distinct((part.entries.matrix - COST) * part.group.count + part.entries.block)
                )
                rows, blocks = np.divmod(keys[keys >= part.group.count], part.group.count)
                cliques.append((rows + COST, blocks))
                continue
            gram, border = part.split(sparse=True)
            short, outside, rows = (
                ~(gram | border)[part.column],
                border[part.column],
                part.rows_of(gram),
            )
            cliques += [(part.row[short], part.column[short]), (rows, 0 * rows)]
            unknown = sum(map(len, signs)) + (np.cumsum(border) - 1)[part.column[outside]]
            edges.append((unknown, part.row[outside]))
            signs.append(-part.sign[np.cumsum(part.lengths) - 1][border])
        edges.append((sum(map(len, signs)) + free.column, free.row))
        signs.append(-np.ones(len(free)))
        if not bordered and sum(map(len, signs)) > m:
            return None
        if form.quadratic is not None:
            edges.append(form.quadratic.nonzero())
        first, second = map(np.concatenate, zip(*edges, strict=True))
        dense = pattern.dense_cost(m, len(free)) + pattern.DENSE_ENTRY_COST * m * (m + len(free))
        dense += sum(part.dense_cost() for part in self._parts if isinstance(part, Expansion))
        return pattern.plan_sparse(
            self._backend, cliques, (first, second), np.concatenate(signs), m, dense
        )
