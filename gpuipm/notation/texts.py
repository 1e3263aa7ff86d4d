"""Millions of short texts as places in one buffer, with the operations that have to be quick."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuipm.backend import Array
from gpuipm.loops.compiled import tiered

_PLUS, _MINUS, _ZERO, _NINE, _SMALL_E, _CAPITAL_E, _BLANK = b"+-09eE "
#: UTF-8's two bytes for a no-break space.
_NO_BREAK, _SPACE = "\u00a0".encode()
#: A double holds these powers of ten exactly, and whole numbers up to the second figure.
_POWERS, _EXACT = np.array([float(10**k) for k in range(23)]), 2**53
_PRIME, _MULTIPLIER = 2**31 - 1, 1_000_003


@dataclass(frozen=True)
class Texts:
    """Text k is `data[begins[k]:ends[k]]`, in UTF-8. It is indexed as an array is."""

    data: bytes
    begins: Array
    ends: Array

    @classmethod
    def of(cls, texts: list[str]) -> "Texts":
        """From Python's strings."""
        data = "".join(texts).encode()
        parts = texts if data.isascii() else map(str.encode, texts)
        lengths = np.fromiter(map(len, parts), np.int64, len(texts))
        ends = np.cumsum(lengths)
        return cls(data, ends - lengths, ends)

    def __len__(self) -> int:
        return len(self.begins)

    def __getitem__(self, index: Any) -> "Texts":
        return Texts(self.data, self.begins[index], self.ends[index])

    def tolist(self) -> list[str]:
        """As Python's strings."""
        data, spans = self.data, zip(self.begins.tolist(), self.ends.tolist(), strict=True)
        return [data[begin:end].decode(errors="replace") for begin, end in spans]

    def first_bytes(self) -> Array:
        """Each text's first, or zero if it is empty."""
        found = np.frombuffer(self.data or b"\0", np.uint8).take(self.begins, mode="clip")
        return found * (self.ends > self.begins)

    def is_blank(self) -> Array:
        """Which are empty, or only blanks."""
        first = self.first_bytes()
        doubtful = np.flatnonzero((first <= _BLANK) | (first == _NO_BREAK))
        found, rest = np.zeros(len(self), bool), self[doubtful].stripped()
        found[doubtful] = rest.begins == rest.ends
        return found

    def stripped(self) -> "Texts":
        """With no blanks around them."""
        data, begins, ends = self._arrays()
        _strip(data, begins, ends)
        return Texts(self.data, begins, ends)

    def distinct(self) -> tuple[Array, "Texts"]:
        """A code for each text, and the text of each code, in the order of first appearance."""
        codes, firsts = np.empty((2, len(self)), np.int64)
        table = np.zeros(2 << len(self).bit_length(), np.int64)
        count = _number_distinct(*self._arrays(), table, codes, firsts)
        return codes, self[firsts[:count]]

    def numbers(self, mark: str = ".", *, is_exact: bool = True) -> Array:
        """With this decimal mark. A text that is no plain number gives NaN.

        Without `is_exact`, a number of 16 digits or more may be wrong in its last bits.
        """
        values, is_rough = np.empty(len(self)), np.zeros(len(self), bool)
        _scan_numbers(*self._arrays(), ord(mark), _POWERS, values, is_rough)
        again = np.flatnonzero(is_rough if is_exact else is_rough & np.isnan(values))
        values[again] = [float(text.replace(mark, ".")) for text in self[again].tolist()]
        return values

    def _arrays(self) -> tuple[Array, Array, Array]:
        places = (own.astype(np.int64) for own in (self.begins, self.ends))
        return np.frombuffer(self.data, np.uint8), next(places), next(places)


@tiered
def _strip(data: Array, begins: Array, ends: Array) -> None:
    for k in range(len(begins)):
        begin, end = begins[k], ends[k]
        while begin < end:
            if data[begin] <= _BLANK:
                begin += 1
            elif data[end - 1] <= _BLANK:
                end -= 1
            elif end - begin > 1 and data[begin] == _NO_BREAK and data[begin + 1] == _SPACE:
                begin += 2
            elif end - begin > 1 and data[end - 2] == _NO_BREAK and data[end - 1] == _SPACE:
                end -= 2
            else:
                break
        begins[k], ends[k] = begin, end


@tiered
def _number_distinct(
    data: Array, begins: Array, ends: Array, table: Array, codes: Array, firsts: Array
) -> int:
    """`table` is a hash table with linear probing. It holds a code plus one, or zero."""
    count = 0
    for k in range(len(begins)):
        length, key = ends[k] - begins[k], 0
        for at in range(begins[k], ends[k]):
            key = (key + int(data[at])) * _MULTIPLIER % _PRIME
        slot = key & (len(table) - 1)
        while table[slot]:
            other, same = firsts[table[slot] - 1], 0
            if ends[other] - begins[other] == length:
                while same < length and data[begins[other] + same] == data[begins[k] + same]:
                    same += 1
                if same == length:
                    break
            slot = (slot + 1) & (len(table) - 1)
        if not table[slot]:
            firsts[count] = k
            count += 1
            table[slot] = count
        codes[k] = table[slot] - 1
    return count


@tiered
def _scan_numbers(
    data: Array,
    begins: Array,
    ends: Array,
    mark: int,
    powers: Array,
    values: Array,
    is_rough: Array,
) -> None:
    """Digits times an exact power of ten is rounded once, and so rightly. Others are rough."""
    for k in range(len(begins)):
        at, end = begins[k], ends[k]
        is_negative = at < end and data[at] == _MINUS
        if is_negative or (at < end and data[at] == _PLUS):
            at += 1
        digits, count, scale, marks = 0, 0, 0, 0
        while at < end and (_ZERO <= data[at] <= _NINE or (data[at] == mark and not marks)):
            if data[at] == mark:
                marks = 1
            elif digits < 10**17:
                digits, count, scale = 10 * digits + int(data[at]) - _ZERO, count + 1, scale - marks
            else:
                scale += 1 - marks
            at += 1
        if at < end - 1 and (data[at] == _SMALL_E or data[at] == _CAPITAL_E):
            sign, exponent = -1 if data[at + 1] == _MINUS else 1, 0
            at += 2 if at < end - 2 and (sign < 0 or data[at + 1] == _PLUS) else 1
            while at < end and _ZERO <= data[at] <= _NINE:
                exponent = min(10 * exponent + int(data[at]) - _ZERO, 10**6)
                at += 1
            scale += sign * exponent
        values[k] = math.nan
        if count and at == end:
            is_rough[k] = digits > _EXACT or abs(scale) >= len(powers)
            if abs(scale) < len(powers):
                size = digits * powers[scale] if scale >= 0 else digits / powers[-scale]
                values[k] = -size if is_negative else size
