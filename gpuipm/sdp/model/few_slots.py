"""Constraints that together use few positions, or *slots*, of a group.

With E_s = (e_r e_c' + e_c e_r') / 2 for slot s = (r, c), each A_i is sum_s W_is E_s. The share of
H is then W K W', where K_st = <E_s, L E_t R> takes a few entries of L and R. That needs no
compiled loop, and loading those takes far longer than solving a small problem.
"""

from dataclasses import dataclass

from gpuipm.arrays import array_module
from gpuipm.backend import Array, Backend
from gpuipm.sdp.data.entries import Entries
from gpuipm.sdp.data.layout import Group


@dataclass(frozen=True)
class FewSlots:
    """All of one group's constraints, as a dense matrix on its slots."""

    #: The constraints that have entries here, ascending, and W on those.
    rows: Array
    weights: Array
    #: Each slot's position in the flattened stack, and its mirror image's; E_s's entry there.
    upper: Array
    lower: Array
    entry: Array
    #: For slots (r, c) and (r', c'): the positions of (r, r'), (c, c') and (r, c').
    pairs: Array
    #: 1 / 2 for slots of one block, and 0 for others.
    together: Array

    @classmethod
    def build(cls, entries: Entries, group: Group) -> "FewSlots":
        """Prepare entries whose indices count within the group."""
        xp, n = array_module(entries.value), group.order
        position, mirror = entries.stack_positions(n)
        upper, first, slot = xp.unique(position, return_index=True, return_inverse=True)
        rows, row = xp.unique(entries.matrix, return_inverse=True)
        weights = xp.zeros((len(rows), len(upper)))
        weights[row, slot] = entries.weight
        block, r, c = entries.block[first], entries.row[first], entries.column[first]
        pairs = [((block * n + a) * n)[:, None] + b for a, b in ((r, r), (c, c), (r, c))]
        entry, together = 1 / (1.0 + (r != c)), 0.5 * (block[:, None] == block)
        return cls(rows, weights, upper, mirror[first], entry, xp.stack(pairs), together)

    def apply(self, backend: Backend, stack: Array, out: Array) -> None:
        """out_i += <A_i, X> for a symmetric X."""
        out[self.rows] += backend.matmul(self.weights, stack.reshape(-1)[self.upper])

    def values(self, backend: Backend, y: Array) -> Array:
        """sum y_i A_i at the slots."""
        return backend.matmul(self.weights.T, y[self.rows]) * self.entry

    def share(self, backend: Backend, left: Array, right: Array) -> Array:
        """<A_i, L A_j R> on `rows`."""
        L_rr, L_cc, L_rc = backend.xp.take(left.reshape(-1), self.pairs)
        if left is right:
            K = L_rr * L_cc + L_rc * L_rc.T
        else:
            R_rr, R_cc, R_rc = backend.xp.take(right.reshape(-1), self.pairs)
            K = 0.5 * (L_rr * R_cc + L_cc * R_rr + L_rc * R_rc.T + L_rc.T * R_rc)
        K *= self.together
        return backend.matmul(backend.matmul(self.weights, K), self.weights.T)
