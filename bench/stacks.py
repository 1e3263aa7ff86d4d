"""Stacks of matrices of order 16 on the CPU, beside NumPy: python -m bench.stacks"""

import argparse
import functools
from collections.abc import Callable

from bench import harness


def _run(function: Callable[..., object], *arguments: object) -> None:
    """The result is dropped, as a step's is. Keeping all would time the machine's fresh memory."""
    function(*arguments)


def peers(options: argparse.Namespace) -> None:
    """As many as `gpuipm bench` has. Each call follows a matrix product, as it does in a solve."""
    import numpy as np

    from gpuipm.backend import CPU

    G = np.random.default_rng(0).standard_normal((19_200, 16, 16))
    stack, square = G @ G.swapaxes(1, 2) + np.eye(16), np.ones((500, 500))
    harness.print_heading("operation", "matrices", "gpuipm, s", "NumPy, s", "times as fast")
    for name, count in (("cholesky", len(stack)), ("eigh", 2400)):
        calls = [functools.partial(_run, CPU.matmul, square, square)]
        calls += [
            functools.partial(_run, getattr(on, name), stack[:count]) for on in (CPU, np.linalg)
        ]
        calls[1]()
        (_, ours, theirs), _ = harness.median_times(calls, options.runs)
        harness.print_row([name, count, ours, theirs, theirs / ours])


if __name__ == "__main__":
    parser = harness.parser_for(__doc__, {"peers": peers})
    parser.add_argument("--runs", type=int, default=15)
    harness.run_parts(parser, {"peers": peers})
