"""The flow network."""

import math
from numbers import Integral
from typing import Any, Self

import numpy as np

from gpuipm.arrays import Array, array_module, is_sparse, on_device, to_host, to_module
from gpuipm.backend.selection import on_the_datas_device
from gpuipm.errors import InputError, TooLargeError
from gpuipm.inputs import as_numbers, triplets
from gpuipm.memory import require_host_memory
from gpuipm.options import check_count
from gpuipm.pickling import Stored

#: The largest int64. Any larger capacity, infinity too, is held as this.
HUGE = 2**63 - 1
#: What a solve needs, and the most nodes or arcs that its 32-bit indices can count.
_BYTES_PER_NODE, _BYTES_PER_ARC, _MAX_COUNT = 2, 350, 2**30
#: Two float capacities of one arc may differ by this share, as symmetric sums in float32 do.
_ROUNDING = 1e-6


class FlowNetwork(Stored):
    """Arcs tails[i] -> heads[i] between nodes 0, 1, 2, ...

    Parallel arcs, self-loops, and zero or infinite capacities are all allowed.

    Args:
        tails, heads: The ends of each arc.
        capacities: One for each arc, or one number for all. Integers give an exact integer flow.
        num_nodes: By default, one more than the largest node named.
        directed: If False, each arc may carry flow either way, up to its capacity.

    Attributes:
        tails, heads, capacities, num_nodes, directed: As given, with arrays on the host.
        num_arcs: The number of arcs.
    """

    @on_the_datas_device
    def __init__(
        self,
        tails: Any,
        heads: Any,
        capacities: Any,
        *,
        num_nodes: int | None = None,
        directed: bool = True,
    ) -> None:
        self.tails, self.heads = _nodes(tails, "tails"), _nodes(heads, "heads")
        #: Private: the capacities as int64, exactly, if they were given as integers.
        self.capacities, self.integers = _capacities(capacities, len(self.tails))
        if not len(self.tails) == len(self.heads) == len(self.capacities):
            raise InputError(
                f"tails, heads and capacities must be equally long, not {len(self.tails)}, "
                f"{len(self.heads)} and {len(self.capacities)}"
            )
        named = int(max(self.tails.max(initial=-1), self.heads.max(initial=-1))) + 1
        if num_nodes is not None:
            check_count("num_nodes", num_nodes)
        self.num_nodes = named if num_nodes is None else int(num_nodes)
        self.directed = bool(directed)
        if named > self.num_nodes:
            arc = int((np.maximum(self.tails, self.heads) >= self.num_nodes).argmax())
            raise InputError(
                f"arc {arc} joins nodes {self.tails[arc]} and {self.heads[arc]}, "
                f"but nodes are numbered 0 to {self.num_nodes - 1}"
            )
        require_room(self.num_nodes, self.num_arcs)
        #: Private: an empty array that lives where the input did, so that results can too.
        self.home = array_module(tails, heads, capacities).zeros(0)

    @classmethod
    @on_the_datas_device
    def from_matrix(cls, matrix: Any, *, directed: bool = True) -> Self:
        """An arc i -> j for each stored entry of a square matrix, in the order of `tocoo()`.

        Args:
            matrix: Of shape (n, n), with the capacities.
            directed: If False, an arc may carry flow either way. Give it in one triangle, or
                equally in both. The entry above the diagonal then stands for the pair.
        """
        matrix = matrix if is_sparse(matrix) else as_numbers(matrix, "the matrix")
        if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(f"the matrix of capacities must be square, not {tuple(matrix.shape)}")
        if getattr(matrix, "format", "") == "csr" and not on_device(matrix):  # This is quicker.
            tails = np.arange(matrix.shape[0]).repeat(matrix.indptr[1:] - matrix.indptr[:-1])
            arcs = tails, matrix.indices[: len(tails)], matrix.data[: len(tails)]
        else:
            arcs = triplets(matrix, "the matrix")
        network = cls(*arcs, num_nodes=matrix.shape[0], directed=directed)
        if directed or not (is_image := _mirror_images(network)).any():
            return network
        is_kept = to_module(array_module(*arcs), ~is_image)
        return cls(*(own[is_kept] for own in arcs), num_nodes=matrix.shape[0], directed=False)

    @property
    def num_arcs(self) -> int:
        """The number of arcs."""
        return len(self.tails)

    def __repr__(self) -> str:
        return (
            f"FlowNetwork(nodes={self.num_nodes}, arcs={self.num_arcs}, directed={self.directed})"
        )


def require_room(nodes: int, arcs: int) -> None:
    """Refuse a network that is too large to solve here."""
    what = f"a network of {nodes} nodes and {arcs} arcs"
    require_host_memory(_BYTES_PER_NODE * nodes + _BYTES_PER_ARC * arcs, what)
    if max(nodes, arcs) >= _MAX_COUNT:
        raise TooLargeError(f"{what} is past the limit of {_MAX_COUNT} of each")


def _mirror_images(network: FlowNetwork) -> Array:
    """Which arcs lie below the diagonal, and repeat what is above it. Others must have no image."""
    tails, heads, capacities = network.tails, network.heads, network.capacities
    pairs = np.minimum(tails, heads) * network.num_nodes + np.maximum(tails, heads)
    is_upper, is_lower = (tails < heads) & (capacities > 0), (tails > heads) & (capacities > 0)
    both = np.intersect1d(pairs[is_upper], pairs[is_lower])
    is_image, sums = is_lower & np.isin(pairs, both), []
    for side in (is_upper & np.isin(pairs, both), is_image):
        sums.append(np.zeros(len(both), capacities.dtype))
        np.add.at(sums[-1], np.searchsorted(both, pairs[side]), capacities[side])
    upper, lower = sums
    agree = (
        upper == lower if network.integers is not None else np.isclose(upper, lower, _ROUNDING, 0)
    )
    if not agree.all():
        i, j = divmod(int(both[k := agree.argmin()]), network.num_nodes)
        raise InputError(
            f"with directed=False, entries [{i}, {j}] and [{j}, {i}] are one arc, but they are "
            f"{upper[k]} and {lower[k]}. To add them up, pass M + M.T"
        )
    return is_image


def _nodes(value: Any, name: str) -> Array:
    array = to_host(as_numbers(value, name))
    if array.ndim != 1:
        raise InputError(f"{name} must be a vector of node numbers, not of shape {array.shape}")
    if (
        array.dtype.kind == "i"
        and (own := array.astype(np.int64)).view(np.uint64).max(initial=0) < 2**62
    ):
        return own
    wrong = ~((array >= 0) & (array < 2.0**62))
    if array.dtype.kind == "f":
        wrong |= array != np.floor(array)
    if wrong.any():
        arc = int(wrong.argmax())
        raise InputError(f"{name}[{arc}] is {array[arc]}, but nodes are numbered 0, 1, 2, ...")
    return array.astype(np.int64)


def _capacities(value: Any, count: int) -> tuple[Array, Array | None]:
    array = to_host(as_numbers(value, "capacities"))
    if array.ndim > 1:
        raise InputError(f"capacities must be a vector, not of shape {array.shape}")
    array = np.full(count, array) if array.ndim == 0 else array
    if not (valid := array >= 0).all():
        arc = int(valid.argmin())
        raise InputError(f"capacities[{arc}] is {array[arc]}, but a capacity must be zero or more")
    if array.dtype.kind != "f":
        integers = (np.minimum(array, HUGE) if array.dtype == np.uint64 else array).astype(np.int64)
        return integers, integers
    floats = array.astype(np.float64)
    # A list of integers and infinities becomes floats in NumPy, which would lose digits.
    listed = isinstance(value, list | tuple) or (
        not on_device(value) and getattr(value, "dtype", "") == "O"
    )
    if listed and all(isinstance(item, Integral) or item == math.inf for item in value):
        return floats, np.array([min(item, HUGE) for item in value], dtype=np.int64)
    return floats, None
