"""Exact reformulations that make a problem smaller or better posed. They run on the host.

Imports `data` alone.
"""

import functools
from collections.abc import Callable

from gpuipm import deadline
from gpuipm.sdp.data.form import Form
from gpuipm.sdp.presolve.face import Face
from gpuipm.sdp.presolve.opposites import JoinedInequalities, JoinedVariables
from gpuipm.sdp.presolve.padding import Padding
from gpuipm.sdp.presolve.reduction import Reduction
from gpuipm.sdp.presolve.substitution import Substitution

#: Each face in turn can square the size of y, so few are taken.
_RANK_ONE_FACES = 2
#: About the operations that a step takes as long as, for each entry of the data.
_ENTRY_COST = 1000


def find_reductions(problem: Form, tol: float) -> list[Reduction]:
    """Reductions in the order of use, each made from the problem of the one before."""
    steps: list[Callable[[Form], Reduction | None]] = [
        JoinedVariables.find,
        JoinedInequalities.find,
        Substitution.find,
        functools.partial(Face.find_diagonal, tol=tol),
        *[functools.partial(Face.find_rank_one, tol=tol)] * _RANK_ONE_FACES,
        Padding.find,
    ]
    reductions = []
    for step in steps:
        deadline.check(_ENTRY_COST * (len(problem.entries) + len(problem.columns.value)))
        if (reduction := step(problem)) is not None:
            reductions.append(reduction)
            problem = reduction.problem
    return reductions
