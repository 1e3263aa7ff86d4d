"""`gpuipm sdp`, as a user or a script meets it."""

import json
import subprocess
import sys

import numpy as np
import pytest

import gpuipm
from gpuipm.cli.main import main
from tests.sdp import problems
from tests.shared_data import ROOT

EXAMPLE = str(ROOT / "examples" / "petersen_theta.dat-s")


def test_table_goes_to_stderr_and_summary_to_stdout():
    done = subprocess.run(
        [sys.executable, "-m", "gpuipm", "sdp", EXAMPLE], capture_output=True, text=True
    )
    assert done.returncode == 0
    assert done.stdout.split()[:5] == ["status", "optimal", "(converged)", "optimum", "4"]
    shape, *_, heading = done.stderr.partition("iter")[0].split("\n")
    assert (shape, heading) == (f"{EXAMPLE}: read SDP(constraints=16, blocks=[10])", " ")


def test_solution_file_is_a_certificate(tmp_path, capsys):
    data, optimum = problems.planted(0, [5, -3], 4)
    gpuipm.write_sdp(tmp_path / "p.dat-s", data.problem())
    assert main(["sdp", str(tmp_path / "p.dat-s"), "--json", "-o", str(tmp_path / "p.sol")]) == 0
    assert json.loads(capsys.readouterr().out)["objective"] == pytest.approx(optimum, rel=1e-6)
    y, *entries = (tmp_path / "p.sol").read_text().splitlines()
    S, X = ([np.zeros_like(C) for C, _ in data.blocks] for _ in range(2))
    for *indices, value in map(str.split, entries):
        which, block, i, j = (int(index) - 1 for index in indices)
        target = (S, X)[which][block]
        target[(i, j)[: target.ndim]] = target[(j, i)[: target.ndim]] = float(value)
    assert max(map(abs, data.errors(X, np.zeros(0), np.array(y.split(), float), S))) <= 1e-7


def test_infeasible_is_an_answer_in_strict_json(tmp_path, capsys):
    gpuipm.write_sdp(tmp_path / "p.dat-s", problems.primal_infeasible(0, [4], 3).problem())
    assert main(["sdp", str(tmp_path / "p.dat-s"), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["status"], report["objective"]) == ("primal_infeasible", None)


def test_no_certified_answer_exits_1(capsys):
    assert main(["sdp", EXAMPLE, "--max-iterations", "2"]) == 1
    assert "unknown (iteration_limit)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.dat-s"], "missing.dat-s: cannot be read"),
        ([str(ROOT)], "cannot be read"),
        ([EXAMPLE, "--tol", "-1"], "tol must be"),
        ([EXAMPLE, "--method", "simplex"], "invalid choice"),
        ([EXAMPLE, "-o", "no/such/folder/x.sol"], "there is no folder"),
        ([EXAMPLE, "-o", EXAMPLE], "would overwrite the input"),
        ([], "FILE"),
    ],
)
def test_bad_input_is_one_line_and_exits_2(arguments, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        sys.exit(main(["sdp", *arguments]))
    captured = capsys.readouterr()
    assert (captured.out, len(captured.err.splitlines())) == ("", 1)
    assert message in captured.err
