"""A CBF file's sections: a keyword on a line of its own, and then lines of numbers or names."""

import io
import itertools
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gpuipm.backend import Array
from gpuipm.errors import InputError
from gpuipm.io.files import FilePath, file_error
from gpuipm.io.source import pieces

KEYWORDS = (
    "VER", "POWCONES", "POW*CONES", "OBJSENSE", "PSDVAR", "VAR", "INT", "PSDCON", "CON",
    "OBJFCOORD", "OBJACOORD", "OBJBCOORD", "FCOORD", "ACOORD", "BCOORD", "HCOORD", "DCOORD",
)  # fmt: skip
#: A word by itself, which is no number and not the value of OBJSENSE.
_KEYWORD = re.compile(r"\n[ \t]*(?!(?i:MIN|MAX|NAN|INF)\b)([A-Za-z][A-Za-z*]+)[ \t]*(?:#.*)?(?=\n)")
_CONTENT = re.compile(r"^[ \t]*([^#\s][^#\n]*)", re.MULTILINE)


@dataclass(frozen=True)
class Section:
    """`text` starts on the keyword's own line, which has the number `line`."""

    path: FilePath
    keyword: str
    line: int
    text: str

    def error(self, line: int | None, message: str) -> InputError:
        """One that names the line, or else the keyword's."""
        return file_error(self.path, line or self.line, f"{self.keyword}: {message}")

    def lines(self) -> Iterator[tuple[int, list[str]]]:
        """The number and the words of each line that is not blank or a comment."""
        number, position = self.line, 0
        for match in _CONTENT.finditer(self.text):
            number, position = (
                number + self.text.count("\n", position, match.start()),
                match.start(),
            )
            yield number, match[1].split()

    def single(self) -> tuple[int, str]:
        """The section's one word, after its line."""
        found = list(itertools.islice(self.lines(), 2))
        if len(found) != 1 or len(found[0][1]) != 1:
            raise self.error(found[-1][0] if found else None, "expected one value")
        return found[0][0], found[0][1][0]

    def whole(self, line: int, word: str, *, least: int = 0) -> int:
        """A word as a whole number."""
        if not (re.fullmatch(r"\+?[0-9]{1,18}", word) and int(word) >= least):
            raise self.error(line, f"expected a whole number, at least {least}, not {word[:40]!r}")
        return int(word)

    def real(self, line: int, word: str) -> float:
        """A word as a finite number."""
        try:
            if math.isfinite(value := float(word.replace("_", "?"))):
                return value
        except ValueError:
            pass
        raise self.error(line, f"expected a finite number, not {word[:40]!r}")

    def header(self, width: int) -> tuple[int, list[int]]:
        """The first line's number, and its counts."""
        line, words = next(self.lines(), (self.line, []))
        if len(words) != width:
            raise self.error(line, f"expected a line of {width} whole number{'s' * (width > 1)}")
        return line, [self.whole(line, word) for word in words]

    def rows(self, count: int, width: int) -> list[tuple[int, list[str]]]:
        """The lines after the first, which must be this many, with this many words each."""
        found = list(itertools.islice(self.lines(), 1, count + 2))
        for line, words in found:
            if len(words) != width:
                raise self.error(line, f"expected {width} words, not {' '.join(words)[:60]!r}")
        self._require_count(count, len(found))
        return found

    def table(self, names: Sequence[str]) -> tuple[list[Array], Array]:
        """After a count, lines of indices with these names and a value. Returns their columns."""
        (_, (count,)), width = self.header(1), len(names) + 1
        start = self.text.index("\n", next(_CONTENT.finditer(self.text)).end())
        parts = [
            self._numbers(self.line + first - 1, piece, width)
            for first, piece in pieces(self.text, start)
        ]
        table = np.concatenate([np.zeros((0, width)), *parts])
        self._require_count(count, len(table))
        is_index = (table[:, :-1] == np.floor(table[:, :-1])) & (abs(table[:, :-1]) < 2**53)
        if not is_index.all():
            entry, k = divmod(int(is_index.argmin()), width - 1)
            raise self.error(self.line_of(entry), f"{table[entry, k]} cannot be a {names[k]}")
        return [table[:, k].astype(np.int64) for k in range(width - 1)], table[:, -1]

    def line_of(self, entry: int) -> int:
        """That of an entry of the table."""
        return next(itertools.islice(self.lines(), entry + 1, None))[0]

    def _numbers(self, first: int, piece: str, width: int) -> Array:
        try:
            with warnings.catch_warnings(action="ignore"):  # A piece may hold only comments.
                table = np.loadtxt(io.StringIO(piece), comments="#", ndmin=2)
            if not table.size or (table.shape[1] == width and np.isfinite(table).all()):
                return table.reshape(-1, width)
        except ValueError:
            pass
        rows = []
        for line, words in Section(self.path, self.keyword, first, piece).lines():
            if len(words) != width:
                raise self.error(line, f"expected {width} numbers, not {' '.join(words)[:60]!r}")
            rows.append([self.real(line, word) for word in words])
        return np.array(rows).reshape(-1, width)

    def _require_count(self, declared: int, found: int) -> None:
        if found != declared:
            seen = (
                "more follow"
                if found > declared
                else f"only {found} follow. Is the file cut short?"
            )
            raise self.error(None, f"{declared} entries are declared, but {seen}")


def sections_of(path: FilePath, text: str) -> dict[str, Section]:
    """By keyword."""
    text, found, line, position = f"\n{text}\n", dict[str, Section](), 0, 0
    matches = _KEYWORD.finditer(text)
    match = next(matches, None)
    if not match or match[1].upper() != "VER" or _CONTENT.search(text, 0, match.start()):
        raise file_error(path, None, "this is not a CBF file: it does not start with VER")
    while match:
        line, position = line + text.count("\n", position, match.end()), match.end()
        keyword, match = match[1].upper(), next(matches, None)
        if keyword == "CHANGE":
            raise file_error(path, line, "CHANGE starts a second problem: keep one in each file")
        if keyword not in KEYWORDS or keyword in found:
            fault = "appears twice" if keyword in found else "is not a section that is read"
            raise file_error(path, line, f"{keyword[:40]} {fault}")
        body = text[position : match.start() + 1 if match else len(text)]
        found[keyword] = Section(path, keyword, line, body)
    return found
