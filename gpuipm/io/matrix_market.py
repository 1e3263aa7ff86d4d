"""Matrix Market files, dense or sparse, with real, integer or pattern entries."""

import io
from typing import Any

import numpy as np

from gpuipm.errors import InputError
from gpuipm.io.files import FilePath, file_error, read_text
from gpuipm.io.sdpa_header import Line, parse_number
from gpuipm.memory import require_host_memory

_MIRROR_SIGN = {"general": 0, "symmetric": 1, "skew-symmetric": -1}


def read_matrix_market(path: FilePath) -> Any:
    """A NumPy array or a SciPy sparse array. Every line is checked, and an error names it."""
    import scipy.sparse

    texts = read_text(path).split("\n")
    lines = [(number, text) for number, text in enumerate(texts, start=1) if text.strip()]
    banner = lines[0][1].lower().split() if lines else []
    known = (
        ["%%matrixmarket"],
        ["matrix"],
        ["coordinate", "array"],
        ["real", "double", "integer", "pattern"],
        _MIRROR_SIGN,
    )
    if len(banner) != 5 or any(
        word not in choices for word, choices in zip(banner, known, strict=True)
    ):
        raise file_error(
            path,
            1,
            "expected a real matrix: '%%MatrixMarket matrix coordinate real general' or the like",
        )
    sparse, mirror = banner[2] == "coordinate", _MIRROR_SIGN[banner[4]]
    lines = [line for line in lines if not line[1].lstrip().startswith("%")]
    if not lines:
        raise file_error(path, None, "the file ends before the matrix's size")
    sizes = _table(path, lines[:1], 2 + sparse)[0]
    if (sizes != np.floor(sizes.clip(0, 2**53))).any() or (mirror and sizes[0] != sizes[1]):
        raise file_error(path, lines[0][0], "this cannot be the size of the matrix")
    m, n = int(sizes[0]), int(sizes[1])
    count = int(sizes[2]) if sparse else m * (m + mirror) // 2 if mirror else m * n
    try:
        require_host_memory(100 * (m + n) + 24 * count, f"a {m} x {n} matrix with {count} entries")
    except InputError as error:
        raise file_error(path, lines[0][0], str(error)) from None
    table = _table(path, lines[1:], 2 * sparse + (banner[3] != "pattern" or not sparse))
    if len(table) != count:
        raise file_error(
            path, None, f"the header declares {count} entries, but there are {len(table)}"
        )

    if not sparse and not mirror:
        return table.reshape(n, m).T
    if sparse:
        places = table[:, :2]
        if (
            wrong := ((places != np.floor(places)) | (places < 1) | (places > (m, n))).any(axis=1)
        ).any():
            raise file_error(
                path, lines[1 + wrong.argmax()][0], f"the entry is outside the {m} x {n} matrix"
            )
        rows, columns = places.T.astype(np.int64) - 1
    else:
        columns, rows = np.triu_indices(n, mirror < 0)
    values = np.ones(count) if sparse and banner[3] == "pattern" else table[:, -1]
    twin = (rows != columns) & bool(mirror)
    ends = np.append(rows, columns[twin]), np.append(columns, rows[twin])
    return scipy.sparse.coo_array((np.append(values, mirror * values[twin]), ends), shape=(m, n))


def _table(path: FilePath, lines: list[tuple[int, str]], width: int) -> Any:
    """The lines as rows of finite numbers: in C if that works, or else one by one."""
    if not lines:
        return np.zeros((0, width))
    try:
        table = np.loadtxt(
            io.StringIO("\n".join(text for _, text in lines)), comments=None, ndmin=2
        )
    except ValueError:
        table = np.zeros((0, 0))
    if table.shape == (len(lines), width) and np.isfinite(table).all():
        return table
    rows = []
    for number, text in lines:
        line = Line(number, text.split(), 0)
        if len(line.words) != width:
            raise file_error(path, number, f"expected {width} numbers, but found {len(line.words)}")
        rows.append([parse_number(path, line, word) for word in line.words])
    return np.array(rows)
