"""A table as a grid of cells, before anything is known about its columns."""

import contextlib
import datetime
import numbers
import re
import unicodedata
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from sparsemc._base.errors import InputError

Cell: TypeAlias = str | float  # a float only where the source itself says that it is a number

MAX_BYTES = 64_000_000
MAX_ROWS = 1_000_000
MAX_CELLS = 10_000_000

_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\0\u200b-\u200f\u2060\ufeff]")
_TOTAL = re.compile(r"(grand |sub-?)?totals?:?|sum:?", re.IGNORECASE)


@dataclass
class Sheet:
    """The rows that hold anything, and the line on which each starts. They may differ in length."""

    rows: list[list[Cell]]
    lines: list[int]
    name: str | None = None  # in a workbook
    separator: str | None = None  # in a text file
    labelled: bool = False  # the first row is known to be the header, as in a data frame
    notes: list[str] = field(default_factory=list)


def require_size(rows: int, cells: int) -> None:
    if rows > MAX_ROWS or cells > MAX_CELLS:
        raise InputError(
            f"a table may have at most {MAX_ROWS:,} rows and {MAX_CELLS:,} cells; "
            "keep only the rows and columns that you need"
        )


def clean(text: str) -> str:
    """Without padding or invisible marks, and with one spelling of wide or accented characters."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", text)).replace("\u2212", "-")
    return text.strip()


def as_cell(value: Any) -> Cell:
    """A value of a workbook or a data frame. Dates become ISO text, and gaps become empty."""
    if isinstance(value, str):
        return clean(value)
    if isinstance(value, float):
        return "" if value != value else float(value)
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return ""
    if isinstance(value, datetime.timedelta):
        return f"{value / datetime.timedelta(days=1)!r} days"
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        with contextlib.suppress(OverflowError):
            return as_cell(float(value))
        return "inf"
    return clean(value.decode(errors="replace") if isinstance(value, bytes) else str(value))


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def column(rows: list[list[Cell]], index: int) -> list[Cell]:
    return [row[index] if index < len(row) else "" for row in rows]


def width(row: list[Cell]) -> int:
    """The number of cells up to the last that holds anything."""
    count = len(row)
    while count and row[count - 1] == "":
        count -= 1
    return count


def is_total(row: list[Cell]) -> bool:
    return any(isinstance(cell, str) and _TOTAL.fullmatch(cell) for cell in row)
