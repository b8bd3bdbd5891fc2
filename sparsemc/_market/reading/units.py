"""The units of prices and strikes, which a file seldom states.

Prices may be in cash, in coin or undiscounted, and strikes may be written times 1000. Both show in
the slope of prices in the strike. For an option deep in the money, its size is about 1 in cash,
1 / forward in coin, and 0.001 if the strikes are times 1000.
"""

import math
from statistics import median
from typing import NamedTuple

from sparsemc._base.errors import InputError
from sparsemc._market.reading.layout import Layout
from sparsemc._market.reading.ledger import Ledger
from sparsemc._market.reading.options import CASH, COIN, UNDISCOUNTED, Options
from sparsemc._market.reading.records import QuoteRecord
from sparsemc._market.reading.slopes import mid_price, strike_slopes
from sparsemc._market.reading.symbols import OCC_STRIKE_SCALE, SymbolStyle

# The thresholds are empirical. After changing one, run tests/market/test_quotes.py.
_STEEP_PERCENTILE = 90  # this slope stands for the options in the money, and ignores outliers
_FLAT = 0.002  # twice the largest slope, or price over strike, if strikes are times 1000
_NOT_WORTHLESS = 1e-4  # with strikes times 1000, some slope is still above this
_OPTIONMETRICS_CHEAP = 5e-4  # a price over strike that, in this vendor's layout, is proof enough
_COIN_SLOPE_RANGE = (0.3, 3)  # of slope times strike, which in coin is about strike / forward
_MAX_SLOPE = 20  # no price can move by more than its strike does, though stale ones seem to
_MIN_SLOPES = 5  # with fewer, their median is no reason to refuse a file
_SCALED_RATIO = 30  # about the geometric mean of 1 and 1000
# A strike times 1000 is a multiple of 10, for whole cents, and stands for at least 0.50.
_SCALED_STRIKE_STEP = 10
_MIN_SCALED_STRIKE = 500

_UNIT_MEANINGS = {COIN: "units of the underlying (coin)", UNDISCOUNTED: "undiscounted"}


class _Magnitudes(NamedTuple):
    """The sizes of a file's numbers, from which their units are told."""

    slopes: list[float]  # absolute values, in increasing order
    steep_slope: float  # NaN if there are no slopes
    median_strike: float
    median_price: float


def settle_units(
    records: list[QuoteRecord], layout: Layout, options: Options, ledger: Ledger
) -> str:
    """Put the strikes of the records in money, and return the unit of their prices."""
    magnitudes = _measure(records)
    price_unit = options.prices
    if price_unit is None:
        price_unit = _infer_price_unit(records, layout, magnitudes)
        if price_unit != CASH:
            ledger.note(
                f"the prices are taken for {_UNIT_MEANINGS[price_unit]}; "
                "say prices= (--prices) if they are not"
            )
    divisor = options.strike_divisor
    if divisor is None:
        divisor = _infer_strike_divisor(records, layout, magnitudes, price_unit)
        if divisor != 1:
            ledger.note(
                f"the strikes are taken to be times {divisor}, and are divided; "
                "say strike_divisor=1 (--strike-divisor) if they are not"
            )
    _require_plausible_slopes(magnitudes.slopes, divisor)
    if divisor != 1:
        for record in records:
            record.strike /= divisor
    return price_unit


def _measure(records: list[QuoteRecord]) -> _Magnitudes:
    slopes = sorted(map(abs, strike_slopes(records)))
    rank = len(slopes) * _STEEP_PERCENTILE // 100  # from per cent
    return _Magnitudes(
        slopes=slopes,
        steep_slope=slopes[rank] if slopes else math.nan,
        median_strike=median(record.strike for record in records),
        median_price=median(map(mid_price, records)),
    )


def _is_optionmetrics(layout: Layout) -> bool:
    """OptionMetrics, which writes strikes times 1000, has the titles exdate and cp_flag."""
    return layout.key("expiry") == "exdate" or layout.key("type") == "cpflag"


def _infer_price_unit(records: list[QuoteRecord], layout: Layout, magnitudes: _Magnitudes) -> str:
    if _is_in_coin(records, layout, magnitudes):
        return COIN
    # A title that ends in FV holds a forward value.
    if any(layout.key(role).endswith("fv") for role in ("bid", "price")):
        return UNDISCOUNTED
    return CASH


def _is_in_coin(records: list[QuoteRecord], layout: Layout, magnitudes: _Magnitudes) -> bool:
    _, slope, strike, price = magnitudes
    if price >= min(1, _FLAT * strike):
        return False
    if any(record.is_call and record.bid > 1 for record in records):
        return False  # no call is worth more than its underlying
    if any(record.symbol and record.symbol.style is SymbolStyle.CRYPTO for record in records):
        return True
    low, high = _COIN_SLOPE_RANGE
    return slope < _FLAT and low < slope * strike < high and not _is_optionmetrics(layout)


def _infer_strike_divisor(
    records: list[QuoteRecord], layout: Layout, magnitudes: _Magnitudes, price_unit: str
) -> int:
    """Return 1 or 1000, from the symbols if they tell, and otherwise from the prices."""
    ratios = [
        record.strike / record.symbol.strike
        for record in records
        if record.symbol and record.symbol.style is not SymbolStyle.OCC_SHORT
    ]
    if ratios:
        is_scaled = median(ratios) > _SCALED_RATIO
    elif price_unit != COIN and all(map(_may_be_scaled, records)):
        is_scaled = _prices_show_scaled_strikes(records, layout, magnitudes)
    else:
        is_scaled = False
    return OCC_STRIKE_SCALE if is_scaled else 1


def _may_be_scaled(record: QuoteRecord) -> bool:
    return record.strike % _SCALED_STRIKE_STEP == 0 and record.strike >= _MIN_SCALED_STRIKE


def _prices_show_scaled_strikes(
    records: list[QuoteRecord], layout: Layout, magnitudes: _Magnitudes
) -> bool:
    """Tell whether prices move too little with the strike for both to be in one unit."""
    slope = magnitudes.steep_slope
    price_over_strike = magnitudes.median_price / magnitudes.median_strike
    if slope >= _FLAT or price_over_strike >= _FLAT:
        return False
    # Options far out of the money are flat too, but a call and its put cannot both be.
    calls = {(record.expiry, record.strike) for record in records if record.is_call}
    puts = {(record.expiry, record.strike) for record in records if not record.is_call}
    if len(calls & puts) > 1 and slope > _NOT_WORTHLESS:
        return True
    is_optionmetrics = _is_optionmetrics(layout)
    if is_optionmetrics and price_over_strike < _OPTIONMETRICS_CHEAP:
        return True
    if is_optionmetrics or slope > 0:
        raise InputError(
            "prices hardly move with the strike, so the strikes may be times 1000; "
            "say strike_divisor=1000 or 1 (--strike-divisor)"
        )
    return False


def _require_plausible_slopes(slopes: list[float], divisor: float) -> None:
    if len(slopes) < _MIN_SLOPES:
        return
    typical_slope = median(slopes) * divisor
    if typical_slope > _MAX_SLOPE:
        raise InputError(
            f"prices move {typical_slope:.3g} times as much as strikes do, so they are not in one "
            "unit; check the decimal marks, or say strike_divisor= (--strike-divisor)"
        )
