"""Text as rows of cells, between commas, semicolons, tabs, bars or blanks."""

import csv
import itertools
import re
from collections.abc import Iterator

from gpuipm.io.files import FilePath, file_error
from gpuipm.io.notes import Notes
from gpuipm.io.source import pieces, require_memory
from gpuipm.io.tables.layout import SPREADSHEET_ERROR, Row, is_number

_LINES_TO_TELL = 20
#: What a cell takes as a Python string, while its row is parsed; and afterwards.
_BYTES_IN_ROW, _BYTES_IN_TABLE = 200, 24
_HINT = re.compile(r'"?sep=(.)"? *(\n|$)')
_ONE_NUMBER = re.compile(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?")


def text_rows(path: FilePath, text: str, notes: Notes) -> Iterator[Row]:
    """Every row but the comments, empty ones included."""
    hint = _HINT.match(text)
    if hint:
        notes.passed_over("line", [1], "it names the separator")
    start = hint.end() if hint else 0
    delimiter = hint[1] if hint else _delimiter(text, notes)
    _require_room(path, text, delimiter)
    comments, named = set(), set()

    def lines() -> Iterator[str]:
        for first, piece in pieces(text, start):
            for number, line in enumerate(piece.removesuffix("\n").split("\n"), first):
                if _is_comment(line):
                    comments.add(number)
                    line = ""
                elif line.startswith('"') and not line.endswith('"'):
                    named.add(number)
                yield (" ".join(line.split()) if delimiter == " " else line) + "\n"

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    number = 1 + bool(hint)
    try:
        for cells in reader:
            if number in comments:
                comments.remove(number)
                notes.passed_over("line", [number], "it starts with #")
            else:
                yield Row(number, [cell.strip() for cell in cells], number in named)
                named.discard(number)
            number = reader.line_num + 1 + bool(hint)
    except (csv.Error, ValueError) as error:
        raise file_error(path, number, f"this is not a table ({error})") from None


def _is_comment(line: str) -> bool:
    return line.startswith("#") and not SPREADSHEET_ERROR.match(line)


def _last_lines(text: str) -> list[str]:
    """Titles and headings are at the top, so the last lines show the separator best."""
    found: list[str] = []
    end = len(text)
    while end > 0 and len(found) < _LINES_TO_TELL:
        start = text.rfind("\n", 0, end) + 1
        if (line := text[start:end]).strip() and not _is_comment(line):
            found.append(re.sub(r'"[^"]*"', "", line).strip(" "))
        end = start - 1
    return found


def _delimiter(text: str, notes: Notes) -> str:
    sample = _last_lines(text)
    for mark in "\t;,|":
        if 2 * sum(mark in line.rstrip("\t") for line in sample) > len(sample):
            return " " if mark == "," and _has_decimal_commas(text, notes) else mark
    return " "


def _has_decimal_commas(text: str, notes: Notes) -> bool:
    """Whether lines such as 3,5 are one number and not two. Either answer gets a remark."""
    stripped = (line.strip() for _, piece in pieces(text) for line in piece.split("\n"))
    lines = (line for line in stripped if line and not _is_comment(line))
    headings: list[str] = []
    for line in lines:
        if any(map(is_number, line.split(",", 8))):
            break
        headings.append(line)
    else:
        return False
    if headings and "," in re.sub(r'"[^"]*"', "", headings[-1]):
        return False
    example, is_one = line, bool(headings)
    for data in itertools.chain([line], lines):
        if not _ONE_NUMBER.fullmatch(data):
            return False
        example = example if "," in example else data
        is_one = is_one or "," not in data or bool(re.search(r",0\d", data))
    if is_one:
        notes.remark(f"{example[:40]!r} was read as one number, with a decimal comma")
    else:
        notes.remark(
            f"{example[:40]!r} was read as two numbers. If its comma is a decimal mark, "
            "give the column a heading"
        )
    return is_one


def _require_room(path: FilePath, text: str, delimiter: str) -> None:
    """Only a long line, or very many, can need much more memory than the text has taken."""
    marks = " \t" if delimiter == " " else delimiter
    counts = [sum(map(piece.count, marks + "\n")) for _, piece in pieces(text)]
    most = max(counts, default=0)
    needed = _BYTES_IN_TABLE * sum(counts) + _BYTES_IN_ROW * most
    require_memory(path, None, needed, f"a table of about {sum(counts)} cells")
