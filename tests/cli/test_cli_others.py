"""`gpuipm flow`, `gpuipm signs` and --plot."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import gpuipm
from gpuipm.cli.main import main
from tests.cli.test_cli_sdp import EXAMPLE
from tests.io.test_other_formats import DIMACS


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.max").write_text(DIMACS)
    (tmp_path / "a.csv").write_text("age,height\n30,160\n40,170\n50,170\n60,180\n")


def test_flow(tmp_path, capsys):
    assert main(["flow", "a.max", "--json", "-o", "a.sol"]) == 0
    captured = capsys.readouterr()
    assert json.loads(captured.out)["value"] == 5
    assert "iter" in captured.err
    assert (tmp_path / "a.sol").read_text() == "s 5\nf 1 2 4\nf 2 3 4\nf 1 3 1\n"


@pytest.mark.parametrize(("output", "load"), [("signs.txt", np.loadtxt), ("signs.npy", np.load)])
def test_signs(capsys, output, load):
    assert main(["signs", "a.csv", "--transpose", "--equal-halves", "-o", output]) == 0
    text = capsys.readouterr().out
    assert "0 (optimal)" in text
    assert "random signing" in text
    assert (load(output) * load(output)[0]).tolist() == [1, -1, -1, 1]
    assert main(["signs", "a.csv", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["discrepancy"] == 130


@pytest.mark.parametrize(
    ("arguments", "titles"),
    [
        (["sdp", EXAMPLE], ["DIMACS errors", "step lengths"]),
        (["sdp", EXAMPLE, "--method", "dual-barrier"], ["rank of the update"]),
        (["flow", "a.max"], ["feasible flow", "best cut"]),
        (["signs", "a.csv", "--method", "walk"], ["barrier", "live coordinates"]),
    ],
)
def test_plots(tmp_path, arguments, titles):
    assert main([*arguments, "--plot", "a.svg"]) == 0
    assert all(title in (tmp_path / "a.svg").read_text() for title in titles)


def test_plot_of_a_solve_with_no_steps():
    figure = gpuipm.plot(gpuipm.minimize_discrepancy(np.zeros((2, 2))), "a.png")
    assert [len(axes.lines) for axes in figure.axes] == [0, 0]


def test_a_missing_extra_names_its_command_before_solving(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main(["flow", "a.max", "--plot", "a.png"]) == 2
    captured = capsys.readouterr()
    assert captured.out == ""
    assert 'pip install ".[plot]"' in captured.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["flow", "a.csv"], "a.csv"),
        (["signs", "a.max"], "a.max: this is a DIMACS"),
        (["flow", "a.max", "--plot", "a.bmp"], ".png"),
    ],
)
def test_bad_input_is_one_line_and_exits_2(capsys, arguments, message):
    assert main(arguments) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert message in line


def test_the_output_file_survives_a_closed_pipe(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [sys.executable, "-m", "gpuipm", "sdp", EXAMPLE, "-qo", "a.sol"], stdout=writer
    )
    os.close(writer)
    assert done.returncode == 0
    assert (tmp_path / "a.sol").read_text().count("\n") > 10
