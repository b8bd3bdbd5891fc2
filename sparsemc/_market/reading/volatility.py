"""Implied volatilities in the place of prices: noticing them, and converting them.

Titles often say only "Bid" and "Ask", so the numbers must tell. Prices die away out of the money,
and in the money they move almost one for one with the strike. Volatilities do neither.
"""

import math
from collections import defaultdict
from statistics import median

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._market.expiries import Expiry, show_expiry
from sparsemc._market.reading.drafts import SliceDraft
from sparsemc._market.reading.layout import Layout
from sparsemc._market.reading.ledger import Ledger
from sparsemc._market.reading.lognormal import black
from sparsemc._market.reading.options import VOLATILITY, Options
from sparsemc._market.reading.records import QuoteRecord
from sparsemc._market.reading.slopes import mid_price
from sparsemc._market.reading.symbols import SymbolStyle

_PER_CENT = 100
# The thresholds are empirical. After changing one, run tests/market/test_quote_layouts.py.
_USUAL_RANGE = (0.02, 300)  # of a typical volatility, as a fraction or in per cent
_MAX_FRACTION = 3  # a larger typical volatility is in per cent
_MIN_STRIKES = 3
_MIN_STRIKE_RATIO = 1.05  # over a narrower range, nothing shows
_DECAYED = 1 / 3  # no smile falls to this share of its median, and most curves of prices do
_STEEP = 0.2  # on one side of the forward, a price moves by more than this times the strike
_ELASTIC = 2  # near the money, prices change by more than this many per cent for 1% of the strike
_SMILE_RISE = 1.02  # a smile's ends are both this many times its least value
_SAME = 0.25  # relative difference between the volatilities of a call and its put
_COIN_SLOPES = (0.3, 1.1)  # of a price in coin near the money, times the forward
_MIN_DEVIATION = 1e-12  # on the day of expiry, an option is worth what it pays
_MAX_RATIO_MONEYNESS = 5  # the strikes of a grid that are all below this are multiples of the spot
_FAR_FROM_STRIKES = 3  # a spot this many times beyond a grid's strikes shows that they are relative

_Curve = tuple[Floats, Floats]  # increasing strikes, and the value at each


def strikes_from_moneyness(records: list[QuoteRecord], spot: float | None, ledger: Ledger) -> None:
    """Make strikes of the edge of a grid, if it is written as 90% or as 0.9."""
    strikes = [record.strike for record in records]
    reference = spot or _stated_level(records[0])
    is_percent = records[0].text("strike").endswith("%")
    if not is_percent:
        low = min(strikes) / _FAR_FROM_STRIKES
        high = max(strikes) * _FAR_FROM_STRIKES
        centre = 1 if max(strikes) < _MAX_RATIO_MONEYNESS else _PER_CENT
        if not reference or low < reference < high or not min(strikes) <= centre <= max(strikes):
            return
        is_percent = centre == _PER_CENT
    spot = spot or next(filter(None, (_stated_spot(record) for record in records)), None)
    for record in records:
        level = spot or record.number("forward")
        if not level or level <= 0:
            raise InputError("its strikes are shares of a spot that it lacks; give spot= (--spot)")
        record.strike *= level / _PER_CENT if is_percent else level
    ledger.note(f"the moneyness is taken for the strike over the {'spot' if spot else 'forward'}")


def _stated_spot(record: QuoteRecord) -> float | None:
    return record.number("spot") or record.number("underlying_price")


def _stated_level(record: QuoteRecord) -> float | None:
    return record.number("forward") or _stated_spot(record)


def holds_volatilities(
    records: list[QuoteRecord], layout: Layout, spot: float | None, options: Options
) -> bool:
    """Tell whether the numbers that stand for prices are implied volatilities."""
    if options.prices is not None or layout.holds_volatilities:
        return options.prices in (None, VOLATILITY)
    curves = _curves(records)
    if not curves or _are_surely_prices(records, curves):
        return False
    if layout.table.is_grid:
        return _judge_grid(curves)
    if (are_equal := _calls_equal_puts(records)) is not None:
        return are_equal
    level = spot or _stated_level(records[0])
    if level and _most([_may_be_coin(curve, level) for curve in curves]):
        raise InputError(
            "the quotes may be implied volatilities or prices in units of the underlying; "
            'say prices="volatility" or "coin" (--prices)'
        )
    return _most([_is_too_flat(curve, level) or _is_smile(curve) for curve in curves])


def _are_surely_prices(records: list[QuoteRecord], curves: list[_Curve]) -> bool:
    low, high = _USUAL_RANGE
    is_crypto = any(r.symbol and r.symbol.style is SymbolStyle.CRYPTO for r in records)
    die_away = _most([values.min() < _DECAYED * np.median(values) for _, values in curves])
    return is_crypto or die_away or not low < median(map(mid_price, records)) < high


def _curves(records: list[QuoteRecord]) -> list[_Curve]:
    points: dict[tuple[object, ...], dict[float, float]] = defaultdict(dict)
    for record in records:
        if record.bid > 0:
            key = (record.expiry, record.is_call, record.text("type_code"), record.price_kind)
            # With no types, a repeated strike is of the other type, and starts a curve of its own.
            is_repeat = record.strike in points[key]
            points[(*key, "again") if is_repeat else key][record.strike] = mid_price(record)
    curves = []
    for curve in points.values():
        if len(curve) >= _MIN_STRIKES and max(curve) >= _MIN_STRIKE_RATIO * min(curve):
            strikes = sorted(curve)
            curves.append((np.array(strikes), np.array([curve[strike] for strike in strikes])))
    return curves


def _most(tests: list[bool] | list[np.bool_]) -> bool:
    return 2 * sum(map(bool, tests)) > len(tests)


def _calls_equal_puts(records: list[QuoteRecord]) -> bool | None:
    """A call and its put share a volatility, but not a price. Return None with too few pairs."""
    pairs: dict[tuple[Expiry, float], dict[bool, float]] = defaultdict(dict)
    for record in records:
        if record.is_call is not None and record.bid > 0:
            pairs[record.expiry, record.strike][record.is_call] = mid_price(record)
    both = {key: pair for key, pair in pairs.items() if len(pair) == 2}
    strikes = [strike for _, strike in both]
    if len(both) < _MIN_STRIKES or max(strikes) < _MIN_STRIKE_RATIO * min(strikes):
        return None
    if not _most([math.isclose(*pair.values(), rel_tol=_SAME) for pair in both.values()]):
        return False
    # By parity, a rise of 1% in the strike moves call - put by 1% of the forward, in any unit.
    # That is more than 1% of either price.
    relative = [(pair[True] - pair[False]) / max(pair.values()) for pair in both.values()]
    slope, _ = np.polyfit(np.log(strikes), relative, 1)
    return bool(slope > -1)


def _elasticity(curve: _Curve) -> float:
    strikes, values = curve
    return math.log(values.max() / values.min()) / math.log(strikes[-1] / strikes[0])


def _steepest_slope(curve: _Curve) -> float:
    strikes, values = curve
    return float(np.max(np.abs(np.diff(values) / np.diff(strikes))))


def _is_too_flat(curve: _Curve, level: float | None) -> bool:
    """A price that is not steep is out of the money, and then it is elastic."""
    strikes, _ = curve
    spans_the_money = level is not None and strikes[0] < level < strikes[-1]
    return _steepest_slope(curve) < _STEEP and (spans_the_money or _elasticity(curve) < 1)


def _may_be_coin(curve: _Curve, level: float) -> bool:
    """Near the money, a steep skew and prices in coin look alike."""
    strikes, values = curve
    low, high = _COIN_SLOPES
    steps = np.diff(values)
    is_monotone = bool((steps < 0).all() or (steps > 0).all())
    has_coin_slope = low < _steepest_slope(curve) * level < high
    spans_the_money = strikes[0] < level < strikes[-1]
    return is_monotone and has_coin_slope and spans_the_money and _elasticity(curve) > _ELASTIC


def _is_smile(curve: _Curve) -> bool:
    """Prices of one type are monotone, and those out of the money peak at the forward."""
    _, values = curve
    lowest = int(values.argmin())
    falls = np.diff(values[: lowest + 1]) <= 0
    rises = np.diff(values[lowest:]) >= 0
    is_valley = min(values[0], values[-1]) > _SMILE_RISE * values[lowest]
    return bool(is_valley and falls.all() and rises.all() and min(len(falls), len(rises)) > 1)


def _judge_grid(curves: list[_Curve]) -> bool:
    """A grid holds volatilities, unless its numbers could as well be prices."""
    may_be_prices = [
        _steepest_slope(curve) > _STEEP and _elasticity(curve) > _ELASTIC and not _is_smile(curve)
        for curve in curves
    ]
    if all(may_be_prices):
        raise InputError(
            "the grid may hold implied volatilities or prices; "
            'say prices="volatility" or "cash" (--prices)'
        )
    return True


def prepare(records: list[QuoteRecord], options: Options, ledger: Ledger) -> None:
    """Make the volatilities fractions. One without a type is priced as a call, by default."""
    is_percent = median(map(mid_price, records)) > _MAX_FRACTION
    for record in records:
        if record.is_call is None:
            record.is_call = options.option_type != "put"
        if is_percent:
            record.bid /= _PER_CENT
            record.ask /= _PER_CENT
        record.strike /= options.strike_divisor or 1
    ledger.note(
        f"the quotes are taken for implied volatilities{' in per cent' if is_percent else ''}, "
        "and Black's formula makes prices of them; say prices= (--prices) if they are not"
    )


def convert_to_prices(drafts: list[SliceDraft]) -> None:
    """Replace the volatilities of each draft by prices in today's money."""
    for draft in drafts:
        if draft.years is None:
            raise InputError("implied volatilities need the day of the quotes; give date= (--date)")
        if not draft.forward.is_known:
            raise InputError(
                f"implied volatilities need a forward, and nothing gives that at "
                f"{show_expiry(draft.expiry)}; give spot= and rate= (--spot, --rate), or "
                "forwards= (--forward)"
            )
        draft.bid = _prices(draft, draft.bid, draft.years)
        draft.ask = np.maximum(_prices(draft, draft.ask, draft.years), draft.bid)  # for rounding


def _prices(draft: SliceDraft, volatility: Floats, years: float) -> Floats:
    """A missing bid stays 0, and a missing ask stays infinite."""
    is_quoted = (volatility > 0) & np.isfinite(volatility)
    deviation = np.maximum(np.where(is_quoted, volatility, 1) * math.sqrt(years), _MIN_DEVIATION)
    undiscounted = black(draft.forward.value, draft.strike, deviation, draft.is_call)
    return np.where(is_quoted, draft.discount.value * np.maximum(undiscounted, 0), volatility)
