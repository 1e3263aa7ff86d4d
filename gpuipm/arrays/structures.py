"""Sparse structures that solvers prepare once and back ends then work from."""

from dataclasses import dataclass

import numpy as np

from gpuipm.arrays import Array, run_pointers, stable_order


@dataclass(frozen=True)
class Csr:
    """A matrix in compressed sparse row form. Its columns are held in 32 bits."""

    pointers: Array
    columns: Array
    values: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "columns", self.columns.astype(np.int32, copy=False))

    @classmethod
    def from_triplets(cls, rows: Array, columns: Array, values: Array, num_rows: int) -> "Csr":
        """Build from entries in any order. Repeated positions add up in every product."""
        order = stable_order(rows)
        pointers = run_pointers(rows[order], num_rows)
        return cls(pointers, columns[order], values[order])

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """The three arrays, in the order that loops and kernels take them."""
        return self.pointers, self.columns, self.values

    @property
    def num_rows(self) -> int:
        """The number of rows."""
        return len(self.pointers) - 1


@dataclass(frozen=True)
class SchurPlan:
    """Sparse constraints on a stack of equal blocks, laid out for H_ij = <A_i, L A_j R>.

    A *piece* is the part of one constraint in one block, and a *slot* is a position that some
    piece uses. For each piece j a back end evaluates W = sym(L A_j R) at the slots of the
    block's pieces i <= j, then takes their inner products with W. Every block orders its
    pieces by one ranking of the constraints, so each H_ij is written on behalf of one
    constraint only, and constraints can be shared out among threads.

    A piece is held twice: as weighted slots, and as a short sum of *terms* u v' + v u'.
    """

    #: Constraint j owns constraint_pieces[constraint_pointers[j]:constraint_pointers[j + 1]].
    constraint_pointers: Array
    constraint_pieces: Array
    #: For each piece, in block order: its constraint, its block, and the end of its slots.
    piece_constraint: Array
    piece_block: Array
    piece_slot_end: Array
    #: Where each block's pieces and slots begin, and where the last block's end.
    block_pieces: Array
    block_slots: Array
    #: The position of each slot, in the order of first use.
    slot_row: Array
    slot_column: Array
    #: Row p holds piece p's weights by slot: <A, W> is their product with W at the slots.
    weights: Csr
    #: Piece p has terms piece_terms[p] to piece_terms[p + 1]; term t is row t of `u` and `v`.
    piece_terms: Array
    u: Csr
    v: Csr
    #: H_ij, for constraints i >= j, goes to place row_starts[i] + j of the flattened output.
    row_starts: Array
    #: The most slots that one block has.
    max_slots: int


@dataclass(frozen=True)
class Supernodes:
    """The layout of a sparse factor L, with a matrix's lower triangle = L diag(signs) L'.

    Rows and columns count in the order of elimination. A *panel* is a run of columns, stored as a
    dense row-major matrix on the rows where any has an entry. Its first rows are its own columns.
    """

    #: For each column: the unknown that it eliminates, its pivot's sign, and its panel.
    order: Array
    signs: Array
    panel: Array
    #: Where each panel's columns, rows and values begin, and where the last one's end.
    first: Array
    row_pointers: Array
    rows: Array
    offsets: Array
    #: Panel p is updated by its run of these. Each names an earlier panel, and the run of `rows`
    #: in which that meets p's columns.
    update_pointers: Array
    update_source: Array
    update_begin: Array
    update_end: Array
    #: Panels and columns by their height in the tree, and where each level begins in the two.
    panels_by_level: Array
    columns_by_level: Array
    levels: tuple[tuple[int, int], ...]
    #: The number of values, and the most rows that a panel has.
    size: int
    tallest: int

    @property
    def layout(self) -> tuple[Array, Array, Array, Array]:
        """The panels' arrays, in the order that loops and kernels take them."""
        return self.first, self.row_pointers, self.rows, self.offsets

    @property
    def updates(self) -> tuple[Array, Array, Array, Array]:
        """The updates' arrays, likewise."""
        return self.update_pointers, self.update_source, self.update_begin, self.update_end
