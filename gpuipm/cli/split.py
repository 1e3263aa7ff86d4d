"""`gpuipm split FILE`."""

import argparse
from collections import Counter
from collections.abc import Hashable
from fractions import Fraction
from typing import Any

import numpy as np

from gpuipm.cli import common
from gpuipm.cli.reading import Reading
from gpuipm.errors import InputError, require
from gpuipm.groups.cells import unused_name
from gpuipm.groups.covariates import Covariates
from gpuipm.groups.draws import shuffled
from gpuipm.groups.solve import METHODS, split_covariates
from gpuipm.interfaces.plots import plot_balance
from gpuipm.io.files import file_error, format_suffix
from gpuipm.io.tables.records import read_records

SUMMARY = "split a table's rows into groups that are alike"

_RANDOM_SPLITS = 51


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    common.add_file_flags(
        parser,
        reads="a CSV, TSV or .xlsx table with a row for each unit, perhaps compressed",
        writes="the table with a column of groups, as .csv, .tsv or .xlsx",
        draws="each column's imbalance",
        methods=METHODS,
    )
    add = parser.add_argument
    add("--groups", default="2", help="a count; sizes, as 40,60; or shares, as drug=1,placebo=2")
    add("--strata", metavar="NAMES", help="columns inside whose values the shares hold too")
    add("--columns", metavar="NAMES", help="those to balance, perhaps weighted, as age=2,sex")
    add("--seed", type=int, help="repeats a split (default: a fresh one)")


def run(options: argparse.Namespace) -> int:
    """Read, split and report."""
    common.check_outputs(options)
    _check_format(options.output)
    groups, reading = _groups(options.groups), Reading(options)
    with reading.reported():
        records = read_records(options.file, reading.notes)
        table: dict[Hashable, Any] = {}
        for name, cells in records.columns():
            table[unused_name(name, table)] = cells
        strata = options.strata and _items(options.strata, table)
        columns = options.columns and _weights(options.columns, table)
        try:
            covariates = Covariates.of(table, columns, strata)
            result = split_covariates(
                covariates, groups, options.method, None, options.seed, options.backend
            )
        except InputError as error:
            raise file_error(options.file, None, str(error)) from None
        for note in result.notes:
            reading.notes.remark(note)
        n = len(records.units)
        reading.found(f"{n} rows of {len(table)} columns", rows=n, columns=len(table))
    labels = result.groups.tolist()
    if options.output is not None:
        records.write(options.output, str(unused_name("group", table)), labels)
    found, codes = np.unique(result.groups, return_inverse=True)
    others = shuffled(codes, covariates.strata, _RANDOM_SPLITS, np.random.default_rng(result.seed))
    typical = np.median(covariates.differences(others, len(found)), axis=0)
    random = dict(zip(result.imbalance, typical.tolist(), strict=True))
    sizes = {str(label): size for label, size in sorted(Counter(labels).items())}
    if options.json:
        fields = {
            name: getattr(result, name) for name in ("imbalance", "seed", "method", "backend")
        }
        rest = {"random_imbalance": random, "sizes": sizes, "groups": labels}
        common.print_json(fields | rest | reading.fields())
    else:
        gaps = {
            f"{name} ": f"{gap:9.3f}  {random[name]:12.3f}"
            for name, gap in result.imbalance.items()
        }
        common.print_table({"column": "imbalance  random split", **gaps})
        listed = ", ".join(f"{size} in {label}" for label, size in sizes.items())
        common.emit(f"\ngroups  {listed}\nmethod  {result.method}\nseed    {result.seed}")
    if options.plot is not None:
        plot_balance(result.imbalance, random, options.plot)
    return common.CERTIFIED


def _check_format(path: str | None) -> None:
    if path is not None and (suffix := format_suffix(path)) == ".xlsx":
        require("openpyxl", "xlsx")
    elif path is not None and suffix in (".xls", ".xlsm", ".ods", ".npy", ".json", ".parquet"):
        raise file_error(path, None, f"{suffix} is not written: use .csv, .tsv or .xlsx")


def _items(text: str, table: dict[Hashable, Any]) -> list[str]:
    """A column's name may hold a comma."""
    return [text] if text in table else [item.strip() for item in text.split(",")]


def _weights(text: str, table: dict[Hashable, Any]) -> dict[str, float]:
    items = _items(text, table)
    return dict((i, 1.0) if i in table or "=" not in i else _pair(i, "--columns") for i in items)


def _pair(item: str, flag: str) -> tuple[str, float]:
    name, _, number = item.rpartition("=")
    try:
        return name.strip(), float(Fraction(number))
    except (ValueError, ZeroDivisionError):
        raise InputError(f"{flag}: {item!r} must end in a number") from None


def _groups(text: str) -> Any:
    items = _items(text, {})
    if all(item.isdecimal() for item in items):
        return int(text) if len(items) == 1 else list(map(int, items))
    pairs = [_pair(item, "--groups") if "=" in item else (item, 1.0) for item in items]
    if (
        len(shares := dict(pairs)) < max(2, len(pairs))
        or not all(map(str.isprintable, shares))
        or "" in shares
    ):
        raise InputError(f"--groups must be a count, sizes, or different labels, not {text!r}")
    if all(item.replace(".", "", 1).isdecimal() for item in items):
        raise InputError(f"--groups {text}: sizes are whole. Give shares labels, as a=0.3,b=0.7")
    return shares
