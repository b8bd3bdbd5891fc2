"""From one source to its records, with the day and the spot that it states."""

import datetime
from dataclasses import dataclass

from sparsemc._base.errors import InputError
from sparsemc._files.cells import Sheet
from sparsemc._files.numbers import infer_decimal_mark
from sparsemc._market.expiries import DAYS_PER_YEAR, Expiry
from sparsemc._market.reading.calendar import read_calendar
from sparsemc._market.reading.file_names import FileName, parse_file_name
from sparsemc._market.reading.header import find_layout
from sparsemc._market.reading.headings import Sections, read_sections
from sparsemc._market.reading.layout import EXPIRY_ROLES, Layout
from sparsemc._market.reading.ledger import Ledger
from sparsemc._market.reading.options import Options
from sparsemc._market.reading.records import QuoteRecord, read_records
from sparsemc._market.reading.selection import require_records
from sparsemc._market.reading.titles import (
    date_in_titles,
    spot_in_titles,
    underlying_in_titles,
)

_FOOTER_ROWS = 2  # the last rows may say when the file was downloaded
_DAYS_PER_UNIT = {"days_left": 1, "years_left": DAYS_PER_YEAR}
# Counts of the time left agree on the day if they differ by no more than this, which allows for
# the hour of expiry and for years of 365.25 days.
_COUNT_TOLERANCE = datetime.timedelta(days=2)
_MAX_DAYS_LEFT = 36_500


@dataclass
class QuoteFile:
    layout: Layout
    records: list[QuoteRecord]
    ledger: Ledger
    date: datetime.date | None  # the day of the quotes, if no column gives it
    spot: float | None  # as its titles state it


def read_file(sheets: list[Sheet], options: Options, ledger: Ledger) -> QuoteFile:
    layout = find_layout(sheets, options, ledger)
    table = layout.table
    mark = options.decimal
    if mark is None:
        mark = infer_decimal_mark(table.sheet, table.header + 1, layout.numeric_columns())
    for note in table.sheet.notes:
        ledger.note(note)
    calendar = read_calendar(layout, mark, options, ledger)
    name = parse_file_name(table.sheet.file_name, calendar.date_order)
    underlying = underlying_in_titles(table.preamble) or name.underlying
    sections = read_sections(layout, underlying, calendar.date_order)
    footer = [row for row in table.sheet.rows[-_FOOTER_ROWS:] if sum(c != "" for c in row) == 1]
    date = date_in_titles(table.preamble + footer, calendar.date_order, sections.counted_date)

    only_expiry = None
    if not any(map(layout.has, ("symbol", *EXPIRY_ROLES))):
        known_dates = {options.date, date, *calendar.quote_dates.values()}
        only_expiry = _only_expiry(sections, name, known_dates, options, ledger)
    records = read_records(layout, sections, calendar, mark, only_expiry, ledger)
    require_records(records, ledger)

    if date is None and options.date is None and not calendar.quote_dates:
        date = _infer_date(records, sections, name, ledger)
    return QuoteFile(layout, records, ledger, date, spot_in_titles(table.preamble))


def _only_expiry(
    sections: Sections,
    name: FileName,
    known_dates: set[datetime.date | None],
    options: Options,
    ledger: Ledger,
) -> Expiry | None:
    """Return the expiry of a table that has no column for it, or None if headings give it."""
    headed = sections.expiries()
    if options.expiry is not None and len(headed) <= 1:
        return options.expiry
    if headed:
        return None
    is_later = all(day < name.unlabelled for day in known_dates if day and name.unlabelled)
    expiry = name.expiry or (name.unlabelled if is_later else None)
    if expiry is None:
        raise InputError(
            "no column holds the expiry, and no heading does; name the column with "
            "columns={'expiry': NAME} (--column expiry=NAME), or if all the quotes have one "
            "expiry, give it with expiry= (--expiry)"
        )
    ledger.note(f"the expiry, {expiry}, is from the file's name; expiry= (--expiry) overrides it")
    return expiry


def _infer_date(
    records: list[QuoteRecord], sections: Sections, name: FileName, ledger: Ledger
) -> datetime.date | None:
    """Find the day of the quotes from a count of the days to expiry, or from the file's name."""
    first_expiry = min(record.expiry for record in records)
    date = sections.counted_date or _count_back(records)
    source = "an expiry less the time that is said to be left"
    if name.date or date is None:
        # A lone date that is not before every expiry is more likely to be one of them.
        is_earlier = (
            name.unlabelled is not None
            and isinstance(first_expiry, datetime.date)
            and name.unlabelled < first_expiry
        )
        date = name.date or (name.unlabelled if is_earlier else None)
        source = "from the file's name"
    if date is not None:
        ledger.note(f"the day of the quotes, {date}, is {source}; date= (--date) overrides it")
    return date


def _count_back(records: list[QuoteRecord]) -> datetime.date | None:
    """Return the day on which a column of the time left agrees with every expiry, if any."""
    for role, days_per_unit in _DAYS_PER_UNIT.items():
        if role not in records[0].side.columns:
            continue
        days = {}
        for record in records:
            count = record.number(role)
            if isinstance(record.expiry, datetime.date) and count is not None:
                left = days_per_unit * count
                if 0 <= left <= _MAX_DAYS_LEFT:
                    days[record.expiry - datetime.timedelta(days=round(left))] = record.expiry
        if days and max(days) - min(days) <= _COUNT_TOLERANCE:
            return min(days, key=days.__getitem__)  # that of the nearest expiry
    return None
