"""Columns as people write them are balanced as the values that they mean."""

import csv
import io
import math

import numpy as np
import pandas as pd
import pytest

import gpuipm
from gpuipm.groups.values import read_values
from gpuipm.io.notes import Notes
from gpuipm.io.tables.delimited import read_text
from gpuipm.loops.compiled import never_interpreting
from gpuipm.notation.texts import Texts
from tests.groups.test_split import gap

SECONDS = np.random.default_rng(0).integers(3 * 365 * 86400, size=30)
TIMES = pd.Timestamp("2021-01-01") + pd.to_timedelta(SECONDS, unit="s")
AMOUNTS = np.random.default_rng(0).normal(0, 3e5, 30).round(2)


def assert_read_as(cells, values):
    for column in (list(cells), Texts.of(list(cells))):
        result = gpuipm.split({"a": column}, draws=3, seed=0)
        expected = [gap(values, groups) for groups in result.groups]
        assert result.imbalance["a"] == pytest.approx(expected, abs=1e-6)
    return " ".join(result.notes)


@pytest.mark.parametrize(
    ("style", "step"),
    [
        *(
            (style, 86400)
            for style in ("%d-%b-%y", "%m/%d/%y", "%d.%m.%y", "%d%b%Y", "%Y年%m月%d日")
        ),
        ("%A, %B %dth, %Y", 86400),
        ("%m/%d/%Y %H:%M:%S", 1),
        ("%d%b%y:%H:%M:%S", 1),
        ("%Y/%m/%d %I:%M:%S %p GMT+2", 1),
        ("%Y-%m-%dT%H:%M:%S.000Z", 1),
        ("%a %b %d %H:%M:%S UTC %Y", 1),
        ("%b %d, %Y at %I:%M%p", 60),
    ],
)
def test_dates(style, step):
    assert assert_read_as(TIMES.strftime(style), SECONDS // step) == ""


def test_half_years_are_not_times():
    assert read_values("a", np.array(["1H23", "2H23", "1H24"] * 5, object), []).numbers is None


def test_times_months_and_centuries():
    assert_read_as(TIMES.strftime("%I:%M %p"), SECONDS % 86400 // 60)
    for style in ("%b-%y", "%Y-%m", "%B %Y", "%Ym%m"):
        assert_read_as(TIMES.strftime(style), TIMES.to_period("M").start_time.astype("int64"))
    assert_read_as(TIMES.strftime("%Hh%M"), SECONDS % 86400 // 60)
    assert_read_as(TIMES.strftime("%G-W%V"), TIMES.to_period("W").start_time.astype("int64"))
    births = pd.to_datetime([f"{year}-03-20" for year in range(1935, 2010, 5)])
    assert_read_as(births.strftime("%d/%m/%y"), births.astype("int64"))
    assert_read_as(["3. Mai 2024", "1. Okt. 2024", "2. März 2024", "9. Mai 2024"], [62, 213, 0, 68])


@pytest.mark.parametrize(
    "write",
    [
        "{:.2f} kg".format,
        "{:.2f}mg/dL".format,
        "USD {:,.2f}".format,
        lambda x: f"{x:,.2f} EUR".translate(str.maketrans(",.", ".,")),
        lambda x: f"{x:,.2f} €".translate(str.maketrans(",.-", "\u00a0,\u2212")),
        lambda x: f"${x:,.2f}" if x > 0 else f"(${-x:,.2f})",
        lambda x: f"R$ {x:.2f}" if x > 0 else f"R$ ({-x:.2f})",
        lambda x: f"{abs(x):,.2f}".replace(",", "'") + "-" * int(x < 0),
    ],
)
def test_amounts(write):
    assert_read_as([write(x) for x in AMOUNTS], AMOUNTS)


def test_what_is_not_a_number_is_not_made_one():
    cells = {"age": ["6 months", "2 years", "9 months"] * 3, "class": ["3a", "3b", "4c"] * 3}
    cells |= {"zip": ["02100", "00510", "02100"] * 3, "pay": [*"12345676", "10k"]}
    result = gpuipm.split(cells, seed=0)
    for name in ("age", "class", "zip"):
        own = np.array(cells[name])
        assert result.imbalance[name] == pytest.approx(
            max(gap(own == k, result.groups) for k in own)
        )
    assert "mixes the units 'month' and 'year'" in result.notes[0]
    assert "'10k'" in result.notes[1]


@pytest.mark.parametrize("is_compiled", [False, True])
def test_plain_numbers_are_pythons(is_compiled):
    rng = np.random.default_rng(0)
    cells = ["".join(rng.choice(list("0123456789.e-+E "), rng.integers(7))) for _ in range(600)]
    cells += [f"{x:{style}}" for x in rng.lognormal(0, 30, 50) for style in ("", ".18e", ".25f")]

    def number(cell):
        try:
            return math.nan if " " in cell else float(cell)
        except ValueError:
            return math.nan

    with never_interpreting(is_compiled):
        texts = Texts.of(cells)
        np.testing.assert_array_equal(texts.numbers(), list(map(number, cells)))
        np.testing.assert_allclose(texts.numbers(is_exact=False), texts.numbers(), rtol=5e-16)
        codes, levels = texts.distinct()
    assert (levels[codes].tolist(), levels.tolist()) == (cells, list(dict.fromkeys(cells)))


@pytest.mark.parametrize("seed", range(20))
def test_cells_are_those_that_the_csv_module_wrote(seed):
    rng, stream = np.random.default_rng(seed), io.StringIO()
    marks = ["a", "é", "1", '"', ",", ";", "\n", "\r\n", "x y"]
    rows = [["".join(rng.choice(marks, rng.integers(4))) for _ in range(3)] for _ in range(12)]
    csv.writer(stream, quoting=seed % 2).writerows(rows)
    with never_interpreting(seed % 4 < 2):
        grid, _ = read_text("a.csv", b"sep=,\n" + stream.getvalue().encode(), Notes())
    assert [grid.cells[grid.span(k)].tolist() for k in range(1, len(grid.lines))] == rows
