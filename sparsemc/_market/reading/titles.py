"""Facts in the rows above the header: the day of the quotes, the underlying and the spot."""

import datetime
import re

from sparsemc._files.cells import Cell, Row, as_text, cell_at
from sparsemc._files.dates import to_date
from sparsemc._files.numbers import is_number, to_number

# "Date: January 5, 2024" or "Jan 05 2024 @ 16:00". The date of an export does not count.
_QUOTE_DATE = re.compile(
    r"(?:(?:^|, )(?:quote |trade |valuation )?date|\bas o[fn]|quote for \S+ on)[:, ]+"
    r"(?P<labelled>.+)"
    r"|^(?P<timed>.+?) ?@ ?\d",
    re.IGNORECASE,
)
_MONTH_FIRST_VENDORS = re.compile(r"Stock quote and option quote|Barchart\.com")
_UNDERLYING = re.compile(r"option quote for (?P<ticker>[$^./\w]+)", re.IGNORECASE)
_SPOT_LABEL = re.compile(
    r"(?:last|spot|underlying)(?: price)?:?(?: +(?P<price>\S+))?", re.IGNORECASE
)
_TICKER_AND_NAME = re.compile(r"\^?[A-Za-z.]{1,5} ?\(.+\)")  # SPX (S&P 500 INDEX)

# Only so much of a row is examined, which bounds the time of matching.
_MAX_CELLS = 20
_MAX_ROW_LENGTH = 400
_MAX_CELL_LENGTH = 100


def date_in_titles(
    rows: list[Row], order: str | None, likely: datetime.date | None = None
) -> datetime.date | None:
    """Return the first date that these rows call the day of the quotes.

    One such as 1/2/30 is read in the order that gives the `likely` day, or else in `order`.
    """
    for row in rows:
        text = _row_text(row)
        match = _QUOTE_DATE.search(text)
        if match is None:
            continue
        written = match["labelled"] or match["timed"]
        readings = {to_date(written, "dmy"), to_date(written, "mdy")} - {None}
        if likely in readings:
            return likely
        usual_order = "mdy" if _MONTH_FIRST_VENDORS.search(text) else None
        if day := to_date(written, order or usual_order):
            return day
        if len(readings) == 1:
            return readings.pop()
    return None


def underlying_in_titles(rows: list[Row]) -> str | None:
    for row in rows:
        if match := _UNDERLYING.search(_row_text(row)):
            return match["ticker"].upper()
    return None


def _row_text(row: Row) -> str:
    return ", ".join(as_text(cell) for cell in row[:_MAX_CELLS] if cell != "")[:_MAX_ROW_LENGTH]


def spot_in_titles(rows: list[Row]) -> float | None:
    """Return the price in ``Last: 4677.03``, under ``LAST``, or after ``SPX (S&P 500 INDEX)``."""
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        for index in range(min(len(row), _MAX_CELLS)):
            price = _price_labelled_by(row, below, index)
            spot = to_number(price, ".") or to_number(price, ",")
            if spot and spot > 0:
                return spot
    return None


def _price_labelled_by(row: Row, below: Row, index: int) -> Cell:
    """Return the price that this cell announces, in itself, beside or below it, or else ""."""
    text = as_text(row[index])[:_MAX_CELL_LENGTH]
    label = _SPOT_LABEL.fullmatch(text)
    if label and label["price"]:
        return label["price"]
    if label and not is_number(cell_at(row, index + 1)):
        return cell_at(below, index)
    if label or _TICKER_AND_NAME.fullmatch(text):
        return cell_at(row, index + 1)
    return ""
