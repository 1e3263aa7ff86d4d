"""Reading a matrix in whichever format its content shows, and writing signs."""

import io
import math
from typing import Any

import numpy as np

from gpuipm.arrays import Array, is_sparse, to_host
from gpuipm.io.files import FilePath, file_error, format_suffix, replacing, write_rows
from gpuipm.io.formats import MATRIX_MARKET, NPY, WORKBOOK, identify
from gpuipm.io.matrix_market import read_matrix_market
from gpuipm.io.notes import Notes
from gpuipm.io.source import decode, read_bytes
from gpuipm.io.tables.numbers import matrix_of
from gpuipm.io.tables.table import Choices, read_table


def read_array(path: FilePath, notes: Notes, choices: Choices | None = None) -> Any:
    """Read .npy, Matrix Market, a workbook, or else a table in text."""
    data, suffix, choices = read_bytes(path), format_suffix(path), choices or Choices()
    kind = identify(path, data, (NPY, MATRIX_MARKET, WORKBOOK))
    if kind not in (NPY, MATRIX_MARKET, WORKBOOK):
        kind = {".npy": NPY, ".mtx": MATRIX_MARKET, ".mm": MATRIX_MARKET}.get(suffix, kind)
    if kind in (NPY, MATRIX_MARKET) and choices != Choices():
        raise file_error(path, None, "--sheet and --heading are for a table")
    if kind == NPY:
        return _read_npy(path, data)
    if kind == MATRIX_MARKET:
        text = decode(path, data)
        del data
        matrix = read_matrix_market(path, text, notes)
    else:
        matrix = matrix_of(read_table(path, data, notes, choices, needs_numbers=True), notes)
    values = np.asarray(matrix.data if is_sparse(matrix) else matrix)
    if max(values.max(initial=0), -values.min(initial=0)) >= 2**53:
        notes.remark("numbers of 2^53 or more were rounded to 16 digits; a .npy file keeps them")
    return matrix


def write_signs(path: FilePath, signs: Array) -> None:
    """Write a .npy file, or else text with 1 or -1 on each line."""
    with replacing(path) as stream:
        if format_suffix(path) == ".npy":
            np.lib.format.write_array(stream, to_host(signs))
        else:
            write_rows(stream, "%d\n", signs)


def _read_npy(path: FilePath, data: bytes) -> Array:
    """Read the header first, so that a false one allocates nothing. Pickles are never loaded."""
    stream, formats = io.BytesIO(data), np.lib.format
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
