"""Hochbaum's pseudoflow algorithm, with highest labels (Operations Research 56(4), 2008).

A *pseudoflow* keeps the capacities, but may leave an excess or a deficit at any node. The nodes
form a forest in which only roots have either. A root with an excess searches its tree for an edge
with room to a node of the next lower label. The tree is then hung from that node, and the excess
goes along the one path to the other tree's root. Where an edge cannot take it all, the tree splits.

A label is at most the distance to a deficit, and labels never fall from a root to its leaves. So
once no node has some label, the excesses above it can reach no deficit, and are set aside.
"""

from typing import Any

import numpy as np

from gpuipm.arrays import Array
from gpuipm.flow.incidence import Incidence
from gpuipm.loops.compiled import tiered

#: The columns of the forest. `_UP` is the end that leads to the parent. `_CURRENT` is the next
#: place to look for an edge, and `_SCAN` the next child to search. `_WAITING` links the roots.
_PARENT, _UP, _CHILD, _NEXT, _PREVIOUS, _CURRENT, _SCAN, _WAITING = range(8)
#: The columns of the labels' table: the nodes that have each, and the first of its waiting roots.
_COUNT, _FIRST = range(2)
#: A step along a tree takes about as long as looking at this many edges.
_STEP_WORK = 4
#: Labels fall behind the distances. So the forest is planted again after this much work for each
#: end, and each time after this many times as much.
_PERIOD, _GROWTH = 20, 1.1
#: The loop returns after this much, so that Ctrl-C is noticed.
_SLICE = 2e7
_at: Any = np.uintp


class OverBudget(Exception):
    """The work that was allowed has run out."""


def settle(graph: Incidence, room: Array, excess: Array, inner: int, budget: float) -> None:
    """Move excesses to deficits until none can get there, changing them and the room by ends.

    Room can reach twice the largest capacity, so it has no sign. Only the nodes below `inner` take
    part. The `budget` counts looks at an edge.
    """
    n, period = len(excess), float(_PERIOD * len(room))
    tables = np.empty((n, 8), np.int32), np.empty(n, np.int32), np.empty((n + 2, 2), np.int32)
    arrays = graph.runs.pointers, graph.ends, graph.others, room, excess, *tables
    highest, work, due = -1, 0, 0.0
    while True:
        if work >= due:
            highest, due, period = _plant(*arrays, inner), work + period, _GROWTH * period
        highest, done = _run(*arrays, highest, int(min(due - work, budget - work, _SLICE)) + 1)
        if highest < 0:
            return
        if (work := work + int(done)) >= budget:
            raise OverBudget


@tiered
def _plant(
    pointers: Array, ends: Array, others: Array, room: Array, excess: Array,
    forest: Array, label: Array, levels: Array, inner: int,
) -> int:  # fmt: skip
    """Make each node a tree, labelled by its distance to a deficit. Returns the highest to wait."""
    n, size, done, highest = len(label), 0, 0, 0
    for node in range(n):
        is_lowest = node < inner and excess[node] < 0
        label[node], forest[size, _SCAN] = 0 if is_lowest else n, node
        forest[node, _PARENT], forest[node, _CHILD], forest[node, _CURRENT] = -1, -1, pointers[node]
        size += is_lowest
    for level in range(n + 2):
        levels[level, _COUNT], levels[level, _FIRST] = 0, -1
    while done < size:  # The column of scans is the queue.
        node, done = _at(forest[done, _SCAN]), done + 1
        levels[label[node], _COUNT] += 1
        if excess[node] > 0:
            _enqueue(forest, levels, node, label[node])
            highest = int(label[node])
        for place in range(pointers[node], pointers[node + _at(1)]):
            other = others[_at(place)]
            if label[_at(other)] == n and other < inner and room[_at(ends[_at(place)] ^ 1)]:
                label[_at(other)], forest[size, _SCAN], size = label[node] + 1, other, size + 1
    return highest


@tiered
def _enqueue(forest: Array, levels: Array, root: int, level: int) -> None:
    forest[_at(root), _WAITING] = levels[_at(level), _FIRST]
    levels[_at(level), _FIRST] = root


@tiered
def _run(
    pointers: Array, ends: Array, others: Array, room: Array, excess: Array,
    forest: Array, label: Array, levels: Array, highest: int, most: int,
) -> tuple[int, int]:  # fmt: skip
    """Returns the highest label that may have a waiting root, and the work done."""
    n, work = len(label), 0
    while highest >= 0 and work < most:
        root = levels[highest, _FIRST]
        if root < 0:
            highest -= 1
            continue
        levels[highest, _FIRST] = forest[_at(root), _WAITING]
        if highest >= n or (highest and not levels[highest - 1, _COUNT]):
            work += _STEP_WORK * _set_aside(forest, label, levels, root)
            continue

        # Search the root's nodes of its own label, depth first. Each that fails gets the next.
        node, place, is_new = root, -1, True
        while node >= 0:
            own = _at(node)
            if is_new:
                first, last = forest[own, _CURRENT], pointers[own + _at(1)]
                for trial in range(first, last):
                    if (
                        label[_at(others[_at(trial)])] == highest - 1
                        and room[_at(ends[_at(trial)])]
                    ):
                        place = last = trial
                        break
                forest[own, _CURRENT], work = last, work + last - first + _STEP_WORK
                if place >= 0:
                    break
            child = forest[own, _CHILD] if is_new else forest[own, _SCAN]
            while child >= 0 and label[_at(child)] != highest:
                child, work = forest[_at(child), _NEXT], work + 1
            is_new = child >= 0
            if is_new:
                forest[own, _SCAN], node = forest[_at(child), _NEXT], child
            else:
                label[own], forest[own, _CURRENT], node = (
                    highest + 1,
                    pointers[own],
                    forest[own, _PARENT],
                )
                levels[highest, _COUNT] -= 1
                levels[highest + 1, _COUNT] += 1
        if place < 0:
            highest += 1
            _enqueue(forest, levels, root, highest)
        else:
            _hang(forest, node, others[place], ends[place])
            work += _STEP_WORK * _push(room, excess, forest, label, levels, root)
    return highest, work


@tiered
def _hang(forest: Array, node: int, parent: int, way: int) -> None:
    """Give a node this parent, and turn round the path from it to its root."""
    while node >= 0:
        own = _at(node)
        former, former_way = forest[own, _PARENT], forest[own, _UP]
        if former >= 0:
            _detach(forest, node)
        sibling = forest[own, _NEXT] = forest[_at(parent), _CHILD]
        if sibling >= 0:
            forest[_at(sibling), _PREVIOUS] = node
        forest[_at(parent), _CHILD], forest[own, _PREVIOUS] = node, -1
        forest[own, _PARENT], forest[own, _UP] = parent, way
        node, parent, way = former, node, former_way ^ 1


@tiered
def _detach(forest: Array, node: int) -> None:
    own = _at(node)
    before, after = forest[own, _PREVIOUS], forest[own, _NEXT]
    if before >= 0:
        forest[_at(before), _NEXT] = after
    else:
        forest[_at(forest[own, _PARENT]), _CHILD] = after
    if after >= 0:
        forest[_at(after), _PREVIOUS] = before
    forest[own, _PARENT] = -1


@tiered
def _push(room: Array, excess: Array, forest: Array, label: Array, levels: Array, node: int) -> int:
    """Send a node's excess towards its root. Returns the steps."""
    amount, excess[_at(node)], steps = excess[_at(node)], 0, 0
    while amount and forest[_at(node), _PARENT] >= 0:
        parent, way = forest[_at(node), _PARENT], forest[_at(node), _UP]
        if room[_at(way)] < np.uint64(amount):
            excess[_at(node)], amount = amount - np.int64(room[_at(way)]), np.int64(room[_at(way)])
            _detach(forest, node)
            _enqueue(forest, levels, node, label[_at(node)])
        room[_at(way)] -= np.uint64(amount)
        room[_at(way ^ 1)] += np.uint64(amount)
        node, steps = parent, steps + 1
    before = excess[_at(node)]
    excess[_at(node)] += amount
    if before <= 0 < before + amount:
        _enqueue(forest, levels, node, label[_at(node)])
    return steps


@tiered
def _set_aside(forest: Array, label: Array, levels: Array, root: int) -> int:
    """Give a whole tree the label that nothing is hung from. Returns its size."""
    node, count = root, 0
    while node >= 0:
        child = forest[_at(node), _CHILD]
        if child >= 0:
            forest[_at(node), _CHILD] = forest[_at(child), _NEXT]
            node = child
        else:
            levels[label[_at(node)], _COUNT] -= 1
            label[_at(node)], count = len(label), count + 1
            node = forest[_at(node), _PARENT]
    return count
