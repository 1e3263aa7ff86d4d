"""Each operation that has a kernel, against a naive formula. Several test files run these."""

import numpy as np
import scipy.sparse

from gpuipm.arrays import to_host
from gpuipm.arrays.structures import Csr
from gpuipm.backend import selfcheck
from gpuipm.sdp.data.entries import Entries
from gpuipm.sdp.data.layout import Group
from gpuipm.sdp.model.terms import Terms, plan_schur
from gpuipm.sparse import symbolic
from tests.sdp.problems import symmetric


def close(found, expected):
    found = to_host(found)
    assert found.shape == expected.shape
    np.testing.assert_allclose(
        found, expected, atol=1e-11 * (1 + abs(expected).max(initial=0)), rtol=0
    )
    return found


def definite(rng, k, n):
    return symmetric(rng, (k, n, n)) + 4 * (n + 3) * np.eye(n)


def congruence(engine, m, k, n):
    rng = np.random.default_rng(n)
    g, stacks = rng.standard_normal((k, n, n)), symmetric(rng, (m, k, n, n))
    rows, columns = np.tril_indices(n)
    packed = (g.swapaxes(1, 2) @ stacks @ g)[:, :, rows, columns] * np.where(
        rows == columns, 1, 2**0.5
    )
    found = engine.congruence(engine.put(g), engine.put(stacks))
    return close(found, packed.reshape(m, k * len(rows)))


def cholesky(engine, k, n):
    stack = definite(np.random.default_rng(n), k, n)
    # What lies above the diagonal must not be read.
    return close(engine.cholesky(engine.put(np.tril(stack))), np.linalg.cholesky(stack))


def sparse_matmul(engine, rows, columns, entries, width=None):
    rng = np.random.default_rng(rows)
    i, j = rng.integers(max(rows, 1), size=entries), rng.integers(columns, size=entries)
    values, dense = rng.standard_normal(entries), np.zeros((rows, columns))
    np.add.at(dense, (i, j), values)
    x = rng.standard_normal(columns if width is None else (columns, width))
    matrix = engine.put(Csr.from_triplets(i, j, values, rows))
    return close(engine.sparse_matmul(matrix, engine.put(x)), dense @ x)


def sparse_schur(engine, m, k, n, fill, *, same=False):
    rng = np.random.default_rng(m)
    A = symmetric(rng, (m, k, n, n), fill)
    a = rng.standard_normal(n) * (np.arange(n) % 3 != 1)
    A[0, 0], A[m // 2, -1, 0], A[m // 2, -1, :, 0] = -np.outer(a, a), a, a
    places = np.nonzero(np.triu(A))
    group = Group(np.arange(k * n).reshape(k, n), 0)
    plan = plan_schur(Terms.of(Entries(*places, A[places]), group), group, m)
    left, right = symmetric(rng, (2, k, n, n))
    out = engine.xp.ones((m, m))
    right, placed = left if same else right, engine.put(left)
    engine.add_sparse_schur(out, engine.put(plan), placed, placed if same else engine.put(right))
    return close(out, 1 + np.tril(A.reshape(m, -1) @ (left @ A @ right).reshape(m, -1).T))


def sparse_factor(engine, n, edges, hubs=0):
    """A quasi-definite matrix on a random graph, with a last row that is empty.

    The `hubs` are joined to every other node and go last, so the others' panels are siblings.
    """
    rng = np.random.default_rng(n)
    half = scipy.sparse.coo_array(
        (rng.standard_normal(edges), rng.integers(max(1, n - 1), size=(2, edges))), (n, n)
    ).toarray()
    half[:-1, :hubs] = rng.standard_normal((n - 1, hubs))
    half = np.tril(half, -1)
    off, signs = half + half.T, np.append(rng.choice([-1.0, 1.0], n - 1), 1)
    matrix, rhs = off + np.diag(signs * (1 + abs(off).sum(axis=1))), rng.standard_normal(n)
    graph = scipy.sparse.csr_array(off != 0)
    tree = symbolic.tree_of(graph, np.arange(n)[::-1]) if hubs else symbolic.best_tree(graph)
    plan = symbolic.supernodes(tree, signs)
    assert len(plan.first) < n / 3 or not hubs
    values, (rows, columns) = np.zeros(plan.size), np.nonzero(np.tril(matrix)[:-1])
    values[symbolic.Positions(plan)(rows, columns)] = matrix[rows, columns]
    factor, plan = engine.put(values), engine.put(plan)
    engine.sparse_factorize(plan, factor, 1e-15, 1e-8)
    return close(engine.sparse_solve(plan, factor, engine.put(rhs)), np.linalg.solve(matrix, rhs))


def pair_sums(engine, count, width):
    rng = np.random.default_rng(count)
    V, signs, (first, second, places) = (
        rng.standard_normal((9, width)),
        np.arange(width) - 0.5,
        rng.integers(9, size=(3, count)),
    )
    out = engine.xp.ones(9)
    engine.pair_adder(first, second, places)(out, engine.put(V), engine.put(signs))
    return close(out, 1 + np.bincount(places, V[first] * V[second] @ signs, 9))


def reductions(engine, n):
    x = np.random.default_rng(n).standard_normal(n)
    return close(engine.each(selfcheck.extent, n, engine.put(x)), np.array([x @ x, max(x), min(x)]))


def score_flips(engine, signings, m, n):
    rng = np.random.default_rng(n)
    A, x = rng.standard_normal((m, n)), rng.choice([-1.0, 1.0], (signings, n))
    scale, flipped = rng.uniform(0.1, 0.2, signings), x[:, None, :] * (1 - 2 * np.eye(n))
    expected = ((scale[:, None, None] * flipped @ A.T) ** 16).sum(axis=2)
    return close(engine.score_flips(*map(engine.put, (A, x @ A.T, x, scale))), expected)


#: Sizes 0, 1, 31 and 33; several blocks; and, with a grid of three, more work than the grid.
CASES = [
    *[(sparse_factor, *size) for size in [(1, 0), (9, 3), (33, 50), (70, 900), (61, 9, 17)]],
    *[(pair_sums, *size) for size in [(1, 1), (33, 3), (6000, 2)]],
    *[(reductions, n) for n in [1, 300, 5000]],
    *[(score_flips, *size) for size in [(0, 2, 2), (1, 1, 1), (2, 0, 3), (3, 31, 33), (2, 33, 70)]],
    *[(congruence, *size) for size in [(0, 1, 3), (1, 1, 1), (4, 1, 31), (5, 1, 32), (2, 2, 33)]],
    *[
        (congruence, *size)
        for size in [(33, 31, 2), (1, 1100, 1), (9, 3, 13), (1, 1, 70), (2, 1, 121)]
    ],
    *[
        (cholesky, *size)
        for size in [(0, 3), (1, 1), (4, 31), (1, 32), (2, 33), (3300, 1), (400, 3)]
    ],
    *[(sparse_matmul, *size) for size in [(0, 1, 0), (1, 1, 1), (31, 33, 0), (33, 31, 700)]],
    *[(sparse_matmul, *size) for size in [(1000, 50, 2000), (300, 50, 6000), (5, 400, 9000)]],
    *[
        (sparse_matmul, *size)
        for size in [(0, 2, 0, 3), (1, 1, 1, 1), (31, 7, 90, 33), (3, 3, 4, 0)]
    ],
    *[(sparse_schur, *size) for size in [(1, 1, 1, 1), (31, 1, 33, 0.002), (33, 4, 3, 0.1)]],
    *[(sparse_schur, *size) for size in [(4, 2, 31, 0.01), (260, 1, 2, 0.2), (2, 1, 260, 1e-4)]],
]


def name_of(case):
    return "-".join([case[0].__name__, *map(str, case[1:])])
