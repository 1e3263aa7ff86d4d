"""The variables of a semidefinite program."""

from dataclasses import dataclass

from gpuipm.backend import Array


@dataclass(frozen=True)
class Point:
    """Values of all the variables, or a direction in them. X and S are flat vectors."""

    X: Array
    free: Array
    y: Array
    S: Array
