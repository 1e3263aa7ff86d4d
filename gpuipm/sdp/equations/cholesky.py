"""The dense Cholesky factor of a semidefinite matrix, with a shift where it needs one."""

from collections.abc import Callable
from dataclasses import dataclass

from gpuipm import deadline
from gpuipm.backend import Array, Backend
from gpuipm.sdp.model.model import Breakdown

#: Fractions by which the diagonal is raised, in turn, until Cholesky succeeds.
_SHIFTS = (0.0, 1e-15, 1e-14, 1e-13, 1e-12, 1e-10, 1e-8, 1e-6)
#: Multiplying a diagonal entry by this takes its unknown out of the system.
_PIN = 1e30


@dataclass(frozen=True)
class Factor:
    """The Cholesky factor of a matrix whose diagonal was raised by the fraction `shift`."""

    backend: Backend
    lower: Array
    #: The diagonal before the shift, with 1 in place of each zero; and a mask of those.
    diagonal: Array
    empty: Array
    shift: float

    @property
    def pivots(self) -> Array:
        """For each row of a Gram matrix, the squared sine of its angle to those before it."""
        return self.lower.diagonal() ** 2 / self.diagonal * ~self.empty

    def solve(self, rhs: Array) -> Array:
        """inv(L L') b."""
        return self.backend.cholesky_solve(self.lower, rhs)


def factorize(
    backend: Backend,
    build: Callable[[], Array],
    *,
    shift: float = 0.0,
    pinned: Array | None = None,
) -> Factor:
    """Factorise a semidefinite matrix in place, building it again for each larger shift.

    Unknowns in the mask `pinned` will come out as zero.
    """
    for trial in (candidate for candidate in _SHIFTS if candidate >= shift):
        matrix = build()
        deadline.check(len(matrix) ** 3 / 3)
        in_place = matrix.reshape(-1)[:: len(matrix) + 1]
        diagonal, empty = backend.fuse(_raise_diagonal, in_place, pinned, 1 + trial)
        lower = backend.cholesky(matrix, overwrite=True)
        if lower is not None:
            return Factor(backend, lower, diagonal, empty, trial)
        del matrix, in_place
    raise Breakdown


def _raise_diagonal(
    on: Backend, in_place: Array, pinned: Array | None, factor: float
) -> tuple[Array, Array]:
    empty = in_place <= 0
    diagonal = on.xp.where(empty, 1.0, in_place)
    if pinned is not None:
        diagonal = on.xp.where(pinned, _PIN * diagonal, diagonal)
    in_place[...] = diagonal * factor
    return diagonal, empty


def gram_matrix(backend: Backend, rows: Array) -> Array:
    """The lower triangle of B B'."""
    out = backend.xp.zeros((len(rows), len(rows)))
    backend.add_gram(out, rows)
    return out
