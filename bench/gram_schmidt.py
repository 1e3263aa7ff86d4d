"""The Gram-Schmidt walk of Harshaw, Sävje, Spielman and Zhang (2024), in plain NumPy."""

import numpy as np

from gpuipm.backend import Array


def gram_schmidt_walk(X: Array, phi: float, rng: np.random.Generator) -> Array:
    """One draw of signs for the rows of X. Their covariance has norm at most 1 / phi.

    The direction is 1 at a pivot, and otherwise a ridge regression on the other live rows. Its
    d x d inverse is kept up to date, so a step costs n d, as in the paper's quick form.
    """
    n, d = X.shape
    X = X * np.sqrt((1 - phi) / phi / (X * X).sum(axis=1).max())
    inverse = np.linalg.inv(np.eye(d) + X.T @ X)
    z, others, live = np.zeros(n), np.ones(n, bool), np.ones(n, bool)

    def leave(i: int) -> None:
        gain = inverse @ X[i]
        inverse[...] += np.outer(gain, gain / (1 - gain @ X[i]))
        others[i] = False

    for pivot in rng.permutation(n):
        if live[pivot]:
            leave(pivot)
        while live[pivot]:
            u = -(X @ (inverse @ X[pivot])) * others
            u[pivot] = 1
            with np.errstate(divide="ignore", invalid="ignore"):
                ahead, behind = (1 - z * np.sign(u)) / abs(u), (1 + z * np.sign(u)) / abs(u)
            a, b = ahead.min(), behind.min()
            z += u * (a if rng.random() * (a + b) < b else -b)
            for i in np.flatnonzero(live & (abs(z) > 1 - 1e-10)).tolist():
                live[i] = False
                if others[i]:
                    leave(i)
    return np.sign(z)
