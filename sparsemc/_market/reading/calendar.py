"""Reading the cells that hold expiries and quote dates, and the titles above the header."""

import datetime
import re
from typing import NamedTuple

from sparsemc._base.errors import InputError
from sparsemc._files.cells import Cell, as_text, column
from sparsemc._files.dates import date_order, to_date
from sparsemc._files.numbers import is_missing, to_number
from sparsemc._market.expiries import YEAR, Expiry, to_tenor
from sparsemc._market.reading.layout import TERMS, Layout
from sparsemc._market.reading.options import Ledger, Options
from sparsemc._market.reading.symbols import to_symbol

_TITLE_DATE = re.compile(
    r"(?:^|, )(?:(?:quote |trade |valuation )?date|as of|as on)[:, ]+(.+)|^(.+?) ?@ ?\d",
    re.IGNORECASE,
)
_TITLE_SPOT = re.compile(r"(?:last|spot)(?: price)?:?(?: +(\S+))?", re.IGNORECASE)
_LONGEST = 100  # years


class Calendar(NamedTuple):
    """What each distinct cell means. One that means nothing is absent."""

    expiries: dict[Cell, Expiry]
    dates: dict[Cell, datetime.date]
    order: str | None


def read_calendar(layout: Layout, mark: str, options: Options, ledger: Ledger) -> Calendar:
    role = next((role for role in TERMS if layout.has(role)), None)
    if role is None and not layout.has("symbol") and options.expiry is None:
        raise InputError(
            "no column holds the expiry; name it with columns={'expiry': NAME} "
            "(--column expiry=NAME), or give the only one with expiry= (--expiry)"
        )
    terms, days = _distinct(layout, role), _distinct(layout, "date")
    order = options.date_order or date_order(
        (line, cell, known) for cells in (terms, days) for cell, (line, known) in cells.items()
    )
    dates = {cell: day for cell in days if (day := to_date(cell, order))}
    expiries: dict[Cell, Expiry] = {}
    unit = options.expiry_unit or (role if role in ("days", "years") else None)
    if unit in (None, "date"):
        expiries = {cell: day for cell in terms if (day := to_date(cell, order))}
    if not expiries and unit != "date":
        counts = {c: n for c in terms if (n := to_number(c, mark)) is not None}
        if counts and unit is None:
            unit = _unit(list(counts.values()), role == "term", ledger)
        years = {cell: count / (YEAR if unit == "days" else 1) for cell, count in counts.items()}
        years |= {cell: tenor for cell in terms if (tenor := to_tenor(cell)) is not None}
        expiries = {cell: count for cell, count in years.items() if abs(count) <= _LONGEST}
    return Calendar(expiries, dates, order)


def _distinct(layout: Layout, role: str | None) -> dict[Cell, tuple[int, datetime.date | None]]:
    """Each cell's first line, and the expiry in that line's symbol."""
    start = layout.header + 1
    rows, lines = layout.sheet.rows[start:], layout.sheet.lines[start:]
    found: dict[Cell, tuple[int, datetime.date | None]] = {}
    for columns, _ in layout.sides:
        for n, cell in enumerate(column(rows, columns[role]) if role in columns else []):
            if cell not in found and not is_missing(cell):
                named = role != "date" and "symbol" in columns
                symbol = to_symbol(column([rows[n]], columns["symbol"])[0]) if named else None
                found[cell] = lines[n], symbol.expiry if symbol else None
    return found


def _unit(counts: list[float], usually_years: bool, ledger: Ledger) -> str:
    whole, longest = all(count.is_integer() for count in counts), max(counts)
    if longest > 31 or (whole and longest > 12 and any(c % 3 for c in counts if c > 3)):
        unit = "days"
    elif longest <= 12 and (usually_years or not whole):
        unit = "years"
    else:
        raise InputError(
            f"the expiries, up to {longest:g}, may be days or years; "
            'say expiry_unit="days" or "years" (--expiry-unit)'
        )
    ledger.notes.append(
        f"the expiries, up to {longest:.6g}, are taken for {unit}"
        + f", at {YEAR} a year" * (unit == "days")
        + "; say expiry_unit= (--expiry-unit) if they are not"
    )
    return unit


def title_date(layout: Layout, order: str | None) -> datetime.date | None:
    """A date that the titles call the day of the quotes. That of an export does not count."""
    for row in layout.sheet.rows[: layout.header]:
        text = ", ".join(as_text(cell) for cell in row[:20] if cell != "")[:400]
        if (found := _TITLE_DATE.search(text)) and (day := to_date(found[1] or found[2], order)):
            return day
    return None


def title_spot(layout: Layout) -> float | None:
    """The price in ``Last: 4677.03``, or after ``SPX (S&P 500 INDEX)``."""
    for row in layout.sheet.rows[: layout.header]:
        for cell, following in zip(row[:20], [*row[1:], ""], strict=False):
            found = _TITLE_SPOT.fullmatch(text := as_text(cell)[:100])
            if found or re.fullmatch(r"\^?[A-Za-z.]{1,5} ?\(.+\)", text):
                value = found[1] if found and found[1] else following
                spot = to_number(value, ".") or to_number(value, ",")
                if spot and spot > 0:
                    return spot
    return None
