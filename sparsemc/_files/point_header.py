"""Where the points start in a sheet, and what its columns are called."""

import re
from collections import Counter
from dataclasses import dataclass

from sparsemc._base.errors import InputError
from sparsemc._files.cells import (
    Cell,
    Row,
    Sheet,
    as_text,
    cell_at,
    column,
    filled_width,
    require_size,
)
from sparsemc._files.numbers import is_missing, is_number

_SAMPLE_ROWS = 200  # the points must start within these
_MAX_NAME_LENGTH = 100  # characters of a name that are examined
_WEIGHT_NAME = re.compile(
    r"w|p|wt|wgt|pr|pmf|weights?|probs?|proba|probabilit(y|ies)|mass(es)?|counts?|freq(uency)?"
)
# A leading comment sign, a unit or remark after a bracket or colon, and a final point.
_DECORATION = re.compile(r"^# *(?=.)|\s*[(\[:].*|\.$", re.DOTALL)
# Cells that are not numbers but stand in for one: inf, #DIV/0!, "about 1.5" or <2.
_DAMAGED_NUMBER = re.compile(r"[+-]?inf(inity)?|#\S+[!?]|(\S+ |[~<>])-?[\d.,]+", re.IGNORECASE)
_NUMBERED_NAME = re.compile(r"\S+ \d")  # such as "asset 1"


@dataclass
class PointTable:
    """A sheet that has one point in each row from `start` on."""

    sheet: Sheet
    names: list[str]  # one for each column, empty where it has none
    start: int

    def column(self, index: int) -> list[Cell]:
        return column(self.sheet.rows[self.start :], index)

    def line(self, point: int) -> int:
        return self.sheet.lines[self.start + point]

    def label(self, index: int) -> str:
        """Return what messages call a column."""
        name = self.names[index]
        return f"column {name!r:.40}" if name else f"column {index + 1}"


def bare_name(cell: Cell) -> str:
    """Return a column's name without its case, unit or comment sign."""
    return _DECORATION.sub("", as_text(cell)[:_MAX_NAME_LENGTH].lower())


def is_weight_name(cell: Cell) -> bool:
    return _WEIGHT_NAME.fullmatch(bare_name(cell)) is not None


def find_point_table(sheet: Sheet, has_header: bool | None) -> PointTable:
    """Locate the header and the points. `has_header` says whether the first row is the header."""
    numeric_columns, first_typical = _typical_row(sheet.rows)
    if sheet.starts_with_header or (has_header is None and _is_pandas_array_header(sheet.rows[0])):
        has_header = True

    if has_header is None:
        header = _infer_header(sheet, numeric_columns, first_typical)
        start = _skip_remarks(sheet, header, first_typical)
    elif has_header:
        header = 0
        start = 1
    else:
        header = None
        start = 0
    if start == len(sheet.rows):
        raise InputError("it has a header and no points")
    return PointTable(sheet, _column_names(sheet, header, start), start)


def _typical_row(rows: list[Row]) -> tuple[tuple[int, ...], int]:
    """Return the columns in which most rows have their numbers, and the first such row."""
    patterns = [_numeric_columns(row) for row in rows[:_SAMPLE_ROWS]]
    # Counting from the end lets the points win a tie with the titles above them.
    counts = Counter(pattern for pattern in reversed(patterns) if pattern)
    if not counts:
        raise InputError(f"its first {_SAMPLE_ROWS} rows hold no numbers")
    typical, _ = counts.most_common(1)[0]
    return typical, patterns.index(typical)


def _numeric_columns(row: Row) -> tuple[int, ...]:
    return tuple(index for index, cell in enumerate(row) if is_number(cell))


def _is_pandas_array_header(row: Row) -> bool:
    """Recognise ``,0,1,2``, which pandas writes above an array and its row index."""
    column_numbers = [str(number) for number in range(len(row) - 1)]
    return list(map(as_text, row)) == ["", *column_numbers]


def _infer_header(sheet: Sheet, numeric_columns: tuple[int, ...], first_typical: int) -> int | None:
    """Return the last row above the points that could name them, preferring one with weights."""
    rows = sheet.rows
    if first_typical == 0 and _may_number_the_columns(rows):
        raise InputError(
            f"line {sheet.lines[0]} may be a point or may number the columns; "
            "say header=False or header=True"
        )
    candidates = [i for i in range(first_typical) if _can_name_columns(rows[i], numeric_columns)]
    with_weights = [i for i in candidates if any(map(is_weight_name, rows[i]))]
    return max(with_weights or candidates, default=None)


def _may_number_the_columns(rows: list[Row]) -> bool:
    """Recognise a first row 0, 1, ... above at least three rows whose numbers all have a point."""
    column_numbers = [str(number) for number in range(len(rows[0]))]
    if rows[0] != column_numbers or len(rows) <= 3:
        return False
    return all("." in as_text(cell) for row in rows[1:_SAMPLE_ROWS] for cell in row)


def _can_name_columns(row: Row, numeric_columns: tuple[int, ...]) -> bool:
    if any(map(is_number, row)):
        return False
    names = [cell_at(row, index) for index in numeric_columns]
    # The first of several columns may be a row index, which often has no name.
    required = names[1:] if len(names) > 1 else names
    if "" in required:
        return False
    # "asset 1, asset 2" is a header, and a lone "about 1.5" is not.
    return all(not _may_be_data(name) or _NUMBERED_NAME.fullmatch(as_text(name)) for name in names)


def _may_be_data(cell: Cell) -> bool:
    """Tell whether the cell is a number, a missing value or a damaged number."""
    if cell == "":
        return False
    return is_number(cell) or is_missing(cell) or bool(_DAMAGED_NUMBER.fullmatch(as_text(cell)))


def _skip_remarks(sheet: Sheet, header: int | None, first_typical: int) -> int:
    """Return the first row of points, passing over titles, units and rules of dashes.

    A row with any number or missing value may be a damaged point, so it is never skipped.
    """
    first = 0 if header is None else header + 1
    for index in range(first, first_typical):
        if any(cell != "-" and _may_be_data(cell) for cell in sheet.rows[index]):
            return index
        if header is not None:
            sheet.notes.append(f"line {sheet.lines[index]} holds no numbers, and is left out")
    return first_typical


def _column_names(sheet: Sheet, header: int | None, start: int) -> list[str]:
    rows = sheet.rows
    widths = [filled_width(row) for row in rows[start:]]
    width = max(widths)
    top_row = rows[header or 0]
    require_size(len(rows), len(rows) * max(width, len(top_row)))
    if header is None:
        return [""] * width
    if width > len(top_row):
        line = sheet.lines[start + widths.index(width)]
        raise InputError(
            f"line {line} has {width} cells and the header {len(top_row)}; name every column, "
            "and put numbers that hold the separator in quotation marks"
        )
    return list(map(as_text, top_row))
