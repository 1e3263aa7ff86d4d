"""Each kind of cone on the central path: its split, and its entries in the Newton matrix.

`engine/cones/central.py` says what a split is. The entries stand for -inv(Phi), whose eigenvalues
go to zero and to infinity with mu. A dense block of it would lose the small ones to rounding. So a
cone adds unknowns of its own, whose elimination would leave that block.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuipm.arrays import sum_by, to_host
from gpuipm.backend import Array, Backend
from gpuipm.backend.base import transposed
from gpuipm.conic.cones import RowLayout, entry_at
from gpuipm.engine.cones.barrier import Triple, dot
from gpuipm.engine.cones.central import (
    BISECTIONS,
    LEAST_RATIO,
    LINEAR_NEAR,
    MOST_RATIO,
    clearance,
    positive_root,
)
from gpuipm.engine.cones.exponential import Exponential
from gpuipm.engine.cones.power import Power

#: Up to this order, a semidefinite cone's entries are written out, as a dense block.
_WRITTEN_OUT = 12
#: A reflection that is this near to 1 or -1 is taken for that, which is its limit as mu falls.
_SETTLED = 1e-8


class Group(ABC):
    """Cones of one kind.

    Attributes:
        pairs: On the host, the places of its entries in one triangle. Its own unknowns count on
            from `first_added`.
        signs: Those of the pivots of its own unknowns.
        entries: The values, since the last split.
    """

    pairs: tuple[Array, Array]
    signs: Array = np.zeros(0)
    entries: Array

    @abstractmethod
    def split(self, v: Array, mus: Array, z: Array, s: Array) -> Any:
        """Write its own rows of z and s, for each cone's mu. Returns the least `clearance`."""


class Inequalities(Group):
    """inv(Phi) is s / z."""

    def __init__(self, backend: Backend, layout: RowLayout) -> None:
        self._xp, self._rows = backend.xp, layout.rows["nonnegative"]
        self.pairs = (np.arange(self._rows.start, self._rows.stop),) * 2

    def split(self, v: Array, mus: Array, z: Array, s: Array) -> Any:
        rows = self._rows
        z[rows] = positive_root(self._xp, v[rows], mus[rows])
        s[rows] = mus[rows] / z[rows]
        self.entries = -s[rows] / z[rows]
        return clearance(self._xp, z[rows], mus[rows], LINEAR_NEAR).min()


class SecondOrder(Group):
    """For s's eigenvalues a >= b, mu inv(Phi) is a^2 and b^2 on their vectors, and a b elsewhere.

    As in the engine, two added unknowns stand for the two terms of rank one.
    """

    def __init__(self, backend: Backend, layout: RowLayout, first_added: int) -> None:
        self._xp, self._rows = backend.xp, layout.rows["second_order"]
        self._cones, rows = layout.numbers["second_order"], np.arange(layout.count)[self._rows]
        owner, heads = layout.owner[rows] - self._cones.start, layout.starts[self._cones]
        self._owner, self._heads = backend.put(owner), backend.put(heads)
        self._is_tail = backend.put(rows != heads[owner])
        added, self.signs = first_added + np.arange(2 * len(heads)), np.tile([1, -1], len(heads))
        others = rows, added[2 * owner], added[2 * owner + 1], added
        self.pairs = np.concatenate([rows, rows, rows, added]), np.concatenate(others)

    def split(self, v: Array, mus: Array, z: Array, s: Array) -> Any:
        xp, rows, owner, mu = self._xp, self._rows, self._owner, mus[self._cones]
        head, tails = v[self._heads], v[rows] * self._is_tail
        radius = xp.sqrt(sum_by(owner, tails**2, len(mu)))
        a, b = positive_root(xp, radius - head, mu), positive_root(xp, -radius - head, mu)
        z_head, s_head = (mu / a + mu / b) / 2, (a + b) / 2
        z[rows] = (z_head / (z_head + s_head))[owner] * tails
        s[rows] = -(s_head / (z_head + s_head))[owner] * tails
        z[self._heads], s[self._heads] = z_head, s_head
        axis, spread = tails / (radius[owner] + 1e-300), abs(a - b) / (2 * mu)
        pivots = 1 / (1 + a * spread)
        self.entries = xp.concatenate(
            [
                -(a * b / mu)[owner],
                xp.sqrt(a * spread * pivots)[owner] * (~self._is_tail - axis),
                xp.sqrt(b * spread)[owner] * (~self._is_tail + axis),
                xp.stack([pivots, 0 * mu - 1], axis=1).reshape(-1),
            ]
        )
        return xp.minimum(clearance(xp, a, mu), clearance(xp, b, mu)).min()


class _Blocks:
    """For small cones. With D = inv(I + inv(Phi)), whose eigenvalues lie from 0 to 1, each gets

    [ D - I   I - D ]
    [ I - D     D   ].
    """

    def __init__(self, backend: Backend, rows: Array, first_added: int) -> None:
        """`rows` has those of each cone."""
        added, width = first_added + np.arange(rows.size).reshape(rows.shape), rows.shape[1]
        both, (i, j) = np.hstack([rows, added]), np.tril_indices(2 * width)
        self.pairs, self.signs = (both[:, i].ravel(), both[:, j].ravel()), np.ones(rows.size)
        self._places, is_mixed = backend.put(i % width * width + j % width), i // width > j // width
        self._factors = backend.put(np.where(is_mixed, -1.0, 1.0))
        self._constants = backend.put((i == j + width) - 1.0 * ((i == j) & (i < width)))

    def entries(self, D: Array) -> Array:
        """From a stack."""
        own = D.reshape(len(D), -1).take(self._places, axis=1)
        return (own * self._factors + self._constants).reshape(-1)


class Triples(Group):
    """Exponential or power cones."""

    def __init__(self, backend: Backend, layout: RowLayout, kind: str, first_added: int) -> None:
        xp, exponents = backend.xp, backend.put(np.array(layout.cones.power))
        self._xp, self._rows, self._cones = xp, layout.rows[kind], layout.numbers[kind]
        self._barrier = Power(xp, exponents) if kind == "power" else Exponential(xp, None)
        self._blocks = _Blocks(backend, layout.triples(np.arange(layout.count), kind), first_added)
        self.pairs, self.signs = self._blocks.pairs, self._blocks.signs

    def split(self, v: Array, mus: Array, z: Array, s: Array) -> Any:
        xp, mu, triples = self._xp, mus[self._cones], list(v[self._rows].reshape(-1, 3).T)
        low, high = xp.full(len(mu), LEAST_RATIO), xp.full(len(mu), MOST_RATIO)
        for _ in range(BISECTIONS + 1):
            is_small, *pair = self._barrier.split(triples, mu, ratio := xp.sqrt(low * high))
            low, high = xp.where(is_small, ratio, low), xp.where(is_small, high, ratio)
        z[self._rows], s[self._rows] = (xp.stack(own, axis=1).reshape(-1) for own in pair)
        self.entries = self._blocks.entries(self._D(pair[1], mu))
        sizes = xp.sqrt(xp.stack([dot(own, own) for own in pair]))
        return clearance(xp, sizes, mu).min()

    def _D(self, s: Triple, mu: Array) -> Array:
        """For inv(Phi) = B'B, it is V V', where [U; V] is an orthonormal basis of [B; I]."""
        xp, local, basis = self._xp, self._barrier.at(s), list[Array]()
        for unit in np.eye(3).tolist():
            column = [0 * mu + own for own in unit]
            v = xp.stack([*(own / xp.sqrt(mu) for own in local.scaled_x(column)), *column], axis=1)
            for known in basis * 2:  # The second pass removes what rounding left.
                v = v - known * (known * v).sum(axis=1, keepdims=True)
            basis.append(v / xp.sqrt((v * v).sum(axis=1, keepdims=True)))
        V = xp.stack(basis)[:, :, 3:]
        return (V[:, :, :, None] * V[:, :, None]).sum(axis=0)


class Matrices(Group):
    """Semidefinite cones of one order. In the eigenvectors of S, inv(Phi) is s_i s_j / mu."""

    def __init__(self, backend: Backend, members: Array, rows: Array) -> None:
        """The arguments are as `RowLayout.matrix_rows` gives them."""
        self._backend, self._members, n = backend, backend.put(members), rows.shape[-1]
        p, q = entry_at(np.arange(n * (n + 1) // 2))
        #: On the host, each cone's rows.
        self.rows = rows[:, p, q]
        weights = np.where(p == q, 1.0, math.sqrt(2))
        self._rows, self._places = backend.put(self.rows), backend.put(p * n + q)
        self._sources, self._factors = (
            backend.put(rows[0] - rows[0, 0, 0]),
            backend.put(weights),
        )

    def _unpacked(self, triangles: Array) -> Array:
        return (triangles / self._factors).take(self._sources, axis=1)

    def _packed(self, stack: Array) -> Array:
        return stack.reshape(len(stack), -1).take(self._places, axis=1) * self._factors

    def split(self, v: Array, mus: Array, z: Array, s: Array) -> Any:
        backend, mu = self._backend, mus[self._members][:, None]
        values, self._Q = backend.eigh(self._unpacked(v[self._rows]))
        self._z, self._s = (own := positive_root(backend.xp, values, mu)), mu / own
        Z, S = (
            backend.matmul(self._Q * own[:, None], transposed(self._Q))
            for own in (self._z, self._s)
        )
        z[self._rows], s[self._rows] = self._packed(Z), self._packed(S)
        self.entries = self._entries(self._s[:, :, None] * self._s[:, None] / mu[:, :, None])
        return clearance(backend.xp, self._z, mu).min()

    @abstractmethod
    def _entries(self, ratios: Array) -> Array:
        """From the stack of s_i s_j / mu."""


class SmallMatrices(Matrices):
    """Their D is written out."""

    def __init__(self, backend: Backend, members: Array, rows: Array, first_added: int) -> None:
        super().__init__(backend, members, rows)
        self._blocks = _Blocks(backend, self.rows, first_added)
        self.pairs, self.signs = self._blocks.pairs, self._blocks.signs

    def _entries(self, ratios: Array) -> Array:
        """Row (p, q) of `turn` is Q'E Q, for the matrix E that the cone's row (p, q) stands for."""
        Q, (count, n) = self._Q, self._z.shape
        turn = (
            Q.take(self._places // n, axis=1)[..., None]
            * Q.take(self._places % n, axis=1)[:, :, None]
        )
        turn = ((turn + transposed(turn)) * self._factors[:, None, None] / 2).reshape(
            count, -1, n * n
        )
        D = self._backend.matmul(turn / (1 + ratios).reshape(count, 1, -1), transposed(turn))
        return self._blocks.entries(D)


class LargeMatrices(Matrices):
    """The matrix gets only -gamma I for each. `equations.py` makes up the difference.

    It needs the *reflection* (gamma - inv(Phi)) / (gamma + inv(Phi)), which is diagonal in the
    eigenvectors of S.

    At a solution that diagonal is -1 between any two of S's own eigenvectors, and 1 between any two
    of Z's. Only the rows outside the larger of those two squares cost any products.

    Attributes:
        reflection: That diagonal, as a stack.
    """

    def __init__(self, backend: Backend, members: Array, rows: Array) -> None:
        super().__init__(backend, members, rows)
        self.pairs = (self.rows.ravel(),) * 2

    def _entries(self, ratios: Array) -> Array:
        xp, is_tight, n = self._backend.xp, self._z > self._s, ratios.shape[-1]

        def typical(values: Array, counts: Array) -> Array:
            logs = (xp.log(values) * counts).sum(axis=1)
            return xp.exp(logs / xp.maximum(counts.sum(axis=1), 1))

        gamma = typical(self._s, ~is_tight) / typical(self._z, is_tight)
        self.reflection = 2 / (1 + ratios / gamma[:, None, None]) - 1
        own = to_host(self.reflection.diagonal(0, 1, 2))  # It rises from -1 to 1.
        slack, tight = (int((abs(own - end) < _SETTLED).sum(axis=1).min()) for end in (-1, 1))
        self._corner = 0 if slack > tight else -1
        self._active = slice(slack, n) if slack > tight else slice(0, n - tight)
        halves = np.ones(n)
        halves[self._active] = 0.5
        self._halves = self._backend.put(halves)
        return -(gamma[:, None] * xp.ones(self.rows.shape[1])).reshape(-1)

    def operator(self, diagonal: Array) -> Callable[[Array], Array]:
        """The one with this diagonal, which is a function of the reflection's."""
        matmul, Q, constant = self._backend.matmul, self._Q, diagonal[:, self._corner, self._corner]
        U = Q[:, :, self._active].copy()
        weights = (diagonal[:, self._active] - constant[:, None, None]) * self._halves

        def apply(triangles: Array) -> Array:
            rows = matmul(matmul(transposed(U), self._unpacked(triangles)), Q)
            half = matmul(U, matmul(weights * rows, transposed(Q)))
            return constant[:, None] * triangles + self._packed(half + transposed(half))

        return apply


def groups_of(backend: Backend, layout: RowLayout) -> list[Group]:
    """All but the equalities, whose inv(Phi) is zero."""
    cones, groups = layout.cones, list[Group]()

    def first_added() -> int:
        return layout.count + sum(len(group.signs) for group in groups)

    if cones.nonnegative:
        groups.append(Inequalities(backend, layout))
    if cones.second_order:
        groups.append(SecondOrder(backend, layout, first_added()))
    for members, rows in layout.matrix_rows():
        if rows.shape[-1] <= _WRITTEN_OUT:
            groups.append(SmallMatrices(backend, members, rows, first_added()))
        else:
            groups.append(LargeMatrices(backend, members, rows))
    for kind in ("exponential", "power"):
        if getattr(cones, kind):
            groups.append(Triples(backend, layout, kind, first_added()))
    return groups
