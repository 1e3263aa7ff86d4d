"""Choosing the cones that a method works on, which need not be the caller's blocks.

A block whose entries fall into unconnected parts can be solved as those parts. The other way
round, a few tiny blocks are quicker as one, since each group costs a fixed overhead.
"""

import numpy as np

from gpuipm.arrays import Array
from gpuipm.sdp.data.form import Form
from gpuipm.sdp.data.layout import CallerLayout

#: Blocks whose orders sum to no more than this become one cone.
TINY_TOTAL = 40
#: A smaller block is not worth splitting. Nor is one that keeps this share of its work.
_SPLIT_ORDER, _SPLIT_WORK = 64, 0.7
#: A part gets a cone of its own if it is this large, or if this many have its order.
_LARGE_PART, _COMMON_PART = 32, 8


def choose_cones(problem: Form, layout: CallerLayout) -> Array:
    """A label for each index, counting from zero."""
    if not problem.stacks and len(layout.cone) <= TINY_TOTAL and max(problem.sizes, default=0) > 1:
        return np.zeros_like(layout.cone)
    splittable = np.array(problem.sizes) >= _SPLIT_ORDER
    splittable[list(problem.stacks)] = False
    if not splittable.any():
        return layout.cone
    entries = problem.entries
    links = entries[splittable[entries.block] & (entries.row != entries.column)]
    part = _components(len(layout.cone), *layout.indices(links))
    order = np.bincount(part)[part]
    common = np.bincount(order, splittable[layout.block])[order] >= _COMMON_PART * order
    # Odd small parts stay together. Labels past the indices' own mean "the rest of this cone".
    rest = len(part) + layout.cone
    label = np.where(splittable[layout.block] & (common | (order >= _LARGE_PART)), part, rest)
    work = np.bincount(layout.block, np.bincount(label)[label] ** 2.0)
    worthwhile = work <= _SPLIT_WORK * np.array(problem.sizes, dtype=np.float64) ** 3
    return np.unique(np.where(worthwhile[layout.block], label, rest), return_inverse=True)[1]


def _components(size: int, first: Array, second: Array) -> Array:
    """The lowest node of each node's component, by hooking trees and halving paths."""
    root = np.arange(size)
    while len(first):
        np.minimum.at(root, np.maximum(first, second), np.minimum(first, second))
        while not np.array_equal(root, shorter := root[root]):
            root = shorter
        apart = root[first] != root[second]
        first, second = root[first[apart]], root[second[apart]]
    return root
