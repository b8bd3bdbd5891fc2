"""What the name of a column means."""

import re
from typing import NamedTuple

from sparsemc._files.cells import Cell, as_text

_PRICE = r"(?:prices?|px|prc|pr|quote|premium|value)?"
_BEST = r"(?:best|top|close|closing|last|eod|market|nbbo|highestclosing|lowestclosing)?"
_WHEN = r"(?:eod|close|1545|1|usd|eur|gbp|inr|btc|eth|fv)?"
_EXPIRY = r"(?:expiry|expiries|expiration|expires?|exp|xpry|maturity|maturities|mat)"
_UNDERLYING = r"(?:underlying|underlier|undl|und|ul|undrlyg|stock|index|asset|share)"

# Each role has patterns for a name without spaces or case. A match of an earlier pattern is
# preferred to a match of a later one.
_ROLES = {
    "bid": [rf"{_BEST}{_PRICE}bids?{_PRICE}{_WHEN}", r"buy(?:price)?|geld(?:kurs)?"],
    "ask": [
        rf"{_BEST}{_PRICE}(?:asks?|asked|offers?){_PRICE}{_WHEN}",
        r"sell(?:price)?|brief(?:kurs)?",
    ],
    "price": [
        rf"(?:mid|midpoint){_PRICE}",
        r"(?:market)?(?:prices?|px|premium|value|quote)|fv|",
        rf"(?:mark|settle|settlement){_PRICE}",
        rf"(?:close|closing){_PRICE}",
        rf"(?:last|lastsale|lasttrade|ltp){_PRICE}",
    ],
    "strike": [rf"(?:strikes?|strk){_PRICE}{_WHEN}|exerciseprice|basispreis", r"k"],
    "expiry": [
        rf"{_EXPIRY}(?:date|dt|day|datetime)?|exdate|dateof{_EXPIRY}|verfall(?:stag)?",
        rf"{_EXPIRY}(?:timestamp|unix|time|ts)",
    ],
    "days": [
        rf"dte|dtm|(?:calendar)?days(?:(?:to|until){_EXPIRY}|left)?|(?:{_EXPIRY}|t|ttm)(?:in)?days"
    ],
    "years": [
        rf"yte|yearfrac(?:tion)?|years(?:to{_EXPIRY})?|(?:{_EXPIRY}|t|ttm)(?:in)?(?:years|yrs)"
    ],
    "term": [rf"t|tau|ttm|tte|tenor|term|timeto{_EXPIRY}"],
    "date": [
        r"(?:quote|data|valuation|pricing|price|asof|snapshot|business)(?:date|dt)|asof|date",
        r"(?:trade|trading|trad)(?:date|dt)|(?:quote|snapshot)(?:datetime|readtime|time|unixtime)",
    ],
    "time": [r"quote(?:datetime|readtime|time|unixtime)|snapshottime|timestamp|datetime|time"],
    "forward": [rf"(?:implied)?(?:forward|fwd){_PRICE}", rf"f|futures?{_PRICE}"],
    "spot": [rf"spot(?:ref)?{_PRICE}|s0|indexprice|estimateddeliveryprice", r"s"],
    "level": [rf"(?:active)?{_UNDERLYING}(?:last|close|level|spot|mid)?{_PRICE}{_WHEN}"],
    "discount": [r"discount(?:factor)?|df"],
    "rate": [r"(?:interest|riskfree|zero)?rate(?:pct|percent)?|riskfree|rf|r"],
    "dividend": [r"(?:dividend|div)(?:yield|rate)(?:pct|percent)?|q"],
    "root": [r"root(?:symbol)?|tradingclass|class"],
    "underlying": [
        rf"{_UNDERLYING}(?:symbol|ticker|name)?|basecurrency",
        r"ticker|(?:act|tckr)?symb(?:ol)?",
        r"secid",
    ],
    "style": [r"exercise(?:style|type)?|style"],
    "settlement": [r"amsettlement|amset(?:flag)?|settlement(?:type|time)"],
}
_PATTERNS = {role: [re.compile(p) for p in patterns] for role, patterns in _ROLES.items()}
_SIDES = dict.fromkeys(["c", "call", "calls", "ce"], True)
_SIDES |= dict.fromkeys(["p", "put", "puts", "pe"], False)
_FILLERS = {"option", "options", "opt", "contract", "of", "the"}

# Those that a user may name. Type, symbol and quote are otherwise known by their cells.
ROLES = (*(role for role in _ROLES if role not in ("level", "term")), "type", "symbol", "quote")
ROLES += tuple(f"{side}_{role}" for side in ("call", "put") for role in ("bid", "ask", "price"))


class Name(NamedTuple):
    key: str  # without case, spaces, units or the side
    side: bool | None  # True for calls
    roles: dict[str, int]  # each that it may have, with its rank


def read_name(cell: Cell) -> Name:
    text = re.sub(r"\.\d$|_duplicated_\d$", "", as_text(cell)[:80])  # a data frame's second "Bid"
    # A bracket may hold a unit, as in "Bid ($)", or the meaning, as in "Expiry (days)".
    name = _read(text)
    short = re.sub(r"(?<=\w)\s*[(\[](?!.*(?:size|qty|vol|month|week|iv\b)).*", "", text.lower())
    return name if name.roles or short == text.lower() else _read(short)


def _read(text: str) -> Name:
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())
    words = [word for word in words if word not in _FILLERS]
    sides = {_SIDES[word] for word in words if word in _SIDES}
    side = sides.pop() if len(sides) == 1 else None
    key = "".join(word for word in words if side is None or word not in _SIDES)
    if side is None and (
        joined := re.fullmatch(r"(call|put|c|p)s?((?:bid|ask|offer|price).*)", key)
    ):
        side, key = _SIDES[joined[1]], joined[2]
    key = key.removeprefix("option")
    roles: dict[str, int] = {}
    for role, patterns in _PATTERNS.items() if key or side is not None else ():
        for rank, pattern in enumerate(patterns):
            if pattern.fullmatch(key):
                roles.setdefault(role, rank)
    return Name(key, side, roles)
