"""Seeded problems whose answers are known by construction."""

import numpy as np
import scipy.linalg

import gpuipm
from gpuipm.sdp.data.problem import form_of
from gpuipm.sdp.prepared import Prepared
from tests.sdp.oracle import Data


def symmetric(rng, shape, fill=1.0):
    values = rng.standard_normal(shape) * (rng.random(shape) < fill)
    return values + values.swapaxes(-1, -2)


def _constraints(rng, m, n, fill):
    if n < 0:
        return rng.standard_normal((m, -n)) * (rng.random((m, -n)) < max(fill, 0.3))
    return symmetric(rng, (m, n, n), fill)


def _complementary(rng, n):
    x, s = rng.uniform(0.5, 2, (2, abs(n)))
    inside = rng.random(abs(n)) < 0.5
    x, s = x * inside, s * ~inside
    if n < 0:
        return x, s
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    return (basis * x) @ basis.T, (basis * s) @ basis.T


def _identity(n):
    return np.eye(n) if n > 0 else np.ones(-n)


def planted(seed, sizes, m, *, free=0, fill=1.0, trace=True):
    """A problem, and the optimum of the complementary pair that it was built around."""
    rng = np.random.default_rng(seed)
    y, F, u = rng.standard_normal(m), rng.standard_normal((m, free)), rng.standard_normal(free)
    if trace:
        F[0] = 0
    blocks, X = [], []
    for n in sizes:
        A, (x, s) = _constraints(rng, m, n, fill), _complementary(rng, n)
        if trace:
            A[0] = _identity(n)
        blocks.append((np.tensordot(y, A, 1) - s, A))
        X.append(x)
    optimum, b = Data(blocks, np.zeros(m), (y @ F, F)).apply(X, u)
    return Data(blocks, b, (y @ F, F)), optimum


def primal_infeasible(seed, sizes, m):
    """Some combination of the constraints is definite, and its right-hand side negative."""
    data, _ = planted(seed, sizes, m)
    data.b[0] = -1
    return data.combined(np.random.default_rng(seed).standard_normal((m, m)))


def dual_infeasible(seed, sizes, m):
    """Feasible, with every constraint orthogonal to the identity, along which the cost grows."""
    rng = np.random.default_rng(seed)
    blocks = []
    for n in sizes:
        C, *A = _constraints(rng, m + 1, n, 1.0)
        eye = _identity(n)
        level = [M - eye * np.vdot(M, eye) / abs(n) for M in (C, *A)]
        blocks.append((level[0] + 0.1 * eye, level[1:]))
    X = [sum(_complementary(rng, n)) for n in sizes]
    return Data(blocks, Data(blocks, np.zeros(m)).apply(X, np.zeros(0))[1])


def _units(n, pairs):
    A = np.zeros((len(pairs), n, n))
    for matrix, (i, j) in zip(A, pairs, strict=True):
        matrix[i, j] = matrix[j, i] = 1
    return A


def _edges(seed, n, degree):
    return np.argwhere(np.triu(np.random.default_rng(seed).random((n, n)) < degree / n, 1))


def max_cut(seed, n, degree=3):
    adjacency = _units(n, _edges(seed, n, degree)).sum(axis=0)
    laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
    return Data([(laplacian / 4, _units(n, [(i, i) for i in range(n)]))], np.ones(n))


def partition(seed, n):
    """Graph bisection, whose constraint <e e', X> = 0 leaves no interior."""
    [(C, A)] = max_cut(seed, n, 5).blocks
    return Data([(-C, [np.ones((n, n)), *A])], [0, *np.ones(n)])


def theta(seed, n, degree=4):
    A = [np.eye(n), *_units(n, _edges(seed, n, degree))]
    return Data([(np.ones((n, n)), A)], np.eye(len(A))[0])


def lyapunov(seed, n):
    """min tr P with -(M'P + P M) >= I and P >= 0, for a stable M; and its optimum."""
    M = np.random.default_rng(seed).standard_normal((n, n)) - 2 * np.sqrt(n) * np.eye(n)
    basis = _units(n, np.transpose(np.triu_indices(n)))
    blocks = [(np.eye(n), -(M.T @ basis + basis @ M)), (np.zeros((n, n)), basis)]
    optimum = np.trace(scipy.linalg.solve_continuous_lyapunov(M.T, -np.eye(n)))
    return Data(blocks, np.trace(basis, axis1=1, axis2=2)), optimum


def prepare(problem, engine, tol, *, presolve):
    form = form_of(problem) if isinstance(problem, gpuipm.SDP) else problem
    return Prepared(form, engine, tol, presolve=presolve)
