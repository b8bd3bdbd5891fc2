"""A table as a grid of cells, before anything is known about its columns."""

import datetime
import math
import numbers
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from sparsemc._base.errors import InputError

# A cell is a float only where the source itself says that it is a number. A gap is "".
Cell: TypeAlias = str | float
Row: TypeAlias = list[Cell]

# These limits bound the time and memory of reading. docs/quotes.md states them.
MAX_BYTES = 64_000_000
MAX_UNPACKED_BYTES = 128_000_000  # of a workbook or a Parquet file
MAX_ROWS = 1_000_000
MAX_CELLS = 10_000_000

# Terminal colour codes, NUL, zero-width characters, direction marks and the byte order mark.
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\0\u200b-\u200f\u2060\ufeff]")
_TYPOGRAPHIC_MINUS = "\u2212"
_TOTAL = re.compile(r"(grand |sub-?)?totals?:?|sum:?", re.IGNORECASE)
_PANDAS_GAP_TYPES = ("NAType", "NaTType")  # matched by name, so that pandas need not be imported


@dataclass
class Sheet:
    """The rows of a table that are not empty. They may differ in length."""

    rows: list[Row]
    lines: list[int]  # the line of the source on which each row starts, counted from 1
    name: str | None = None  # in a workbook, an archive or a JSON document
    separator: str | None = None  # only a text file has one
    starts_with_header: bool = False  # true if that is certain, as in a data frame
    notes: list[str] = field(default_factory=list)  # what was inferred, for the user
    file_name: str = ""  # without its folder; in a zip archive, that of the member
    serial_offset: int = 0  # days to add to a date's serial number, in a workbook of 1904
    unsaved_formulas: int = 0  # cells that are empty because their values were not saved

    @classmethod
    def from_records(cls, header: Row, records: Iterable[Iterable[Cell]]) -> "Sheet":
        """Make a sheet whose lines are numbered as in a CSV file with this header."""
        sheet = cls([header], [1], starts_with_header=True)
        for line, record in enumerate(records, start=2):
            row = list(record)
            if filled_width(row):
                sheet.append(row, line)
        return sheet

    def append(self, row: Row, line: int) -> None:
        self.rows.append(row)
        self.lines.append(line)


class LocatedCell(NamedTuple):
    """A cell with its line, for a message that points at it."""

    line: int
    cell: Cell


def require_size(rows: int = 0, cells: int = 0) -> None:
    """Refuse a table with too many rows or cells."""
    if rows > MAX_ROWS or cells > MAX_CELLS:
        raise InputError(
            f"a table may have at most {MAX_ROWS:,} rows and {MAX_CELLS:,} cells; "
            "keep only the rows and columns that you need"
        )


def clean(text: str) -> str:
    """Remove padding and invisible marks, and give wide or accented characters one spelling."""
    if not (text.isascii() and text.isprintable()):
        text = _INVISIBLE.sub("", text)
        text = unicodedata.normalize("NFKC", text)
        text = text.replace(_TYPOGRAPHIC_MINUS, "-")
    return text.strip()


def as_cell(value: object) -> Cell:
    """Convert a value of a workbook or a data frame. Dates become ISO text, and gaps become ""."""
    if isinstance(value, str):
        return clean(value)
    if isinstance(value, float):
        return "" if math.isnan(value) else float(value)
    if value is None or type(value).__name__ in _PANDAS_GAP_TYPES:
        return ""
    if isinstance(value, datetime.timedelta):
        days = value / datetime.timedelta(days=1)
        return f"{days!r} days"
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            return as_cell(float(value))
        except OverflowError:
            return "inf"
    if isinstance(value, bytes):
        return clean(value.decode(errors="replace"))
    return clean(str(value))


def as_text(cell: Cell) -> str:
    """Return the cell as text. A whole number has no decimal point."""
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def cell_at(row: Row, index: int) -> Cell:
    """Return a cell of the row, which is empty if the row is too short."""
    return row[index] if index < len(row) else ""


def column(rows: list[Row], index: int) -> list[Cell]:
    """Return a cell of each row, which is empty where the row is too short."""
    return [row[index] if index < len(row) else "" for row in rows]


def filled_width(row: Row) -> int:
    """Count the cells up to the last that is not empty."""
    count = len(row)
    while count and row[count - 1] == "":
        count -= 1
    return count


def is_total(row: Row) -> bool:
    """Tell whether the row is labelled as a total or a sum."""
    return any(isinstance(cell, str) and _TOTAL.fullmatch(cell) for cell in row)
