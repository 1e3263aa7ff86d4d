"""A table as a matrix of centred, scaled features, and how far groups differ in them."""

import numbers
import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuipm.backend import CPU, Array
from gpuipm.errors import InputError
from gpuipm.groups.cells import categories, columns_of, parse
from gpuipm.memory import require_host_memory

_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|uuid|key|index|row|obs|no|nr|code)\W?|id[\W_].*|row.?names?)"
    r"|.*[a-z](Id|ID)|Unnamed: \d+|"
)
#: Text is an id if this share of its cells are the only ones of their kind.
_UNIQUE = 0.8
#: Fewer rows than this count upwards by chance.
_ROWS_TO_COUNT = 8
#: Categories past this many in a column, the rarest, are merged.
_MOST_LEVELS = 100


@dataclass(frozen=True)
class Covariates:
    """A *feature* is a column's numbers, or the indicator of one of its categories."""

    #: Each has mean zero, and variance one over the rows where it is `known`. Elsewhere it is 0.
    features: Array
    known: Array
    weights: Array
    #: The columns that were used, and where each one's features begin.
    names: list[Hashable]
    starts: Array
    #: The number of each row's stratum.
    strata: Array
    notes: list[str]
    ids: list[Hashable]

    @classmethod
    def of(cls, table: Any, columns: Any, strata: Any) -> "Covariates":
        """As `split` takes them."""
        given = columns_of(table)
        n = len(next(iter(given.values())))
        layers, used = _strata(given, strata, n)
        chosen = _chosen(given, columns, used)
        names, parts, ids = [], [], []
        notes: list[str] = []
        for name in chosen:
            values, codes, levels = parse(name, given[name], notes)
            if columns is None and _is_id(name, values, codes, levels):
                ids.append(name)
                notes.append(f"left out {name!r}: it looks like an id")
            elif own := _features(name, values, codes, levels, notes):
                names.append(name)
                parts.append(own)
            else:
                notes.append(f"left out {name!r}: it does not vary")
        sizes = [len(part) for part in parts]
        require_host_memory(40 * n * sum(sizes), f"{sum(sizes)} features of {n} rows")
        features = np.empty((n, sum(sizes)), order="F")
        for k, feature in enumerate(feature for part in parts for feature in part):
            features[:, k] = _standardised(feature)
        known = ~np.isnan(features)
        features[~known] = 0
        weights = np.repeat([chosen[name] for name in names], sizes)
        return cls(features, known, weights, names, np.cumsum([0, *sizes])[:-1], layers, notes, ids)

    def differences(self, codes: Array, count: int) -> Array:
        """For each row of group numbers and each column, the widest gap between two means."""
        if not self.names:
            return np.zeros((len(codes), 0))
        known, step = self.known.astype(np.float64), max(1, 2**22 // len(self.features))
        gaps = []
        for first in range(0, len(codes), step):
            high = low = np.array(np.nan)
            for k in range(count):
                members = 1.0 * (codes[first : first + step] == k)
                with np.errstate(invalid="ignore"):  # A group with no known value has no mean.
                    means = CPU.matmul(members, self.features) / CPU.matmul(members, known)
                high, low = np.fmax(high, means), np.fmin(low, means)
            gaps.append(np.maximum.reduceat(high - low, self.starts, axis=1))
        return np.concatenate(gaps)


def _find(given: Mapping[Hashable, Any], name: Any, role: str) -> Hashable:
    if not isinstance(name, Hashable) or name not in given:
        listed = ", ".join(map(repr, list(given)[:20])) + ", ..." * (len(given) > 20)
        raise InputError(f"{role}: there is no column {name!r}; the table has {listed}")
    return name


def _strata(given: Mapping[Hashable, Any], strata: Any, n: int) -> tuple[Array, list[Hashable]]:
    """Each row's stratum, and the columns that made it."""
    names: list[Hashable] = []
    if strata is None:
        return np.zeros(n, np.int64), names
    if isinstance(strata, str) or not hasattr(strata, "__len__"):
        strata = [strata]
    is_list = isinstance(strata, list | tuple) and len(strata) != n
    if len(strata) <= len(given) and (
        is_list or all(isinstance(s, str) and s in given for s in strata)
    ):
        names = [_find(given, name, "strata") for name in strata]
    elif len(strata) != n:
        raise InputError(f"strata must name columns, or label all {n} rows, not {len(strata)}")
    else:
        return categories("strata", strata)[0], names
    layers = np.zeros(n, np.int64)
    for name in names:
        layers = np.unique(layers * n + categories(name, given[name])[0], return_inverse=True)[1]
    return layers, names


def _chosen(given: Mapping[Hashable, Any], columns: Any, used: list[Hashable]) -> dict[Any, float]:
    """The weight of each column to balance."""
    if columns is None:
        return {name: 1.0 for name in given if name not in used}
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        columns = [columns]
    pairs = columns.items() if isinstance(columns, Mapping) else ((name, 1) for name in columns)
    weights = {_find(given, name, "columns"): weight for name, weight in pairs}
    for name, weight in weights.items():
        if not isinstance(weight, numbers.Real) or not 0 <= float(weight) < np.inf:
            raise InputError(f"the weight of {name!r} must be a number from 0 up, not {weight!r}")
    return {name: float(weight) for name, weight in weights.items()}


def _is_id(name: Hashable, values: Array | None, codes: Array, levels: list[Any]) -> bool:
    if values is None:
        counts = np.bincount(codes)[[level is not None for level in levels]]
        return bool((counts == 1).sum() >= max(_UNIQUE * counts.sum(), min(3, len(codes))))
    known = np.sort(values[~np.isnan(values)])
    if len(known) < 2 or (known != known.round()).any():
        return False
    steps = known[1:] - known[:-1]
    counts_rows = len(known) >= _ROWS_TO_COUNT and (steps == 1).all()
    is_named = isinstance(name, str) and _ID_NAME.fullmatch(name.strip())
    return bool(counts_rows or (is_named and (steps > 0).mean() >= _UNIQUE))


def _features(
    name: Hashable, values: Array | None, codes: Array, levels: list[Any], notes: list[str]
) -> list[Array]:
    found, counts = [], np.bincount(codes)
    if values is not None:
        if np.isinf(values).any():
            raise InputError(f"column {name!r} is infinite at index {np.isinf(values).argmax()}")
        if words := levels[2:]:
            notes.append(
                f"{name!r} is read as numbers, and text such as {words[0]!r} as categories"
            )
        if np.fmin.reduce(values) < np.fmax.reduce(values):
            found.append(values)
    common = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    if len(common) > _MOST_LEVELS:
        notes.append(f"the {len(common) - _MOST_LEVELS} rarest categories of {name!r} are merged")
        found.append(np.isin(codes, common[_MOST_LEVELS:]))
    # Of two categories, either says it all.
    shown = common[1:] if len(common) <= 2 else common[:_MOST_LEVELS]
    return found + [codes == code for code in shown]


def _standardised(feature: Array) -> Array:
    values = feature / np.ldexp(1.0, np.frexp(float(np.fmax.reduce(abs(feature))))[1] - 1)
    values -= np.nanmean(values)
    values -= np.nanmean(values)
    return values / np.nanstd(values)
