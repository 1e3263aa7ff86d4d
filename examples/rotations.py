"""Certifiably best rotations for many point clouds at once: python examples/rotations.py [CLOUDS]

Each cloud is a rotated copy of a model, measured by a sensor that is far less sure of depth than of
direction. So the fit min sum_k (R p_k - q_k)' W_k (R p_k - q_k) has no closed form. With
x = (vec R, 1) it is a quadratic in x, as are the equations of a rotation, and X = x x' makes it an
SDP of order 10. Where the optimal X has rank one, its R is the global optimum.
"""

import itertools
import sys

import numpy as np
from scipy.spatial.transform import Rotation

import gpuipm
from gpuipm.backend import Array


def rotation_constraints() -> tuple[Array, Array]:
    """R'R = R R' = I, each column as the cross product of the others, and the last entry 1."""
    R, one = np.eye(10)[:9].reshape(3, 3, 10), np.eye(10)[9]
    forms = [np.outer(one, one)]
    for M, (i, j) in itertools.product(
        (R, R.swapaxes(0, 1)), zip(*np.triu_indices(3), strict=True)
    ):
        forms.append(M[:, i].T @ M[:, j] - (i == j) * forms[0])
    for row, column in itertools.product(range(3), repeat=2):
        a, b, c, d = (row + 1) % 3, (row + 2) % 3, (column + 1) % 3, (column + 2) % 3
        forms.append(
            np.outer(R[a, c], R[b, d]) - np.outer(R[b, c], R[a, d]) - np.outer(R[row, column], one)
        )
    A = np.array(forms)
    return A + A.swapaxes(1, 2), 2.0 * (np.arange(len(A)) == 0)


def main(clouds: int) -> None:
    """Make the clouds, fit them, and compare with the truth."""
    rng, truth = np.random.default_rng(0), Rotation.random(clouds, 0).as_matrix()
    model = rng.normal(size=(12, 3))
    exact = model @ truth.swapaxes(1, 2)
    rays = exact + np.array([0.0, 0.0, 4.0])
    rays /= np.linalg.norm(rays, axis=2, keepdims=True)
    seen = (
        exact + 0.01 * rng.normal(size=exact.shape) + 0.3 * rng.normal(size=(clouds, 12, 1)) * rays
    )
    W = np.eye(3) - 0.999 * rays[..., :, None] * rays[..., None, :]

    # Point k's error is J_k x.
    J = np.zeros((clouds, 12, 3, 10))
    J[..., :9], J[..., 9] = np.kron(np.eye(3), model[:, None]), -seen
    C = (J.swapaxes(2, 3) @ W @ J).sum(axis=1)
    result = gpuipm.solve_sdp_batch(C, *rotation_constraints(), minimize=True)

    is_tight = (result.status == "optimal") & (np.linalg.eigvalsh(result.X)[:, -2] < 1e-4)
    fitted = result.X[:, :9, 9].reshape(-1, 3, 3)
    angles = np.degrees(Rotation.from_matrix(fitted @ truth.swapaxes(1, 2)).magnitude())
    print(f"{is_tight.sum()} of {clouds} rotations are proved optimal.")
    print(f"The median error is {np.median(angles):.2f} degrees.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 2000)
