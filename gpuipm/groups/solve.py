"""`split`."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuipm.arrays import array_module, to_module
from gpuipm.backend import Array, Backend
from gpuipm.backend.selection import choose_backend, on_the_datas_device, run_on
from gpuipm.discrepancy.methods import window
from gpuipm.errors import InputError
from gpuipm.groups.best import best
from gpuipm.groups.cells import columns_of
from gpuipm.groups.covariates import Covariates
from gpuipm.groups.design import Design
from gpuipm.groups.draws import draw, shuffled
from gpuipm.groups.result import SplitResult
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
    clusters: Any = None,
    assigned: Any = None,
    quantiles: bool = False,
    method: str = "random",
    draws: int | None = None,
    seed: int | np.random.Generator | None = None,
    backend: str | None = None,
) -> SplitResult:
    """Split a table's rows into groups of exact sizes, whose columns have nearly the same means.

    Args:
        table: A pandas DataFrame, a mapping of names to columns, or an array with a row for each
            unit. Cells may be numbers, dates, text or missing.
        groups: A count, a list of sizes, or a mapping of labels to shares. For shares that differ
            between strata, a mapping of each stratum's value to such a mapping.
        strata: A column's name, a list of names, or a label for each row. The shares hold inside
            each stratum too.
        columns: The names to balance, or a mapping of them to weights. By default all are, but
            for those that other options name, and for what looks like an id, which gets a warning.
        clusters: Given as `strata` is. Rows that share a value stay together, and the sizes are
            then as near to the shares as whole clusters allow.
        assigned: A column's name, or a label for each row. A row that has a group there keeps it,
            and the chances of the rows with none lean so as to repair the balance.
        quantiles: Balance the distribution of each numeric column, and not only its mean.
        method: "random" gives each row exactly its group's share as its probability. "best" gives
            the most even split that it finds, and supports no randomisation test.
        draws: Make this many independent draws, as the rows of `groups`.
        seed: The same seed gives the same groups on the same back end. None is a fresh one.
        backend: "auto", "cpu", "cuda" or "cuda:N". The default is $GPUIPM_BACKEND, or "auto".

    Raises:
        InputError: A name is no column's, the sizes do not fit the rows, a cluster lies in two
            strata or two given groups, or the table is too large for the memory.
    """
    problem = Problem.of(table, groups, strata, columns, clusters, assigned, quantiles)
    result, _ = problem.solve(method, draws, seed, backend, array_module(table))
    if problem.covariates.ids:
        names = ", ".join(map(repr, problem.covariates.ids))
        warnings.warn(f"left out what looks like an id: {names}. See `columns`", stacklevel=3)
    return result


@dataclass(frozen=True)
class Problem:
    """A table and the options that describe it, once they are read."""

    design: Design
    covariates: Covariates
    notes: list[str]

    @classmethod
    def of(
        cls, table: Any, groups: Any, strata: Any, columns: Any, clusters: Any, assigned: Any,
        quantiles: bool,
    ) -> "Problem":  # fmt: skip
        """As `split` takes them."""
        if not isinstance(quantiles, bool | np.bool_):
            raise InputError(f"quantiles must be True or False, not {quantiles!r}")
        given, notes = columns_of(table), list[str]()
        design = Design.of(given, groups, strata, clusters, assigned, notes)
        return cls(design, Covariates.of(given, columns, quantiles, design, notes), notes)

    def solve(
        self, method: str, draws: int | None, seed: Any, backend: str | None, home: Any = np
    ) -> tuple[SplitResult, Array]:
        """The result, and for each draw the number of each unit's group."""
        check_choice("method", method, METHODS)
        if draws is not None:
            check_count("draws", draws, least=1)
            if method == "best":
                raise InputError("method 'best' is not random, so it makes no draws: use 'random'")
        if seed is None or isinstance(seed, np.random.Generator):
            seed = generator(seed).integers(2**53)  # JSON holds no more.
        check_count("seed", seed)
        design = self.design
        self._require_room(method, draws or 1)
        units, name = self._groups(method, draws or 1, seed, backend)
        codes = units[:, design.units] if design.has_clusters else units
        imbalance, missing = (
            gaps if draws else {column: float(own[0]) for column, own in gaps.items()}
            for gaps in self.covariates.differences(codes, design.count)
        )
        labels = design.shares.labels[codes[0] if draws is None else codes]
        result = SplitResult(
            groups=to_module(home, labels) if labels.dtype.kind in "ifb" else labels,
            imbalance=imbalance,
            missing=missing,
            seed=int(seed),
            notes=tuple(self.notes),
            method=method,
            backend=name,
        )
        return result, units

    def random_imbalance(self, units: Array, count: int, seed: int) -> dict[Any, float]:
        """Each column's median, over so many shuffles of these groups."""
        others = shuffled(units, self.design, count, generator(seed))[:, self.design.units]
        gaps, _ = self.covariates.differences(others, self.design.count)
        return {name: float(np.median(own)) for name, own in gaps.items()}

    def _require_room(self, method: str, draws: int) -> None:
        n, units = len(self.design.units), len(self.design.masses)
        size = 16 + self.design.shares.labels.itemsize
        require_host_memory(size * draws * n, f"{draws} draws")
        count = self.covariates.most_features
        copies = 3 * count if method == "best" else count
        copies += min(count, window.MOST_RANK) * (1 if self.design.is_free.all() else 5)
        require_host_memory(10 * units * copies, f"{count} features of {n} rows")

    def _groups(self, method: str, count: int, seed: Any, backend: str | None) -> tuple[Array, str]:
        features = self.covariates.features(self.design)
        rows = window.principal_rows(features)
        if method != "best":
            features = rows  # Only `best` needs them, and they take much memory.

        def solve(engine: Backend) -> tuple[Array, str]:
            rng = generator(seed)
            if method == "best":
                return best(engine, features, rows, self.design, rng)[None], engine.name
            return draw(engine, rows, self.design, count, rng), engine.name

        return run_on(choose_backend(backend, work=window.work(count, *rows.shape)), solve)
