"""`split` beside random splits and the Gram-Schmidt walk: balance, randomness and time."""

import argparse
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import gpuipm
from bench.gram_schmidt import gram_schmidt_walk
from gpuipm.backend import Array
from gpuipm.groups.cells import columns_of

_SCALING = """
import resource, time, numpy as np, gpuipm
X = np.random.default_rng(0).standard_normal((10**5, 30))
def seconds(n):
    start = time.perf_counter()
    gpuipm.split(X[:n])
    return time.perf_counter() - start
small, large = np.median([[seconds(10**4), seconds(10**5)] for _ in range(5)], axis=0)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
print(f"10^4 rows {small:.2f} s, 10^5 rows {large:.2f} s: {large / small:.1f} times; {peak:.0f} MB")
"""


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def _covariance_norm(signs: Array) -> float:
    """The sample's norm is too large by a factor that depends on its shape; coins show it."""
    coins = np.random.default_rng(0).choice([-1.0, 1.0], signs.shape)
    return float(np.linalg.norm(signs, 2) / np.linalg.norm(coins, 2)) ** 2


def _beside_the_peer(n: int, d: int, draws: int) -> None:
    rng = np.random.default_rng(n + d)
    X = rng.standard_normal((n, d))
    X = np.linalg.qr(X - X.mean(axis=0))[0] * n**0.5
    gpuipm.split(X, draws=10)
    methods = {
        "gpuipm": lambda: 2.0 * gpuipm.split(X, draws=draws, seed=0, backend="cpu").groups - 1,
        "Gram-Schmidt": lambda: np.array([gram_schmidt_walk(X, 0.5, rng) for _ in range(draws)]),
    }
    for name, method in methods.items():
        signs, seconds = _timed(method)
        imbalance = ((signs @ X) ** 2).sum(axis=1).mean() / n
        cells = f"{imbalance:.3g} | {_covariance_norm(signs):.3f} | {seconds:.3g}"
        print(f"| {n}, {d} | {name} | {cells} |", flush=True)


def _beside_random_splits() -> None:
    rng = np.random.default_rng(0)
    skewed = np.c_[rng.lognormal(size=(333, 4)), rng.normal(size=(333, 4))]
    patients = {k: v for k, v in gpuipm.gallery.patients().items() if k != "id"}
    for name, table in {"8 numbers": skewed, "gallery.patients": patients}.items():
        unweighted = dict.fromkeys(columns_of(table), 0)
        results = {
            "no balancing": gpuipm.split(table, columns=unweighted, draws=1000, seed=0),
            "random": gpuipm.split(table, draws=1000, seed=0),
            "best": gpuipm.split(table, method="best", seed=0),
        }
        worst = {k: np.median(np.max([*r.imbalance.values()], axis=0)) for k, r in results.items()}
        print(name, *(f"{method} {gap:.4f}" for method, gap in worst.items()), sep="; ")


def main() -> None:
    """Print the three comparisons."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    draws = parser.parse_args().draws
    _beside_random_splits()
    subprocess.run([sys.executable, "-c", _SCALING], check=True)
    print("| n, d | method | imbalance | covariance norm, over coins' | seconds |")
    for d in (10, 50):
        _beside_the_peer(500, d, draws)


if __name__ == "__main__":
    main()
