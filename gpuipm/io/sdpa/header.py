"""The part of an SDPA file that the sparse and dense forms share: words, numbers and header."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpuipm.backend import Array
from gpuipm.errors import InputError
from gpuipm.io.files import FilePath, file_error
from gpuipm.io.source import require_memory
from gpuipm.sdp.data.form import matrix_bytes

#: Punctuation is blank space, both comment marks are one, and Fortran's 1D0 is 1E0.
PLAIN = str.maketrans(',(){}\t"dD', "      *ee")
#: What the bookkeeping for one constraint, or one block, takes at the least.
_BYTES_EACH = 200
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_COMPLEX = re.compile(
    r"(?:(.{0,400}?[\d.])(?=[+-]))??((?:\+?-|\+)?[\d.]+(?:[eE][+-]?\d+)?)[jJi]", re.ASCII
)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
#: A count, and any label that is written hard against it.
_COUNT = re.compile(r"([+-]?\d{1,30})(\.0*)?(=.*)?", re.ASCII)


@dataclass(frozen=True)
class Line:
    """A line that holds more than a comment."""

    number: int
    words: list[str]
    #: Where the next line starts in the text.
    end: int


@dataclass(frozen=True)
class Header:
    """Everything before the matrices."""

    block_sizes: list[int]
    b: Array
    last_line: Line


def lines(text: str, after: Line | None = None) -> Iterator[Line]:
    """The lines with words on them, from the start or after a given one."""
    number, start = (after.number, after.end) if after else (0, 0)
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        number += 1
        content = re.sub(r"[,(){}]", " ", re.split(r'["*]', text[start:end], maxsplit=1)[0])
        if words := content.split():
            yield Line(number, words, end)
        start = end


def parse_number(path: FilePath, line: Line, word: str) -> float:
    """One finite number."""
    plain = word.translate(PLAIN)
    if not _NUMBER.fullmatch(plain) and not _NOT_FINITE.fullmatch(word):
        raise file_error(path, line.number, f"expected a number, but found {word[:40]!r}")
    if not math.isfinite(value := float(plain)):
        raise file_error(path, line.number, f"{word[:40]} is not a finite number")
    return value


def parse_complex(path: FilePath, line: Line, word: str) -> complex:
    """One finite number, which may be written as Python writes complex ones: 0.5-2j."""
    if not (parts := _COMPLEX.fullmatch(word)):
        return parse_number(path, line, word)
    real, imaginary = parts[1] or "0", parts[2].replace("+-", "-")
    return complex(parse_number(path, line, real), parse_number(path, line, imaginary))


def read_header(path: FilePath, text: str) -> Header:
    """Read m, the block sizes and b, and refuse sizes that cannot fit in memory."""
    reader = _HeaderReader(path, text)
    (m,) = reader.counts(1, "the number of constraints", least=0)
    reader.require_memory(_BYTES_EACH * m, f"{m} constraints")
    (blocks,) = reader.counts(1, "the number of blocks", least=1)
    reader.require_memory(_BYTES_EACH * blocks, f"{blocks} blocks")
    sizes = reader.counts(blocks, "a block size", least=None)
    reader.require_memory(2 * matrix_bytes(sizes), "X and S with these block sizes")
    return Header(sizes, reader.costs(m), reader.line)


class _HeaderReader:
    """Each item of the header may run over several lines, and be followed by a label."""

    def __init__(self, path: FilePath, text: str) -> None:
        self._path, self._lines = path, lines(text)
        self.line = Line(0, [], 0)
        self._unread: list[str] = []

    def counts(self, wanted: int, what: str, *, least: int | None) -> list[int]:
        values = []
        for word in self._words(wanted, what):
            if not (match := _COUNT.fullmatch(word)):
                raise self._error(f"expected {what}, but found {word[:40]!r}")
            value = int(match[1])
            if value == 0 if least is None else value < least:
                raise self._error(f"{what} cannot be {value}")
            values.append(value)
            if match[3]:
                self._unread.clear()
        if least is None:
            self._require_end(f"more than the {wanted} block sizes that the header declares")
        elif self._unread and not _COUNT.fullmatch(self._unread[-1]):
            self._unread.clear()
        return values

    def costs(self, m: int) -> Array:
        what = f"the {m} numbers of the cost vector"
        values = np.array([parse_complex(self._path, self.line, w) for w in self._words(m, what)])
        if values.imag.any():
            raise self._error("the cost vector must be real")
        self._require_end(f"the cost vector should end here, after {m} numbers, but there are more")
        return values.real.astype(np.float64)

    def require_memory(self, needed: int, what: str) -> None:
        require_memory(self._path, self.line.number, needed, what)

    def _words(self, wanted: int, what: str) -> Iterator[str]:
        for _ in range(wanted):
            if not self._unread:
                if (line := next(self._lines, None)) is None:
                    raise self._error(f"the file ends before {what}")
                self.line, self._unread = line, line.words[::-1]
            yield self._unread.pop()

    def _require_end(self, complaint: str) -> None:
        if self._unread and _NUMBER.fullmatch(self._unread[-1].translate(PLAIN)):
            raise self._error(complaint)
        self._unread.clear()

    def _error(self, message: str) -> InputError:
        return file_error(self._path, self.line.number or None, message)
