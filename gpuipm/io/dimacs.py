"""DIMACS maximum flow files: `p max NODES ARCS`, `n ID s`, `n ID t` and `a TAIL HEAD CAPACITY`."""

import io
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpuipm.arrays import to_host
from gpuipm.errors import InputError
from gpuipm.flow.network import FlowNetwork, require_room
from gpuipm.flow.result import FlowResult
from gpuipm.io.files import FilePath, file_error, replacing, write_rows
from gpuipm.io.formats import DIMACS, identify
from gpuipm.io.notes import Notes
from gpuipm.io.source import decode, exact_integers, pieces, read_bytes

_WHOLE = re.compile(r"\+?\d{1,100}", re.ASCII)
_CAPACITY = re.compile(r"\+?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE)
#: Lines that are neither arcs, comments nor blank. Starting at a line feed makes the search fast.
_OTHER_LINE = re.compile(r"\n[ \t]*[^ac\s][^\n]*")
#: A line is split into no more words than an error would quote.
_MOST_WORDS = 30
_ARC = np.dtype([("kind", "S2"), ("tail", np.int64), ("head", np.int64), ("capacity", np.int64)])


def read_dimacs(path: FilePath) -> tuple[FlowNetwork, int, int]:
    """Read a network, its source and its sink. Nodes count from 0, where the file's count from 1.

    Args:
        path: The file, which may be compressed. Capacities may also be decimals, or `inf`.

    Raises:
        InputError: The file cannot be read or is malformed. The message names the line.
    """
    return read_network(path, Notes())


def read_network(path: FilePath, notes: Notes) -> tuple[FlowNetwork, int, int]:
    """`read_dimacs`, with what was passed over in `notes`."""
    data = read_bytes(path)
    identify(path, data, [DIMACS])
    text = decode(path, data)
    del data
    nodes, count, source, sink = _read_header(path, text)
    notes.comments(text, "c")
    parts, found = [], 0
    for first, piece in pieces(text):
        if found > count:
            raise file_error(path, None, f"the header declares {count} arcs, but there are more")
        parts.append(_load_quickly(piece, nodes) or _load_carefully(path, first, piece, nodes))
        found += len(parts[-1][0])
    if found != count:
        hint = ". Is it truncated?" if found < count else ""
        message = f"the header declares {count} arcs, but there are {found}{hint}"
        raise file_error(path, None, message)
    del text
    tails, heads, amounts = zip(*parts, strict=True)
    if all(isinstance(part, np.ndarray) for part in amounts):
        capacities: Any = np.concatenate(amounts)
    else:  # As a list, large integers stay exact beside infinities.
        capacities = [amount for part in amounts for amount in np.asarray(part, object).tolist()]
    ends = np.concatenate(tails), np.concatenate(heads)
    return FlowNetwork(*ends, capacities, num_nodes=nodes), source, sink


def write_flow(path: FilePath, network: FlowNetwork, result: FlowResult) -> None:
    """Write a DIMACS solution: `s VALUE`, then `f TAIL HEAD FLOW` for each arc in order."""
    with replacing(path) as stream:
        stream.write(f"s {result.value!r}\n".encode())
        write_rows(
            stream, "f %d %d %r\n", network.tails + 1, network.heads + 1, to_host(result.flow)
        )


def _header_lines(text: str) -> Iterator[tuple[int, list[str]]]:
    for number, piece in pieces(text):
        position = 0
        for match in _OTHER_LINE.finditer("\n" + piece):
            number += piece.count("\n", position, match.start())
            position = match.start()
            yield number, match[0].split(maxsplit=_MOST_WORDS)


def _read_header(path: FilePath, text: str) -> tuple[int, int, int, int]:
    sizes = None
    terminals: dict[str, int] = {}
    for number, words in _header_lines(text):
        if words[0] == "p" and sizes is None:
            if (
                len(words) != 4
                or words[1].lower() != "max"
                or not all(map(_WHOLE.fullmatch, words[2:]))
            ):
                raise file_error(path, number, f"expected 'p max NODES ARCS', not {_quoted(words)}")
            sizes = int(words[2]), int(words[3])
            try:
                require_room(*sizes)
            except InputError as error:
                raise file_error(path, number, str(error)) from None
        elif words[0] == "n" and sizes is not None and len(words) == 3 and words[2] in ("s", "t"):
            if words[2] in terminals:
                raise file_error(path, number, f"there is already a node '{words[2]}'")
            node = _node(path, number, words[1], sizes[0])
            if node in terminals.values():
                raise file_error(path, number, f"node {words[1]} is both the source and the sink")
            terminals[words[2]] = node
        else:
            wanted = "'n ID s', 'n ID t' or an arc" if sizes else "'p max NODES ARCS'"
            raise file_error(path, number, f"expected {wanted}, not {_quoted(words)}")
    if sizes is None:
        raise file_error(path, None, "there is no line 'p max NODES ARCS'")
    for letter, role in (("s", "source"), ("t", "sink")):
        if letter not in terminals:
            raise file_error(path, None, f"there is no line 'n ID {letter}' to name the {role}")
    return *sizes, terminals["s"], terminals["t"]


def _load_quickly(text: str, nodes: int) -> tuple[Any, Any, Any] | None:
    """Parse integer arcs in C, or return None if some line needs a closer look."""
    body = re.sub(r"\n[ \t]*[^a\s][^\n]*", "", "\n" + text).encode("ascii", errors="replace")
    if not body.strip():
        return None
    try:
        with exact_integers():
            arcs = np.loadtxt(io.BytesIO(body), dtype=_ARC, comments=None, ndmin=1)
    except (ValueError, OverflowError):
        return None
    tails, heads = arcs["tail"] - 1, arcs["head"] - 1
    in_range = min(tails.min(), heads.min()) >= 0 and max(tails.max(), heads.max()) < nodes
    tidy = in_range and arcs["capacity"].min() >= 0 and (arcs["kind"] == b"a").all()
    return (tails, heads, arcs["capacity"]) if tidy else None


def _load_carefully(path: FilePath, first: int, text: str, nodes: int) -> tuple[Any, Any, Any]:
    tails, heads, capacities = [], [], []
    for number, line in enumerate(text.split("\n"), first):
        words = line.split(maxsplit=_MOST_WORDS)
        if not words or words[0][0] in "cpn":
            continue
        if words[0] != "a" or len(words) != 4:
            raise file_error(path, number, f"expected 'a TAIL HEAD CAPACITY', not {_quoted(words)}")
        if not _CAPACITY.fullmatch(words[3]):
            raise file_error(
                path, number, f"a capacity must be zero or more, not {_quoted(words[3:])}"
            )
        capacity = int(words[3]) if _WHOLE.fullmatch(words[3]) else float(words[3])
        if capacity == math.inf and "inf" not in words[3].lower():
            raise file_error(path, number, f"{_quoted(words[3:])} is too large for a float")
        tails.append(_node(path, number, words[1], nodes))
        heads.append(_node(path, number, words[2], nodes))
        capacities.append(capacity)
    return np.array(tails, np.int64), np.array(heads, np.int64), capacities or np.zeros(0, np.int64)


def _node(path: FilePath, number: int, word: str, nodes: int) -> int:
    if not _WHOLE.fullmatch(word) or not 1 <= int(word) <= nodes:
        raise file_error(path, number, f"node {_quoted([word])} is not between 1 and {nodes}")
    return int(word) - 1


def _quoted(words: list[str]) -> str:
    return repr(" ".join(words)[:60])
