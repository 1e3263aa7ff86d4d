"""Other people's problem files, which are read from $GPUIPM_DATA if they are there."""

import csv
import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
_DATA = Path(os.environ.get("GPUIPM_DATA") or ROOT.parent / "shared" / "data")


def shared_file(name):
    if not (_DATA / name).exists():
        pytest.skip(f"{name} is not in $GPUIPM_DATA")
    return _DATA / name


def shared_table(name):
    with shared_file(name).open() as stream:
        return list(csv.DictReader(stream, delimiter="\t"))
