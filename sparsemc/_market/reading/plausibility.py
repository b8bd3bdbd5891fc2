"""The last line of defence: does what was read look like an option chain?

These checks see only the finished slices, so they do not depend on the layout. Real downloads hold
stale quotes, so a check on single quotes fails only if a large share of them do.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from sparsemc._base.arrays import Bools, Floats
from sparsemc._market.expiries import in_years, show_expiry
from sparsemc._market.reading.families import bare_ticker
from sparsemc._market.reading.ledger import Ledger
from sparsemc._market.reading.lognormal import implied_deviation
from sparsemc._market.reading.parity import find_pairs
from sparsemc._market.reading.repeats import DISPUTED
from sparsemc._market.slices import Slice

# The limits are empirical, and wide enough for the stale quotes of a free download.
_RATE_RANGE = (-0.02, 0.25)
_DISCOUNT_SLACK = 0.01  # for the noise in a fitted discount
_UNDATED_YEARS = 2  # allowed for, beyond the first expiry, if the day of the quotes is unknown
_FORWARD_JUMP = 0.1  # in the logarithm, beside the drift that follows
_FORWARD_DRIFT = 0.3  # a year
_FAR_FROM_STRIKES = 3  # times
_VOLATILITY_RANGE = (0.005, 6)  # at the money
_NEAR_THE_MONEY = 0.05  # in the logarithm of strike over forward
_PRICE_SLACK = 0.01  # of the forward, by which a quote must be wrong to count
_DEVIATION_FALL = 0.75  # total variance cannot fall with the expiry at all
_MIN_DEVIATION = 0.001  # a smaller one is that of a price with no time value
_MAX_YEARS = 100  # keeps the range of discounts finite
_MAX_SHARE = 1 / 3  # of the quotes that may fail a check
_MIN_FAILURES = 3

_MIXED = "repeat an option at another price, as if expiries, types or contracts were mixed"
_UNREADABLE = "cannot be read, as if the columns were taken wrongly"
_UNREADABLE_REASONS = (
    *("no expiry", "cannot be read", "not a number", "cells than the header"),
    *("contradicts the symbol", "both a call and a put", "the bid is above the ask"),
)


def find_implausible(
    slices: list[Slice], underlying: str | None, spot: float | None, ledger: Ledger
) -> list[str]:
    """Return the reasons to think that the file was misread, at most one of each kind."""
    priced = [quotes for quotes in slices if not math.isnan(quotes.forward)]
    checks = [
        _odd_discounts(slices),
        _forwards_far_from_strikes(priced),
        _failing(slices, _rising_calls, "calls rise with the strike"),
        _failing(slices, _falling_puts, "puts fall with the strike"),
        _failing(priced, _outside_limits, "prices are outside what the option can be worth"),
        _failing(priced, _off_parity, "pairs of a call and a put are far from parity"),
        _odd_volatilities(priced),
        _many_left_out(slices, ledger, (DISPUTED,), _MIXED),
        _many_left_out(slices, ledger, _UNREADABLE_REASONS, _UNREADABLE),
    ]
    if bare_ticker(underlying or "") != "VIX":  # whose futures are not forwards of one asset
        checks += [_jumping_forwards(priced, spot), _falling_variances(priced)]
    return [reason for check in checks if (reason := next(check, None))]


def _odd_discounts(slices: list[Slice]) -> Iterator[str]:
    lowest_rate, highest_rate = _RATE_RANGE
    for quotes in slices:
        years = quotes.years
        if years is None:
            years = _UNDATED_YEARS + in_years(quotes.expiry) - in_years(slices[0].expiry)
        low = math.exp(-highest_rate * min(years, _MAX_YEARS)) - _DISCOUNT_SLACK
        high = math.exp(-lowest_rate * min(years, _MAX_YEARS)) + _DISCOUNT_SLACK
        if not quotes.discount_source.startswith("given") and not low <= quotes.discount <= high:
            yield (
                f"the discount at {show_expiry(quotes.expiry)} is {quotes.discount:.4g}, which is "
                "far from any usual rate"
            )


def _jumping_forwards(slices: list[Slice], spot: float | None) -> Iterator[str]:
    for earlier, later in itertools.pairwise(slices):
        years = in_years(later.expiry) - in_years(earlier.expiry)
        if _is_jump(earlier.forward, later.forward, years):
            yield (
                f"the forward jumps from {earlier.forward:.6g} at {show_expiry(earlier.expiry)} "
                f"to {later.forward:.6g} at {show_expiry(later.expiry)}, as if of another asset"
            )
    if slices and spot and spot > 0:
        first = slices[0]
        if _is_jump(spot, first.forward, _UNDATED_YEARS if first.years is None else first.years):
            yield f"the first forward, {first.forward:.6g}, is far from the spot, {spot:.6g}"


def _is_jump(earlier: float, later: float, years: float) -> bool:
    return abs(math.log(later / earlier)) > _FORWARD_JUMP + _FORWARD_DRIFT * years


def _forwards_far_from_strikes(slices: list[Slice]) -> Iterator[str]:
    for quotes in slices:
        low = quotes.strike[0]
        high = quotes.strike[-1]
        is_near = low / _FAR_FROM_STRIKES < quotes.forward < high * _FAR_FROM_STRIKES
        if not is_near and len(quotes) >= _MIN_FAILURES:
            yield (
                f"the forward at {show_expiry(quotes.expiry)}, {quotes.forward:.6g}, is far from "
                f"all the strikes, {low:.6g} to {high:.6g}"
            )


def _failing(slices: list[Slice], test: Callable[[Slice], Bools], fault: str) -> Iterator[str]:
    """Report a test that much of the chain fails, or most of one expiry."""
    results = [test(quotes) for quotes in slices]
    count = sum(int(failed.sum()) for failed in results)
    total = sum(map(len, results))
    if count >= _MIN_FAILURES and count > _MAX_SHARE * total:
        yield f"{count:,} of {total:,} {fault}"
    for quotes, failed in zip(slices, results, strict=True):
        if failed.sum() >= _MIN_FAILURES and failed.mean() > 1 - _MAX_SHARE:
            yield f"at {show_expiry(quotes.expiry)}, {failed.sum():,} of {len(failed):,} {fault}"


def _steps(quotes: Slice, is_call: bool) -> Floats:
    """Return the changes in the middle price from strike to strike, other than 0."""
    chosen = (quotes.is_call == is_call) & (quotes.bid > 0) & np.isfinite(quotes.ask)
    steps = np.diff(quotes.bid[chosen] + quotes.ask[chosen])
    changes: Floats = steps[steps != 0]
    return changes


def _rising_calls(quotes: Slice) -> Bools:
    return _steps(quotes, is_call=True) > 0


def _falling_puts(quotes: Slice) -> Bools:
    return _steps(quotes, is_call=False) < 0


def _outside_limits(quotes: Slice) -> Bools:
    """Test the options in the money, and any other that is too dear."""
    gain = np.where(quotes.is_call, 1, -1) * (quotes.forward - quotes.strike)
    most = np.where(quotes.is_call, quotes.forward, quotes.strike)
    slack = _PRICE_SLACK * quotes.forward
    is_cheap = quotes.ask < quotes.discount * gain - slack
    is_dear = quotes.bid > quotes.discount * most + slack
    failed: Bools = (is_cheap | is_dear)[(gain > 0) | is_dear]
    return failed


def _off_parity(quotes: Slice) -> Bools:
    strike, middle, half_width = find_pairs(quotes.strike, quotes.is_call, quotes.bid, quotes.ask)
    residual = middle - quotes.discount * (quotes.forward - strike)
    failed: Bools = np.abs(residual) > half_width + _PRICE_SLACK * quotes.forward
    return failed


def _deviations(quotes: Slice) -> tuple[float, float] | None:
    """Return the implied deviations of the bid and the ask nearest the money, if any is near."""
    distance = np.abs(np.log(quotes.strike / quotes.forward))
    distance[~np.isfinite(quotes.ask)] = np.inf
    nearest = int(distance.argmin())
    if distance[nearest] > _NEAR_THE_MONEY:
        return None
    prices = np.array([quotes.bid[nearest], quotes.ask[nearest]]) / quotes.discount
    low, high = implied_deviation(
        prices, quotes.forward, quotes.strike[[nearest]], quotes.is_call[[nearest]]
    )
    return float(low), float(high)


def _odd_volatilities(slices: list[Slice]) -> Iterator[str]:
    lowest, highest = _VOLATILITY_RANGE
    odd = []
    for quotes in slices:
        if quotes.years and (deviations := _deviations(quotes)):
            bid, ask = np.array(deviations) / math.sqrt(quotes.years)
            odd.append(bid > highest or ask < lowest)
    if odd and np.mean(odd) > 1 / 2:
        yield (
            f"the prices at the money imply volatilities outside {lowest:.1%} to {highest:.0%}, "
            "as if prices or times were in another unit"
        )


def _falling_variances(slices: list[Slice]) -> Iterator[str]:
    known = [(quotes, pair) for quotes in slices if (pair := _deviations(quotes))]
    for (earlier, (earlier_bid, _)), (later, (_, later_ask)) in itertools.pairwise(known):
        if _MIN_DEVIATION < later_ask < _DEVIATION_FALL * earlier_bid:
            yield (
                f"options at the money are much cheaper at {show_expiry(later.expiry)} than at "
                f"{show_expiry(earlier.expiry)}, as if the expiries were out of order"
            )


def _many_left_out(
    slices: list[Slice], ledger: Ledger, reasons: tuple[str, ...], fault: str
) -> Iterator[str]:
    """Report the quotes whose reason for being left out ends in one of these ways."""
    count = sum(len(lines) for why, lines in ledger.left_out.items() if why.endswith(reasons))
    total = count + sum(map(len, slices))
    if count >= _MIN_FAILURES and count > _MAX_SHARE * total:
        yield f"{count:,} of {total:,} quotes {fault}"
