"""Reading the cells that hold expiries and quote dates.

Whether 05/10/2030 is in May, and whether 30 is days or years, can be told only from a whole column.
So the distinct cells are read together, once, before any row is.
"""

import datetime
from typing import NamedTuple

from sparsemc._base.errors import InputError
from sparsemc._files.cells import Cell, cell_at
from sparsemc._files.dates import DateSample, infer_date_order, is_serial, to_date
from sparsemc._files.numbers import is_missing, to_number
from sparsemc._market.expiries import DAYS_PER_YEAR, Expiry, tenor_in_years
from sparsemc._market.reading.layout import EXPIRY_ROLES, Layout
from sparsemc._market.reading.ledger import Ledger
from sparsemc._market.reading.options import Options
from sparsemc._market.reading.symbols import to_symbol

_MAX_YEARS = 100  # a longer time is not taken for an expiry
# Empirical limits for a count of time whose unit is not stated.
_SURELY_DAYS_ABOVE = 31
_MAY_BE_YEARS_UP_TO = 12
_MONTHS_PER_QUARTER = 3


class Calendar(NamedTuple):
    """What each distinct cell means. A cell that cannot be read is absent."""

    expiries: dict[Cell, Expiry]
    quote_dates: dict[Cell, datetime.date]
    date_order: str | None


def read_calendar(layout: Layout, mark: str, options: Options, ledger: Ledger) -> Calendar:
    """Read the columns of expiries and quote dates. `mark` is the decimal mark."""
    role = next((role for role in EXPIRY_ROLES if layout.has(role)), None)
    expiry_samples = _distinct_cells(layout, role) if role else []
    date_samples = _distinct_cells(layout, "date")
    order = options.date_order or infer_date_order(expiry_samples + date_samples)

    offset = layout.table.sheet.serial_offset
    unit = options.expiry_unit
    if unit is None and role in ("days", "years"):
        unit = role
    expiries: dict[Cell, Expiry] = {}
    if unit in (None, "date"):
        expiries.update(_read_dates(expiry_samples, order, offset))
    if not expiries and unit != "date":
        expiries.update(_read_times(expiry_samples, mark, unit, role == "term", ledger))
    return Calendar(expiries, _read_dates(date_samples, order, offset), order)


def _distinct_cells(layout: Layout, role: str) -> list[DateSample]:
    """Return each cell of a role once. An expiry comes with the date in its row's symbol."""
    table = layout.table
    samples: dict[Cell, DateSample] = {}
    for side in layout.sides:
        if role not in side.columns:
            continue
        index = side.columns[role]
        has_symbol = role in EXPIRY_ROLES and "symbol" in side.columns
        for line, row in zip(table.body_lines, table.body, strict=True):
            cell = cell_at(row, index)
            if cell in samples or is_missing(cell):
                continue
            symbol = to_symbol(cell_at(row, side.columns["symbol"])) if has_symbol else None
            samples[cell] = DateSample(line, cell, symbol.expiry if symbol else None)
    return list(samples.values())


def _read_dates(
    samples: list[DateSample], order: str | None, serial_offset: int
) -> dict[Cell, datetime.date]:
    dates = {}
    for _, cell, _ in samples:
        if day := to_date(cell, order):
            dates[cell] = day + datetime.timedelta(days=serial_offset if is_serial(cell) else 0)
    return dates


def _read_times(
    samples: list[DateSample], mark: str, unit: str | None, usually_years: bool, ledger: Ledger
) -> dict[Cell, float]:
    """Return the years in cells that are counts of `unit`, or tenors such as 6M."""
    counts = {}
    years = {}
    for _, cell, _ in samples:
        if (tenor := tenor_in_years(cell)) is not None:
            years[cell] = tenor
        elif (count := to_number(cell, mark)) is not None:
            counts[cell] = count
    if counts and unit is None:
        unit = _infer_unit(list(counts.values()), usually_years, ledger)
    for cell, count in counts.items():
        years[cell] = count / DAYS_PER_YEAR if unit == "days" else count
    return {cell: time for cell, time in years.items() if abs(time) <= _MAX_YEARS}


def _infer_unit(counts: list[float], usually_years: bool, ledger: Ledger) -> str:
    """Return "days" or "years". `usually_years` is for a title such as T or tau."""
    longest = max(counts)
    are_whole = all(count.is_integer() for count in counts)
    # 1, 2, 3, 6, 12, 18, 24 may well be months, and must not be taken for days.
    may_be_months = all(
        count <= _MONTHS_PER_QUARTER or count % _MONTHS_PER_QUARTER == 0 for count in counts
    )
    may_be_years = longest <= _MAY_BE_YEARS_UP_TO
    if longest > _SURELY_DAYS_ABOVE or (are_whole and not may_be_years and not may_be_months):
        unit = "days"
        meaning = f"days, at {DAYS_PER_YEAR} a year"
    elif may_be_years and (usually_years or not are_whole):
        unit = "years"
        meaning = "years"
    else:
        raise InputError(
            f"the expiries, up to {longest:g}, may be days or years; "
            'say expiry_unit="days" or "years" (--expiry-unit)'
        )
    ledger.note(
        f"the expiries, up to {longest:.6g}, are taken for {meaning}; "
        "say expiry_unit= (--expiry-unit) if they are not"
    )
    return unit
