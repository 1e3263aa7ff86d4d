"""Each operation's rate beside the same back end's GEMM or copy: python -m bench.throughput"""

import argparse
import contextlib
import threading
from collections.abc import Callable, Iterator

import numpy as np

from bench import harness
from gpuipm.backend import CPU, Array, Backend, transposed
from gpuipm.backend.cuda import nvml
from gpuipm.backend.cuda.backend import CudaBackend
from gpuipm.backend.selection import cuda_backend, device_count
from gpuipm.backend.structures import Csr
from gpuipm.errors import BackendError
from gpuipm.sdp.data.entries import Entries
from gpuipm.sdp.data.layout import Group
from gpuipm.sdp.model.terms import Terms, plan_schur

_ROUNDS = 5

#: A name, the operations or bytes of one call, their unit, and the call.
Case = tuple[str, float, str, Callable[[], object]]


def _cases(on: Backend, n: int) -> Iterator[Case]:
    """Operations are counted as performed: n^2 k for syrk, and two products for a congruence."""
    rng, big = np.random.default_rng(0), 5 * n

    def symmetric(*shape: int) -> Array:
        return on.symmetrize(on.put(rng.standard_normal(shape)))

    square, stacks, g = symmetric(1, big, big), symmetric(n, n, n)[:, None], symmetric(1, n, n)
    yield f"GEMM, order {big}", 2 * big**3, "GFLOP/s", lambda: on.matmul(square, square)
    target = on.xp.empty(stacks.shape)
    yield "copy", 2 * stacks.nbytes, "GB/s", lambda: target.__setitem__(..., stacks)

    B, H = on.congruence(g, stacks), on.xp.zeros((n, n))
    yield f"B B', n = m = {n}", n * B.size, "GFLOP/s", lambda: on.add_gram(H, B)
    yield f"congruence, n = m = {n}", 4 * n**4, "GFLOP/s", lambda: on.congruence(g, stacks)
    V = g[:, :, :8].copy()
    yield "update of rank 8", 32 * n**3, "GFLOP/s", lambda: on.sandwich(g, stacks, V)
    k, order = 64, 16
    tiles, roots = symmetric(n * k, order, order), symmetric(k, order, order)
    small = tiles.reshape(n, k, order, order)
    yield (
        "congruence, order 16",
        4 * order * small.size,
        "GFLOP/s",
        lambda: on.congruence(roots, small),
    )

    definite = square + 2 * big * on.xp.eye(big)
    many = on.matmul(tiles, transposed(tiles)) + on.xp.eye(order)
    lower = on.cholesky(definite)
    assert lower is not None
    yield f"Cholesky, order {big}", big**3 / 3, "GFLOP/s", lambda: on.cholesky(definite)
    yield "Cholesky, order 16", order * many.size / 3, "GFLOP/s", lambda: on.cholesky(many)
    yield "triangular solve", big**3, "GFLOP/s", lambda: on.solve_triangular(lower, square)
    yield "inverse", 2 * big**3 / 3, "GFLOP/s", lambda: on.cholesky_inverse(lower)
    yield f"eigh, order {n} (9 n^3)", 9 * n**3, "GFLOP/s", lambda: on.eigh(g)
    yield "eigh, order 16 (9 n^3)", 9 * order * roots.size, "GFLOP/s", lambda: on.eigh(roots)

    rows = np.repeat(np.arange(10 * n * n), 8)
    columns = (rows + rng.integers(n, size=len(rows))) % (10 * n * n)
    matrix = on.put(Csr.from_triplets(rows, columns, np.ones(len(rows)), 10 * n * n))
    x = on.xp.ones(matrix.num_rows)
    yield (
        "sparse product",
        16 * len(rows) + 3 * x.nbytes,
        "GB/s",
        lambda: on.sparse_matmul(matrix, x),
    )
    ends, group = np.sort(rng.integers(n, size=(2, big)), axis=0), Group(np.arange(n)[None], 0)
    entries = Entries(np.arange(big), np.zeros(big, np.int64), ends[0], ends[1], np.ones(big))
    plan, out = on.put(plan_schur(Terms.of(entries, group), group, big)), on.xp.zeros((big, big))
    yield "sparse Schur entries", out.nbytes, "GB/s", lambda: on.add_sparse_schur(out, plan, g, g)


@contextlib.contextmanager
def _watching_memory(backend: Backend) -> Iterator[None]:
    """Print the most memory that NVML saw in use on a device, by all processes."""
    if not isinstance(backend, CudaBackend):
        yield
        return
    with nvml.library() as library:
        # NVML and CUDA number devices differently, and agree on the bus.
        bus = backend.xp.cuda.Device(backend.device).pci_bus_id
        handle, done = library.nvmlDeviceGetHandleByPciBusId(bus), threading.Event()
        samples = [library.nvmlDeviceGetMemoryInfo(handle).used]

        def sample() -> None:
            while not done.wait(0.01):
                samples.append(library.nvmlDeviceGetMemoryInfo(handle).used)

        watcher = threading.Thread(target=sample)
        watcher.start()
        try:
            yield
        finally:
            done.set()
            watcher.join()
        print(f"\nPeak memory on {library.nvmlDeviceGetName(handle)}: {max(samples) / 1e6:.0f} MB")


def measure(backend: Backend, n: int) -> None:
    """Print the table for one back end. Rounds are interleaved, so that all see one machine."""

    def seconds(call: Callable[[], object]) -> float:
        backend.synchronize()
        return harness.timed(call)[0] + harness.timed(backend.synchronize)[0]

    with backend.active(), _watching_memory(backend):
        cases = list(_cases(backend, n))
        times = np.min([[seconds(call) for *_, call in cases] for _ in range(_ROUNDS)], axis=0)
        harness.print_heading(
            f"operation on {backend.name}", "rate", "unit", "share of GEMM or copy"
        )
        reference: dict[str, float] = {}
        for (name, amount, unit, _), time in zip(cases, times, strict=True):
            rate = float(amount / time / 1e9)
            harness.print_row([name, rate, unit, f"{rate / reference.setdefault(unit, rate):.0%}"])


def main() -> None:
    """Measure the CPU, and each GPU."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--order", type=int, default=300, help="n and m of the stacked operations")
    order = parser.parse_args().order
    print(harness.describe_machine())
    measure(CPU, order)
    try:
        devices = [cuda_backend(device) for device in range(device_count())]
    except BackendError as error:
        print(f"\nNo GPU was measured. {error}")
        return
    for device in devices:
        measure(device, order)


if __name__ == "__main__":
    main()
