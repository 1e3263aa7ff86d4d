"""A batch's arrays, checked. They are never copied whole, and are read a chunk at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuipm import inputs
from gpuipm.arrays import array_module, on_device, to_host
from gpuipm.backend import Array, Backend, transposed
from gpuipm.errors import InputError
from gpuipm.sdp.data.hermitian import embedded, is_complex
from gpuipm.sdp.data.problem import SDP

_AMBIGUOUS = (
    "block {k}: with N = m = n = {n}, C and A may be one matrix block that all the problems share, "
    "or a diagonal block for each. Give C the shape (N, n, n): for the first by np.broadcast_to, "
    "and for the second as diagonal matrices, with those of A in the shape (N, m, n, n)"
)


@dataclass(frozen=True)
class Given:
    """One argument. If it is shared, its first axis has been added, with length one."""

    name: str
    array: Array
    is_shared: bool

    @classmethod
    def of(cls, name: str, array: Array, shape: tuple[int, ...]) -> "Given":
        """For one problem, it has this shape."""
        if array.shape == shape:
            inputs.require_finite(abs(array) if is_complex(array) else array, name)
            return cls(name, array[None], is_shared=True)
        if array.shape[1:] != shape:
            wanted = ", ".join(map(str, shape))
            raise InputError(
                f"{name} must have shape (N, {wanted}), or {shape} to be shared, not {array.shape}"
            )
        return cls(name, array, is_shared=False)

    def part(self, which: Any) -> Array:
        """For some of the problems."""
        return self.array if self.is_shared else self.array[which]


@dataclass(frozen=True)
class Block:
    """A negative size marks a diagonal block."""

    size: int
    C: Given
    A: Given

    @property
    def is_complex(self) -> bool:
        """Whether it is solved as a real block of twice the order."""
        return is_complex(self.C.array) or is_complex(self.A.array)


@dataclass(frozen=True)
class Chunk:
    """Real maximisations, with the blocks side by side: C (k, L), A (k, m, L) and b (k, m).

    The first axis of a shared array has length one.
    """

    count: int
    sizes: tuple[int, ...]
    C: Array
    A: Array
    b: Array


class Problems:
    """N problems of one shape."""

    def __init__(
        self, pairs: Sequence[tuple[Any, Any]], b: Any, *, named: bool, minimize: bool
    ) -> None:
        b, self.minimize = inputs.as_numbers(b, "b", is_batch=True), minimize
        if b.ndim not in (1, 2):
            raise InputError(f"b must have shape (N, m), or (m,) to be shared, not {b.shape}")
        self.m, self.b = int(b.shape[-1]), Given.of("b", b, b.shape[-1:])
        readings = [
            _readings(*pair, self.m, f"block {k}: " * named) for k, pair in enumerate(pairs)
        ]
        self.blocks = [first for first, *_ in readings]
        if not self.blocks:
            raise InputError("the problems have no variables: give at least one block")
        given = [self.b, *(each for block in self.blocks for each in (block.C, block.A))]
        counts = {each.name: len(each.array) for each in given if not each.is_shared}
        if len(set(counts.values())) > 1:
            listed = ", ".join(f"{count} in {name}" for name, count in counts.items())
            raise InputError(f"the arrays hold different numbers of problems: {listed}")
        self.count = next(iter(counts.values()), 1)
        for k, (block, *others) in enumerate(readings):
            if others and (not counts or self.count == block.size):
                raise InputError(_AMBIGUOUS.format(k=k, n=block.size))
        #: An array that lives where the answers should.
        self.home = next((each.array for each in given if on_device(each.array)), b)
        #: The orders of the real blocks.
        self.sizes = tuple(block.size * (1 + block.is_complex) for block in self.blocks)
        self.length = sum(n * n if n > 0 else -n for n in self.sizes)
        self.shares_A = all(block.A.is_shared for block in self.blocks)

    def chunk(self, backend: Backend, start: int, end: int) -> Chunk:
        """Raises InputError if a matrix is not symmetric."""
        xp = backend.xp

        def flat(given: Given, block: Block) -> Array:
            array = backend.put(given.part(slice(start, end)))
            if block.size < 0:
                return array.astype(np.float64, order="C", copy=False)
            array = _symmetric(embedded(array) if block.is_complex else array, given, start, block)
            return array.reshape(*array.shape[:-2], array.shape[-1] ** 2)

        def joined(parts: list[Array]) -> Array:
            count = max(map(len, parts))
            parts = [xp.broadcast_to(part, (count, *part.shape[1:])) for part in parts]
            return (
                xp.ascontiguousarray(parts[0])
                if len(parts) == 1
                else xp.concatenate(parts, axis=-1)
            )

        C, A = (joined([flat(getattr(each, name), each) for each in self.blocks]) for name in "CA")
        b = backend.put(self.b.part(slice(start, end))).astype(np.float64, order="C", copy=False)
        return Chunk(end - start, self.sizes, -C if self.minimize else C, A, b)

    def single(self, index: int) -> SDP:
        """One problem, on the host. Raises InputError if its data is not finite."""

        def own(given: Given) -> Array:
            return to_host(given.array[0 if given.is_shared else index])

        pairs = [(own(block.C), own(block.A)) for block in self.blocks]
        return SDP.from_blocks(pairs, own(self.b), minimize=self.minimize)


def _readings(C: Any, A: Any, m: int, prefix: str) -> list[Block]:
    """The block; and then, if its shapes also fit a batch of diagonal blocks, that reading."""
    C, A = (
        inputs.as_numbers(M, prefix + name, complex_too=True, is_batch=True)
        for M, name in ((C, "C"), (A, "A"))
    )
    if not 1 <= C.ndim <= 3 or not (n := int(C.shape[-1])):
        raise InputError(
            f"{prefix}C must have shape (N, n, n), or (n, n) to be shared, not {C.shape}"
        )
    could_be_matrix = A.ndim == 4 or (
        A.ndim == 3 and (C.shape == (n, n) == A.shape[1:] and len(A) == m)
    )
    could_be_diagonal = A.shape[-2:] == (m, n) and A.ndim <= 3 and bool(prefix)
    is_diagonal = C.ndim == 1 or (C.ndim == 2 and could_be_diagonal and not could_be_matrix)
    if is_diagonal and (is_complex(C) or is_complex(A)):
        raise InputError(f"{prefix}a diagonal block must be real")

    def block(size: int, *shape: int) -> Block:
        return Block(size, Given.of(f"{prefix}C", C, shape), Given.of(f"{prefix}A", A, (m, *shape)))

    if is_diagonal:
        return [block(-n, n)]
    fits_both = could_be_diagonal and C.ndim == 2 and n > 1 and not (is_complex(C) or is_complex(A))
    return [block(n, n, n), block(-n, n)] if fits_both else [block(n, n, n)]


def _symmetric(matrices: Array, given: Given, start: int, block: Block) -> Array:
    """In float64, with any rounding averaged away."""
    level = inputs.rounding_level(matrices.dtype)
    matrices = matrices.astype(np.float64, copy=False)
    if not matrices.size or not (matrices != transposed(matrices)).any():
        return matrices
    skew, size = (abs(M).max(axis=(-2, -1)) for M in (matrices - transposed(matrices), matrices))
    if (wrong := skew > level * size).any():
        first, *rest = map(int, np.unravel_index(int(wrong.argmax()), wrong.shape))
        place = ", ".join(map(str, rest if given.is_shared else [start + first, *rest]))
        name, kind = (
            given.name + f"[{place}]" * bool(place),
            "Hermitian" if block.is_complex else "symmetric",
        )
        raise InputError(f"{name} is not {kind}. Give both triangles, or average them")
    return array_module(matrices).ascontiguousarray((matrices + transposed(matrices)) / 2)
