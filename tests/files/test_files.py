"""Tables as people save them, files of weighted points, and the CSV that we write."""

import csv
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import sparsemc as sm
from sparsemc._files.write import write_csv

POINTS, WEIGHTS = [990.5, 1000.0, 1234.25], [0.25, 0.5, 0.25]
CLEAN = "x,weight\n990.5,0.25\n1000,0.5\n1234.25,0.25\n"


@pytest.fixture
def read(tmp_path):
    def from_text(text, encoding="utf-8", **options):
        (tmp_path / "points.csv").write_bytes(text.encode(encoding))
        return sm.read_measure(tmp_path / "points.csv", **options)

    return from_text


def same(measure, points=POINTS, weights=WEIGHTS):
    return measure.points.tolist() == points and np.allclose(measure.weights, weights, 0, 1e-15)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32-le", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings(read, encoding, end):
    assert same(read(("Une loi donnée\n\n" + CLEAN).replace("\n", end), encoding))


@pytest.mark.parametrize(
    "text",
    [
        "X;Probability\n990,5;0,25\n1.000;0,5\n\n1.234,25;0,25\n;\n",
        "990,5;0,25\n1\u00a0000;0,5\n1\u00a0234,25;0,25",
        'p, x\n0.25, 990.5\n0.5, "1,000"\n0.25, "1,234.25"\n',
        "# x w\n9.905e2  .25\n1e3\t.5\n  1234.25 .25\n",
        "sep=|\nx|mass|\n990.5|0.25|\n1000|0.5|\n1234.25|0.25|\n",
        ",x,weight\n0,990.5,0.25\n1,1000,0.5\n2,1234.25,0.25\n",
        "name,x,weight\na,990.5,0.25\nb,1000,0.5\nc,1234.25,0.25\nTotal,3224.75,1\n",
        "Rows,3\nMade,today\n" + CLEAN.replace("weight\n", "weight\nUSD,share\n"),
        "x;weight\n-;-\n990,5;0,25\n1000.0;5.0E-1\n1234,25;0,25\n",
        "990.5,25%\n1000,50 %\n1234.25,25.0%\n",
        f"```csv\n{CLEAN}```\n",
    ],
)
def test_spellings_of_one_table(read, text):
    assert same(read(text))


def test_dimensions_and_equal_weights(read, caplog):
    assert same(read("1.5\n2\n"), [1.5, 2], [0.5, 0.5])
    assert same(read("x\n1,5\n2,5\n"), [1.5, 2.5], [0.5, 0.5])
    assert same(read("x,y\n1,5\n2,-5\n", weights=False), [[1, 5], [2, -5]], [0.5, 0.5])
    assert same(read("1,5\n2,5\n", decimal=","), [1.5, 2.5], [0.5, 0.5])
    assert same(
        read("a,b,n\n1,2,1\n3,4,3", weights="N", normalize=True), [[1, 2], [3, 4]], [0.25, 0.75]
    )
    assert same(read("a,b,c\n1,2,1\n3,4,3", columns=[3, "a"]), [[1, 1], [3, 3]], [0.5, 0.5])
    assert not caplog.text
    assert same(read("1,2,0.25\n3,4,0.75\n"), [[1, 2], [3, 4]], [0.25, 0.75])
    assert "column 3 sums to 1" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("x,weight\n", "no numbers"),
        ("1,5\n2,5\n", "one number or several"),
        ("x;y\n1.234;2\n5;6\n", "line 2: the mark in '1.234'"),
        ("x;y\n1.5;2\n5,5;6.125\n", "line 2 has a decimal point"),
        ('x\n1.5\n""\n2.5\n', "line 3"),
        ("x;w\n950;0,5\n1,000;0,5\n", "line 3: the mark in '1,000'"),
        ("90,1/3\n100,2/3\n", "'1/3' is not a finite number"),
        ("x,y\n1,5,2\n3,4\n5,6\n", "line 2 has 3 cells"),
        ("x,w\n1,0.333\n2,0.333\n3,0.333\n", "normalize=True"),
        ("x,w\n1,-1\n2,2\n", "line 2, column 'w'"),
        ("x,w\n,0.5\n2,0.25\n3,0.25\n", "line 2, column 'x': the cell is empty"),
        ("NaN\n1.5\n2.5\n", "line 1, column 1: 'NaN'"),
        ("about 1.5\n1.5\n2.5\n", "line 1, column 1"),
        ("x\n1.5\n1e999\n2\n", "line 3"),
        ("0,1\n1.5,2.5\n1.1,2.2\n3.5,0.1\n", "header=False"),
        ("0.5,0.25\n0.5,0.75\n", "each sum to 1"),
        ('x,y,n\n1,2,"a\n3,4,b\n5,6,c"\n', "line 2 opens a quotation mark"),
        ("<html><body>429</body></html>", "web page"),
    ],
)
def test_doubtful_tables_are_refused(read, text, message):
    with pytest.raises(sm.InputError, match=message):
        read(text)


def test_workbooks_and_frames(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    page = book.create_sheet("Law")
    for row in [[], [None, "x", "weight"], [None, "990,5", 0.25], [None, 1000, 0.5]]:
        page.append(row)
    page.append([None, 1234.25, 0.25])
    book.save(tmp_path / "a.xlsx")
    assert same(sm.read_measure(tmp_path / "a.xlsx"))
    with pytest.raises(sm.InputError, match="the sheets are 'Sheet', 'Law'"):
        sm.read_measure(tmp_path / "a.xlsx", sheet="other")
    assert same(sm.read_measure(pd.DataFrame({"x": POINTS, "p": WEIGHTS}).set_index("x")))
    assert sm.read_measure(pd.DataFrame(-np.eye(3))).points.shape == (3, 3)


def test_large_files_are_refused_unread(tmp_path):
    with (tmp_path / "long.csv").open("wb") as file:
        file.truncate(64_000_001)
    with pytest.raises(sm.InputError, match="at most 64,000,000 bytes"):
        sm.read_measure(tmp_path / "long.csv")
    (tmp_path / "rows.csv").write_text("1\n" * 1_000_001)
    with pytest.raises(sm.InputError, match="at most 1,000,000 rows"):
        sm.read_measure(tmp_path / "rows.csv")
    path = tmp_path / "swelling.xlsx"
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("xl/sharedStrings.xml", "w") as part,
    ):
        for _ in range(129):
            part.write(b" " * 1_000_000)
    with pytest.raises(sm.InputError, match="may unpack to at most"):
        sm.read_measure(path)


def test_written_text_stays_text_and_numbers_stay_exact(tmp_path):
    path = tmp_path / "out.csv"
    write_csv(path, ["a", "b"], [["=1+1", -0.1], [" @x", np.float64(1 / 3)], ["a;-b\n", None]])
    with path.open(newline="") as file:
        rows = list(csv.reader(file))
    assert rows[1:] == [["'=1+1", "-0.1"], ["' @x", repr(1 / 3)], ["a;'-b ", ""]]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "out.csv").write_text("old")
    with pytest.raises(ZeroDivisionError):
        write_csv(path, ["a"], ([1 / n] for n in (1, 0)))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    with pytest.raises(sm.InputError, match="cannot be written"):
        write_csv(tmp_path / "no" / "out.csv", ["a"], [])
