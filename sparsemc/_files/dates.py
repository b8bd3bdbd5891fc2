"""Dates in their usual spellings. A time of day after the date is ignored."""

import re
from collections.abc import Iterable
from datetime import date, timedelta

from sparsemc._base.errors import InputError
from sparsemc._files.cells import Cell, as_text

ORDERS = ("dmy", "mdy", "ymd")
_MONTHS = (  # how their names start, in English, French, German and Spanish
    "jan ene",
    "feb fev fév",
    "mar mär mrz",
    "apr avr abr",
    "may mai",
    "jun juin",
    "jul juil",
    "aug aou aoû ago",
    "sep",
    "oct okt",
    "nov",
    "dec déc dez dic",
)
_MONTH = r"(?P<m>[^\W\d_]{3,10})"
_END = r"(?:$|[ t,@:_(]|z$)"
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+")
_PLAIN = [
    re.compile(pattern + _END)
    for pattern in (
        r"(?P<y>\d{4})[-/. 年]+(?P<m>\d\d?)[-/. 月]+(?P<d>\d\d?)[日.]?",
        r"(?P<y>(?:19|20)\d\d)(?P<m>\d\d)(?P<d>\d\d)(?:[.,]0+)?",
        rf"(?P<y>\d{{4}})[-/. ]*{_MONTH}[-/. ]*(?P<d>\d\d?)",
        rf"(?P<d>\d\d?)(?:st|nd|rd|th)?[-/. ]*{_MONTH}[-/., ']*(?P<y>\d{{4}}|\d\d(?!:))",
        rf"{_MONTH}[-/. ]*(?P<d>\d\d?)(?:st|nd|rd|th)?[-/., ']+(?P<y>\d{{4}}|\d\d(?!:))",
        rf"{_MONTH} +(?P<d>\d\d?) [\d:]{{8}} (?:[a-z]+ )?(?P<y>\d{{4}})",
        r"(?P<y>\d\d)(?P<m>\d\d)(?P<d>\d\d)",
    )
]
_UNORDERED = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)" + _END)
_COUNT = re.compile(r"\d{5,19}(?:[.,]\d+)?(?:e\+?\d\d?)?|\d[.,]\d+e\+?\d\d?")


def to_date(cell: Cell, order: str | None = None) -> date | None:
    """The date in a cell, or None. One such as 05/10/2019 is read only if `order` is given."""
    text = _text(cell)
    for pattern in _PLAIN:
        if (found := pattern.match(text)) and (day := _date(found["y"], found["m"], found["d"])):
            return day
    if order and (found := _UNORDERED.match(text)):
        parts = dict(zip(order, found.group(1, 3, 4), strict=True))
        return _date(parts["y"], parts["m"], parts["d"])
    return _counted(float(text.replace(",", "."))) if _COUNT.fullmatch(text) else None


def date_order(cells: Iterable[tuple[int, Cell, date | None]]) -> str | None:
    """The one order that fits the cells, each with its line and its date if that is known."""
    orders, first, proof = list(ORDERS), None, None
    for line, cell, known in cells:
        if not (found := _UNORDERED.match(_text(cell))):
            continue
        # It is rare to put the month first with points, or a short year first with slashes.
        usual = {".": ORDERS[:1], "/": ORDERS[:2], "-": ORDERS}[found[2]]
        days = {order: day for order in ORDERS if (day := to_date(cell, order))}
        likely = [order for order in days if order in usual] or list(days)
        fits = [order for order, day in days.items() if day == known] or likely
        if not fits:
            continue
        left = [order for order in orders if order in fits]
        if not left:
            raise InputError(
                f"the dates {proof} and {cell!r:.40} (line {line}) put the day and month in "
                'different orders; correct them, or say date_order="dmy" or "mdy" (--date-order)'
            )
        if len(left) < len(orders):
            orders, proof = left, f"{cell!r:.40} (line {line})"
        if len({days[order] for order in orders}) > 1:
            first = first or (line, cell)
    if first and len(orders) > 1:
        readings = " or ".join(str(to_date(first[1], order)) for order in orders)
        options = " or ".join(f'"{order}"' for order in orders)
        raise InputError(
            f"line {first[0]}: the date {first[1]!r:.40} is ambiguous, {readings}: nothing tells "
            f"whether the day or the month is first; say date_order={options} (--date-order)"
        )
    return orders[0] if proof else None


def _text(cell: Cell) -> str:
    text = as_text(cell)[:80].lower()
    if re.fullmatch(r"\d\d([,. ]\d{3}){2}", text):  # 20240131, formatted as a number
        text = re.sub(r"\D", "", text)
    return text[found.end() :] if (found := _WEEKDAY.match(text)) else text


def _date(year: str, month: str, day: str) -> date | None:
    if not month.isdecimal():
        found = (n for n, names in enumerate(_MONTHS, 1) if month.startswith(tuple(names.split())))
        month = str(next(found, 0))
    century = 0 if len(year) == 4 else 2000 if int(year) < 80 else 1900
    try:
        result = date(century + int(year), int(month), int(day))
    except ValueError:
        return None
    return result if 1900 < result.year < 2200 else None


def _counted(count: float) -> date | None:
    """A spreadsheet's serial number, or Unix time in seconds, down to nanoseconds."""
    if 25_000 <= count < 75_000:
        return date(1899, 12, 30) + timedelta(days=int(count))
    for unit in (1, 1e3, 1e6, 1e9):
        if 3e8 <= count / unit < 5e9:
            return date(1970, 1, 1) + timedelta(days=count / unit // 86_400)
    return None
