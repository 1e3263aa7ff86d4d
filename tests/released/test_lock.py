"""Every release's programs still run, and what it stored still opens. Never edit its folder."""

import contextlib
import dataclasses
import json
import pickle
import re
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import gpuipm
from docs import reference
from tests.released import surface

RELEASES = sorted(Path(__file__).parent.glob("release_*"))
EMPTY = "<class 'inspect._empty'>"
#: The defaults that have changed on purpose, as the changelog tells.
NEW_DEFAULTS = {
    ("max_flow", "method"): "'auto'",
    ("round_fractional", "seed"): "None",
    "flow --method": "'auto'",
}
#: Release 2's record has this field of a batch, which the manual has never shown.
PRIVATE = {"notes"}
CLASSES = reference.sections()["Results, records and errors"] | vars(gpuipm)


def cases(section):
    return [
        pytest.param(folder, name, value, id=f"{folder.name}-{name}")
        for folder in RELEASES
        for name, value in json.loads((folder / "surface.json").read_text())[section].items()
    ]


def contains(now, then):
    """Whether all that was recorded is still there. Fields may have been added."""
    if isinstance(then, dict):
        return all(key in now and contains(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(contains, now, then))
    return now == then


@pytest.mark.parametrize(("folder", "name", "then"), cases("names"))
def test_names_signatures_and_defaults(folder, name, then):
    now = surface.describe(value := surface.find(name))
    if dataclasses.is_dataclass(value) and not now:
        assert {own[0] for own in then.get("parameters", [])} - PRIVATE <= set(
            reference.fields(value)
        )
        return
    assert "." in name or name in gpuipm.__all__
    assert contains(now.get("members"), then.get("members"))
    assert set(then.get("bases", ())) <= set(now.get("bases", ()))
    old, new = then.get("parameters", []), now.get("parameters", [])
    old = [[own, kind, NEW_DEFAULTS.get((name, own), default)] for own, kind, default in old]
    positional = [parameter for parameter in old if parameter[1] == "POSITIONAL_OR_KEYWORD"]
    assert new[: len(positional)] == positional
    assert all(parameter in new for parameter in old)
    assert all(p[2] != EMPTY or p[1].startswith("VAR") for p in new if p not in old)


@pytest.mark.parametrize(("folder", "flag", "then"), cases("flags"))
def test_flags(folder, flag, then):
    *now, choices = surface.flags()[flag]
    assert now == [NEW_DEFAULTS.get(flag, then[0]), then[1]]
    assert set(then[2]) <= set(choices)


@pytest.mark.parametrize(("folder", "command", "then"), cases("commands"))
def test_exit_codes_and_json_keys(folder, command, then, tmp_path):
    with contextlib.chdir(shutil.copytree(folder, tmp_path / "copy")):
        code, report = surface.run(command)
    assert code == then[0]
    assert set(then[1]) <= set(report)


@pytest.mark.parametrize(("folder", "page", "examples"), cases("examples"))
def test_the_manuals_examples(folder, page, examples, tmp_path, capsys):
    names = {}
    with contextlib.chdir(tmp_path):
        for code in examples:
            if "import torch" in code:
                pytest.importorskip("torch")
            exec(code, names)
    promised = re.findall(r"^print\(.*\)  # (.*)", "".join(examples), re.MULTILINE)
    assert capsys.readouterr().out.splitlines() == promised


@pytest.mark.parametrize(("folder", "name", "then"), cases("objects"))
def test_pickles_load_whole_and_solve(folder, name, then):
    objects = pickle.loads((folder / "objects.pickle").read_bytes())
    if then["class"] == "SDPBatchResult":
        then = {key: value for key, value in then.items() if key not in PRIVATE}
    for value in (objects[name], pickle.loads(pickle.dumps(objects[name]))):
        assert type(value) is CLASSES[then["class"]]
        assert contains(surface.public_fields(value), then)
        if (before := objects.get(f"result_of_{name}")) and name.startswith("sdp"):
            result = surface.solve(value)
            assert result.status == before.status
            assert result.objective == pytest.approx(before.objective, rel=1e-6)
            np.testing.assert_allclose(result.X[0], before.X[0], atol=1e-3)
        elif before and name.startswith("network"):
            assert surface.solve(value).value == before.value
        elif before:
            result = surface.solve(value)
            assert result.status == before.status
            assert result.objective == pytest.approx(before.objective, rel=1e-6)
            np.testing.assert_allclose(result.x, before.x, atol=1e-3)


@pytest.mark.parametrize("folder", RELEASES[2:], ids=lambda folder: folder.name)
def test_stored_results_still_give_their_gradients_and_variables(folder):
    objects = pickle.loads((folder / "objects.pickle").read_bytes())
    for name in ("many", "smoothed"):
        now = objects["solver"].gradient(objects[name], x=np.ones(4))
        then = objects[f"gradient_of_{name}"]
        assert np.all(now.status == then.status)
        for part in "qbAP":
            np.testing.assert_allclose(getattr(now, part), getattr(then, part), atol=1e-4)
    assert "finite" in objects["many"][2].diagnosis
    np.testing.assert_allclose(objects["instances"][surface.VARIABLE], [[1, 0], [2, 3]], atol=1e-3)


@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
def test_files_are_read_and_written_as_they_were(folder, tmp_path):
    def numbers(path):
        """The format leaves out an entry that is exactly zero."""
        y, *entries = map(str.split, path.read_text().splitlines())
        found = dict(enumerate(y)) | {tuple(line[:-1]): line[-1] for line in entries}
        return {place: float(text) for place, text in found.items() if abs(float(text)) > 1e-4}

    with contextlib.chdir(shutil.copytree(folder, tmp_path / "new")):
        gpuipm.write_sdp("problem.dat-s", gpuipm.read_sdp(folder / "problem.dat-s"))
        for command in json.loads((folder / "surface.json").read_text())["commands"]:
            if " -o " in command:
                Path(command.split()[-1]).unlink()
                surface.run(command)
    for name in ("problem.dat-s", "flow.sol"):
        assert (tmp_path / "new" / name).read_text() == (folder / name).read_text()
    new, old = tmp_path / "new" / "problem.sol", folder / "problem.sol"
    assert numbers(new) == pytest.approx(numbers(old), abs=1e-5)
    for old in folder.glob("cone.sol"):
        words = [path.read_text().split() for path in (tmp_path / "new" / old.name, old)]
        now, then = ([float(word) for word in own] for own in words)
        assert now == pytest.approx(then, abs=1e-5)
    for name, load in (("signs.txt", np.loadtxt), ("signs.npy", np.load)):
        signs, before = load(tmp_path / "new" / name), load(folder / name)
        assert (signs.dtype, abs(signs @ before)) == (before.dtype, 3)
    for old in folder.glob("groups.*"):
        assert cells(tmp_path / "new" / old.name) == cells(old)


def cells(path):
    """A table as it is stored. Which unit gets which group is free, so the groups are sorted."""
    if path.suffix == ".xlsx":
        rows = list(openpyxl.load_workbook(path).active.values)
    else:
        separator = "," if path.suffix == ".csv" else "\t"
        rows = [line.split(separator) for line in path.read_text().splitlines()]
    return [row[:-1] for row in rows], rows[0][-1], sorted(row[-1] for row in rows[1:])


@pytest.mark.parametrize(
    "table",
    [t for folder in RELEASES for t in folder.glob("groups.*")],
    ids=lambda table: table.name,
)
def test_written_tables_are_read_whole(table):
    with contextlib.chdir(table.parent):
        code, report = surface.run(f"split {table.name} --json --strata group")
    assert (code, report["shape"]) == (0, {"rows": 8, "columns": 4})
