"""Quadratic programs with planted solutions whose entries differ greatly in size.

`python -m tests.conic.spread COUNT` says how their gradients come out.
"""

import sys
from collections import Counter

import numpy as np

import gpuipm


def planted(seed, digits=8):
    """A program, a loss's gradient in x, and its gradients in q and b by the active rows."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 12))
    m, least = int(rng.integers(n, 2 * n + 2)), -rng.uniform(0, digits)
    active = int(rng.integers(0, n))

    def sizes(count):
        """Either evenly spread, or small but for a few; or all of one size."""
        shares = [rng.random(count), rng.random(count) < 0.3, np.zeros(count)][rng.integers(3)]
        return rng.uniform(1, 2, count) * 10 ** (least + digits * shares)

    F, A = rng.normal(size=(2 * n, n)), rng.normal(size=(m, n))
    P = np.eye(n) if seed % 2 else F.T @ F / (2 * n)
    A *= (rng.random((m, n)) < rng.choice([0.4, 1])) | np.eye(m, n, dtype=bool)
    x, is_active = sizes(n) * rng.choice([-1, 1], n), np.arange(m) < active
    z, s, loss = sizes(m) * is_active, sizes(m) * ~is_active, rng.normal(size=n)
    equalities = int(rng.integers(0, active + 1)) * (seed % 3 == 0)
    cones = gpuipm.Cones(equalities, m - equalities)
    K = np.block([[P, A[:active].T], [A[:active], np.zeros((active, active))]])
    u, w = np.split(np.linalg.solve(K, np.pad(loss, (0, active))), [n])
    problem = gpuipm.ConeProgram(-P @ x - A.T @ z, A, A @ x + s, cones, P=P)
    return problem, loss, -u, np.pad(w, (0, m - active))


def outcome(seed, **options):
    """One of "right", "wrong" and the statuses that withhold a gradient."""
    problem, loss, in_q, in_b = planted(seed)
    solver = gpuipm.ConeSolver(problem)
    found = solver.gradient(solver.solve(**options), x=loss)
    if found.status != "differentiable":
        return found.status
    pairs = (found.q, in_q), (found.b, in_b)
    is_right = all(
        abs(own - right).max() <= 1e-4 * (abs(right).max() + 1e-4) for own, right in pairs
    )
    return "right" if is_right else "wrong"


if __name__ == "__main__":
    print(Counter(map(outcome, range(int(sys.argv[1])))))
