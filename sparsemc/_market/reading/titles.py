"""Facts in the rows above the header: the day of the quotes and the spot."""

import datetime
import re

from sparsemc._files.cells import Cell, Row, as_text, cell_at
from sparsemc._files.dates import to_date
from sparsemc._files.numbers import to_number

# "Date: January 5, 2024" or "Jan 05 2024 @ 16:00". The date of an export does not count.
_QUOTE_DATE = re.compile(
    r"(?:^|, )(?:(?:quote |trade |valuation )?date|as of|as on)[:, ]+(?P<labelled>.+)"
    r"|^(?P<timed>.+?) ?@ ?\d",
    re.IGNORECASE,
)
_SPOT_LABEL = re.compile(r"(?:last|spot)(?: price)?:?(?: +(?P<price>\S+))?", re.IGNORECASE)
_TICKER_AND_NAME = re.compile(r"\^?[A-Za-z.]{1,5} ?\(.+\)")  # SPX (S&P 500 INDEX)

# Only so much of a row is examined, which bounds the time of matching.
_MAX_CELLS = 20
_MAX_ROW_LENGTH = 400
_MAX_CELL_LENGTH = 100


def date_in_titles(rows: list[Row], order: str | None) -> datetime.date | None:
    """Return the first date that these rows call the day of the quotes."""
    for row in rows:
        text = ", ".join(as_text(cell) for cell in row[:_MAX_CELLS] if cell != "")
        match = _QUOTE_DATE.search(text[:_MAX_ROW_LENGTH])
        if match and (day := to_date(match["labelled"] or match["timed"], order)):
            return day
    return None


def spot_in_titles(rows: list[Row]) -> float | None:
    """Return the price in ``Last: 4677.03``, or in the cell after ``SPX (S&P 500 INDEX)``."""
    for row in rows:
        for index in range(min(len(row), _MAX_CELLS)):
            price = _price_labelled_by(row, index)
            spot = to_number(price, ".") or to_number(price, ",")
            if spot and spot > 0:
                return spot
    return None


def _price_labelled_by(row: Row, index: int) -> Cell:
    """Return the price that this cell announces, in itself or in the next cell, or else ""."""
    text = as_text(row[index])[:_MAX_CELL_LENGTH]
    label = _SPOT_LABEL.fullmatch(text)
    if label and label["price"]:
        return label["price"]
    if label or _TICKER_AND_NAME.fullmatch(text):
        return cell_at(row, index + 1)
    return ""
