"""Reading a matrix in whichever format its name calls for, and writing signs."""

import io
import math
from typing import Any

import numpy as np

from gpuipm.backend.arrays import Array, to_host
from gpuipm.io.files import FilePath, file_error, format_suffix, read_bytes, replacing, write_rows
from gpuipm.io.matrix_market import read_matrix_market
from gpuipm.io.tables import read_table


def read_array(path: FilePath) -> Any:
    """Read .npy, Matrix Market (.mtx or .mm), or else a table of numbers. Any may have .gz."""
    suffix = format_suffix(path)
    if suffix in (".xlsx", ".xls", ".ods", ".npz"):
        raise file_error(path, None, f"{suffix} files are not read: save it as CSV or .npy")
    readers = {".npy": _read_npy, ".mtx": read_matrix_market, ".mm": read_matrix_market}
    return readers.get(suffix, read_table)(path)


def write_signs(path: FilePath, signs: Array) -> None:
    """Write a .npy file, or else text with 1 or -1 on each line."""
    with replacing(path) as stream:
        if format_suffix(path) == ".npy":
            np.lib.format.write_array(stream, to_host(signs))
        else:
            write_rows(stream, "%d\n", signs)


def _read_npy(path: FilePath) -> Array:
    """Read the header first, so that a false one allocates nothing. Pickles are never loaded."""
    data, formats = read_bytes(path), np.lib.format
    stream = io.BytesIO(data)
    try:
        is_first = formats.read_magic(stream) == (1, 0)
        shape, fortran, dtype = (
            formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
        )(stream)
    except Exception as error:  # The header is Python source, which can fail to parse in many ways.
        raise file_error(path, None, f"this is not a .npy file ({error})") from None
    if dtype.kind not in "biuf":
        raise file_error(path, None, f"the array must hold real numbers, not {dtype}")
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != len(data) - stream.tell():
        raise file_error(path, None, f"the data does not have the shape {shape}. Is it truncated?")
    return np.frombuffer(data, dtype, offset=stream.tell()).reshape(
        shape, order="F" if fortran else "C"
    )
