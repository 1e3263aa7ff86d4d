"""`gpuipm split`: tables as people save them come back as they were, with one more column."""

import json
import zipfile

import openpyxl
import pytest

from gpuipm.cli.main import main

ROWS = [
    ["name", "town", "age"],
    *([f"p{k}", "Århus" if k % 3 else "=1+1", f"{20 + k * k % 17}"] for k in range(9)),
]


def text_of(rows=ROWS, mark=",", end="\n"):
    return "".join(mark.join(row) + end for row in rows)


def run(capsys, *arguments):
    assert main(["split", *map(str, arguments), "--json", "--groups", "X=1,Y=2"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["sizes"] == {"X": 3, "Y": 6}
    return report


@pytest.mark.parametrize(
    ("text", "mark", "encoding"),
    [
        (text_of(), ",", "utf-8"),
        (text_of(end="\r\n").removesuffix("\r\n"), ",", "utf-8-sig"),
        (text_of(mark="\t", end="\r\n"), "\t", "utf-16"),
        ("\ufeff" + text_of(mark="\t", end="\r"), "\t", "utf-16-be"),
        (
            "sep=;\n" + text_of([[*r[:2], r[2] + ",5" * (r != ROWS[0])] for r in ROWS], ";"),
            ";",
            "cp1252",
        ),
        ("Trial 4,,\n\n" + text_of() + "\nSource: the clinic\n", ",", "utf-8"),
        (
            "# made by a script\n"
            + text_of().replace("p4", '"p,\n""4"" "').replace("\np7", "\n\np7"),
            ",",
            "utf-8",
        ),
        (text_of([ROWS[0], *([str(k), *row] for k, row in enumerate(ROWS[1:]))]), ",", "utf-8"),
    ],
)
def test_every_other_byte_is_kept(tmp_path, capsys, text, mark, encoding):
    source, target = tmp_path / "in.txt", tmp_path / "out.txt"
    source.write_bytes(text.encode(encoding))
    report = run(capsys, source, "-o", target)
    assert list(report["imbalance"]) == ["town", "age"]
    written = target.read_bytes().decode(encoding)
    assert [cell for cell in written if cell in "XY"] == report["groups"]
    for added in ("group", "X", "Y"):
        written = written.replace(mark + added, "")
    assert written == text


def test_short_rows_are_padded_and_a_taken_name_is_not_reused(tmp_path, capsys):
    (source := tmp_path / "in.csv").write_text(
        text_of([["name", "town", "group"], *ROWS[1:-1], ["p8"]])
    )
    report = run(capsys, source, "-o", tmp_path / "out.csv")
    first, *_, last = (tmp_path / "out.csv").read_text().splitlines()
    assert (first, last) == ("name,town,group,group_2", "p8,,," + report["groups"][-1])


def test_a_table_with_no_heading_loses_no_row(tmp_path, capsys):
    (source := tmp_path / "in.csv").write_text(text_of(ROWS[1:]))
    assert list(run(capsys, source)["imbalance"]) == ["column 2", "column 3"]


def test_text_stays_text_in_a_new_workbook(tmp_path, capsys):
    codes = ["007", "1.50", "12345678901234567890", "1e5", "#N/A", "@x", "2020-01-01", "TRUE", "-0"]
    rows = [ROWS[0], *([code, *row[1:]] for code, row in zip(codes, ROWS[1:], strict=True))]
    (source := tmp_path / "in.csv").write_text(text_of(rows))
    report = run(capsys, source, "-o", tmp_path / "out.xlsx", "--plot", tmp_path / "plot.svg")
    cells = list(openpyxl.load_workbook(tmp_path / "out.xlsx").active)[1:]
    expected = [
        [*row[:2], int(row[2]), g] for row, g in zip(rows[1:], report["groups"], strict=True)
    ]
    assert [[cell.value for cell in row] for row in cells] == expected
    assert {"".join(cell.data_type for cell in row) for row in cells} == {"ssns"}
    assert "town" in (tmp_path / "plot.svg").read_text()


def test_a_workbook_keeps_its_other_parts_and_styles(tmp_path, capsys):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    book.active["A2"] = "=1+1"
    sheet = book.create_sheet("units")
    for row in [["Trial 4"], [], *(row[:2] for row in ROWS)]:
        sheet.append([cell.lstrip("=") for cell in row])
    for place in ("A4", "C4", "F4"):
        sheet[place].font = openpyxl.styles.Font(bold=True)
    book.save(source := tmp_path / "in.xlsx")
    assert main(["split", str(source), "--groups", "=A,B", "-o", str(tmp_path / "no.xlsx")]) == 2
    report = run(capsys, source, "-o", target := tmp_path / "out.xlsx")
    new = openpyxl.load_workbook(target)["units"]
    assert [cell.value for cell in new["C"]] == [None, None, "group", *report["groups"]]
    assert [row[:2] for row in new.values] == [row[:2] for row in sheet.values]
    assert new["A4"].font.bold
    assert new["F4"].font.bold
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target) as out:
        assert [n for n in old.namelist() if old.read(n) != out.read(n)] == [
            "xl/worksheets/sheet2.xml"
        ]
    run(capsys, source, "-o", tmp_path / "out.tsv")
    assert (tmp_path / "out.tsv").read_text().splitlines()[2] == "name\ttown\tgroup"


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("", [], "no table"),
        ("a,b\n", [], "no rows"),
        ("a,b\n1,x\n2,x,y\n3,z\n", [], "line 3: 3 cells under 2 headings"),
        ('a,b\n1,x\n2,"y\n3,z\n', [], "line 3: a quotation mark is never closed"),
        (text_of(), ["--strata", "towns"], "no column 'towns'"),
        (text_of(), ["--groups", "0.3,0.7"], "Give shares labels"),
        (text_of(), ["--columns", "age=x"], "must end in a number"),
        (text_of(), ["--seed", "-1"], "seed"),
    ],
)
def test_refusals_name_the_cause_and_write_nothing(tmp_path, capsys, text, flags, message):
    (source := tmp_path / "in.csv").write_text(text)
    assert main(["split", str(source), "-o", str(tmp_path / "out.csv"), *flags]) == 2
    assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [source]


def test_rows_of_measures_and_totals_get_no_group(tmp_path, capsys):
    rows = [[*row, f"{k}.5"] for k, row in enumerate(ROWS[1:])]
    rows = [[*ROWS[0], "dose"], ["", "", "years", "mg"], *rows, ["Total", "", "250", "40.5"]]
    (source := tmp_path / "in.csv").write_text(text_of(rows))
    run(capsys, source, "-o", tmp_path / "out.csv")
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert (lines[1], lines[-1]) == (",,years,mg", "Total,,250,40.5")
