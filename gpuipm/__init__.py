"""Interior point solvers on CUDA or the CPU, whose every answer is checked against its data."""

from gpuipm import gallery, interfaces
from gpuipm.batch.result import SDPBatchResult
from gpuipm.batch.solve import solve_sdp_batch
from gpuipm.conic.cones import Cones
from gpuipm.conic.problem import ConeProgram
from gpuipm.conic.sdps.solve import solve_sdp
from gpuipm.conic.solve import solve_conic
from gpuipm.conic.solver import ConeSolver
from gpuipm.discrepancy.result import DiscrepancyResult
from gpuipm.discrepancy.rounding import round_fractional
from gpuipm.discrepancy.solve import minimize_discrepancy
from gpuipm.errors import BackendError, InputError
from gpuipm.flow.network import FlowNetwork
from gpuipm.flow.result import FlowResult
from gpuipm.flow.solve import max_flow
from gpuipm.groups.result import SplitResult
from gpuipm.groups.solve import split
from gpuipm.interfaces.dpp import result as _model_results  # noqa: F401 (its pickles must open)
from gpuipm.interfaces.graphs import MaxCutResult, bipartite_matching, lovasz_theta, max_cut
from gpuipm.interfaces.plots import plot
from gpuipm.io.cbf.reader import read_cbf
from gpuipm.io.dimacs import read_dimacs
from gpuipm.io.sdp import read_sdp, write_sdp
from gpuipm.laplacian.solve import LaplacianResult, solve_laplacian
from gpuipm.pickling import _restore as _restore
from gpuipm.progress import StopReason
from gpuipm.sdp.data.problem import SDP
from gpuipm.sdp.result import SDPResult, SDPStatus

__version__ = "0.3.0"

__all__ = [
    "SDP",
    "BackendError",
    "ConeProgram",
    "ConeSolver",
    "Cones",
    "DiscrepancyResult",
    "FlowNetwork",
    "FlowResult",
    "InputError",
    "LaplacianResult",
    "MaxCutResult",
    "SDPBatchResult",
    "SDPResult",
    "SDPStatus",
    "SplitResult",
    "StopReason",
    "bipartite_matching",
    "gallery",
    "interfaces",
    "lovasz_theta",
    "max_cut",
    "max_flow",
    "minimize_discrepancy",
    "plot",
    "read_cbf",
    "read_dimacs",
    "read_sdp",
    "round_fractional",
    "solve_conic",
    "solve_laplacian",
    "solve_sdp",
    "solve_sdp_batch",
    "split",
    "write_sdp",
]
