"""Cells that identify a quote: contract symbols, and the words for call, put, bid and ask."""

import re
from collections.abc import Callable
from datetime import date
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

from sparsemc._files.cells import Cell, as_text
from sparsemc._files.dates import to_date
from sparsemc._market.reading.families import weekly_root


class SymbolStyle(Enum):
    """The family of a symbol, which hints at the conventions of its market."""

    OCC = auto()  # the Options Clearing Corporation's, with the strike times 1000 in eight digits
    OCC_SHORT = auto()  # the same without padding, so that the strike may or may not be times 1000
    CBOE = auto()  # Cboe's older form
    BARCHART = auto()
    CRYPTO = auto()
    OTHER = auto()


US_STYLES = (SymbolStyle.OCC, SymbolStyle.OCC_SHORT, SymbolStyle.CBOE, SymbolStyle.BARCHART)


class Symbol(NamedTuple):
    """What a contract symbol says."""

    root: str
    expiry: date
    is_call: bool
    strike: float
    style: SymbolStyle


OCC_STRIKE_SCALE = 1000
_OCC_STRIKE_DIGITS = 8
_MONTHS = 12
_SYMBOL_LENGTHS = range(8, 81)  # text of another length is not matched at all

_IS_CALL = {
    **dict.fromkeys(["c", "call", "calls", "ce", "ca", "call option", "认购", "看涨"], True),
    **dict.fromkeys(["p", "put", "puts", "pe", "pa", "put option", "认沽", "看跌"], False),
}
_PRICE_KINDS = {"bid": "bid", "ask": "ask", "offer": "ask", "mid": "mid"}

_cached_date = lru_cache(maxsize=1024)(to_date)  # a file repeats a few expiries many times


def to_is_call(cell: Cell) -> bool | None:
    """Return True for a word for a call, False for one for a put, and None for anything else."""
    return _IS_CALL.get(cell.lower().rstrip(".")) if isinstance(cell, str) else None


def split_type_suffix(cell: Cell) -> tuple[Cell, bool | None]:
    """Split a strike such as 85.00C into its number and whether it is of a call."""
    if isinstance(cell, str) and cell[-1:] in ("C", "P") and cell[:1].isdecimal():
        return cell[:-1].rstrip(), cell[-1] == "C"
    return cell, None


def type_code(cell: Cell) -> str:
    """Return a code for call or put, such as 1 or TRUE, in one spelling."""
    return as_text(cell).lower().removesuffix(".0").removesuffix(",0")


def to_price_kind(cell: Cell) -> str | None:
    """Return "bid", "mid" or "ask" for a cell that says which price its row holds, or None."""
    return _PRICE_KINDS.get(as_text(cell).lower().rstrip("."))


def to_symbol(cell: Cell) -> Symbol | None:
    """Return the contract that a cell names, or None."""
    if not isinstance(cell, str) or len(cell) not in _SYMBOL_LENGTHS:
        return None
    # Cboe puts the symbol in brackets, after a description.
    text = cell.upper().rpartition("(")[2].rstrip(").")
    for pattern, decode in _FORMATS:
        match = pattern.fullmatch(text)
        if match and (symbol := decode(match)):
            return symbol
    return None


def _decode(match: re.Match[str], style: SymbolStyle, order: str | None = None) -> Symbol | None:
    """Decode a symbol whose parts mean what they say. Deribit writes a decimal point as D."""
    expiry = _cached_date(match["day"], order)
    if expiry is None:
        return None
    strike = float(match["strike"].replace("D", ".").replace(",", ""))
    return Symbol(match["root"], expiry, match["type"] == "C", strike, style)


def _decode_occ(match: re.Match[str]) -> Symbol | None:
    digits = match["strike"]
    if len(digits) != _OCC_STRIKE_DIGITS or "." in digits:
        return _decode(match, SymbolStyle.OCC_SHORT)
    expiry = _cached_date(match["day"])
    if expiry is None:
        return None
    strike = float(digits) / OCC_STRIKE_SCALE
    return Symbol(match["root"], expiry, match["type"] == "C", strike, SymbolStyle.OCC)


def _decode_cboe(match: re.Match[str]) -> Symbol | None:
    """The letters A to L are calls of January to December, and M to X are puts."""
    letter = ord(match["type"]) - ord("A")
    is_call = letter < _MONTHS
    month = letter % _MONTHS + 1
    expiry = _cached_date(f"{match['year']}{month:02}{match['day']}")
    if expiry is None:
        return None
    return Symbol(match["root"], expiry, is_call, float(match["strike"]), SymbolStyle.CBOE)


def _decode_barchart(match: re.Match[str]) -> Symbol | None:
    symbol = _decode(match, SymbolStyle.BARCHART)
    if symbol and match["weekly"]:
        return symbol._replace(root=weekly_root(symbol.root) or symbol.root)
    return symbol


class _SymbolFormat(NamedTuple):
    pattern: re.Pattern[str]
    decode: Callable[[re.Match[str]], Symbol | None]


def _format(pattern: str, decode: Callable[[re.Match[str]], Symbol | None]) -> _SymbolFormat:
    return _SymbolFormat(re.compile(pattern, re.ASCII), decode)


_ROOT = r"(?P<root>[A-Z][A-Z0-9./]{0,7}?)"
_STRIKE = r"(?P<strike>\d{1,9}(?:\.\d+)?)"

# The forms of symbol, tried in turn on upper-case text. Add a new one here.
_FORMATS = (
    # SPXW220110C01200000, SPX 201218C100000, .SPXW220110C1200, US.SPY220110C470000
    _format(
        rf"(?:O:|US\.|[-.^$])?{_ROOT}[ _]*(?P<day>\d{{6}})(?P<type>[CP]){_STRIKE}(?:-\w)?",
        _decode_occ,
    ),
    # SPXW1128A1075-E
    _format(
        rf"{_ROOT}(?P<year>\d\d)(?P<day>\d\d)(?P<type>[A-X]){_STRIKE}(?:-\w{{1,2}})?",
        _decode_cboe,
    ),
    # Barchart: AAPL|20240405|150.00P, $SPX|20240405|5,000.00WP. W marks a weekly option.
    _format(
        rf"\$?{_ROOT}\|(?P<day>\d{{8}})\|(?P<strike>\d[\d,]{{0,11}}(?:\.\d+)?)"
        r"(?P<weekly>W?)(?P<type>[CP])",
        _decode_barchart,
    ),
    # BTC-5APR24-50000-C, BTC-USD-240405-50000-C, XRP_USDC-5APR24-0d625-P
    _format(
        r"(?P<root>\w{2,12}(?:-USD[CT]?)?)-(?P<day>\d\d?[A-Z]{3}(?:\d\d){1,2}|\d{6}|\d{8})"
        r"-(?P<strike>\d{1,9}(?:[.D]\d+)?)-(?P<type>[CP])(?:-USD[CT])?",
        lambda match: _decode(match, SymbolStyle.CRYPTO),
    ),
    # India's National Stock Exchange: OPTIDXNIFTY25-01-2024CE21000.00
    _format(
        rf"OPT(?:IDX|STK)(?P<root>\S+?)(?P<day>\d\d-\d\d-\d{{4}})(?P<type>[CP])E{_STRIKE}",
        lambda match: _decode(match, SymbolStyle.OTHER, "dmy"),
    ),
    # Bloomberg: SPX US 01/19/24 C4700 Index
    _format(
        rf"{_ROOT}(?: [A-Z]{{2}})? (?P<day>\d\d?/\d\d?/\d\d) (?P<type>[CP]){_STRIKE}(?: \w+)?",
        lambda match: _decode(match, SymbolStyle.OTHER, "mdy"),
    ),
)
