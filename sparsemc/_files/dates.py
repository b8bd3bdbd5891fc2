"""Dates in their usual spellings. A time of day after the date is ignored.

Most spellings show which part is the day. One such as 05/10/2019 does not, and is read only with
an *order*: "dmy", "mdy" or "ymd". `infer_date_order` finds the order that a column uses.
"""

import re
from collections.abc import Iterable
from datetime import date, timedelta
from typing import NamedTuple

from sparsemc._base.errors import InputError
from sparsemc._files.cells import Cell, LocatedCell, as_text

DATE_ORDERS = ("dmy", "mdy", "ymd")
# It is rare to put the month first with points, or a short year first with slashes.
_USUAL_ORDERS = {".": ("dmy",), "/": ("dmy", "mdy"), "-": DATE_ORDERS}

# How the name of each month starts in English, French, German and Spanish.
_MONTH_PREFIXES = (
    ("jan", "ene"),
    ("feb", "fev", "fév"),
    ("mar", "mär", "mrz"),
    ("apr", "avr", "abr"),
    ("may", "mai"),
    ("jun", "juin"),
    ("jul", "juil"),
    ("aug", "aou", "aoû", "ago"),
    ("sep",),
    ("oct", "okt"),
    ("nov",),
    ("dec", "déc", "dez", "dic"),
)
_MONTH = r"(?P<m>[^\W\d_]{3,10})"
_END = r"(?:$|[ t,@:_(]|z$)"  # the end of the text, or the start of a time or a remark
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+")

# The spellings that need no order, tried in turn on lower-case text. Add a new one here.
_SPELLINGS = [
    re.compile(pattern + _END)
    for pattern in (
        # 2024-01-05, 2024年1月5日
        r"(?P<y>\d{4})[-/. 年]+(?P<m>\d\d?)[-/. 月]+(?P<d>\d\d?)[日.]?",
        # 20240105, 20240105.0
        r"(?P<y>(?:19|20)\d\d)(?P<m>\d\d)(?P<d>\d\d)(?:[.,]0+)?",
        # 2024-jan-05
        rf"(?P<y>\d{{4}})[-/. ]*{_MONTH}[-/. ]*(?P<d>\d\d?)",
        # 5jan24, 5th january 2024
        rf"(?P<d>\d\d?)(?:st|nd|rd|th)?[-/. ]*{_MONTH}[-/., ']*(?P<y>\d{{4}}|\d\d(?!:))",
        # jan 5, 2024
        rf"{_MONTH}[-/. ]*(?P<d>\d\d?)(?:st|nd|rd|th)?[-/., ']+(?P<y>\d{{4}}|\d\d(?!:))",
        # jan 5 16:00:00 est 2024
        rf"{_MONTH} +(?P<d>\d\d?) [\d:]{{8}} (?:[a-z]+ )?(?P<y>\d{{4}})",
        # 240105
        r"(?P<y>\d\d)(?P<m>\d\d)(?P<d>\d\d)",
    )
]
_NEEDS_ORDER = re.compile(
    r"(?P<first>\d\d?)(?P<separator>[-/.]) ?(?P<second>\d\d?)(?P=separator) ?"
    r"(?P<third>\d{4}|\d\d)" + _END
)
# What may be a date inside a longer text, such as a heading or the name of a file.
_MONTH_NAME = "(?:" + "|".join(sum(_MONTH_PREFIXES, ())) + r")[^\W\d_]{0,7}"
_DATE_IN_TEXT = re.compile(
    r"(?<![\d.])(?:\d{4}[-/.年]\d\d?[-/.月]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|\d\d?(?:st|nd|rd|th)?[-/. ]?{_MONTH_NAME}[-/., ']{{0,2}}(?:\d{{4}}|\d\d)"
    rf"|{_MONTH_NAME}[-. ]{{1,2}}\d\d?(?:st|nd|rd|th)?[-, ']{{1,3}}(?:\d{{4}}|\d\d)"
    r"|(?:19|20)\d{6})(?![\d:])",
    re.IGNORECASE,
)
_GROUPED_DIGITS = re.compile(r"\d\d([,. ]\d{3}){2}")  # 20240131 formatted as a number: 20,240,131
_TIMESTAMP = re.compile(r"\d{5,19}(?:[.,]\d+)?(?:e\+?\d\d?)?|\d[.,]\d+e\+?\d\d?")

_MAX_LENGTH = 80  # characters of a cell that are examined, which bounds the time of matching
_CENTURY_PIVOT = 80  # a year of two digits is in 1980 to 2079
_YEARS = range(1901, 2200)  # outside these, the digits are taken not to be a date

# A number is taken for a date only within these ranges, which do not overlap in any unit.
_SERIAL_EPOCH = date(1899, 12, 30)  # day 0 of a spreadsheet
_MIN_SERIAL = 25_000  # in 1968
_MAX_SERIAL = 75_000  # in 2105
_UNIX_EPOCH = date(1970, 1, 1)
_MIN_UNIX_SECONDS = 3e8  # in 1979
_MAX_UNIX_SECONDS = 5e9  # in 2128
_TICKS_PER_SECOND = (1, 1e3, 1e6, 1e9)
_SECONDS_PER_DAY = 86_400


class DateSample(NamedTuple):
    """A cell that may hold a date, and that date if something else in its row gives it."""

    line: int
    cell: Cell
    known_date: date | None


def to_date(cell: Cell, order: str | None = None) -> date | None:
    """Return the date in a cell, or None. One such as 05/10/2019 is read only with `order`."""
    text = _normalise(cell)
    for spelling in _SPELLINGS:
        match = spelling.match(text)
        if match and (day := _from_parts(match["y"], match["m"], match["d"])):
            return day
    if order and (match := _NEEDS_ORDER.match(text)):
        parts = dict(zip(order, match.group("first", "second", "third"), strict=True))
        return _from_parts(parts["y"], parts["m"], parts["d"])
    if _TIMESTAMP.fullmatch(text):
        return _from_timestamp(float(text.replace(",", ".")))
    return None


def is_date(cell: Cell) -> bool:
    """Tell whether the cell is a date in some order."""
    return any(to_date(cell, order) for order in DATE_ORDERS)


def find_dates(text: str) -> list[re.Match[str]]:
    """Return the parts of a text that are dates in some order."""
    return [match for match in _DATE_IN_TEXT.finditer(text) if is_date(match[0])]


def is_serial(cell: Cell) -> bool:
    """Tell whether the cell is a number that `to_date` takes for a spreadsheet's date."""
    return isinstance(cell, float) and _MIN_SERIAL <= cell < _MAX_SERIAL


def infer_date_order(samples: Iterable[DateSample]) -> str | None:
    """Return the order that fits every sample, or None if no sample rules any order out.

    Samples that contradict each other are refused, and so is one that stays ambiguous.
    """
    candidates = list(DATE_ORDERS)
    evidence = None  # the latest sample that ruled an order out, as a message shows it
    ambiguous = None  # the first sample on which the candidates disagree
    for line, cell, known_date in samples:
        readings = _plausible_readings(cell, known_date)
        if not readings:
            continue
        shown = f"{cell!r:.40} (line {line})"
        remaining = [order for order in candidates if order in readings]
        if not remaining:
            raise InputError(
                f"the dates {evidence} and {shown} put the day and month in "
                'different orders; correct them, or say date_order="dmy" or "mdy" (--date-order)'
            )
        if len(remaining) < len(candidates):
            candidates = remaining
            evidence = shown
        if ambiguous is None and len({readings[order] for order in candidates}) > 1:
            ambiguous = LocatedCell(line, cell)
    if ambiguous and len(candidates) > 1:
        raise _ambiguity_error(ambiguous, candidates)
    return candidates[0] if evidence else None


def _plausible_readings(cell: Cell, known_date: date | None) -> dict[str, date]:
    """Return the cell's date in each order that fits it, or nothing if it needs no order."""
    match = _NEEDS_ORDER.match(_normalise(cell))
    if not match:
        return {}
    valid = {order: day for order in DATE_ORDERS if (day := to_date(cell, order))}
    confirmed = {order: day for order, day in valid.items() if day == known_date}
    usual_orders = _USUAL_ORDERS[match["separator"]]
    usual = {order: day for order, day in valid.items() if order in usual_orders}
    return confirmed or usual or valid


def _ambiguity_error(sample: LocatedCell, orders: list[str]) -> InputError:
    readings = " or ".join(str(to_date(sample.cell, order)) for order in orders)
    choices = " or ".join(f'"{order}"' for order in orders)
    return InputError(
        f"line {sample.line}: the date {sample.cell!r:.40} is ambiguous, {readings}: nothing tells "
        f"whether the day or the month is first; say date_order={choices} (--date-order)"
    )


def _normalise(cell: Cell) -> str:
    """Return the cell as lower-case text, without a weekday or the grouping of digits."""
    text = as_text(cell)[:_MAX_LENGTH].lower()
    if _GROUPED_DIGITS.fullmatch(text):
        return re.sub(r"\D", "", text)
    if weekday := _WEEKDAY.match(text):
        return text[weekday.end() :]
    return text


def _from_parts(year: str, month: str, day: str) -> date | None:
    month_number = _month_number(month)
    if month_number is None:
        return None
    try:
        result = date(_full_year(year), month_number, int(day))
    except ValueError:
        return None
    return result if result.year in _YEARS else None


def _month_number(month: str) -> int | None:
    if month.isdecimal():
        return int(month)
    for number, prefixes in enumerate(_MONTH_PREFIXES, start=1):
        if month.startswith(prefixes):
            return number
    return None


def _full_year(digits: str) -> int:
    year = int(digits)
    if len(digits) == 4:
        return year
    # A short year lacks its century.
    return 2000 + year if year < _CENTURY_PIVOT else 1900 + year


def _from_timestamp(count: float) -> date | None:
    """Read a spreadsheet's serial number, or a Unix time in any unit from s to ns."""
    if _MIN_SERIAL <= count < _MAX_SERIAL:
        return _SERIAL_EPOCH + timedelta(days=int(count))
    for ticks in _TICKS_PER_SECOND:
        seconds = count / ticks
        if _MIN_UNIX_SECONDS <= seconds < _MAX_UNIX_SECONDS:
            return _UNIX_EPOCH + timedelta(days=seconds // _SECONDS_PER_DAY)
    return None
