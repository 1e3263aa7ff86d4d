"""Discrepancy: python -m bench.discrepancy [PART ...]

walk      Algorithm 3 and Algorithm 4 beside a random signing, in units of sqrt(n)
guided    the default method beside the best of as many random signings as fit in its time
large     time and memory on a dense 4096 x 4096 and a sparse 10^5 x 10^5 matrix
"""

import argparse
import contextlib
import functools
import statistics
import time
from collections.abc import Callable
from typing import Any

from bench import harness


def _families() -> dict[str, Callable[[int, int], Any]]:
    """Each from n and a seed."""
    from gpuipm import gallery

    return {
        "random signs": lambda n, seed: gallery.random_signs(n, n, seed=seed),
        "Hadamard": lambda n, seed: gallery.hadamard(n),
        "2-D corners": lambda n, seed: gallery.corners(n, seed=seed),
        "commuting reflections": lambda n, seed: gallery.reflections(
            n, n, commuting=True, seed=seed
        ),
        "independent reflections": lambda n, seed: gallery.reflections(n, n, seed=seed),
    }


def _random_signings(A: Any, *, count: int = 0, seconds: float = 0.0) -> list[float]:
    """The discrepancies of at least `count` random signings, and of as many as fit the time."""
    import numpy as np

    from gpuipm.backend import CPU
    from gpuipm.discrepancy.problem import Problem

    rng, family, end = (
        np.random.default_rng(12345),
        Problem.of(A).family(CPU),
        time.perf_counter() + seconds,
    )
    values: list[float] = []
    while len(values) < count or time.perf_counter() < end:
        signs = 1.0 - 2 * rng.integers(2, size=(min(count, 100) or 100, family.n), dtype=np.int8)
        values += family.discrepancy(family.image(signs)).tolist()
    return values


def _eigh_seconds(n: int) -> float:
    import numpy as np
    import scipy.linalg

    square = np.random.default_rng(0).standard_normal((n, n))
    return harness.best_time(lambda: scipy.linalg.eigh(square + square.T, driver="evd"))[0]


def walk(options: argparse.Namespace) -> None:
    """Medians over the seeds; matrices get one seed."""
    import gpuipm

    families = _families()
    for names, sizes, seeds in (
        (["random signs", "Hadamard"], (64, 128, 256, 512, 1024), options.seeds),
        (["commuting reflections", "independent reflections"], (32, 64, 128, 256), 1),
    ):
        harness.print_heading(
            "n", *(f"{name}: {way}" for name in names for way in ("walk", "random"))
        )
        for n in sizes:
            cells = []
            for name in names:
                inputs = [families[name](n, seed) for seed in range(seeds)]
                walks = [
                    gpuipm.minimize_discrepancy(A, method="walk", seed=i).discrepancy
                    for i, A in enumerate(inputs)
                ]
                cells += [
                    statistics.median(v) / n**0.5
                    for v in (walks, _random_signings(inputs[0], count=100))
                ]
            harness.print_row([n, *cells])


def guided(options: argparse.Namespace) -> None:
    """Medians over the seeds. Random search runs on the first seed's input."""
    import gpuipm

    gpuipm.minimize_discrepancy(gpuipm.gallery.hadamard(64), restarts=1)
    eigh = _eigh_seconds(1024)
    harness.print_heading(
        "family", "n", "guided", "each seed", "longest, s", "in eigh calls of order 1024",
        "best of 1000 random", "best in the same time",
    )  # fmt: skip
    for name, build in _families().items():
        n = 128 if "reflections" in name else 1024
        runs = [
            harness.timed(functools.partial(gpuipm.minimize_discrepancy, build(n, seed), seed=seed))
            for seed in range(1 if "reflections" in name else options.seeds)
        ]
        values, longest = [result.discrepancy for _, result in runs], max(t for t, _ in runs)
        rivals = (
            _random_signings(build(n, 0), count=1000),
            _random_signings(build(n, 0), seconds=runs[0][0]),
        )
        each = " ".join(f"{value:.3g}" for value in values)
        harness.print_row(
            [name, n, statistics.median(values), each, longest, longest / eigh, *map(min, rivals)]
        )


def _large(kind: str, method: str) -> tuple[float, float, float, float, float]:
    import numpy as np
    import scipy.sparse

    import gpuipm

    A: Any = gpuipm.gallery.random_signs(4096, 4096) if kind == "dense" else None
    if kind == "sparse":
        rng = np.random.default_rng(0)
        A = scipy.sparse.csr_array(
            (rng.choice([-1.0, 1.0], 10**6), rng.integers(10**5, size=(2, 10**6)))
        )
    size = A.nbytes if kind == "dense" else A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
    seconds, result = harness.timed(lambda: gpuipm.minimize_discrepancy(A, method=method))
    peak = harness.peak_megabytes()
    return result.discrepancy, min(_random_signings(A, count=20)), seconds, size / 1e6, peak


def large(options: argparse.Namespace) -> None:
    """Each in a process of its own."""
    eigh = _eigh_seconds(4096)
    harness.print_heading(
        "matrix", "method", "discrepancy", "best of 20 random", "seconds", "input MB", "peak MB",
        "in eigh calls of order 4096",
    )  # fmt: skip
    for method in options.methods:
        for kind in ("dense", "sparse"):
            with contextlib.closing(harness.Worker(int)) as worker:
                row = worker.call(3600, _large, kind, method)
            harness.print_row([kind, method, *([*row, row[2] / eigh] if row else ["timed out"])])


def main() -> None:
    """Run the parts that the command line names, or all."""
    parts = {part.__name__: part for part in (walk, guided, large)}
    parser = harness.parser_for(__doc__, parts)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--methods", nargs="+", default=["guided", "walk"], help="for `large`")
    harness.run_parts(parser, parts)


if __name__ == "__main__":
    main()
