"""`split`."""

import warnings
from typing import Any

import numpy as np

from gpuipm.backend import Array, Backend
from gpuipm.backend.arrays import array_module, to_module
from gpuipm.backend.selection import choose_backend, on_the_datas_device, run_on
from gpuipm.discrepancy.methods import window
from gpuipm.errors import InputError
from gpuipm.groups.best import best
from gpuipm.groups.covariates import Covariates
from gpuipm.groups.draws import draw
from gpuipm.groups.result import SplitResult
from gpuipm.groups.sizes import Shares
from gpuipm.memory import require_host_memory
from gpuipm.options import check_choice, check_count, generator

METHODS = ("random", "best")


@on_the_datas_device
def split(
    table: Any,
    groups: Any = 2,
    *,
    strata: Any = None,
    columns: Any = None,
    method: str = "random",
    draws: int | None = None,
    seed: int | np.random.Generator | None = None,
    backend: str | None = None,
) -> SplitResult:
    """Split a table's rows into groups of exact sizes, whose columns have nearly the same means.

    Args:
        table: A pandas DataFrame, a mapping of names to columns, or an array with a row for each
            unit. Cells may be numbers, dates, text or missing.
        groups: A count, a list of sizes, or a mapping of labels to shares.
        strata: A column's name, a list of names, or a label for each row. The shares hold inside
            each stratum too.
        columns: The names to balance, or a mapping of them to weights. By default all are, but
            for strata and for what looks like an id, which gets a warning.
        method: "random" gives each row exactly its group's share as its probability. "best" gives
            the most even split that it finds, and supports no randomisation test.
        draws: Make this many independent draws, as the rows of `groups`.
        seed: The same seed gives the same groups on the same back end. None is a fresh one.
        backend: "auto", "cpu", "cuda" or "cuda:N". The default is $GPUIPM_BACKEND, or "auto".
    """
    covariates = Covariates.of(table, columns, strata)
    result = split_covariates(covariates, groups, method, draws, seed, backend, array_module(table))
    if covariates.ids:
        names = ", ".join(map(repr, covariates.ids))
        warnings.warn(f"left out what looks like an id: {names}. See `columns`", stacklevel=3)
    return result


def split_covariates(
    covariates: Covariates, groups: Any, method: str, draws: int | None, seed: Any,
    backend: str | None, home: Any = np,
) -> SplitResult:  # fmt: skip
    """`split`, once the table is read."""
    check_choice("method", method, METHODS)
    if draws is not None:
        check_count("draws", draws, least=1)
        if method == "best":
            raise InputError("method 'best' is not random, so it makes no draws: use 'random'")
    if seed is None or isinstance(seed, np.random.Generator):
        seed = generator(seed).integers(2**53)  # JSON holds no more.
    check_count("seed", seed)
    strata, count = covariates.strata, draws or 1
    shares = Shares.of(groups, len(strata))
    require_host_memory((8 + shares.labels.itemsize) * count * len(strata), f"{count} draws")
    features = covariates.features * covariates.weights
    rows = window.principal_rows(features)

    def solve(engine: Backend) -> tuple[Array, str]:
        rng = generator(seed)
        if method == "best":
            return best(engine, features, rows, strata, shares, rng)[None], engine.name
        return draw(engine, rows, strata, shares, count, rng), engine.name

    codes, name = run_on(choose_backend(backend, work=window.work(count, *rows.shape)), solve)
    gaps = covariates.differences(codes, len(shares.labels))
    labels = shares.labels[codes[0] if draws is None else codes]
    return SplitResult(
        groups=to_module(home, labels) if labels.dtype.kind in "ifb" else labels,
        imbalance=dict(zip(covariates.names, gaps.T if draws else gaps[0].tolist(), strict=True)),
        seed=int(seed),
        notes=tuple(covariates.notes),
        method=method,
        backend=name,
    )
