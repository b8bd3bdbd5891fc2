"""What a file leaves unsaid: calls or puts, the units of strikes and prices, the exercise style."""

import itertools
import math
from collections import defaultdict
from statistics import median

from sparsemc._base.errors import InputError
from sparsemc._market.reading.layout import Layout
from sparsemc._market.reading.options import Ledger, Options
from sparsemc._market.reading.records import Record

# Listed options in the United States are American, but for those on these indices.
_EUROPEAN = {"SPX", "XSP", "NDX", "XND", "NQX", "RUT", "MRUT", "RUI", "DJX", "XEO", "VIX", "MXEA"}
_EUROPEAN |= {"MXEF", "NANOS", "SPESG", "SOX", "XAU", "HGX", "OSX", "BKX", "MNX", "CBTX", "MBTX"}
_STEEP = 20  # no price can move by more than its strike does, though stale ones seem to
_FLAT = 0.002  # in money, some price moves with the strike by more than this


def _mid(record: Record) -> float:
    return record.bid if record.ask == math.inf else (record.bid + record.ask) / 2


def _slopes(records: list[Record]) -> list[float]:
    """Of prices in the strike, between neighbours of one expiry and type."""
    curves = defaultdict(list)
    for record in records:
        curves[record.expiry, record.is_call, record.kind].append((record.strike, _mid(record)))
    pairs = (pair for curve in curves.values() for pair in itertools.pairwise(sorted(curve)))
    return [(q - p) / (b - a) for (a, p), (b, q) in pairs if b > a]


def _falls(records: list[Record]) -> bool | None:
    """Whether prices plainly fall with the strike, as calls do, or plainly rise."""
    slopes = _slopes(records)
    down, up = sum(slope < 0 for slope in slopes), sum(slope > 0 for slope in slopes)
    return True if down > 5 * up else False if up > 5 * down else None


def settle_types(records: list[Record], layout: Layout, options: Options, ledger: Ledger) -> None:
    if untyped := [record for record in records if record.is_call is None]:
        is_call = options.option_type == "call" if options.option_type else _one_type(untyped)
        if options.option_type is None:
            ledger.notes.append(
                f"no column says call or put; prices {'fall' if is_call else 'rise'} with the "
                f"strike, so all are taken for {'calls' if is_call else 'puts'}"
            )
        for record in untyped:
            record.is_call = is_call
    calls, puts = (_falls([r for r in records if r.is_call == kind]) for kind in (True, False))
    if layout.guessed_sides:
        if calls == puts:
            raise InputError(
                "nothing tells which prices are of calls and which of puts; name them with "
                "columns= (--column call_bid=POSITION, and call_ask, put_bid, put_ask)"
            )
        if calls is False or puts is True:
            for record in records:
                record.is_call = not record.is_call
    elif calls is False or puts is True:
        wrong = "calls rise" if calls is False else "puts fall"
        ledger.notes.append(f"the prices of {wrong} with the strike: are they labelled rightly?")
    for n, side in enumerate(layout.sides if len(layout.sides) > 1 else []):
        kinds = {record.is_call for record in records if record.columns is side.columns}
        if len(kinds) == 1:
            layout.sides[n] = side._replace(is_call=kinds.pop())


def _one_type(records: list[Record]) -> bool:
    # Calls and puts at the same strikes would look like repeats, and must not pass for one type.
    distinct = len({(r.expiry, r.strike, r.kind) for r in records})
    if (falls := _falls(records)) is None or distinct < 0.9 * len(records):
        raise InputError(
            "nothing tells calls from puts; name the column with columns={'type': NAME} "
            '(--column type=NAME), or say option_type="call" or "put" (--option-type)'
        )
    return falls


def settle_units(records: list[Record], layout: Layout, options: Options, ledger: Ledger) -> str:
    """Put the strikes in money, and return what the prices are in."""
    slopes = sorted(map(abs, _slopes(records)))
    steep = slopes[len(slopes) * 9 // 10] if slopes else math.nan
    strike, price = median(r.strike for r in records), median(map(_mid, records))
    symbols = [(r.strike, r.symbol) for r in records if r.symbol and r.symbol.style != "short"]
    crypto = any(symbol.style == "crypto" for _, symbol in symbols)
    metrics = layout.key("expiry") == "exdate" or layout.key("type") == "cpflag"
    small = price < 1 and price < _FLAT * strike
    small = small and all(record.bid <= 1 for record in records if record.is_call)
    # In coin, an option that is in the money moves by 1 / forward for a unit of strike.
    like_coin = small and steep < _FLAT and 0.3 < steep * strike < 3 and not metrics
    prices = options.prices or ("coin" if (crypto and small) or like_coin else None)
    future_value = any(layout.key(role).endswith("fv") for role in ("bid", "price"))
    prices = prices or ("undiscounted" if future_value else "cash")
    if options.prices is None and prices != "cash":
        meaning = "units of the underlying (coin)" if prices == "coin" else "undiscounted"
        ledger.notes.append(
            f"the prices are taken for {meaning}; say prices= (--prices) if they are not"
        )
    divisor = options.strike_divisor
    if divisor is None and symbols:
        divisor = 1000 if median(found / symbol.strike for found, symbol in symbols) > 30 else 1
    elif divisor is None:
        round_ = prices != "coin" and all(r.strike % 10 == 0 and r.strike >= 500 for r in records)
        divisor = 1000 if round_ and _thousandfold(records, steep, price / strike, metrics) else 1
    if len(slopes) >= 5 and (usual := median(slopes) * divisor) > _STEEP:
        raise InputError(
            f"prices move {usual:.3g} times as much as strikes do, so they are not in one unit; "
            "check the decimal marks, or say strike_divisor= (--strike-divisor)"
        )
    if divisor != 1:
        for record in records:
            record.strike /= divisor
        if options.strike_divisor is None:
            ledger.notes.append(
                "the strikes are taken to be times 1000, and are divided; "
                "say strike_divisor=1 (--strike-divisor) if they are not"
            )
    return prices


def _thousandfold(records: list[Record], steep: float, cheapness: float, metrics: bool) -> bool:
    """Whether prices move too little with the strike for both to be in one unit."""
    if steep >= _FLAT or cheapness >= _FLAT:
        return False
    # Options far out of the money are flat too, but a call and its put cannot both be.
    calls, puts = ({(r.expiry, r.strike) for r in records if r.is_call == k} for k in (True, False))
    if (len(calls & puts) > 1 and steep > 1e-4) or (metrics and cheapness < 5e-4):
        return True
    if metrics or steep > 0:
        raise InputError(
            "prices hardly move with the strike, so the strikes may be times 1000; "
            "say strike_divisor=1000 or 1 (--strike-divisor)"
        )
    return False


def note_exercise(
    records: list[Record], layout: Layout, underlying: str | None, ledger: Ledger
) -> bool:
    """Whether the options are American, or probably so."""
    styles = {record.text("style")[:1].upper() for record in records}
    index = (underlying or "").lstrip("^$_.")
    listed_in_us = any(r.symbol and r.symbol.style in ("occ", "short", "cboe") for r in records)
    options_dx = layout.key("expiry") == "expiredate" and len(layout.sides) == 2
    if index == "VIX":
        ledger.notes.append(
            "each VIX expiry is on its own future, so no martingale links them: use one at a time"
        )
    if "A" in styles:
        cause = "the file says that options are American"
    elif "E" in styles or index in _EUROPEAN or not (listed_in_us or options_dx):
        return False
    elif listed_in_us:
        cause = f"listed options on {index:.40} are probably American"
    else:
        cause = "options in this layout are American, unless they are on an index"
    ledger.notes.append(
        f"{cause}. They are treated as European, so early exercise can bias the forwards and "
        "look like arbitrage, most of all for puts that are in the money"
    )
    return True
