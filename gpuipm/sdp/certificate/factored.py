"""Judging X = V V' on a problem of one block, with nothing formed of the block's own size.

X is semidefinite by its form, and S is defined from y. That S is semidefinite too is shown by a
sparse L with S = L L'. The method supplies L, so the product is checked here, on random vectors.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.algebra import largest
from gpuipm.backend import CPU, Array
from gpuipm.sdp.certificate.points import Verdict, status_of
from gpuipm.sdp.data.entries import COST
from gpuipm.sdp.data.form import Form, Solution
from gpuipm.sdp.data.scales import Scales

#: The largest |E z| over this many Gaussian z, times this factor, bounds |E| but for a chance of
#: 1e-12 (Halko, Martinsson and Tropp, 2011, lemma 4.1).
_PROBES, _SAFETY = 12, 8.0
#: Entries of X are formed this many at a time.
_CHUNK = 2**15


@dataclass(frozen=True)
class Factored:
    """An answer on the host. `root` is L, as a SciPy matrix."""

    V: Array
    y: Array
    root: Any


def slack(problem: Form, y: Array) -> Any:
    """S = sum y_i A_i - C, as a SciPy matrix."""
    entries, n = problem.all_entries(), problem.sizes[0]
    values = np.append(-1.0, y)[entries.matrix - COST] * entries.weight / 2
    upper = scipy.sparse.csr_array((values, (entries.row, entries.column)), shape=(n, n))
    return upper + upper.T


def misfit(S: Any, root: Any) -> float:
    """A bound on the norm of S - L L', and so on how negative an eigenvalue of S can be."""
    probes = np.random.default_rng(0).standard_normal((S.shape[0], _PROBES))
    squares = np.square(S @ probes - root @ (root.T @ probes)).sum(axis=0)
    return _SAFETY * float(squares.max()) ** 0.5 if np.isfinite(squares).all() else np.inf


def judge(problem: Form, answer: Factored, tol: float) -> Verdict:
    """The six DIMACS errors. The verdict's point holds V and y, and no X or S."""
    entries, scales = problem.all_entries(), Scales.of(problem)
    V, y, b, sums = answer.V, answer.y, CPU.put(problem.b), np.zeros(len(problem.b) + 1)
    for start in range(0, len(entries), _CHUNK):
        part = entries[start : start + _CHUNK]
        terms = part.weight * (V[part.row] * V[part.column]).sum(axis=1)
        sums += np.bincount(part.matrix - COST, terms, len(sums))
    S, p, d = slack(problem, y), float(sums[0]), float(CPU.dot(b, y))
    p, d = p + problem.offset, d + problem.offset
    size, (primal,) = 1 + abs(p) + abs(d), CPU.norms(sums[1:] - b)
    errors = (
        primal / (1 + scales.max_b),
        0.0,
        0.0,
        misfit(S, answer.root) / (1 + scales.max_c),
        (d - p) / size,
        float(CPU.dot(V, S @ V)) / size,
    )
    none = np.zeros(0)
    # Each constraint has one term, and S is one cone whose scale is at least C's.
    error = max(largest(np.array(errors)), largest((sums[1:] - b) / b))
    point = Solution(none, none, y, none, none)
    return Verdict(status_of(error, tol), point, p, d, errors, error, factor=V)
