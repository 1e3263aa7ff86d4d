"""SDPA files as other tools and people write them."""

import gzip
import tracemalloc

import numpy as np
import pytest

import gpuipm
from gpuipm import InputError
from gpuipm.io.sdpa.scanner import scan_entries
from tests.sdp import problems
from tests.sdp.oracle import read_plain

TIDY = """2
2
2 -2
10.0 20.0
0 1 1 1 1.0
0 1 1 2 -2.5
0 2 2 2 4.0
1 1 1 1 1.0
1 2 1 1 15.0
2 1 1 2 2.0
2 1 2 2 6.0
"""
DENSE = """2 = mDIM
2 = nBLOCK
(2, -2) = bLOCKsTRUCT
{10, 2D1}
{ { {1, -2.5}, {-2.5, 0} } {0, 4} }
{ { {1, 0},
    {0, 0} } {15, 0} }
{ { {0, 2}, {2, 6} } {0, 0} }
"""
SAME = {
    "comments": '"A title\n* more\n' + TIDY.replace("4.0\n", '4.0 * why\n"note\n\n') + "* end\n",
    "labels": TIDY.replace("2\n2\n2 -2", "2 =mdim\n2=nblocks 7\n(2, -2) = BlocStructure"),
    "one header line": TIDY.replace("2\n2\n2 -2\n", "2 2 2 -2\n"),
    "punctuation": TIDY.replace("10.0 20.0", "{+10.0,\n+20.0}").replace("1 2 1 1 ", "1,2,1\t1\t"),
    "lower triangle": TIDY.replace("0 1 1 2", "0 1 2 1"),
    "mirrored": TIDY + "2 1 2 1 2.0\n",
    "zeros": TIDY + "1 1 2 2 0.0\n2 2 1 1 -0\n",
    "fortran": TIDY.replace("15.0", "1.5D+01").replace("20.0", ".2d2"),
    "float indices": TIDY.replace("2 1 2 2", "2.0 1.0 2.0 2.0"),
    "no final newline": TIDY.rstrip(),
    "crlf": TIDY.replace("\n", "\r\n") + "\x1a",
    "cr": TIDY.replace("\n", "\r"),
    "typography": TIDY.replace("-2.5", "\u22122.5").replace(" 6.0", "\u00a06.0"),
}


@pytest.fixture(params=["small files' reader", "large files' reader"])
def read(request, tmp_path, monkeypatch):
    """Write content to a file, and return what was read from it, written out again."""
    if "large" in request.param:
        monkeypatch.setattr("gpuipm.io.sdpa.sparse._SCANNER_BYTES", 0)

    def run(content, name="in.dat-s", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        gpuipm.write_sdp(tmp_path / "out.dat-s", gpuipm.read_sdp(tmp_path / name, **options))
        return (tmp_path / "out.dat-s").read_text()

    return run


@pytest.mark.parametrize("name", SAME)
def test_forms_read_the_same(read, name):
    assert read(SAME[name]) == TIDY


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_read_the_same(read, encoding):
    data = ("* Lov\u00e1sz\n" + TIDY + "* caf\u00e9\n").encode(encoding)
    assert read(data) == read(gzip.compress(data), "in.dat-s.gz") == TIDY


def test_dense_and_sparse_are_told_apart(read):
    assert (
        read(DENSE, "a.dat")
        == read(DENSE, "a.txt")
        == read(TIDY, "b.dat")
        == read(TIDY, "b")
        == TIDY
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "ends before the number of constraints"),
        ("hello\n", "line 1: expected the number of constraints"),
        ("2\n0\n", "line 2: the number of blocks cannot be 0"),
        ("2\n2\n2 0\n", "line 3: a block size cannot be 0"),
        ("2\n1\n2 -2\n", "line 3: more than the 1 block sizes"),
        (TIDY[:14], "line 4: the file ends before the 2 numbers"),
        (TIDY.replace("10.0 20.0", "10.0"), "line 5: the cost vector should end here"),
        (TIDY.replace("20.0", "nan"), "line 4: nan is not a finite number"),
        (TIDY[:-7], "line 11: expected 5 numbers.*truncated"),
        (TIDY.replace("15.0", "15,5"), "line 9: expected 5 numbers"),
        (TIDY.replace("15.0", "1e999"), "line 9: 1e999 is not a finite"),
        (TIDY.replace("15.0", "1_5"), "line 9: expected a number"),
        (TIDY.replace("1 2 1 1", "1 2 1.5 1"), "line 9: 1.5 cannot be an index"),
        (TIDY + "* x\n3 1 1 1 1\n", "line 13: matrix 3 is not between 0 and 2"),
        (TIDY + "1 0 1 1 1\n", "line 12: block 0 is not between 1 and 2"),
        (TIDY + "1 1 1 3 1\n", r"line 12: \(1, 3\) is outside block 1"),
        (TIDY + "1 2 1 2 1\n", "line 12: .* off the diagonal"),
        (TIDY + "2 1 1 2 2.0\n", "line 12: .* already given on line 10"),
        (TIDY + "2 1 2 1 3.0\n", "line 12: .* line 10, with another value"),
        (SAME["mirrored"] + "2 1 1 2 2.0\n", "line 13: .* already given"),
        (TIDY + "*RANK1\n*1\n", r"line 12: the \*RANK1 section"),
        (gzip.compress(TIDY.encode())[:-12], "gzip data is truncated"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "not text"),
    ],
)
def test_errors_name_the_line(read, content, message):
    with pytest.raises(InputError, match=rf"in\.dat-s.*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (DENSE[:-12], "line 8: the file ends after 16 of the 18"),
        (DENSE + "1", "line 9: the matrices should end after 18"),
        (DENSE.replace("{0, 2}", "{0, 3}"), r"block 0: A\[1\] is not symmetric"),
        (DENSE.replace("15", "x"), "line 7: expected a number"),
    ],
)
def test_dense_errors(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, "in.dat")


@pytest.mark.parametrize(
    ("header", "size"),
    [
        ("1\n1\n3000000\n1\n", "144 TB"),
        (f"{10**13}\n1\n2\n", "2 PB"),
        (f"1\n{10**13}\n", "2 PB"),
    ],
)
def test_huge_header_is_refused_before_allocating(read, header, size):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"would need {size}"):
            read(header)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


def test_no_constraints_and_no_entries(read):
    assert read("0\n1\n2\n") == read("0\n1\n2\n\n") == "0\n1\n2\n\n"


@pytest.mark.parametrize("name", ["a.dat-s", "a.dat-s.gz"])
@pytest.mark.parametrize("fill", [0.05, 1.0])
def test_written_file_holds_every_digit(tmp_path, name, fill):
    data, optimum = problems.planted(0, [6, -3, 1], 5, free=2, fill=fill)
    gpuipm.write_sdp(tmp_path / name, data.problem())
    *blocks, (split_cost, split_columns) = read_plain(tmp_path / name).blocks
    for (C, A), (given_C, given_A) in zip(blocks, data.blocks, strict=True):
        np.testing.assert_array_equal(C, (given_C + given_C.T) / 2)
        np.testing.assert_array_equal(A, given_A)
    np.testing.assert_array_equal(split_cost, np.r_[data.free[0], -data.free[0]])
    np.testing.assert_array_equal(split_columns[:, :2], data.free[1])
    assert gpuipm.solve_sdp(gpuipm.read_sdp(tmp_path / name)).objective == pytest.approx(
        optimum, rel=1e-6
    )


def test_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(*arguments):
        raise OSError(28, "No space left on device")

    path = tmp_path / "a.dat-s"
    path.write_text(TIDY)
    monkeypatch.setattr("gpuipm.io.sdpa.sparse.write_rows", full_disk)
    with pytest.raises(InputError, match="No space left"):
        gpuipm.write_sdp(path, gpuipm.read_sdp(path))
    assert [file.read_text() for file in tmp_path.iterdir()] == [TIDY]


def test_scanner_rounds_every_value_as_python_does():
    rng = np.random.default_rng(0)
    numbers = np.append(rng.integers(0x7FF << 52, size=20_000).view(float), rng.normal(size=20_000))
    words = [pattern % x for x in numbers for pattern in ("%.17g", "%.18e", "%+.6e", "%.25e")]
    ties = [f"{2**53 + 2 * k + 1}" for k in range(50)]
    words += [*ties, "0", "-0.0", "1.", ".5", "1e22", "1e23", "0e999", "9" * 19, "4.9e-324"]
    indices, values = scan_entries("".join(f"1 2 3 40 {word}\n" for word in words).encode())
    assert values.tolist() == list(map(float, words))
    assert (indices == [1, 2, 3, 40]).all()
