"""CBF files: written here by hand, and by PICOS."""

import gzip
import json

import numpy as np
import pytest

import gpuipm
from gpuipm.cli.main import main
from tests.shared_data import shared_file


def text(sense="MIN", **sections):
    """Each section's lines are given with semicolons between them."""
    parts = [f"{key.replace('_', '*')}\n{lines}" for key, lines in sections.items()]
    return "\n\n".join(["# A comment\nVER\n3", f"OBJSENSE\n{sense}", *parts]).replace(";", "\n")


def fixing(cone, second, third, **more):
    """min x_0, for x in a cone of three whose other entries are fixed."""
    return text(
        **more, VAR=f"3 1;{cone} 3", CON="2 1;L= 2", OBJACOORD="1;0 1",
        ACOORD="2;0 1 1;1 2 1", BCOORD=f"2;0 {-second};1 {-third}",
    )  # fmt: skip


LP = text(
    "MAX", VAR="2 2;L+ 1;L- 1", CON="2 2;L- 1;F 1", OBJACOORD="2;0 1;1 -2", OBJBCOORD="0.5",
    ACOORD="3;0 0 1;0 1 -1;1 0 7", BCOORD="1;0 -3",
)  # fmt: skip
FILES = {
    "a maximum": (LP, -6.5),
    "Q": (fixing("Q", 3, 4), 5),
    "QR": (fixing("QR", 2, 4), 4),
    "EXP": (fixing("EXP", 2, 3), 2 * np.exp(1.5)),
    "EXP*": (fixing("EXP*", 1, -2), 2 * np.exp(-1.5)),
    "POW": (fixing("@1:POW", 2, 3, POWCONES="2 3;1;5;2;1;3"), 3**4 / 2**3),
    "POW*": (fixing("@0:POW*", 1.5, 3, POW_CONES="1 2;2;1;3"), 3**4 / 2**3 / 4),
    "a matrix variable": (
        text(
            PSDVAR="1;2", VAR="1 1;L+ 1", CON="1 1;L= 1", OBJFCOORD="2;0 0 0 1;0 1 0 2",
            FCOORD="2;0 0 0 0 1;0 0 1 1 1", ACOORD="1;0 0 1", BCOORD="1;0 -1",
        ),
        (1 - 17**0.5) / 2,
    ),
    "a matrix constraint": (
        text(
            VAR="1 1;F 1", PSDCON="2;1;2", OBJACOORD="1;0 1",
            HCOORD="3;0 0 0 0 1;1 0 0 0 1;1 0 1 1 1", DCOORD="2;1 1 0 2;1 0 0 -1",
        ),
        (1 + 17**0.5) / 2,
    ),
}  # fmt: skip


@pytest.fixture
def path(tmp_path):
    return tmp_path / "problem.cbf"


@pytest.mark.parametrize("name", FILES)
def test_each_cone(path, name):
    content, optimum = FILES[name]
    path.write_text(content)
    assert gpuipm.solve_conic(gpuipm.read_cbf(path)).objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_command_reports_the_files_own_objective(path, capsys, encoding):
    path.write_bytes(gzip.compress(LP.replace("\n", " \r\n").encode(encoding)))
    assert main(["sdp", str(path), "--json", "-o", str(output := path.with_suffix(".sol"))]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["objective"], report["shape"]["variables"]) == (pytest.approx(6.5), 2)
    assert np.loadtxt(output, max_rows=1) == pytest.approx([0, -3], abs=1e-6)
    with pytest.raises(gpuipm.InputError, match="read_cbf"):
        gpuipm.read_sdp(path)


def test_integers_are_refused_by_name_or_relaxed(path, capsys):
    path.write_text(LP + "\nINT\n1\n0\n")
    assert main(["sdp", str(path)]) == 2
    assert "1 variables are integer" in capsys.readouterr().err
    assert main(["sdp", str(path), "--relax", "-q"]) == 0
    assert "relaxation" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("VER\n3", "VER\n9", "line 3: VER: version 9"),
        ("MAX", "MAX MIN", "line 6: OBJSENSE"),
        ("L+ 1", "GMEAN 1", "line 10: VAR: the cone GMEAN"),
        ("L+ 1", "EXP 1", "line 10: VAR: the cone EXP is read only with length 3"),
        ("L+ 1", "L+ 2", "VAR: 2 are declared, but the cones hold 3"),
        ("VAR\n2 2", "VAR\n99999999999999 2", "memory"),
        ("0 1 -1", "0 2 -1", "line 29: ACOORD: there is no variable 2"),
        ("0 1 -1", "0 0.5 -1", "line 29: ACOORD: 0.5 cannot be a variable"),
        ("0 1 -1", "0 0 -1", "line 29: ACOORD: this entry was given before"),
        ("0 1 -1", "0 1 nan", "line 29: ACOORD: expected a finite number"),
        ("0 1 -1", "0 1 -1,5", "line 29: ACOORD: expected a finite number, not '-1,5'"),
        ("0 1 -1", "0 1", "line 29: ACOORD: expected 3 numbers"),
        ("\n0 -3", "", "BCOORD: 1 entries are declared, but only 0 follow"),
        ("\nBCOORD", "\nACOORD", "line 32: ACOORD appears twice"),
        ("\nBCOORD", "\nCHANGE", "line 32: CHANGE"),
        ("\nBCOORD", "\nQCOORD", "line 32: QCOORD is not a section"),
        ("VER\n3", "", "not a CBF file"),
    ],
)
def test_errors_name_the_line(path, old, new, words):
    path.write_text(LP.replace(old, new))
    with pytest.raises(gpuipm.InputError, match=words):
        gpuipm.read_cbf(path)


@pytest.mark.parametrize("name", FILES)
def test_damage_raises_nothing_but_input_errors(path, name):
    content, rng, refused = FILES[name][0], np.random.default_rng(0), 0
    for at in rng.integers(len(content), size=60):
        path.write_text(content[:at] + rng.choice(["", "-", "9", "\n", "x"]) + content[at + 1 :])
        try:
            gpuipm.read_cbf(path)
        except gpuipm.InputError:
            refused += 1
    assert refused > 20


def test_a_file_that_picos_wrote(path):
    """By PICOS 2.0.30, since later versions' writer raises. The optimum is CVXOPT's."""
    lines = (
        "#file generated by picos;VER;1;;OBJSENSE;MAX;;VAR;3 1;F 3;;CON;11 4;L= 1;Q 4;L- 1;QR 5;;"
        "PSDCON;1;3;;OBJACOORD;3;0 2.0;1 4.0;2 2.0;;ACOORD;15;0 0 1.0;0 1 1.0;0 2 1.0;2 0 1.0;"
        "3 1 1.0;4 2 1.0;5 0 1.0;6 1 4.0;8 2 2.0;9 0 3.0;9 1 -3.0;9 2 -2.0;10 0 2.0;10 1 3.0;"
        "10 2 -2.0;;BCOORD;8;0 -2.0;1 3.0;2 -1.0;3 -1.0;4 -1.0;5 -0.5;6 12.0;7 0.5;;HCOORD;3;"
        "0 0 0 0 1.0;0 1 1 1 1.0;0 2 2 2 1.0;;DCOORD;6;0 0 0 8.0;0 1 0 3.0;0 2 0 4.0;0 1 1 2.0;"
        "0 2 1 1.0;0 2 2 4.0;;"
    )
    path.write_text(lines.replace(";", "\n"))
    assert gpuipm.solve_conic(gpuipm.read_cbf(path)).objective == pytest.approx(-5.981286937)


@pytest.mark.parametrize(
    ("name", "optimum"), [("cblib_exp/gptest", -4.414286), ("cblib_socp/sambal", 3.968221)]
)
def test_published_files(name, optimum):
    problem = gpuipm.read_cbf(shared_file(f"standard/{name}.cbf.gz"))
    assert gpuipm.solve_conic(problem).objective == pytest.approx(optimum, rel=1e-5)
