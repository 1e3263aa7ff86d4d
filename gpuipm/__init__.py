"""Interior point solvers on CUDA or the CPU, whose every answer is checked against its data."""

from gpuipm import gallery
from gpuipm.errors import BackendError, InputError
from gpuipm.io.sdp import read_sdp, write_sdp
from gpuipm.progress import StopReason
from gpuipm.sdp.problem import SDP
from gpuipm.sdp.result import SDPResult, SDPStatus
from gpuipm.sdp.solve import solve_sdp

__version__ = "0.1.0"

__all__ = [
    "SDP",
    "BackendError",
    "InputError",
    "SDPResult",
    "SDPStatus",
    "StopReason",
    "gallery",
    "read_sdp",
    "solve_sdp",
    "write_sdp",
]
