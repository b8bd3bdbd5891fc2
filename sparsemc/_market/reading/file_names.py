"""What the name of a file says. It is used only for what the content leaves unsaid."""

import datetime
import re
from typing import NamedTuple

from sparsemc._files.dates import find_dates, to_date

# Barchart's and NSE's names. Barchart writes the month first.
_BARCHART = re.compile(r"(?P<underlying>[$\w.]+?)-(?:options|volatility-greeks)-", re.IGNORECASE)
_NSE = re.compile(
    r"option-chain-[A-Z]{2,3}-(?P<underlying>.+?)-\d\d?-[A-Z]{3}-\d{4}", re.IGNORECASE
)
_EXPIRY_LABEL = re.compile(r"(?<![a-z])(?:exp(?!o)[a-z]*|maturity)[\W_]*$", re.IGNORECASE)
_DATE_LABEL = re.compile(
    r"(?:as[\W_]?of|quoted|snapshot|downloaded|export(?:ed)?|eod)[\W_]*$", re.IGNORECASE
)
_UNDERSCORE_IN_DATE = re.compile(r"(?<!\d)(\d{4})_(\d\d)_(\d\d)(?!\d)")


class FileName(NamedTuple):
    underlying: str | None
    expiry: datetime.date | None
    date: datetime.date | None  # the day of the quotes
    unlabelled: datetime.date | None  # a lone date, which may be either


def parse_file_name(name: str, order: str | None) -> FileName:
    """`order` is that of dates such as 01-02-2030, which are otherwise ignored if ambiguous."""
    name = _UNDERSCORE_IN_DATE.sub(r"\1-\2-\3", name)
    barchart = _BARCHART.match(name)
    nse = _NSE.match(name)
    vendor = barchart or nse
    underlying = vendor["underlying"].upper().lstrip("$") if vendor else None

    expiry = None
    date = None
    others = set()
    for match in find_dates(name):
        day = _read(match[0], "mdy" if barchart else order)
        before = name[: match.start()]
        if nse or _EXPIRY_LABEL.search(before):
            expiry = expiry or day
        elif barchart or _DATE_LABEL.search(before):
            date = day
        elif day:
            others.add(day)
    return _place_unlabelled(FileName(underlying, expiry, date, None), others)


def _place_unlabelled(labelled: FileName, others: set[datetime.date]) -> FileName:
    """Of two dates, the later is the expiry. Beside a labelled date, a lone one is the other."""
    underlying, expiry, date, _ = labelled
    if len(others) == 2 and not (expiry or date):
        return FileName(underlying, max(others), min(others), None)
    lone = others.pop() if len(others) == 1 else None
    if expiry or date:
        return FileName(underlying, expiry or lone, date or lone, None)
    return FileName(underlying, None, None, lone)


def _read(text: str, order: str | None) -> datetime.date | None:
    readings = {to_date(text, each) for each in ([order] if order else ["dmy", "mdy"])} - {None}
    return readings.pop() if len(readings) == 1 else None
