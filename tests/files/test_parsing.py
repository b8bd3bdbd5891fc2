"""The building blocks of reading a table: text, separators, decimal marks, dates and headers."""

from datetime import date

import pytest

from sparsemc import InputError
from sparsemc._files.dates import DateSample, infer_date_order, to_date
from sparsemc._files.delimited import read_delimited
from sparsemc._files.numbers import infer_decimal_mark, to_number
from sparsemc._files.point_header import find_point_table
from sparsemc._files.text import decode


def sheet_of(text):
    return read_delimited(text, None, None)


def test_a_guessed_encoding_gets_a_note():
    assert decode("a\r\né".encode("utf-16-le")) == ("a\né", None)
    text, note = decode("a\né".encode("cp1252"))
    assert text == "a\né"
    assert note.startswith("line 2 is not UTF-8")


@pytest.mark.parametrize("separator", ["\t", ";", "|", ",", " "])
def test_the_separator_is_guessed_and_rows_keep_their_lines(separator):
    sheet = sheet_of("x?y\n\n1.5?2\n3?4\n".replace("?", separator))
    assert sheet.separator == separator
    assert sheet.rows == [["x", "y"], ["1.5", "2"], ["3", "4"]]
    assert sheet.lines == [1, 3, 4]


@pytest.mark.parametrize(
    ("cell", "with_point", "with_comma"),
    [
        ("1,234", 1234, 1.234),
        ("1.234,5", None, 1234.5),
        ("$12,34,567.5", 1234567.5, None),
        ("1 234", 1234, 1234),
        ("0,125", None, 0.125),
        ("1e999", None, None),
    ],
)
def test_a_number_depends_on_the_decimal_mark(cell, with_point, with_comma):
    assert to_number(cell, ".") == with_point
    assert to_number(cell, ",") == with_comma


def test_other_columns_settle_an_ambiguous_mark():
    assert infer_decimal_mark(sheet_of("a;b\n1,234;0,5\n"), 1, [0]) == ","
    assert infer_decimal_mark(sheet_of("a;b\n1,234;0.5\n"), 1, [0]) == "."
    with pytest.raises(InputError, match="line 2: the mark in '1,234'"):
        infer_decimal_mark(sheet_of("a;b\n1,234;5\n"), 1, [0])


def test_the_order_of_dates_comes_from_any_cell_that_shows_it():
    ambiguous = DateSample(2, "05/10/2030", None)
    day_first = DateSample(3, "13/10/2030", None)
    month_first = DateSample(4, "10/13/2030", None)
    assert to_date(ambiguous.cell) is None
    assert infer_date_order([ambiguous, day_first]) == "dmy"
    assert infer_date_order([ambiguous._replace(known_date=date(2030, 5, 10))]) == "mdy"
    assert infer_date_order([DateSample(2, "2030-10-05", None)]) is None
    with pytest.raises(InputError, match="2030-10-05 or 2030-05-10"):
        infer_date_order([ambiguous])
    with pytest.raises(InputError, match="different orders"):
        infer_date_order([day_first, month_first])


def test_points_start_below_titles_names_and_units():
    sheet = sheet_of("Made,today\nx,weight\nUSD,share\n1,0.5\n2,0.5\n")
    table = find_point_table(sheet, None)
    assert table.names == ["x", "weight"]
    assert table.column(0) == ["1", "2"]
    assert table.line(0) == 4
    assert sheet.notes == ["line 3 holds no numbers, and is left out"]
