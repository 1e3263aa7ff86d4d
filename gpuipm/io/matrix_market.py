"""Matrix Market files, dense or sparse, with real, integer or pattern entries."""

import io
import itertools
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.backend import Array
from gpuipm.io.files import FilePath, file_error
from gpuipm.io.notes import Notes
from gpuipm.io.sdpa.header import Line, parse_number
from gpuipm.io.source import pieces, require_memory

_MIRROR_SIGN = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_BANNER = re.compile(
    r"\s*%%matrixmarket[ \t]+matrix[ \t]+(coordinate|array)[ \t]+"
    r"(real|double|integer|unsigned-integer|pattern)[ \t]+"
    rf"({'|'.join(_MIRROR_SIGN)})[ \t]*(?=\n|$)",
    re.IGNORECASE,
)
_CONTENT = re.compile(r"^[ \t]*[^%\s][^\n]*", re.MULTILINE)
_BYTES_PER_SIDE, _BYTES_PER_ENTRY = 16, 100


def read_matrix_market(path: FilePath, text: str, notes: Notes) -> Any:
    """A NumPy array or a SciPy sparse array. Every line is checked, and an error names it."""
    if not (banner := _BANNER.match(text)):
        example = "'%%MatrixMarket matrix coordinate real general'"
        raise file_error(path, 1, f"expected a real matrix: {example} or the like")
    form, field, symmetry = (word.lower() for word in banner.groups())
    sparse, mirror = form == "coordinate", _MIRROR_SIGN[symmetry]
    notes.comments(text, "%", after=text.count("\n", 0, banner.end()) + 1)
    if not (size_line := _CONTENT.search(text)):
        raise file_error(path, None, "the file ends before the matrix's size")
    line = text.count("\n", 0, size_line.start()) + 1
    sizes = _table(path, line, size_line[0], 2 + sparse)[0]
    if (sizes != np.floor(sizes.clip(0, 2**53))).any() or (mirror and sizes[0] != sizes[1]):
        raise file_error(path, line, "this cannot be the size of the matrix")
    m, n = int(sizes[0]), int(sizes[1])
    count = int(sizes[2]) if sparse else m * (m + mirror) // 2 if mirror else m * n
    needed = _BYTES_PER_SIDE * (m + n) + (_BYTES_PER_ENTRY if sparse or mirror else 24) * count
    require_memory(path, line, needed, f"a {m} x {n} matrix with {count} entries")

    width = 2 * sparse + (field != "pattern" or not sparse)
    parts = [np.zeros((0, width))]
    for first, piece in pieces(text, size_line.end()):
        if sum(map(len, parts)) > count:
            raise file_error(path, None, f"the header declares {count} entries, but there are more")
        parts.append(_table(path, first, piece, width))
        if sparse:
            _check_places(path, first, piece, parts[-1][:, :2], (m, n))
    table = np.concatenate(parts)
    if len(table) != count:
        message = f"the header declares {count} entries, but there are {len(table)}"
        raise file_error(path, None, message)

    if not sparse and not mirror:
        return table.reshape(n, m).T
    if sparse:
        rows, columns = table[:, :2].T.astype(np.int64) - 1
    else:
        columns, rows = np.triu_indices(n, mirror < 0)
    values = np.ones(count) if sparse and field == "pattern" else table[:, -1]
    twin = (rows != columns) & bool(mirror)
    if twin.any() and np.isin((rows * n + columns)[rows < columns], columns * n + rows).any():
        raise file_error(path, None, f"the matrix is declared {symmetry}, but lists both triangles")
    ends = np.append(rows, columns[twin]), np.append(columns, rows[twin])
    return scipy.sparse.coo_array((np.append(values, mirror * values[twin]), ends), shape=(m, n))


def _lines(first: int, piece: str) -> Iterator[Line]:
    for number, text in enumerate(piece.split("\n"), first):
        if words := text.partition("%")[0].split(maxsplit=8):
            yield Line(number, words, 0)


def _table(path: FilePath, first: int, piece: str, width: int) -> Array:
    """The lines as rows of finite numbers: in C if that works, or else one by one."""
    try:
        with warnings.catch_warnings(action="ignore"):  # A piece may hold only comments.
            table = np.loadtxt(io.StringIO(piece), comments="%", ndmin=2)
    except ValueError:
        table = np.zeros((0, 0))
    if table.shape[1] == width and np.isfinite(table).all():
        return table
    rows = []
    for line in _lines(first, piece):
        if len(line.words) != width:
            found = len(line.words) if len(line.words) < 9 else "more"
            raise file_error(path, line.number, f"expected {width} numbers, but found {found}")
        rows.append([parse_number(path, line, word) for word in line.words])
    return np.array(rows).reshape(-1, width)


def _check_places(
    path: FilePath, first: int, piece: str, places: Array, shape: tuple[int, int]
) -> None:
    wrong = ((places != np.floor(places)) | (places < 1) | (places > shape)).any(axis=1)
    if wrong.any():
        line = next(itertools.islice(_lines(first, piece), int(wrong.argmax()), None))
        raise file_error(
            path, line.number, "the entry is outside the {} x {} matrix".format(*shape)
        )
