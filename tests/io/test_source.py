"""Packed files, formats told by their content, and the limits on size."""

import bz2
import gzip
import io
import json
import lzma
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import gpuipm
from gpuipm import InputError, memory
from gpuipm.cli.main import main
from gpuipm.io import source
from tests.io.test_other_formats import DIMACS, MARKET, MATRIX, read_array, saved
from tests.io.test_sdpa import TIDY


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def file(name, content):
    with open(name, "wb") as stream:
        stream.write(content if isinstance(content, bytes) else content.encode())
    return name


def zipped(*names):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name in names:
            archive.writestr(name, "1,2\n")
    return stream.getvalue()


@pytest.mark.parametrize(("ending", "module"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_each_packing_is_read_and_written(ending, module):
    problem = gpuipm.read_sdp(file("a.dat-s", module.compress(TIDY.encode())))
    gpuipm.write_sdp(f"b.dat-s.{ending}", problem)
    with module.open(f"b.dat-s.{ending}", "rt") as stream:
        assert stream.read() == TIDY
    with pytest.raises(InputError, match="truncated or damaged"):
        gpuipm.read_sdp(file("c.dat-s", module.compress(TIDY.encode())[:-9]))


def test_content_decides_over_the_name():
    assert read_array(file("a.txt", MARKET)).toarray().tolist() == MATRIX
    assert read_array(file("a.csv", saved(np.save, MATRIX))).tolist() == MATRIX


@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_array])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint64, np.int32, np.float32])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "hermitian"])
def test_all_that_mmwrite_writes(form, dtype, symmetry):
    matrix = np.array([[3, 0, 1], [0, 0, 7], [1, 7, 2]], dtype)
    content = saved(scipy.io.mmwrite, form(matrix), symmetry=symmetry, comment="one\ntwo")
    found = scipy.sparse.coo_array(read_array(file("a.mtx", content)))
    np.testing.assert_array_equal(found.toarray(), matrix)


def test_a_symmetric_matrix_with_both_triangles_is_not_doubled():
    content = "%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 2 5\n2 1 5\n"
    with pytest.raises(InputError, match="both triangles"):
        read_array(file("a.mtx", content))


@pytest.mark.parametrize("entry", ["1 2 0.5+2j", "2 1 (0.5-2j)", "1 2 5e-1+2.0E+00i"])
def test_complex_sdpa(entry):
    content = f"1\n2\n2 -1\n1.0\n0 1 1 1 1+0j\n0 1 {entry}\n1 1 1 1 1\n1 1 2 2 1\n1 2 1 1 1\n"
    result = gpuipm.solve_sdp(gpuipm.read_sdp(file("a.dat-c", content)))
    values, vectors = np.linalg.eigh([[1, 0.5 + 2j], [0.5 - 2j, 0]])
    assert result.objective == pytest.approx(values[1], rel=1e-6)
    np.testing.assert_allclose(
        result.X[0], np.outer(vectors[:, 1], vectors[:, 1].conj()), atol=1e-4
    )
    with pytest.raises(InputError, match="line 5: an entry on the diagonal must be real"):
        gpuipm.read_sdp(file("a.dat-c", content.replace("1+0j", "1+1j")))


@pytest.mark.parametrize(
    ("command", "content", "name"),
    [
        ("flow", "# made by a tool\nVER\n3\n\nOBJSENSE\nMIN\n", "CBF"),
        ("sdp", "NAME lp\nROWS\n N cost\n", "MPS"),
        ("sdp", saved(scipy.io.savemat, {"prob": {"c": [1.0]}}), "MOSEK structure"),
        ("sdp", DIMACS, "`gpuipm flow`"),
        ("flow", zipped("a.max"), "zip archive"),
        ("flow", MARKET, "Matrix Market"),
        ("signs", zipped("a.npy"), ".npz"),
        ("signs", zipped("content.xml"), "OpenDocument"),
        ("signs", b"\xd0\xcf\x11\xe0\xa1\xb1", ".xls"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_named(capsys, command, content, name):
    assert main([command, file("input", content)]) == 2
    assert name in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "content", "cause"),
    [
        ("flow", gzip.compress(DIMACS.encode() + b"a 1 2 3\n" * 10**6), "unpack it first"),
        ("signs", bz2.compress(b"1,2\n" * 10**6), "unpack it first"),
        ("flow", DIMACS + "a 1 2 3\n" * 10**5, "declares 3 arcs, but there are more"),
        ("signs", "1,2\n" + "12," * 10**5, "line 2: the line is longer"),
        ("sdp", "1\n1\n90000000\n1\n1 1 1 1 1\n", "would need"),
        ("signs", MARKET.replace("2 3 5", "2 30000000 5"), "would need"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_oversized_input_is_one_line_that_names_the_file(
    monkeypatch, capsys, command, content, cause
):
    for name in ("FREE_EXPANSION", "LONGEST_LINE", "_PIECE"):
        monkeypatch.setattr(source, name, 10**5)
    monkeypatch.setattr(memory, "host_memory", lambda: 2 * 10**9)
    assert main([command, file("big", content)]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert line.startswith("gpuipm: big")
    assert cause in line


def test_a_mat_file_may_unpack_further_than_others(monkeypatch):
    """This grows about 400 times, as a sparse cost stored as a dense vector does."""
    monkeypatch.setattr(source, "FREE_EXPANSION", 10**5)
    body = np.random.default_rng(0).bytes(6000) + bytes(4 * 10**6)
    assert source.read_bytes(file("a.gz", gzip.compress(b"MATLAB" + body))) == b"MATLAB" + body
    with pytest.raises(InputError, match="unpack it first"):
        source.read_bytes(file("b.gz", gzip.compress(body)))


def test_nodes_with_no_arc_cost_a_byte_each(monkeypatch, capsys):
    monkeypatch.setattr(memory, "host_memory", lambda: 2 * 10**8)
    content = "c few arcs\np max 90000000 2\nn 7 s\nn 2 t\na 7 8000 9\na 8000 2 3\n"
    assert main(["flow", file("a.max", content), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["value"], report["source_side_nodes"]) == (3, 2)
    assert report["shape"] == {"nodes": 90000000, "arcs": 2}
    assert report["notes"] == ["passed over line 1: a comment"]


def test_pieces_keep_line_numbers_and_exact_capacities(monkeypatch):
    monkeypatch.setattr(source, "_PIECE", 5)
    content = DIMACS.replace(" 5", " inf").replace(" 4", f" {2**62 - 3}")
    assert gpuipm.max_flow(*gpuipm.read_dimacs(file("a.max", content))).value == 2**62 - 2
    assert read_array(file("a.mtx", MARKET)).toarray().tolist() == MATRIX
    for reader, text, line in (
        (gpuipm.read_dimacs, DIMACS.replace("a 1 3", "a 1 x"), 7),
        (read_array, MARKET.replace("2 1 4", "2 x 4"), 7),
        (gpuipm.read_sdp, TIDY + "1 1 x 1 1\n", TIDY.count("\n") + 1),
    ):
        with pytest.raises(InputError, match=f"line {line}: .*'x'"):
            reader(file("a", text))
