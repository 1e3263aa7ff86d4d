"""The part of MATLAB's level 5 format that problem files use: matrices and plain structures.

SciPy's reader trusts a file's type codes, and a damaged one can crash the interpreter.
"""

import math
import struct
import zlib
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.backend import Array
from gpuipm.errors import InputError
from gpuipm.io.files import FilePath, file_error
from gpuipm.io.source import check_size, largest_content

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBERS = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4"), start=1))
_NUMBERS |= {9: "f8", 12: "i8", 13: "u8"}
_STRUCT, _SPARSE, _NUMERIC = 2, 5, range(6, 16)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200

_Element = tuple[int, memoryview]


def read_variables(
    path: FilePath, data: bytes, wanted: Collection[str]
) -> tuple[dict[str, Any], list[str]]:
    """The wanted variables, and the others' names.

    A matrix comes as a COO array, a structure as a dict, and anything else as None.
    """
    if data.startswith(b"MATLAB 7.3"):
        raise file_error(path, None, "MATLAB 7.3 files are not read: save it with the option -v7")
    order = {b"IM": "<", b"MI": ">"}.get(data[_HEADER_BYTES - 2 : _HEADER_BYTES])
    if order is None:
        raise file_error(path, None, "this is not a MATLAB file of version 5 to 7")
    reader, variables, others = _Reader(order), {}, []
    try:
        for kind, body in reader.elements(memoryview(data)[_HEADER_BYTES:]):
            if kind == _COMPRESSED:
                kind, body = next(reader.elements(memoryview(_inflate(path, body))))
            if kind == _MATRIX and (name := reader.name(body)) in wanted:
                variables[name] = reader.value(body)
            elif kind == _MATRIX and name:
                others.append(name)
    except InputError:
        raise
    except (ValueError, LookupError, StopIteration, struct.error, zlib.error, OverflowError):
        raise file_error(path, None, "the MATLAB file is truncated or damaged") from None
    return variables, others


def _inflate(path: FilePath, body: memoryview) -> bytes:
    """A dense matrix of mostly zeros packs very tightly, so only the memory limits its size."""
    stream, room = zlib.decompressobj(), largest_content()
    content = stream.decompress(body, room + 1)
    check_size(path, len(content), len(content), room)
    if not stream.eof:
        raise ValueError
    return content


class _Reader:
    def __init__(self, order: str) -> None:
        self._order = order

    def elements(self, data: memoryview) -> Iterator[_Element]:
        """Each has a type and a length, which share a word if the data fits in the next."""
        at = 0
        while at < len(data):
            kind, length = struct.unpack_from(self._order + "II", data, at)
            start, at = at + 8, at + 8 + length + (0 if kind == _COMPRESSED else -length % 8)
            if kind >> 16:
                kind, length, start, at = kind & 0xFFFF, kind >> 16, start - 4, start
            if start + length > len(data):
                raise ValueError
            yield kind, data[start : start + length]

    def name(self, body: memoryview) -> str:
        return bytes(list(self.elements(body))[2][1]).decode("latin-1")

    def value(self, body: memoryview, *, nested: bool = False) -> Any:
        if not body:
            return scipy.sparse.coo_array((0, 0))
        flag_part, shape_part, _, *parts = self.elements(body)
        flags, shape = int(self._integers(flag_part)[0]), tuple(self._integers(shape_part).tolist())
        kind = flags & 0xFF
        if kind == _STRUCT and math.prod(shape) == 1 and not nested:
            width, text = int(self._integers(parts[0])[0]), bytes(parts[1][1]).decode("latin-1")
            names = [text[at : at + width].partition("\0")[0] for at in range(0, len(text), width)]
            fields = zip(names, parts[2:], strict=True)
            return {name: self.value(part, nested=True) for name, (_, part) in fields}
        if len(shape) != 2 or (kind != _SPARSE and kind not in _NUMERIC):
            return None
        if kind != _SPARSE:
            return scipy.sparse.coo_array(self._values(parts, flags).reshape(shape, order="F"))
        rows, pointers = self._integers(parts[0]), self._integers(parts[1])
        count = int(pointers[shape[1]])
        if pointers[0] or (np.diff(pointers) < 0).any() or count > len(rows):
            raise ValueError
        values = np.ones(count) if flags & _LOGICAL_FLAG else self._values(parts[2:], flags)[:count]
        columns = np.repeat(np.arange(len(pointers) - 1), np.diff(pointers))
        return scipy.sparse.coo_array((values, (rows[:count], columns)), shape)

    def _values(self, parts: list[_Element], flags: int) -> Array:
        real = self._numbers(parts[0]).astype(np.float64)
        return real + 1j * self._numbers(parts[1]) if flags & _COMPLEX_FLAG else real

    def _integers(self, element: _Element) -> Array:
        if (numbers := self._numbers(element)).dtype.kind == "f":
            raise ValueError
        return numbers.astype(np.int64)

    def _numbers(self, element: _Element) -> Array:
        return np.frombuffer(element[1], self._order + _NUMBERS[element[0]])
