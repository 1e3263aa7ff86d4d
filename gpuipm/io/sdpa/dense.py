"""SDPA's dense format, .dat: a header, then every number of C, A_1, ..., A_m, block by block."""

import numpy as np

from gpuipm.errors import InputError
from gpuipm.io.files import FilePath, file_error
from gpuipm.io.sdpa.header import PLAIN, Header, lines, parse_number
from gpuipm.sdp.data.form import matrix_bytes
from gpuipm.sdp.data.layout import CallerLayout
from gpuipm.sdp.data.problem import SDP


def dense_count(header: Header) -> int:
    """How many numbers a dense file with this header holds after it."""
    return (len(header.b) + 1) * (matrix_bytes(header.block_sizes) // 8)


def read_dense(path: FilePath, text: str, header: Header) -> SDP:
    """Read the matrices that follow the header."""
    wanted, last = dense_count(header), header.last_line
    parts, count = [], 0
    for last in lines(text, header.last_line):
        try:
            values = np.array(" ".join(last.words).translate(PLAIN).split(), dtype=np.float64)
        except ValueError:
            values = np.full(1, np.nan)
        if not np.isfinite(values).all():
            values = np.array([parse_number(path, last, word) for word in last.words])
        parts.append(values)
        count += len(values)
        if count > wanted:
            raise file_error(path, last.number, f"the matrices should end after {wanted} numbers")
    if count < wanted:
        message = f"the file ends after {count} of the {wanted} numbers of its matrices"
        raise file_error(path, last.number, message)

    matrices = np.concatenate(parts).reshape(len(header.b) + 1, -1)
    starts, blocks = CallerLayout(header.block_sizes).starts, []
    for k, n in enumerate(header.block_sizes):
        block = matrices[:, starts[k] : starts[k + 1]].reshape((-1, n, n) if n > 0 else (-1, -n))
        blocks.append((block[0], block[1:]))
    try:
        return SDP.from_blocks(blocks, header.b)
    except InputError as error:
        raise file_error(path, None, f"counting from zero, {error}") from None
