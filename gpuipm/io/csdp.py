"""Solutions as text.

An SDP's has CSDP's format: y, then `1 block i j value` for S and `2 block i j value` for X. A cone
program's starts in the same way, with x, and then has a line for s and one for z.
"""

import numpy as np

from gpuipm.arrays import to_host
from gpuipm.conic.result import ConeResult
from gpuipm.io.files import FilePath, replacing, write_rows
from gpuipm.sdp.data.hermitian import embedded, is_complex
from gpuipm.sdp.result import SDPResult


def write_solution(path: FilePath, result: SDPResult | ConeResult) -> None:
    """Write the upper triangles' non-zeros, with all their digits."""
    with replacing(path) as stream:
        vectors = (result.y,) if isinstance(result, SDPResult) else (result.x, result.s, result.z)
        for vector in vectors:
            stream.write(" ".join(map(repr, to_host(vector).tolist())).encode() + b"\n")
        if isinstance(result, ConeResult):
            return
        for label, blocks in enumerate((result.S, result.X), start=1):
            for number, block in enumerate(map(to_host, blocks), start=1):
                if is_complex(block):  # The format is real, so this matches `write_sdp`'s form.
                    block = embedded(block) / label
                places = np.nonzero(np.triu(block) if block.ndim == 2 else block)
                pattern = f"{label} {number} %d %d %r\n"
                write_rows(stream, pattern, places[0] + 1, places[-1] + 1, block[places])
