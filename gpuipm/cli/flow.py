"""`gpuipm flow FILE`."""

import argparse
import time

from gpuipm.cli import common
from gpuipm.flow.solve import METHODS, max_flow
from gpuipm.io.dimacs import read_dimacs, write_flow

SUMMARY = "find a maximum flow and a minimum cut"


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    common.add_solver_flags(
        parser,
        reads="a DIMACS maximum flow file, perhaps with .gz",
        writes="the flow as a DIMACS solution",
        methods=METHODS,
    )


def run(options: argparse.Namespace) -> int:
    """Read, solve and report."""
    keywords = common.solver_options(options)
    start = time.perf_counter()
    network, source, sink = read_dimacs(options.file)
    result = max_flow(network, source, sink, **keywords)
    seconds, side = time.perf_counter() - start, int(result.source_side.sum())
    if options.json:
        names = ["value", "interior_value", "stop_reason", "iterations", "method", "backend"]
        sizes = {"cut_arcs": len(result.cut), "source_side_nodes": side, "seconds": seconds}
        common.print_json({name: getattr(result, name) for name in names} | sizes)
    else:
        common.print_table(
            {
                "maximum flow": result.value,
                "minimum cut": f"{len(result.cut)} arcs, with {side} nodes on the source's side",
                "interior point": f"{result.interior_value:.8g} ({result.stop_reason})",
                "iterations": f"{result.iterations} of {result.method}",
                "time": f"{seconds:.2f} s on {result.backend}",
            }
        )
    if options.output is not None:
        write_flow(options.output, network, result)
    common.save_plot(options, result)
    return common.CERTIFIED
