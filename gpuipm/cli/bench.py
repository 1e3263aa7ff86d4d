"""`gpuipm bench`: how fast this machine's CPU and GPUs are. Made to be pasted into a report."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from gpuipm.cli import common, doctor
from gpuipm.interfaces.plots import check_plot_file, save_figure
from gpuipm.memory import format_bytes
from gpuipm.options import check_count
from gpuipm.throughput.report import draw, measure_machine

SUMMARY = "measure each operation and each solver, on the CPU and on each GPU"


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    parser.add_argument("--plot", metavar="FILE", help="draw it, as .png, .svg or .pdf")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    parser.add_argument(
        "--order", type=int, default=300, metavar="N", help="the size (default 300)"
    )


def run(options: argparse.Namespace) -> int:
    """Having no GPU is healthy; a GPU that fails, or disagrees with the CPU, is not."""
    check_count("--order", options.order, least=9)
    if options.plot is not None:
        check_plot_file(options.plot)

    def announce(text: str) -> None:
        if not options.quiet:
            print(f"measuring {text}", file=sys.stderr, flush=True)

    report = doctor.describe_host() | measure_machine(options.order, announce)
    if options.json:
        common.print_json(report)
    else:
        common.emit("\n".join(_lines(report)))
    if options.plot is not None:
        save_figure(draw(report), options.plot)
    backends = report["backends"]
    faults = [own["error"] or not all(row["agrees"] for row in own["solvers"]) for own in backends]
    return common.NO_ANSWER if any(faults) else common.CERTIFIED


def _lines(report: dict[str, Any]) -> Iterator[str]:
    yield ", ".join(f"{name} {version}" for name, version in report["versions"].items())
    yield f"{report['platform']}, {report['cores']} cores"
    for own in report["backends"]:
        label = own["backend"]
        yield from _table(
            [f"operation on {label}", "rate", "share of GEMM or copy"],
            [
                [r["operation"], f"{r['rate']:.3g} {r['unit']}", f"{r['share']:.0%}"]
                for r in own["operations"]
            ],
        )
        yield from _table(
            [f"solver on {label}", "seconds", "times as fast as the CPU", "answer"],
            [
                [
                    r["problem"],
                    f"{r['seconds']:.3g}",
                    f"{r['speedup']:.3g}",
                    f"{r['answer']:.7g}" + " (DIFFERS)" * (not r["agrees"]),
                ]
                for r in own["solvers"]
            ],
        )
        if own.get("peak_bytes") is not None:
            peak = format_bytes(own["peak_bytes"])
            yield f"\nPeak memory on {own['name']}, by all processes: {peak}"
        yield from (f"\n{label}: {own[key]}" for key in ("nvml_error", "error") if own.get(key))
    if report["cuda_error"]:
        yield f"\nNo GPU was measured. {report['cuda_error']}"


def _table(titles: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """In Markdown, and in columns."""
    widths = [max(map(len, column)) for column in zip(titles, *rows, strict=True)]
    yield ""
    for cells in (titles, ["-" * width for width in widths], *rows):
        yield f"| {' | '.join(cell.ljust(w) for cell, w in zip(cells, widths, strict=True))} |"
