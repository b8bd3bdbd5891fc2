"""What the title of a column means.

A *role* is what a column holds, such as "bid" or "strike". A title is reduced to a *key*, without
case, spaces, filler words or the words for call and put: "Call Bid Price" has the key "bidprice".
The key is then matched against the spellings of every role.
"""

import re
from typing import NamedTuple

from sparsemc._files.cells import Cell, as_text

# Words that several roles share. All but the last two may be absent.
_PRICE = r"(?:prices?|px|prc|pr|quote|premium|value)?"
_BEST = r"(?:best|top|close|closing|last|eod|market|nbbo|highestclosing|lowestclosing)?"
_SUFFIX = r"(?:eod|close|1545|1|usd|eur|gbp|inr|btc|eth|fv)?"  # a time of day, a level or a unit
_EXPIRY = r"(?:expiry|expiries|expiration|expires?|exp|xpry|maturity|maturities|mat)"
_UNDERLYING = r"(?:underlying|underlier|undl|und|ul|undrlyg|stock|index|asset|share)"

# The keys of each role. Add a vendor's spelling here. The place of a pattern in its list is its
# *rank*: where several columns fit a role, those of the lowest rank are taken.
_ROLE_SPELLINGS = {
    "bid": [rf"{_BEST}{_PRICE}bids?{_PRICE}{_SUFFIX}", r"buy(?:price)?|geld(?:kurs)?"],
    "ask": [
        rf"{_BEST}{_PRICE}(?:asks?|asked|offers?){_PRICE}{_SUFFIX}",
        r"sell(?:price)?|brief(?:kurs)?",
    ],
    # One price in place of a bid and an ask. The empty key is a column titled "Call" or "Put".
    "price": [
        rf"(?:mid|midpoint){_PRICE}",
        r"(?:market)?(?:prices?|px|premium|value|quote)|fv|",
        rf"(?:mark|settle|settlement){_PRICE}",
        rf"(?:close|closing){_PRICE}",
        rf"(?:last|lastsale|lasttrade|ltp){_PRICE}",
    ],
    "strike": [rf"(?:strikes?|strk){_PRICE}{_SUFFIX}|exerciseprice|basispreis", r"k"],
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
    # A time to expiry whose unit the title does not give.
    "term": [rf"t|tau|ttm|tte|tenor|term|timeto{_EXPIRY}"],
    # The day of the quotes.
    "date": [
        r"(?:quote|data|valuation|pricing|price|asof|snapshot|business)(?:date|dt)|asof|date",
        r"(?:trade|trading|trad)(?:date|dt)|(?:quote|snapshot)(?:datetime|readtime|time|unixtime)",
    ],
    "time": [r"quote(?:datetime|readtime|time|unixtime)|snapshottime|timestamp|datetime|time"],
    "forward": [rf"(?:implied)?(?:forward|fwd){_PRICE}", rf"f|futures?{_PRICE}"],
    "spot": [rf"spot(?:ref)?{_PRICE}|s0|indexprice|estimateddeliveryprice", r"s"],
    # This is the spot in most files, and each expiry's future in Deribit's.
    "underlying_price": [
        rf"(?:active)?{_UNDERLYING}(?:last|close|level|spot|mid)?{_PRICE}{_SUFFIX}"
    ],
    "discount": [r"discount(?:factor)?|df"],
    "rate": [r"(?:interest|riskfree|zero)?rate(?:pct|percent)?|riskfree|rf|r"],
    "dividend": [r"(?:dividend|div)(?:yield|rate)(?:pct|percent)?|q"],
    # The contract, such as SPX or SPXW.
    "root": [r"root(?:symbol)?|tradingclass|class"],
    "underlying": [
        rf"{_UNDERLYING}(?:symbol|ticker|name)?|basecurrency",
        r"ticker|(?:act|tckr)?symb(?:ol)?",
        r"secid",
    ],
    "style": [r"exercise(?:style|type)?|style"],
    # Whether the contract settles in the morning or the evening.
    "settlement": [r"amsettlement|amset(?:flag)?|settlement(?:type|time)"],
}
_ROLE_PATTERNS = {
    role: [re.compile(spelling) for spelling in spellings]
    for role, spellings in _ROLE_SPELLINGS.items()
}

# The roles that `columns=` accepts. Unless they are named there, those of the second group are
# recognised by their cells.
USER_ROLES = (
    *(role for role in _ROLE_SPELLINGS if role not in ("underlying_price", "term")),
    *("type", "symbol", "quote"),
    *("call_bid", "call_ask", "call_price", "put_bid", "put_ask", "put_price"),
)

_CALL_WORDS = {"c", "call", "calls", "ce"}
_PUT_WORDS = {"p", "put", "puts", "pe"}
_TYPE_WORDS = _CALL_WORDS | _PUT_WORDS
_FILLER_WORDS = {"option", "options", "opt", "contract", "of", "the"}
_JOINED_TYPE = re.compile(r"(?P<type>call|put|c|p)s?(?P<rest>(?:bid|ask|offer|price).*)")
_CAMEL_CASE_BREAK = re.compile(r"(?<=[a-z])(?=[A-Z])")
_DUPLICATE_SUFFIX = re.compile(r"\.\d$|_duplicated_\d$")  # how data frames rename a second "Bid"
# A remark in brackets, as in "Bid (GBp)", unless it changes the meaning, as in "Bid (size)".
_REMARK = re.compile(r"(?<=\w)\s*[(\[](?!.*(?:size|qty|vol|month|week|iv\b)).*")
_MAX_TITLE_LENGTH = 80  # characters that are examined, which bounds the time of matching


class ColumnName(NamedTuple):
    """What a title says about its column."""

    key: str
    is_call: bool | None  # None if the title names neither calls nor puts
    roles: dict[str, int]  # each role that the column may have, with its rank


def parse_column_name(title: Cell) -> ColumnName:
    text = _DUPLICATE_SUFFIX.sub("", as_text(title)[:_MAX_TITLE_LENGTH])
    # A bracket may hold the meaning, as in "Expiry (days)", so it is dropped only as a last resort.
    name = _parse(text)
    without_remark = _REMARK.sub("", text.lower())
    if name.roles or without_remark == text.lower():
        return name
    return _parse(without_remark)


def _parse(text: str) -> ColumnName:
    key, is_call = _key_and_type(text)
    if not key and is_call is None:
        return ColumnName(key, is_call, {})
    roles: dict[str, int] = {}
    for role, patterns in _ROLE_PATTERNS.items():
        for rank, pattern in enumerate(patterns):
            if pattern.fullmatch(key):
                roles[role] = rank
                break
    return ColumnName(key, is_call, roles)


def _key_and_type(text: str) -> tuple[str, bool | None]:
    spaced = _CAMEL_CASE_BREAK.sub(" ", text).lower()
    words = [word for word in re.findall(r"[^\W_]+", spaced) if word not in _FILLER_WORDS]
    names_calls = not _CALL_WORDS.isdisjoint(words)
    names_puts = not _PUT_WORDS.isdisjoint(words)
    is_call = None
    key = "".join(words)
    if names_calls != names_puts:
        is_call = names_calls
        key = "".join(word for word in words if word not in _TYPE_WORDS)
    elif joined := _JOINED_TYPE.fullmatch(key):  # such as "callbid"
        is_call = joined["type"] in _CALL_WORDS
        key = joined["rest"]
    return key.removeprefix("option"), is_call
