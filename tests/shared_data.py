"""Other people's problem files, which are read from beside the checkout if they are there."""

import csv
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
_DATA = ROOT.parent / "shared" / "data"


def shared_file(name):
    if not (_DATA / name).exists():
        pytest.skip(f"../shared/data/{name} is not here")
    return _DATA / name


def shared_table(name):
    with shared_file(name).open() as stream:
        return list(csv.DictReader(stream, delimiter="\t"))
