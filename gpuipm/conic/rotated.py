"""Second-order cones that stand for u v >= |w|^2, written as (u + v, u - v, 2 w) or the like.

In x^2 <= t, which is the cone (t + 1, t - 1, 2 x), the ones are soon lost beside t. So a cone's
first row, the *head*, and a *partner* with the same variables are added and subtracted in the data,
before any x multiplies them. With u and v for the sum and the difference, u v >= |w|^2 and
u, v >= 0 then hold just where the cone does. Any row would do as a partner: no guess is wrong.
"""

from typing import Any

import numpy as np
import scipy.sparse

from gpuipm.arrays import Array, run_starts, sum_by
from gpuipm.conic.cones import RowLayout


class Rotations:
    """For the second-order cones that have a partner.

    Attributes:
        cones, heads, partners: Each one's number among all the cones, and its two rows.
        in_heads, in_partners: The places of those rows' entries, so that equal columns meet.
        owner, column: For each such pair of entries: its cone among `cones`, and its column.
    """

    def __init__(self, layout: RowLayout, row: Array, column: Array) -> None:
        """From the places of A's entries, in any order."""
        self._count, rows = layout.count, np.arange(layout.count)[layout.rows["second_order"]]
        # Sums of these whole numbers are exact, and differ for different sets of columns.
        marks = sum_by(row, (column + 1) ** 2 % 1_000_003 * 4099.0 + column + 1, layout.count)
        heads = layout.starts[layout.owner[rows]]
        alike = rows[(marks[rows] == marks[heads]) & (rows != heads)]
        self.partners = alike[run_starts(layout.owner[alike])]
        self.cones = layout.owner[self.partners]
        self.heads = layout.starts[self.cones]
        self.in_heads, self.in_partners = (
            _entries_of(chosen, row, column) for chosen in (self.heads, self.partners)
        )
        self.owner = np.searchsorted(self.heads, row[self.in_heads])
        self.column = column[self.in_heads]

    def __len__(self) -> int:
        return len(self.cones)

    def matrix(self) -> Any:
        """It takes rows to u, v and the others. Its transpose takes multipliers back."""
        diagonal, every = np.ones(self._count), np.arange(self._count)
        diagonal[self.partners] = -1.0
        values = np.append(diagonal, np.ones(2 * len(self)))
        sides = (every, self.heads, self.partners), (every, self.partners, self.heads)
        return scipy.sparse.csr_array(
            (values, tuple(map(np.concatenate, sides))), (len(every),) * 2
        )

    def halved(self, values: Array) -> Array:
        """With u and v halved. After `matrix`, that gives its inverse."""
        out = values.copy()
        out[self.heads] /= 2
        out[self.partners] /= 2
        return out


def _entries_of(rows: Array, row: Array, column: Array) -> Array:
    chosen = np.flatnonzero(np.isin(row, rows))
    return chosen[np.lexsort((column[chosen], row[chosen]))]
