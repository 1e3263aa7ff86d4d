"""Flags, output and exit codes that the commands share."""

import argparse
import json
import math
import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from gpuipm.interfaces.plots import check_plot_file, plot
from gpuipm.io.files import check_writable, file_error

CERTIFIED, NO_ANSWER, BAD_INPUT = 0, 1, 2


def add_file_flags(
    parser: argparse.ArgumentParser, *, reads: str, writes: str, draws: str, methods: Sequence[str]
) -> None:
    """The input file, and the flags that go with any. The first method is the default."""
    parser.add_argument("file", metavar="FILE", help=reads)
    parser.add_argument("-o", "--output", metavar="FILE", help=f"write {writes}")
    parser.add_argument("--plot", metavar="FILE", help=f"draw {draws}, as .png, .svg or .pdf")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    parser.add_argument("--method", choices=methods, default=methods[0], help="default %(default)s")
    parser.add_argument("--backend", help="auto, cpu, cuda or cuda:N (default $GPUIPM_BACKEND)")


def add_solver_flags(
    parser: argparse.ArgumentParser, *, reads: str, writes: str, methods: Sequence[str]
) -> None:
    """Those, and a time limit."""
    add_file_flags(parser, reads=reads, writes=writes, draws="the progress", methods=methods)
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="stop after this long")


def check_outputs(options: argparse.Namespace) -> None:
    """Fail now if what the flags ask for cannot be written."""
    if options.plot is not None:
        check_plot_file(options.plot)
    if options.output is not None:
        check_writable(options.output)
        paths = (options.file, options.output)
        if all(map(os.path.isfile, paths)) and os.path.samefile(*paths):
            raise file_error(options.output, None, "the output would overwrite the input")


def solver_options(options: argparse.Namespace) -> dict[str, Any]:
    """The keywords that a solver's flags stand for. Checks the outputs too."""
    check_outputs(options)
    return {
        "method": options.method,
        "backend": options.backend,
        "time_limit": options.time_limit,
    }


def save_plot(options: argparse.Namespace, result: Any) -> None:
    """Act on --plot."""
    if options.plot is not None:
        plot(result, options.plot)


def print_json(fields: Mapping[str, Any]) -> None:
    """Print strict JSON, in which an infinity or a NaN is null."""
    emit(json.dumps(_finite(fields), allow_nan=False))


def print_table(rows: Mapping[str, object]) -> None:
    """Print names and values in two columns."""
    width = max(map(len, rows))
    emit("\n".join(f"{name:<{width}}  {value}" for name, value in rows.items()))


def emit(text: str) -> None:
    """If the reader has gone, as `| head` does, carry on: there may be files still to write."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
