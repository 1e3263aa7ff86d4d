"""SDPA's sparse format, .dat-s: a header, then lines of `matrix block row column value`."""

import io
import itertools
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpuipm.arrays import Array, run_starts, to_host
from gpuipm.errors import InputError
from gpuipm.io.files import FilePath, file_error, replacing, write_rows
from gpuipm.io.notes import Notes
from gpuipm.io.sdpa.header import PLAIN, Header, Line, lines, parse_complex, parse_number
from gpuipm.io.sdpa.scanner import scan_entries
from gpuipm.io.source import exact_integers, pieces, require_memory
from gpuipm.loops.compiled import is_warm
from gpuipm.sdp.data.entries import COST, Entries
from gpuipm.sdp.data.form import Form
from gpuipm.sdp.data.hermitian import is_complex
from gpuipm.sdp.data.problem import SDP, problem_of

#: What an entry takes while the file is checked.
_BYTES_PER_ENTRY = 160
#: From this size the compiled scanner saves more than loading Numba costs; or from the second,
#: if that is loaded already.
_SCANNER_BYTES, _LOADED_SCANNER_BYTES = 10**7, 5000
_SECTION = re.compile(r"\*(INTEGER|RANK1)[ \t]*$", re.MULTILINE)
#: Two copies of a mirrored entry may differ by this share, which is rounding.
_MIRROR_TOL = 1e-12


def check_extensions(path: FilePath, text: str, notes: Notes, *, relax: bool) -> None:
    """Sections that look like comments but add integer or rank constraints."""
    for match in _SECTION.finditer(text):
        if text[text.rfind("\n", 0, match.start()) + 1 : match.start()].strip():
            continue
        line = text.count("\n", 0, match.start()) + 1
        if not relax:
            raise file_error(
                path,
                line,
                f"the *{match[1]} section makes this more than a semidefinite program. To solve "
                "the relaxation without it, pass relax=True (--relax on the command line)",
            )
        notes.remark(f"the *{match[1]} section at line {line} was ignored")


def read_sparse(path: FilePath, text: str, header: Header, notes: Notes) -> SDP:
    """Read the entries that follow the header. A block with a complex one is Hermitian."""

    def line_of(entry: int) -> int:
        return next(itertools.islice(lines(text, header.last_line), entry, None)).number

    def error(entry: int, message: str) -> InputError:
        return file_error(path, line_of(entry), message)

    count = text.count("\n", header.last_line.end)
    require_memory(path, None, _BYTES_PER_ENTRY * count, f"{count} entries")
    entries = _load(path, text, header)
    _check_ranges(entries, header, error)
    row, column, value = entries.row, entries.column, entries.value
    below = row > column
    if is_complex(value):
        value = np.where(below, value.conj(), value)
    entries = replace(
        entries, row=np.minimum(row, column), column=np.maximum(row, column), value=value
    )
    keep = _first_mentions(entries, below, error, line_of)
    if not keep.all():
        notes.remark(f"{len(keep) - keep.sum()} entries repeat their mirror images, and count once")
    if is_complex(value):
        tilted = (row == column) & (abs(value.imag) > _MIRROR_TOL * (1 + abs(value.real)))
        if tilted.any():
            raise error(int(tilted.argmax()), "an entry on the diagonal must be real")
        return _hermitian(header, entries[keep])
    keep &= value != 0
    return problem_of(
        Form(tuple(header.block_sizes), entries if keep.all() else entries[keep], header.b)
    )


def _load(path: FilePath, text: str, header: Header) -> Entries:
    is_large = len(text) >= (_LOADED_SCANNER_BYTES if is_warm() else _SCANNER_BYTES)
    tables = [(np.zeros((0, 4), np.int64), np.zeros(0))]
    for first, piece in pieces(text, header.last_line.end):
        tables.append(_load_quickly(piece, is_large) or _load_carefully(path, first, piece))
    indices = (np.concatenate([table[0][:, i] for table in tables]) - 1 for i in range(4))
    values = np.concatenate([table[1] for table in tables])
    real = not is_complex(values) or not values.imag.any()
    return Entries(*indices, np.ascontiguousarray(values.real) if real else values)  # type: ignore[call-arg]


def _load_quickly(piece: str, is_large: bool) -> tuple[Array, Array] | None:
    """Indices and values by compiled code, or None if some line needs a closer look."""
    plain = piece.encode("ascii", errors="replace").decode().translate(PLAIN)
    table = scan_entries(plain.encode()) if is_large else None
    if table is None:
        row = [("indices", np.int64, 4), ("value", np.complex128 if "j" in plain else np.float64)]
        try:
            with exact_integers():
                rows = np.loadtxt(io.StringIO(plain), dtype=row, comments="*", ndmin=1)
        except (ValueError, OverflowError):
            return None
        table = rows["indices"], rows["value"]
    return table if np.isfinite(table[1]).all() else None


def _load_carefully(path: FilePath, first: int, piece: str) -> tuple[Array, Array]:
    rows, values = [], []
    for line in lines(piece, Line(first - 1, [], 0)):
        if len(line.words) != 5:
            hint = ". Is the file truncated?" if not piece[line.end :].strip() else ""
            raise file_error(
                path,
                line.number,
                f"expected 5 numbers (matrix, block, row, column, value), "
                f"but found {len(line.words)}{hint}",
            )
        rows.append([parse_number(path, line, word) for word in line.words[:4]])
        for index, word in zip(rows[-1], line.words, strict=False):
            if not index.is_integer() or abs(index) > 2**53:
                raise file_error(path, line.number, f"{word[:40]} cannot be an index")
        values.append(parse_complex(path, line, line.words[4]))
    return np.array(rows, np.int64).reshape(-1, 4), np.array(values)


def _hermitian(header: Header, entries: Entries) -> SDP:
    """The real form of a problem, from the upper triangles of its complex matrices."""
    sizes = np.array(header.block_sizes)
    imaginary = entries.value.imag * (entries.row != entries.column)
    doubled = np.bincount(entries.block[imaginary != 0], minlength=len(sizes)) > 0
    n, real = sizes[entries.block], replace(entries, value=entries.value.real)
    row, column = entries.row, entries.column
    copies = [
        replace(real, row=row + n, column=column + n)[doubled[entries.block]],
        replace(entries, column=column + n, value=-imaginary),
        replace(entries, row=column, column=row + n, value=imaginary),
    ]
    whole = Entries.join(np, [real, *copies])
    whole, which = whole[whole.value != 0], np.flatnonzero(doubled).tolist()
    return problem_of(
        Form(
            tuple((sizes * (1 + doubled)).tolist()),
            whole,
            header.b,
            complex_blocks=frozenset(which),
        )
    )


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


def write_sparse(path: FilePath, problem: Form) -> None:
    """Write a problem. Free variables u become a last diagonal block (u+, u-)."""
    sizes = [*problem.sizes, *([-2 * len(problem.columns)] if len(problem.columns) else [])]
    entries = _all_entries(problem)
    entries = entries[np.lexsort((entries.column, entries.row, entries.block, entries.matrix))]
    header = [[len(problem.b)], [len(sizes)], sizes, to_host(problem.b).tolist()]
    with replacing(path) as stream:
        stream.write("".join(" ".join(map(repr, line)) + "\n" for line in header).encode())
        indices = (entries.matrix, entries.block, entries.row, entries.column)
        write_rows(stream, "%d %d %d %d %r\n", *(a + 1 for a in indices), entries.value)


def _all_entries(problem: Form) -> Entries:
    parts = [problem.entries]
    for block, stack in problem.stacks.items():
        upper = np.triu(to_host(stack))
        matrix, row, column = np.nonzero(upper)
        parts.append(Entries(matrix, np.full(len(row), block), row, column, upper[upper != 0]))
    if count := len(problem.columns):
        free = problem.columns.stacked(len(problem.b)).tocoo()
        matrix, index, value = (a[free.data != 0] for a in (free.row + COST, free.col, free.data))
        last = np.full(len(index), len(problem.sizes))
        parts += [
            Entries(matrix, last, at, at, sign * value)
            for at, sign in ((index, 1), (index + count, -1))
        ]
    return Entries.join(np, parts)
