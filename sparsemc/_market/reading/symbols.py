"""Contract symbols, which hold the root, expiry, type and strike."""

import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from sparsemc._files.cells import Cell
from sparsemc._files.dates import to_date


class Symbol(NamedTuple):
    root: str
    expiry: date
    is_call: bool
    strike: float
    style: str  # "occ", "short" (whose strike may be times 1000), "cboe", "crypto" or "other"


_STRIKE = r"(?P<strike>\d{1,9}(?:\.\d+)?)"
_ROOT = r"(?P<root>[A-Z][A-Z0-9./]{0,7}?)"
_STYLES = [
    (style, order, re.compile(pattern, re.ASCII))
    for style, order, pattern in (
        # SPXW220110C01200000, SPX 201218C100000, .SPXW220110C1200
        (
            "occ",
            None,
            rf"(?:O:|[-.^$])?{_ROOT}[ _]*(?P<day>\d{{6}})(?P<type>[CP]){_STRIKE}(?:-\w)?",
        ),
        # SPXW1128A1075-E: year, day, and a letter for both the month and the type
        ("cboe", None, rf"{_ROOT}(?P<day>\d{{4}})(?P<type>[A-X]){_STRIKE}(?:-\w{{1,2}})?"),
        # BTC-5APR24-50000-C, BTC-USD-240405-50000-C, XRP_USDC-5APR24-0d625-P
        (
            "crypto",
            None,
            r"(?P<root>\w{2,12}(?:-USD[CT]?)?)-(?P<day>\d\d?[A-Z]{3}(?:\d\d){1,2}|\d{6}|\d{8})"
            r"-(?P<strike>\d{1,9}(?:[.D]\d+)?)-(?P<type>[CP])(?:-USD[CT])?",
        ),
        # OPTIDXNIFTY25-01-2024CE21000.00
        (
            "other",
            "dmy",
            rf"OPT(?:IDX|STK)(?P<root>\S+?)(?P<day>\d\d-\d\d-\d{{4}})(?P<type>[CP])E{_STRIKE}",
        ),
        # SPX US 01/19/24 C4700 Index
        (
            "other",
            "mdy",
            rf"{_ROOT}(?: [A-Z]{{2}})? (?P<day>\d\d?/\d\d?/\d\d) (?P<type>[CP]){_STRIKE}(?: \w+)?",
        ),
    )
]
_TYPES = dict.fromkeys(["c", "call", "calls", "ce", "ca", "call option"], True)
_TYPES |= dict.fromkeys(["p", "put", "puts", "pe", "pa", "put option"], False)
_day = lru_cache(maxsize=1024)(to_date)


def to_type(cell: Cell) -> bool | None:
    """True for a call, False for a put, and None for anything else."""
    return _TYPES.get(cell.lower().rstrip(".")) if isinstance(cell, str) else None


def to_symbol(cell: Cell) -> Symbol | None:
    if not isinstance(cell, str) or not 8 <= len(cell) <= 80:
        return None
    text = cell.upper().rpartition("(")[2].rstrip(").")  # Cboe's follows a description
    for style, order, pattern in _STYLES:
        if not (found := pattern.fullmatch(text)):
            continue
        day, is_call, digits = found["day"], found["type"] == "C", found["strike"]
        strike = float(digits.replace("D", "."))
        if style == "cboe":
            is_put, month = divmod(ord(found["type"]) - ord("A"), 12)
            day, is_call = f"{day[:2]}{month + 1:02}{day[2:]}", not is_put
        elif style == "occ" and len(digits) == 8 and "." not in digits:
            strike /= 1000
        elif style == "occ":
            style = "short"
        if expiry := _day(day, order):
            return Symbol(found["root"], expiry, is_call, strike, style)
    return None
