"""Comparing each operation of a back end with the CPU's, on small seeded inputs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.arrays import Array, to_host
from gpuipm.arrays.structures import Csr, SchurPlan
from gpuipm.backend.base import Backend, transposed
from gpuipm.backend.cpu.backend import CPU
from gpuipm.loops import teams
from gpuipm.loops.fused import Floats, Ints, Runs, fused, run_of
from gpuipm.sparse import symbolic

#: Well-conditioned inputs agree far more closely than this; a fault does not.
_TOLERANCE = 1e-10
#: (count, order) of the stacks tried: our kernels, the libraries' plain calls, their batched ones.
_SHAPES = ((5, 3), (1, 40), (2, 33))

_Case = tuple[str, Callable[..., Any], tuple[Any, ...]]


@dataclass(frozen=True)
class Comparison:
    """The worst relative difference of one operation from the CPU's, or what it raised."""

    operation: str
    difference: float
    failure: str = ""

    @property
    def passed(self) -> bool:
        """Whether the two agree."""
        return self.difference <= _TOLERANCE

    def __str__(self) -> str:
        return f"{self.operation}: {self.failure or f'differs by {self.difference:.1e}'}"


def compare_with_cpu(backend: Backend) -> list[Comparison]:
    """Run every operation on both."""
    worst: dict[str, Comparison] = {}
    for name, operation, inputs in _cases():
        expected = operation(CPU, *inputs)
        try:
            with backend.active():
                found = to_host(operation(backend, *map(backend.put, inputs)))
            difference = float(abs(found - expected).max() / abs(expected).max())
            result = Comparison(name, math.inf if math.isnan(difference) else difference)
        except Exception as error:  # A broken installation fails in many ways.
            result = Comparison(name, math.inf, f"{type(error).__name__}: {error}")
        if name not in worst or result.difference > worst[name].difference:
            worst[name] = result
    return list(worst.values())


def _cases() -> Iterator[_Case]:
    rng = np.random.default_rng(0)
    for k, n in _SHAPES:
        g, stacks = rng.standard_normal((k, n, n)), rng.standard_normal((4, k, n, n))
        stacks += transposed(stacks).copy()
        definite = g @ transposed(g) + n * np.eye(n)
        lower = np.linalg.cholesky(definite)
        yield "dot", lambda on, a: on.dot(a, a), (g,)
        yield "bind", lambda on, a: on.each(extent, a.size, a), (stacks,)
        yield "matmul", lambda on, a, b: on.matmul(transposed(a), b), (g, definite)
        yield "matmul", lambda on, a: on.matmul(a.T, a[0]), (g[0],)
        yield "symmetrize", lambda on, a: on.symmetrize(a.copy()), (g,)
        yield "cholesky", _cholesky, (np.tril(definite),)
        yield "solve_triangular", lambda on, a, b: on.solve_triangular(a, b), (lower, g)
        yield "solve_triangular", lambda on, a, b: on.cholesky_solve(a, b), (lower[0], g[0, 0])
        yield "cholesky_inverse", lambda on, a: on.cholesky_inverse(a), (lower,)
        yield "eigh", _eigh, (definite,)
        yield "eigvalsh", lambda on, a: on.eigvalsh(a), (definite,)
        yield "congruence", lambda on, a, b: on.congruence(a, b), (g, stacks)
        yield "sandwich", lambda on, a, b: on.sandwich(a, b, a[:, :, :2]), (g, stacks)
        yield "add_gram", _gram, (stacks.reshape(4, -1),)
        rows, columns = rng.integers(n, size=(2, n * n))
        sparse = Csr.from_triplets(rows, columns, g[0].ravel(), n)
        for dense in (g[0], g[0, 0]):
            yield "sparse_matmul", lambda on, a, b: on.sparse_matmul(a, b), (sparse, dense)
        u = g[0, 0]
        for operation in ("group", "runs"):
            yield operation, _sum_groups, (rows.astype(np.int32) % 3, g[0].ravel())
        yield "score_flips", lambda on, *a: on.score_flips(*a), (g[0], g[0, :2], g[0, 1:3], u[:2])
        yield "run_team", _normalise, (g[0],)
        yield "adder", _add_twice, (u,)
        for operation in ("sparse_factorize", "sparse_solve"):  # Each needs the other.
            yield operation, _sparse_solve, (definite[0], u)
        yield "add_sparse_schur", _schur, (_row_plan(n), definite[:1], stacks[0, :1])


@fused("sum", "max", "min")
def extent(i: int, x: Floats) -> tuple[float, float, float]:
    """One of each reduction."""
    return x[i] * x[i], x[i], x[i]


@fused()
def _sum_run(i: int, runs: Runs, order: Ints, x: Floats, out: Floats) -> None:
    total = 0.0
    for place in run_of(runs, i):
        total += x[order[place]]
    out[i] = total


class _Reversal(teams.Record):
    length: teams.Int
    backwards: teams.Vector


@teams.team
def _to_unit_length(plan: _Reversal, rows: teams.Rows, out: teams.Rows) -> None:
    square = teams.Sum()
    for i in teams.together(plan.length):
        plan.backwards[plan.length - 1 - i] = rows[i]
        square.add(rows[i] ** 2)
    for i in teams.together(plan.length):
        out[i] = plan.backwards[i] / teams.sqrt(square.value)


def _normalise(on: Backend, rows: Array) -> Array:
    workspace, out, (count, n) = teams.Workspace(), on.xp.empty(rows.shape), rows.shape
    plan = teams.Packed.of(_Reversal(length=n, backwards=workspace.take(n)), workspace)
    on.run_team(_to_unit_length, on.put(plan), count, on.xp.ascontiguousarray(rows), out)
    return out


def _sum_groups(on: Backend, keys: Array, x: Array) -> Array:
    (pointers, order), out = on.group(keys, 4), on.xp.empty(4)
    on.each(_sum_run, 4, on.runs(pointers), order, x, out)
    return out


def _cholesky(on: Backend, definite: Array) -> Array | None:
    if on.cholesky(-definite) is not None:
        raise ArithmeticError("a negative definite matrix was accepted")
    return on.cholesky(definite)


def _eigh(on: Backend, stack: Array) -> Array:
    values, vectors = on.eigh(stack)
    return on.matmul(vectors * values[:, None, :], transposed(vectors))


def _gram(on: Backend, rows: Array) -> Array:
    out = on.xp.ones((len(rows), len(rows)))
    on.add_gram(out, rows, -0.5)
    return out


def _schur(on: Backend, plan: SchurPlan, left: Array, right: Array) -> Array:
    out = on.xp.zeros(left.shape[1:])
    on.add_sparse_schur(out, plan, left, right)
    return out


def _add_twice(on: Backend, values: Array) -> Array:
    out = on.xp.ones(len(values))
    on.adder(np.arange(len(values)) // 2)(out, values)
    return out


def _sparse_solve(on: Backend, matrix: Array, rhs: Array) -> Array:
    """A matrix with pivots of both signs, in which the first two unknowns do not meet."""
    n, signs = len(rhs), np.where(np.arange(len(rhs)) % 3, 1.0, -1.0)
    rows, columns = np.nonzero(
        np.tri(n, dtype=bool) & (np.eye(n, dtype=bool) | (np.arange(n) > 1)[:, None])
    )
    half = scipy.sparse.csr_array((rows != columns, (rows, columns)))
    plan = symbolic.supernodes(symbolic.tree_of(half + half.T, np.arange(n)), signs)
    values = np.zeros(plan.size)
    entries = to_host(matrix)[rows, columns] * np.where(rows == columns, n * signs[rows], 1)
    values[symbolic.Positions(plan)(rows, columns)] = entries
    factor, plan = on.put(values), on.put(plan)
    on.sparse_factorize(plan, factor, 0.0, 1.0)
    return on.sparse_solve(plan, factor, rhs)


def _row_plan(n: int) -> SchurPlan:
    """The plan for A_j = e_0 e_j' + e_j e_0' in one block."""
    each, ends, first, ones = np.arange(n), np.arange(n + 1), np.zeros(n, np.int64), np.ones(n)
    return SchurPlan(
        constraint_pointers=ends,
        constraint_pieces=each,
        piece_constraint=each,
        piece_block=first,
        piece_slot_end=each + 1,
        block_pieces=np.array([0, n]),
        block_slots=np.array([0, n]),
        slot_row=first,
        slot_column=each,
        weights=Csr(ends, each, 2 * ones),
        piece_terms=ends,
        u=Csr(ends, first, ones),
        v=Csr(ends, each, ones),
        row_starts=n * each,
        max_slots=n,
    )
