"""Quick signs, in an SDP's data, that the rules for cone programs may change its answer."""

import numpy as np

from gpuipm.algebra import largest
from gpuipm.arrays import sum_by, to_host
from gpuipm.conic.certificate.rounding import DUST, DUST_SHARE
from gpuipm.sdp.data.entries import COST, Entries
from gpuipm.sdp.data.form import Form
from gpuipm.sdp.data.layout import CallerLayout


class Doubts:
    """Finding them reads no dense constraint whole, unless its constant is near zero.

    Attributes:
        of_rounding: Whether some constraint may hold only rounding.
        of_X, of_S: Whether a diagonal entry of that matrix may be forced to zero.
    """

    def __init__(self, form: Form) -> None:
        entries = form.entries
        diagonal = Entries.join(np, [entries[entries.row == entries.column]])
        layout, sizes = CallerLayout(form.sizes), np.array(form.sizes, np.int64)
        is_used = sizes[layout.block] <= 1
        is_used[layout.indices(diagonal)[0]] = True
        for block, stack in form.stacks.items():
            layout_rows = layout.first_index[block] + np.arange(stack.shape[-1])
            is_used[layout_rows] |= to_host((stack.diagonal(0, 1, 2) != 0).any(axis=0))
        self.of_S = not is_used.all()
        self.of_rounding = self.of_X = False
        if not (abs(form.b) < DUST).any():
            return
        small = np.flatnonzero(abs(b := to_host(form.b)) < DUST)

        # For each constraint: its sum of sizes, its trace, and its matrices' sum of sizes.
        m, columns = len(b), form.columns.on(np)
        kept = Entries.join(np, [entries[entries.matrix != COST]])
        whole = sum_by(kept.matrix, abs(kept.value), m) + sum_by(columns.row, abs(columns.value), m)
        trace = sum_by(kept.matrix, kept.value * (kept.row == kept.column), m)
        in_matrices = sum_by(kept.matrix, 1.0 * (sizes[kept.block] > 1), m)
        for stack in form.stacks.values():
            for i in small.tolist():
                size = float(abs(stack[i]).sum())
                whole[i], in_matrices[i] = whole[i] + size, in_matrices[i] + size
                trace[i] += float(stack[i].diagonal().sum())
        is_diagonal = abs(trace) >= (1 - DUST) * whole
        self.of_X = bool(((b == 0) & is_diagonal & (in_matrices > 0)).any())
        if len(tiny := whole[small][(whole[small] > 0) & (whole[small] < DUST)]):
            others = max([whole.max(), *map(largest, form.stacks.values())])
            self.of_rounding = bool(tiny.min() < DUST_SHARE * others)
