"""One batch, spread over workers by Dask: python examples/dask_sweep.py [SCHEDULER]

With no scheduler's address, it starts a small cluster on this machine. On GPUs, start a
`dask_cuda.LocalCUDACluster` instead: each of its workers sees one device, and gpuipm takes that.
Give each worker one Dask thread, since a batch uses all of its worker's BLAS threads.
"""

import sys

import numpy as np
from distributed import Client

import gpuipm
from gpuipm.backend import Array

ASSETS, SCENARIOS, PARTS = 10, 4000, 8


def portfolio() -> gpuipm.ConeSolver:
    """max returns'w - w'P w / 2, for weights w >= 0 that add up to one."""
    factors = np.random.default_rng(0).normal(size=(ASSETS, 3))
    A, b = np.vstack([np.ones(ASSETS), -np.eye(ASSETS)]), np.eye(1 + ASSETS)[0]
    cones, P = gpuipm.Cones(zero=1, nonnegative=ASSETS), factors @ factors.T + np.eye(ASSETS)
    return gpuipm.ConeSolver(gpuipm.ConeProgram(np.zeros(ASSETS), A, b, cones, P))


def solve_part(returns: Array, solver: gpuipm.ConeSolver) -> tuple[Array, Array]:
    """This runs on a worker, to which the solver was sent as a pickle."""
    result = solver.solve(q=-returns)
    return result.status, result.x


def main() -> None:
    """Find the best weights for each of many forecasts of the returns."""
    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    forecasts = np.random.default_rng(1).normal(size=(SCENARIOS, ASSETS))
    with Client(sys.argv[1]) if sys.argv[1:] else Client(**local) as client:
        parts = client.map(solve_part, np.array_split(forecasts, PARTS), solver=portfolio())
        status, weights = map(np.concatenate, zip(*client.gather(parts), strict=True))
    print(f"{(status == 'optimal').sum()} of {SCENARIOS} are optimal")
    print("mean weights:", *weights.mean(axis=0).round(3))


if __name__ == "__main__":
    main()
