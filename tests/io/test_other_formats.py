"""DIMACS, SeDuMi, tables, Matrix Market and .npy; and every reader on damaged files."""

import gzip
import io
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import gpuipm
from gpuipm import InputError
from gpuipm.io import arrays
from gpuipm.io.notes import Notes
from tests.io.test_sdpa import DENSE, TIDY

DIMACS = "c a comment\np max 3 3\nn 1 s\nn 3 t\na 1 2 5\na 2 3 4\na 1 3 1\n"
CSV = "1,-2.5,3\n4,0,6000\n"
MATRIX = [[1, -2.5, 3], [4, 0, 6000]]
MARKET = "%%MatrixMarket matrix coordinate real general\n"
MARKET += "% note\n2 3 5\n1 1 1\n1 2 -2.5\n1 3 3\n2 1 4\n2 3 6e3\n"
#: min t + 2 u + X_11 + X_22, with |z| <= t and z = (3, 4); 2 u v >= w^2, v = 1 and w = 2;
#: and X_12 = f = 1.
SEDUMI = {
    "A": np.vstack([np.eye(11)[[2, 3, 5, 6, 0]], [-1, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0]]),
    "b": np.array([3, 4, 1, 2, 1, 0], dtype=np.uint8),
    "c": np.array([0, 1, 0, 0, 2, 0, 0, 1, 0, 0, 1.0]),
    "K": {"f": 1, "l": 0, "q": 3, "r": 3, "s": 2, "scomplex": []},
}


def read_array(path):
    return arrays.read_array(path, Notes())


def saved(save, value, **options):
    stream = io.BytesIO()
    save(stream, value, **options)
    return stream.getvalue()


@pytest.fixture
def file(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "content",
    [
        DIMACS.rstrip(),
        DIMACS.replace("\n", " \r\n\r\n") + "\x1a",
        DIMACS.replace(" ", "\t").replace("\na", "\nc more\n  a"),
        DIMACS.replace("n 3 t\n", "") + "n 3 t\n",
        DIMACS.replace(" 5", " 5.0"),
        DIMACS.encode("utf-16"),
        gzip.compress(DIMACS.encode("utf-8-sig")),
    ],
)
def test_dimacs_forms_read_the_same(file, content):
    network, source, sink = gpuipm.read_dimacs(file("a.max", content))
    lists = [array.tolist() for array in (network.tails, network.heads, network.capacities)]
    assert (lists, source, sink) == ([[0, 1, 0], [1, 2, 2], [5, 4, 1]], 0, 2)


def test_dimacs_keeps_every_digit(file):
    content = DIMACS.replace(" 5", " inf").replace(" 4", f" {2**62 - 3}")
    assert gpuipm.max_flow(*gpuipm.read_dimacs(file("a.max", content))).value == 2**62 - 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no line 'p max"),
        (DIMACS.replace("max", "min"), "line 2: expected 'p max"),
        (DIMACS.replace("n 3 t\n", ""), "name the sink"),
        (DIMACS.replace("n 3", "n 1"), "line 4: node 1 is both"),
        (DIMACS + "n 2 s\n", "line 8: there is already"),
        (DIMACS[:-8], "declares 3 arcs, but there are 2. Is it truncated"),
        (DIMACS + "a 1 2 1", "declares 3 arcs, but there are 4"),
        (DIMACS[:-3], "line 7: expected 'a TAIL"),
        (DIMACS.replace("a 2 3", "a 2 4"), "line 6: node '4' is not between 1 and 3"),
        (DIMACS.replace(" 4", " -4"), "line 6: a capacity must be zero or more"),
        (DIMACS.replace(" 4", " nan"), "line 6: a capacity"),
        (DIMACS.replace("3 3", f"3 {10**13}"), "line 2: .* would need 3.5 PB"),
    ],
)
def test_dimacs_errors(file, content, message):
    with pytest.raises(InputError, match=message):
        gpuipm.read_dimacs(file("a.max", content))


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"A": SEDUMI["A"].T},
        {"A": None, "At": scipy.sparse.csc_array(SEDUMI["A"].T)},
        {"b": scipy.sparse.csc_array(SEDUMI["b"][:, None] * 1.0), "c": SEDUMI["c"][:, None]},
    ],
)
def test_sedumi_cones_and_sign(file, change):
    variables = {name: value for name, value in (SEDUMI | change).items() if value is not None}
    result = gpuipm.solve_sdp(gpuipm.read_sdp(file("a.mat", saved(scipy.io.savemat, variables))))
    assert [result.objective, SEDUMI["b"] @ result.y] == pytest.approx([5 + 4 + 2] * 2, rel=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"K": 3}, "no structure K"),
        ({"K": {"s": 4}}, "K describes 16 variables, but c has 11"),
        ({"K": {"l": 1.5}}, "K.l must hold whole numbers"),
        ({"b": "text"}, "b must be a numeric matrix"),
        ({"c": np.full(11, np.nan)}, "c holds a NaN"),
    ],
)
def test_sedumi_errors(file, change, message):
    with pytest.raises(InputError, match=message):
        gpuipm.read_sdp(file("a.mat", saved(scipy.io.savemat, SEDUMI | change)))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", CSV),
        ("a.csv", ("age,h\u00f6he,x\n" + CSV).replace("\n", "\r\n").encode("cp1252")),
        (
            "a.csv",
            'A title,,\n\n"a, b",c,d\n"1", -2.5 ,+3\n,,\n4,0,6E+03\n,,\n'.encode("utf-8-sig"),
        ),
        ("a.csv", "sep=;\na;b;c\n1;-2,5;3\n4;0;6000\n"),
        ("a.csv", "1;-2,5;3;\n4;0,0;6000;\n"),
        ("a.csv", ",0,1,2\n0,1,-2.5,3\n1,4,0,6000\n"),
        ("a.csv", '"","V1","V2","V3"\n"x",TRUE,-2.5,3\n"y",4,FALSE,6000\n'),
        ("a.tsv", CSV.replace(",", "\t").encode("utf-16")),
        ("a.txt", "# from savetxt\n 1  -2.5 3\n 4   0 6000\n"),
        ("a.csv.gz", gzip.compress(CSV.encode())),
        ("a.mtx", MARKET.replace("\n", "\r\n")),
        ("a.mtx", saved(scipy.io.mmwrite, np.array(MATRIX))),
        ("a.npy", saved(np.save, np.asfortranarray(MATRIX, dtype=">f4"))),
    ],
)
def test_matrix_forms_read_the_same(file, name, content):
    assert (
        scipy.sparse.coo_array(read_array(file(name, content)).astype(float)).toarray().tolist()
        == MATRIX
    )


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_array])
def test_matrix_market_symmetries(file, sign, form):
    square = np.arange(9.0).reshape(3, 3) ** 2
    content = saved(scipy.io.mmwrite, form(square + sign * square.T))
    assert b"symmetric" in content
    np.testing.assert_array_equal(
        read_array(file("a.mtx", content)).toarray(), square + sign * square.T
    )


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "a,b\n", "no row of numbers"),
        ("a.csv", "1,2,3\n4,,6\n", "line 2: column 2 is empty"),
        ("a.csv", "a,b\n1,2\n3,n/a\n", "line 3: column 2 holds 'n/a'"),
        ("a.csv", "a,b,c\n1,2,\n3,4,\n", "line 2: column 3 is empty"),
        ("a.csv", "x,2\n3,4\n", "line 1: column 1 holds 'x'"),
        ("a.csv", "1,2\n3,NaN\n", "line 2: column 2 holds 'NaN'"),
        ("a.csv", "1,2,3\n4,5\n", "line 2: the row has 2 cells, but line 1 has 3"),
        ("a.csv", "1;1,234\n2;3\n", "line 1: is the comma in '1,234' a decimal mark"),
        ("a.mtx", MARKET[:-8], "declares 5 entries, but there are 4"),
        ("a.mtx", MARKET.replace("2 1 4", "3 1 4"), "line 7: the entry is outside"),
        ("a.mtx", MARKET.replace("2 3 5", f"{10**13} 3 5"), "line 3: .* would need"),
        ("a.npy", saved(np.save, np.ones(9))[:-3], "truncated"),
        ("a.npy", saved(np.save, np.array([None])), "real numbers"),
        ("a.xlsx", "PK\x03\x04", "workbook is truncated"),
    ],
)
def test_matrix_errors(file, name, content, message):
    with pytest.raises(InputError, match=message):
        read_array(file(name, content))


def damaged(data, rng):
    pieces = [
        b"",
        b" ",
        b"\n",
        b"-",
        b"0",
        b"9" * 25,
        b"e999",
        b"nan",
        b"\xff",
        b"\0",
        b'"',
        b",",
        b".",
    ]
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(data) + 1)
        piece = pieces[rng.integers(len(pieces))] if rng.random() < 0.8 else rng.bytes(2)
        data = data[:at] + piece + data[at + rng.choice([0, 1, len(piece), 9, 10**6]) :]
    return data


@pytest.mark.parametrize(
    ("name", "content", "reader"),
    [
        ("a.dat-s", TIDY.encode(), gpuipm.read_sdp),
        ("a.dat-s.gz", gzip.compress(TIDY.encode("utf-16"), mtime=0), gpuipm.read_sdp),
        ("a.dat", DENSE.encode(), gpuipm.read_sdp),
        ("a.mat", saved(scipy.io.savemat, SEDUMI), gpuipm.read_sdp),
        (
            "b.mat",
            saved(scipy.io.savemat, SEDUMI | {"A": scipy.sparse.csc_array(SEDUMI["A"])}),
            gpuipm.read_sdp,
        ),
        ("c.mat", saved(scipy.io.savemat, SEDUMI, do_compression=True), gpuipm.read_sdp),
        ("a.max", DIMACS.encode(), gpuipm.read_dimacs),
        ("a.csv", b"a,b,c\n" + CSV.encode(), read_array),
        ("a.mtx", MARKET.encode(), read_array),
        ("a.npy", saved(np.save, MATRIX), read_array),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damaged_files_raise_only_our_error(file, name, content, reader):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(500):
        try:
            with warnings.catch_warnings(action="ignore"):
                reader(file(name, damaged(content, rng)))
        except InputError as error:
            refused += name in str(error)
    assert refused > 100
