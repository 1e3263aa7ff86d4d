"""`gpuipm flow FILE`."""

import argparse
import time

import numpy as np

from gpuipm.arrays import to_host
from gpuipm.cli import common
from gpuipm.cli.reading import Reading
from gpuipm.flow.solve import METHODS, max_flow
from gpuipm.io.dimacs import read_network, write_flow

SUMMARY = "find a maximum flow and a minimum cut"


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    common.add_solver_flags(
        parser,
        reads="a DIMACS maximum flow file, perhaps compressed",
        writes="the flow as a DIMACS solution",
        methods=METHODS,
    )


def run(options: argparse.Namespace) -> int:
    """Read, solve and report."""
    keywords, reading = common.solver_options(options), Reading(options)
    start = time.perf_counter()
    with reading.reported():
        network, source, sink = read_network(options.file, reading.notes)
        nodes, arcs = network.num_nodes, network.num_arcs
        reading.found(f"{nodes} nodes and {arcs} arcs", nodes=nodes, arcs=arcs)
        # With a callback, `auto` would always take interior point steps.
        callback = None if options.method == "auto" else reading.progress
        result = max_flow(network, source, sink, callback=callback, **keywords)
        for record in () if callback else result.history:
            reading.progress(record)
    seconds, side = time.perf_counter() - start, int(np.count_nonzero(to_host(result.source_side)))
    if options.json:
        names = ["value", "interior_value", "stop_reason", "iterations", "method", "backend"]
        sizes = {"cut_arcs": len(result.cut), "source_side_nodes": side, "seconds": seconds}
        common.print_json(
            {name: getattr(result, name) for name in names} | sizes | reading.fields()
        )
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
