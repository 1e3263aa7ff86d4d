"""Checks of the keyword options that the solvers share."""

import math
from collections.abc import Collection
from numbers import Integral, Real

import numpy as np

from gpuipm.errors import InputError


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Require one of a few strings."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_positive(name: str, value: object, *, below: float = math.inf) -> None:
    """Require a number strictly between zero and `below`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < below:
        bound = "" if below == math.inf else f" below {below:g}"
        raise InputError(f"{name} must be a positive number{bound}, not {value!r}")


def check_count(name: str, value: object, *, least: int = 0) -> None:
    """Require a whole number no smaller than `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}")


def generator(seed: int | np.random.Generator | None) -> np.random.Generator:
    """Random numbers from a whole number, from a NumPy generator, or afresh for None."""
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed)
    check_count("seed", seed)
    return np.random.default_rng(seed)
