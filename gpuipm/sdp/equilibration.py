"""Units for the variables in which every one has a coefficient near the largest of its rows.

With X = D Z D for a diagonal D, and x = w z, the problem in Z and z has the matrices D A_i D and
the columns F w. Ruiz's iteration finds D and w. They are powers of two, so no digit is lost.
"""

from dataclasses import replace

import numpy as np

from gpuipm.arrays import Array, to_host
from gpuipm.sdp.data.entries import COST, Entries
from gpuipm.sdp.data.form import Form, Solution
from gpuipm.sdp.data.layout import CallerLayout

#: Each sweep about halves the logarithm of what imbalance is left.
_SWEEPS = 12
#: They end once every variable has a coefficient within this share of the largest in its row.
_BALANCED = 0.8


class Equilibration:
    """`problem` is the original in the new units, on the host. `spread` is the range of those."""

    def __init__(self, original: Form) -> None:
        self._layout = layout = CallerLayout(original.sizes)
        entries, columns = Entries.join(np, [original.entries]), original.columns.on(np)
        stacks = {block: to_host(stack) for block, stack in original.stacks.items()}
        n, m = len(layout.cone), len(original.b)
        # A vector cone keeps its shape only if all its variables share one unit.
        lengths = columns.cone_lengths
        owner = n + np.repeat(np.arange(len(lengths)), lengths)

        first, second = layout.indices(entries)
        listed = [(entries.matrix - COST, first, second, entries.value)]
        used = owner[columns.column]
        listed.append((columns.row + 1, used, used, columns.value))
        listed.append((0 * owner, owner, owner, columns.cost))
        for block, stack in stacks.items():
            # The largest of each position over the constraints, each with its own largest one.
            tops = abs(stack).max(axis=(1, 2), keepdims=True) + 1e-300
            envelope = (abs(stack) / tops).max(axis=0)
            i, j = np.indices(envelope.shape).reshape(2, -1) + layout.first_index[block]
            listed.append((np.full(len(i), m + 1 + block), i, j, envelope.ravel()))
        units = _ruiz(n + len(lengths), *map(np.concatenate, zip(*listed, strict=True)))

        self._d, self._w = d, w = units[:n], units[owner] ** 2
        self.spread = float(units.max() / units.min()) ** 2 if len(units) else 1.0
        own = {block: d[layout.block == block] for block in stacks}
        self.problem = replace(
            original,
            b=to_host(original.b),
            entries=replace(entries, value=entries.value * d[first] * d[second]),
            columns=replace(
                columns, cost=columns.cost * w, value=columns.value * w[columns.column]
            ),
            stacks={block: stacks[block] * np.outer(own[block], own[block]) for block in stacks},
        )

    def restore(self, point: Solution, *, ray: bool = False) -> Solution:
        """A point of `problem` in the original's units."""
        weights = _products(self._layout, self._d)
        X, S = point.X * weights, point.S / weights
        return Solution(X, point.x * self._w, point.y, S, point.s / self._w)

    def apply(self, point: Solution, layout: CallerLayout, indices: Array | slice) -> Solution:
        """The inverse of `restore`, for X and S in a layout of these indices."""
        weights = _products(layout, self._d[indices])
        X, S = point.X / weights, point.S * weights
        return Solution(X, point.x / self._w, point.y, S, point.s * self._w)


def _ruiz(count: int, row: Array, first: Array, second: Array, value: Array) -> Array:
    """Units u, for coefficients that become value * u[first] * u[second]."""
    units, value = np.ones(count), abs(value)
    for _ in range(_SWEEPS):
        tops, reach = np.full(row.max(initial=0) + 1, 1e-300), np.zeros(count)
        sizes = value * units[first] * units[second]
        np.maximum.at(tops, row, sizes)
        sizes /= tops[row]
        np.maximum.at(reach, first, sizes)
        np.maximum.at(reach, second, sizes)
        reach[reach == 0] = 1.0
        if reach.min(initial=1.0) > _BALANCED:
            break
        units /= np.sqrt(reach)
    exponents = np.log2(units)
    return 2.0 ** np.round(exponents - exponents.sum() / max(1, count))


def _products(layout: CallerLayout, d: Array) -> Array:
    """d_i d_j, for each place (i, j) in a flat vector."""
    flat = np.empty(layout.length)
    for start, part in zip(layout.first_index, layout.split(flat), strict=True):
        own = d[start : start + len(part)]
        part[...] = own * own if part.ndim == 1 else np.outer(own, own)
    return flat
