"""What the title of a column means.

A *role* is what a column holds, such as "bid" or "strike". A title is reduced to a *key*, without
case, spaces, filler words or the words for call and put: "Call Bid Price" has the key "bidprice".
The key is then matched against the spellings of every role.
"""

import re
from typing import NamedTuple

from sparsemc._files.cells import Cell, as_text
from sparsemc._files.json_tables import OUTER

# Words that several roles share. All but the last two may be absent.
_PRICE = r"(?:prices?|pric|px|prc|pr|quote|premium|value)?"
_BEST = r"(?:best|top|close|closing|last|eod|market|nbbo|highestclosing|lowestclosing)?"
_SUFFIX = r"(?:eod|close|1545|1|usd|eur|gbp|inr|btc|eth|fv)?"  # a time of day, a level or a unit
_VOLATILITY = r"(?:ivm?|ivol|(?:implied|impl|imp|bs)(?:vol|volatility)|volatility|sigma)(?:pct)?"
_EXPIRY = r"(?:expir|expiry|expiries|expiration|expires?|exp|xpry|maturity|maturities|mat)"
_UNDERLYING = (
    r"(?:underlying|underlier|undl|und|ul|undrlyg|stock|index|underlyingasset|asset|share)"
)

# The keys of each role. Add a vendor's spelling here. The place of a pattern in its list is its
# *rank*: where several columns fit a role, those of the lowest rank are taken.
_ROLE_SPELLINGS = {
    "bid": [
        rf"{_BEST}{_PRICE}bids?{_PRICE}{_SUFFIX}",
        r"buy(?:price)?|geld(?:kurs)?|bp|(?:申?买[一入]?价|买一)",
    ],
    "ask": [
        rf"{_BEST}{_PRICE}(?:asks?|asked|offers?){_PRICE}{_SUFFIX}",
        r"sell(?:price)?|brief(?:kurs)?|ap|(?:申?卖[一出]?价|卖一)",
    ],
    # One price in place of a bid and an ask. The empty key is a column titled "Call" or "Put".
    "price": [
        rf"(?:mid|midpoint){_PRICE}",
        r"(?:market)?(?:prices?|px|premium|value|quote)|fv|",
        rf"(?:mark|settle|settlement|sttlm){_PRICE}|结算价",
        rf"(?:close|closing|cls){_PRICE}|收盘价",
        rf"(?:last|lastsale|lasttrade|latest|ltp){_PRICE}|最新价",
    ],
    # Implied volatilities serve only where there are no prices. Beside those, "vol" is a volume.
    "bid_volatility": [rf"bid{_VOLATILITY}|{_VOLATILITY}bid", r"bidvol|volbid"],
    "ask_volatility": [rf"(?:ask|offer){_VOLATILITY}|{_VOLATILITY}ask", r"askvol|volask"],
    "volatility": [rf"(?:mid|mark)?{_VOLATILITY}(?:mid)?|隐含波动率", r"(?:mid)?vols?|volmid"],
    "strike": [
        rf"(?:strikes?|strk){_PRICE}{_SUFFIX}|exerciseprice|basispreis|[行执][权行]价格?",
        r"k",
    ],
    "expiry": [
        rf"{_EXPIRY}(?:date|dt|day|datetime)?|exdate|dateof{_EXPIRY}|verfall(?:stag)?|到期日",
        rf"{_EXPIRY}(?:timestamp|unix|time|ts)",
    ],
    "days": [
        rf"dte|dtm|(?:calendar)?days(?:(?:to|until){_EXPIRY}|left)?|(?:{_EXPIRY}|t|ttm)(?:in)?days?"
    ],
    "years": [
        rf"yte|yearfrac(?:tion)?|years(?:to{_EXPIRY})?|(?:{_EXPIRY}|t|ttm)(?:in)?(?:years?|yrs)"
    ],
    # A time to expiry whose unit the title does not give.
    "term": [rf"t|tau|ttm|tte|texp|tenor|term|timeto{_EXPIRY}"],
    # The day of the quotes.
    "date": [
        r"(?:quote|data|valuation|pricing|price|asof|snapshot|business|act)(?:date|dt)|asof|date",
        r"(?:trade|trading|trad)(?:date|dt)|(?:quote|snapshot)(?:datetime|readtime|time|unixtime)",
    ],
    "time": [r"quote(?:datetime|readtime|time|unixtime)|snapshottime|timestamp|datetime|time"],
    "forward": [rf"(?:implied|impl|i)?(?:forward|fwd){_PRICE}", rf"f|futures?{_PRICE}"],
    "spot": [rf"spot(?:ref)?{_PRICE}|s0|indexprice|estimateddeliveryprice", r"s"],
    "spot_bid": [rf"{_UNDERLYING}bid{_PRICE}{_SUFFIX}"],
    "spot_ask": [rf"{_UNDERLYING}ask{_PRICE}{_SUFFIX}"],
    # This is the spot in most files, and each expiry's future in Deribit's.
    "underlying_price": [
        rf"(?:active)?{_UNDERLYING}(?:last|close|level|spot|mid)?{_PRICE}{_SUFFIX}",
        r"currentprice|regularmarketprice|stkpx",
    ],
    "discount": [r"discount(?:factor)?|df", r"pv"],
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
    # Any mark here but 0 means that the contract delivers something other than the underlying.
    "adjusted": [r"ssflag|deliverycode|(?:is)?nonstandard|(?:is)?adjusted"],
    # Whether the contract settles in the morning or the evening.
    "settlement": [r"amsettlement|amset(?:flag)?|settlement(?:type|time)"],
}
_ROLE_PATTERNS = {
    role: [re.compile(spelling) for spelling in spellings]
    for role, spellings in _ROLE_SPELLINGS.items()
}

# From each role of implied volatilities to that of the prices for which they can stand in.
VOLATILITY_ROLES = {"bid_volatility": "bid", "ask_volatility": "ask", "volatility": "price"}
_INTERNAL_ROLES = ("underlying_price", "term", "spot_bid", "spot_ask", *VOLATILITY_ROLES)
# A field of an enclosing JSON object can have only these roles. Its bid is that of the underlying.
_OUTER_ROLES = ("strike", "expiry", "forward", "spot", "underlying_price", "rate", "underlying")
_OUTER_PENALTY = 5  # added to a rank, so that a record's own field is preferred

# The roles that `columns=` accepts. Unless they are named there, those of the second group are
# recognised by their cells.
USER_ROLES = (
    *(role for role in _ROLE_SPELLINGS if role not in _INTERNAL_ROLES),
    *("type", "symbol", "quote"),
    *("call_bid", "call_ask", "call_price", "put_bid", "put_ask", "put_price"),
)

_CALL_WORDS = {"c", "call", "calls", "ce", "认购", "看涨"}
_PUT_WORDS = {"p", "put", "puts", "pe", "认沽", "看跌"}
_TYPE_WORDS = _CALL_WORDS | _PUT_WORDS
_FILLER_WORDS = {"option", "options", "opt", "contract", "of", "the"}
_JOINED_TYPE = re.compile(r"(?P<type>call|put|c|p)s?(?P<rest>(?:bid|ask|offer|price).*)")
_CAMEL_CASE_BREAK = re.compile(r"(?<=[a-z])(?=[A-Z])")
_DUPLICATE_SUFFIX = re.compile(r"\.\d$|_duplicated_\d$")  # how data frames rename a second "Bid"
# A remark in brackets, as in "Bid (GBp)", unless it changes the meaning, as in "Bid (size)".
_REMARK = re.compile(r"(?<=\w)\s*[(\[](?!.*(?:size|qty|vol|month|week|iv\b)).*")
# The nested objects of JSON whose fields mean what they would without them.
_WRAPPER = re.compile(
    r"(?<![a-z_])(?:details|(?:last|latest)?_?quote|market_?data|prices)\.", re.IGNORECASE
)
_MAX_TITLE_LENGTH = 80  # characters that are examined, which bounds the time of matching


class ColumnName(NamedTuple):
    """What a title says about its column."""

    key: str
    is_call: bool | None  # None if the title names neither calls nor puts
    roles: dict[str, int]  # each role that the column may have, with its rank


def parse_column_name(title: Cell) -> ColumnName:
    text = _DUPLICATE_SUFFIX.sub("", as_text(title)[:_MAX_TITLE_LENGTH])
    text = _WRAPPER.sub("", text)
    if text.startswith(OUTER):
        return _parse_outer(text.removeprefix(OUTER))
    # A bracket may hold the meaning, as in "Expiry (days)", so it is dropped only as a last resort.
    name = _parse(text)
    without_remark = _REMARK.sub("", text.lower())
    if name.roles or without_remark == text.lower():
        return name
    return _parse(without_remark)


def _parse_outer(text: str) -> ColumnName:
    key, _, roles = _parse(text)
    ranks = {role: rank + _OUTER_PENALTY for role, rank in roles.items() if role in _OUTER_ROLES}
    return ColumnName(f"outer{key}", None, ranks)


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
