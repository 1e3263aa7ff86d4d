"""`gpuipm compile`: fill the cache of compiled loops, for an image or a cluster."""

import argparse
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm import gallery
from gpuipm.arrays.structures import Csr
from gpuipm.backend import CPU
from gpuipm.cli import common
from gpuipm.conic.sdps.solve import solve_sdp
from gpuipm.discrepancy.methods.sparse_search import sparse_search
from gpuipm.errors import InputError
from gpuipm.flow.crossover.short_paths import ShortPaths
from gpuipm.flow.network import FlowNetwork
from gpuipm.flow.solve import max_flow
from gpuipm.interfaces.graphs import lovasz_theta, max_cut
from gpuipm.io.notes import Notes
from gpuipm.io.sdpa.scanner import scan_entries
from gpuipm.io.tables.delimited import read_text
from gpuipm.laplacian.solve import solve_laplacian
from gpuipm.loops.cache import files
from gpuipm.loops.cache.folders import compiling_in_silence, writable_folder
from gpuipm.loops.compiled import never_interpreting
from gpuipm.loops.fused import Fused
from gpuipm.loops.fused.calls import compile_fused
from gpuipm.loops.teams import Team
from gpuipm.loops.teams.calls import compile_team
from gpuipm.loops.threads import count_threads
from gpuipm.sdp.data.problem import SDP
from gpuipm.sparse import symbolic

SUMMARY = "compile every loop for the CPU now, so that no later call has to"


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def run(options: argparse.Namespace) -> int:
    """Compile whatever the cache lacks."""
    start, advice = time.perf_counter(), "set NUMBA_CACHE_DIR to a writable folder with room"
    with compiling_in_silence(), never_interpreting():
        for name, job in _JOBS.items():
            if not options.quiet:
                print(f"compiling {name}", file=sys.stderr, flush=True)
            job()
            if files.unsaved:
                raise InputError(f"the compiled loops cannot be saved: {advice}")
    folder, seconds = writable_folder(), time.perf_counter() - start
    if options.json:
        common.print_json({"folder": folder and str(folder), "seconds": seconds})
    else:
        common.emit(f"every loop is compiled, and kept in {folder or 'a read-only cache'}")
    return common.CERTIFIED


def members_of_kind(kind: type) -> Iterator[Any]:
    """The objects of a class that the package's imported modules hold."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("gpuipm.")]
    values = (value for module in modules for value in list(vars(module).values()))
    return iter(dict.fromkeys(value for value in values if isinstance(value, kind)))


def _fixed_signatures() -> None:
    """These loops take only addresses, so they are compiled without being called."""
    for function in members_of_kind(Fused):
        compile_fused(function)
    for team in members_of_kind(Team):
        compile_team(team)


def _ring(n: int, *steps: int) -> Any:
    """The graph that joins each node to those that are these steps further round a ring."""
    half: Any = sum(scipy.sparse.csr_array(np.roll(np.eye(n), step, axis=1)) for step in steps)
    return half + half.T


def _linear_algebra() -> None:
    places, ones = np.arange(10_000), np.ones((10_000, 1))
    CPU.pair_adder(places, places, places)(np.zeros(len(places)), ones, ones[0])
    for dense in (ones, ones[:, 0]):
        CPU.sparse_matmul(Csr.from_triplets(places, places, ones[:, 0], len(places)), dense)
    CPU.eigh(many := np.eye(10) * np.ones((100, 1, 1)))
    CPU.cholesky(many)
    plan = symbolic.supernodes(symbolic.best_tree(_ring(9, 1)), np.ones(9))
    CPU.sparse_solve(plan, np.ones(plan.size), np.ones(9))
    CPU.symmetrize(np.ones((1, 300, 300)))
    CPU.score_flips(np.ones((300, 300)), np.ones((1, 300)), np.ones((1, 300)), np.ones(1))


def _dense_constraints() -> None:
    count = max(64, 2 * count_threads(math.inf))
    stacks, g, out = np.ones((count, 1, 200, 200)), np.ones((1, 200, 200)), np.zeros((64, 64))
    CPU.combination(stacks, CPU.inner_products(stacks, g))
    CPU.add_gram(out, CPU.congruence(g, stacks)[:64])
    for dtype in (np.float32, np.float64):
        rows = CPU.sandwich(*(own.astype(dtype) for own in (g, stacks, g[:, :, :4])))
        CPU.add_scaled_gram(out, rows[:64], 1.0, 1.0)


def _semidefinite_programs() -> None:
    scan_entries(b"1 1 1 1 1.5\n")
    lovasz_theta(_ring(150, 1, 7, 20, 45), backend="cpu", method="primal-dual")
    max_cut(_ring(600, 1, 2), backend="cpu", method="low-rank", tol=0.01)
    solve_sdp(SDP([[2, 1], [1, 2]], [np.eye(2)], [1]), backend="cpu")


def _flows() -> None:
    whole, source, sink = gallery.grid_network(30, 30)
    with_dead_end = np.append(whole.tails, source), np.append(whole.heads, whole.num_nodes)
    fractional = FlowNetwork(*with_dead_end, np.append(whole.capacities, 1) / 3)
    for network in (whole, fractional):
        for method in ("primal-dual", "pseudoflow"):
            max_flow(network, source, sink, method=method, backend="cpu")
    ShortPaths(whole).solve(source, sink, 1)
    path = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(50, 50))
    solve_laplacian(path, np.ones(50), backend="cpu")


def _tables() -> None:
    cells = read_text("a.csv", b"a,b\n1, 2\n", Notes())[0].cells.stripped()
    cells.distinct()
    cells.numbers()


def _signs() -> None:
    rng = np.random.default_rng(0)
    list(sparse_search(_ring(8, 1).tocsc(), np.ones(8), 1, rng, balanced=False))


#: The other loops are compiled for the types that small calls give them.
_JOBS: dict[str, Callable[[], None]] = {
    "the loops that both back ends share": _fixed_signatures,
    "linear algebra": _linear_algebra,
    "dense constraints": _dense_constraints,
    "semidefinite programs": _semidefinite_programs,
    "flows and Laplacians": _flows,
    "signs": _signs,
    "tables": _tables,
}
