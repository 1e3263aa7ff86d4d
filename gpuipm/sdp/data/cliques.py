"""Blocks held as overlapping principal submatrices, the *pieces*, that form a tree.

A partial X can be completed to a semidefinite one just when every piece is semidefinite (Grone et
al.), and S is semidefinite if it is a sum of semidefinite pieces. So an answer can be checked, and
kept, without any matrix of the block's own order.
"""

import numpy as np
import scipy.linalg

from gpuipm.arrays import Array, run_pointers, sum_by
from gpuipm.sdp.data.layout import CallerLayout, Layout

#: Completing solves with each overlap, so that is kept this far from singular, relative to X.
_MARGIN = 1e-13


class Cliques:
    """Flat vectors here have the layout of the pieces. A block that is not split is one piece.

    Pieces come children first. Each index has its home in the last piece that holds it.
    """

    def __init__(self, whole: CallerLayout, sizes: list[int], members: Array) -> None:
        """`members` lists the ascending indices of `whole` in each piece of these `sizes`."""
        self.whole, self.pieces, self.members = whole, CallerLayout(sizes), members
        self._keys = self.pieces.block * len(whole.block) + members
        self.home = np.zeros(len(whole.block), np.int64)
        np.maximum.at(self.home, members, self.pieces.block)
        #: For each place of a flat vector: the place that is taken as the entry's own.
        self.owner = np.arange(self.pieces.length)
        for group in Layout(self.pieces, self.pieces.cone).groups:
            index = members[group.members]
            ends = np.broadcast_arrays(index[:, :, None], index[:, None, :])
            self.owner[self.pieces.stack_positions(np, group.members)] = self.positions(*ends)

    def indices(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """The indices, among the pieces', of the entries with these indices of the whole.

        Each lies in the earlier of its two homes. That holds for all overlaps only in a tree.
        """
        base = np.minimum(self.home[rows], self.home[columns]) * len(self.home)
        first, second = (np.searchsorted(self._keys, base + side) for side in (rows, columns))
        for found, side in ((first, rows), (second, columns)):
            if (self._keys[found.clip(None, len(self._keys) - 1)] != base + side).any():
                raise RuntimeError("gpuipm split a block wrongly. This is a bug: please report it")
        return first, second

    def positions(self, rows: Array, columns: Array) -> Array:
        """Where the entries with these indices of the whole have their own place."""
        return self.pieces.positions(np, *self.indices(rows, columns))

    def summed(self, S: Array) -> Array:
        """Each entry's sum over the pieces, at its own place."""
        return sum_by(self.owner, S, len(S))

    def added_up(self, S: Array) -> Array:
        """The sum of the pieces, in the layout of the whole."""
        out = np.zeros(self.whole.length)
        for group in Layout(self.pieces, self.pieces.cone).groups:
            places = self.whole.stack_positions(np, self.members[group.members])
            np.add.at(out, places, S[self.pieces.stack_positions(np, group.members)])
        return out

    def completed(self, X: Array, negativity: float) -> Array:
        """A whole X that agrees with the pieces, and has no eigenvalue below -`negativity`.

        From the root down, each piece's new rows are given no correlation with the known ones but
        through its overlap o: X[new, known] = X[new, o] inv(X[o, o]) X[o, known].
        """
        out, pieces = np.zeros(self.whole.length), self.pieces
        shift = 1.001 * negativity + _MARGIN * (abs(X).max(initial=0) or 1.0)
        of_block = run_pointers(
            self.whole.block[self.members[pieces.first_index]], len(self.whole.sizes)
        )
        for block, matrix in enumerate(self.whole.split(out)):
            own = range(of_block[block + 1] - 1, of_block[block] - 1, -1)
            if len(own) == 1:
                matrix[...] = pieces.view(X, own[0])
                continue
            known = np.zeros(len(matrix), dtype=bool)
            for piece in own:
                start, values = pieces.first_index[piece], pieces.view(X, piece)
                index = self.whole.column[self.members[start : start + len(values)]]
                old = known[index]
                if old.any() and np.isfinite(shift):
                    overlap = values[old][:, old] + shift * np.eye(old.sum())
                    factor = scipy.linalg.lu_factor(overlap, check_finite=False)
                    weights = scipy.linalg.lu_solve(
                        factor, values[old][:, ~old], check_finite=False
                    )
                    rows = scipy.linalg.blas.dgemm(1.0, matrix[index[old]].T, weights)
                    matrix[index[~old]], matrix[:, index[~old]] = rows.T, rows
                matrix[index[:, None], index], known[index] = values, True
        return out
