"""Many problems on many workers, through Dask: python examples/dask_sweep.py [SCHEDULER]

With no scheduler's address, it starts a small cluster on this machine. On GPUs, start a
`dask_cuda.LocalCUDACluster` instead: each of its workers sees one device, and gpuipm takes that.
Give each worker one Dask thread, since every solve uses all of its worker's BLAS threads.
"""

import sys

from distributed import Client

import gpuipm
from gpuipm import gallery


def solve_one(seed: int) -> tuple[gpuipm.SDPResult, gpuipm.FlowResult, gpuipm.DiscrepancyResult]:
    """Build problems on the worker, so that only results travel."""
    return (
        gpuipm.solve_sdp(gallery.dense_sdp(20, 10, seed=seed)),
        gpuipm.max_flow(*gallery.grid_network(10, 10, seed=seed)),
        gpuipm.minimize_discrepancy(gallery.random_signs(14, 14, seed=seed)),
    )


def main() -> None:
    """Map the solvers over a cluster."""
    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with Client(sys.argv[1]) if sys.argv[1:] else Client(**local) as client:
        for seed, (sdp, flow, signs) in enumerate(client.gather(client.map(solve_one, range(4)))):
            print(seed, sdp.status, f"{sdp.objective:.4f}", flow.value, signs.discrepancy)


if __name__ == "__main__":
    main()
