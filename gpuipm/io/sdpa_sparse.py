"""SDPA's sparse format, .dat-s: a header, then lines of `matrix block row column value`."""

import io
import itertools
import re
import warnings
from collections.abc import Callable

import numpy as np

from gpuipm.backend.arrays import Array, run_starts, to_host
from gpuipm.errors import InputError
from gpuipm.io.files import FilePath, file_error, replacing, write_rows
from gpuipm.io.sdpa_header import PLAIN, Header, lines, parse_number
from gpuipm.sdp.entries import COST, Entries
from gpuipm.sdp.problem import SDP

_ROW = np.dtype([("indices", np.int64, 4), ("value", np.float64)])
#: From this size the compiled scanner saves more than loading Numba costs.
_SCANNER_BYTES = 10**7
_SECTION = re.compile(r"\*(INTEGER|RANK1)[ \t]*$", re.MULTILINE)
#: Two copies of a mirrored entry may differ by this share, which is rounding.
_MIRROR_TOL = 1e-12


def refuse_extensions(path: FilePath, text: str) -> None:
    """Sections that look like comments but add integer or rank constraints."""
    for match in _SECTION.finditer(text):
        if not text[text.rfind("\n", 0, match.start()) + 1 : match.start()].strip():
            raise file_error(
                path,
                text.count("\n", 0, match.start()) + 1,
                f"the *{match[1]} section makes this more than a semidefinite program. To solve "
                "the relaxation without it, pass relax=True (--relax on the command line)",
            )


def read_sparse(path: FilePath, text: str, header: Header) -> SDP:
    """Read the entries that follow the header."""

    def line_of(entry: int) -> int:
        return next(itertools.islice(lines(text, header.last_line), entry, None)).number

    def error(entry: int, message: str) -> InputError:
        return file_error(path, line_of(entry), message)

    body = text[header.last_line.end :]
    indices, values = _load_quickly(body) or _load_carefully(path, text, header)
    matrix, block, row, column = (np.ascontiguousarray(a) - 1 for a in indices.T)
    _check_ranges(Entries(matrix, block, row, column, values), header, error)
    entries = Entries(matrix, block, np.minimum(row, column), np.maximum(row, column), values)
    keep = _first_mentions(entries, row > column, error, line_of) & (entries.value != 0)
    return SDP.from_entries(header.block_sizes, entries if keep.all() else entries[keep], header.b)


def _load_quickly(body: str) -> tuple[Array, Array] | None:
    """Indices and values by compiled code, or None if some line needs a closer look."""
    plain = body.encode("ascii", errors="replace").decode().translate(PLAIN)
    if len(plain) >= _SCANNER_BYTES:
        from gpuipm.io.scanner import scan_entries

        table = scan_entries(plain.encode())
    else:
        try:
            with warnings.catch_warnings(action="ignore"):  # A file may have no entries.
                rows = np.loadtxt(io.StringIO(plain), dtype=_ROW, comments="*", ndmin=1)
        except (ValueError, OverflowError):
            return None
        table = rows["indices"], rows["value"].copy()
    return table if table and np.isfinite(table[1]).all() else None


def _load_carefully(path: FilePath, text: str, header: Header) -> tuple[Array, Array]:
    rows = []
    for line in lines(text, header.last_line):
        if len(line.words) != 5:
            hint = ". Is the file truncated?" if not text[line.end :].strip() else ""
            raise file_error(
                path,
                line.number,
                f"expected 5 numbers (matrix, block, row, column, value), "
                f"but found {len(line.words)}{hint}",
            )
        *indices, value = (parse_number(path, line, word) for word in line.words)
        for index, word in zip(indices, line.words, strict=False):
            if not index.is_integer() or abs(index) > 2**53:
                raise file_error(path, line.number, f"{word[:40]} cannot be an index")
        rows.append((indices, value))
    table = np.array(rows, dtype=_ROW)
    return table["indices"], table["value"].copy()


def _check_ranges(
    entries: Entries, header: Header, error: Callable[[int, str], InputError]
) -> None:
    m, sizes = len(header.b), np.array(header.block_sizes)
    size = sizes[entries.block.clip(0, len(sizes) - 1)]
    low, high = np.minimum(entries.row, entries.column), np.maximum(entries.row, entries.column)
    faults = (
        ((entries.matrix < COST) | (entries.matrix >= m), "matrix {0} is not between 0 and {m}"),
        ((entries.block < 0) | (entries.block >= len(sizes)), "block {1} is not between 1 and {k}"),
        ((low < 0) | (high >= abs(size)), "({2}, {3}) is outside block {1}, which has order {n}"),
        ((size < 0) & (low != high), "({2}, {3}) is off the diagonal of diagonal block {1}"),
    )
    found = [(int(mask.argmax()), i) for i, (mask, _) in enumerate(faults) if mask.any()]
    if found:
        at, fault = min(found)
        given = (a[at] + 1 for a in (entries.matrix, entries.block, entries.row, entries.column))
        raise error(at, faults[fault][1].format(*given, m=m, k=len(sizes), n=abs(size[at])))


def _first_mentions(
    entries: Entries,
    below: Array,
    error: Callable[[int, str], InputError],
    line_of: Callable[[int], int],
) -> Array:
    """A mask without the second of each mirrored pair. Any other repeat is an error.

    Other readers refuse a repeat, let the last one win, or add them up, so no guess is safe.
    """
    keep = np.ones(len(entries), dtype=bool)
    if not len(entries):
        return keep
    piece = entries.matrix * (entries.block.max() + 1) + entries.block
    place = entries.row * (entries.column.max() + 1) + entries.column
    order = np.lexsort((place, piece))
    repeats = np.flatnonzero(~(run_starts(piece[order]) | run_starts(place[order])))
    first, second = order[repeats - 1], order[repeats]
    keep[second] = False
    differ = abs(entries.value[first] - entries.value[second]) > _MIRROR_TOL * abs(
        entries.value[first]
    )
    wrong = differ | (below[first] == below[second]) | ~keep[first]
    if wrong.any():
        at = np.flatnonzero(wrong)[second[wrong].argmin()]
        entry = entries[second[at : at + 1]]
        raise error(
            second[at],
            f"entry ({entry.row[0] + 1}, {entry.column[0] + 1}) of matrix {entry.matrix[0] + 1}, "
            f"block {entry.block[0] + 1} was already given on line {line_of(first[at])}"
            + (", with another value" if differ[at] else ""),
        )
    return keep


def write_sparse(path: FilePath, problem: SDP) -> None:
    """Write a problem. Free variables u become a last diagonal block (u+, u-)."""
    sizes = [*problem.sizes, *([-2 * problem.num_free] if problem.num_free else [])]
    entries = _all_entries(problem)
    entries = entries[np.lexsort((entries.column, entries.row, entries.block, entries.matrix))]
    header = [[problem.num_constraints], [len(sizes)], sizes, to_host(problem.b).tolist()]
    with replacing(path) as stream:
        stream.write("".join(" ".join(map(repr, line)) + "\n" for line in header).encode())
        indices = (entries.matrix, entries.block, entries.row, entries.column)
        write_rows(stream, "%d %d %d %d %r\n", *(a + 1 for a in indices), entries.value)


def _all_entries(problem: SDP) -> Entries:
    parts = [problem.entries]
    for block, stack in problem.stacks.items():
        upper = np.triu(to_host(stack))
        matrix, row, column = np.nonzero(upper)
        parts.append(Entries(matrix, np.full(len(row), block), row, column, upper[upper != 0]))
    free = np.vstack([to_host(problem.free_cost), to_host(problem.free_columns)])
    split = np.hstack([free, -free])
    matrix, index = np.nonzero(split)
    last = np.full(len(index), len(problem.sizes))
    parts.append(Entries(matrix + COST, last, index, index, split[matrix, index]))
    return Entries.join(np, parts)
