"""Each expiry's forward and discount: from the user, the file or parity, or else assumed.

`settle_carry` tries the sources from the most trusted to the least, and the first usable value
stands. A new source is a function that calls `set_default`, put at its place in that order, with
an entry in `_CAVEATS` if it is weak. docs/quotes.md has the order as a table.
"""

import datetime
import math

import numpy as np

from sparsemc._base.errors import InputError
from sparsemc._market.expiries import find_expiry, in_years, show_expiry
from sparsemc._market.reading import parity
from sparsemc._market.reading.american_parity import fit_american_carry
from sparsemc._market.reading.drafts import UNKNOWN, SliceDraft, SourcedValue
from sparsemc._market.reading.ledger import Ledger, short_list
from sparsemc._market.reading.options import CASH, COIN, UNDISCOUNTED, VOLATILITY, Options
from sparsemc._market.reading.stated import MAX_FRACTIONAL_RATE, StatedColumns

# The sources, as `Slice.forward_source` and `Slice.discount_source` show them.
_GIVEN = "given"
_GIVEN_RATE = "given rate"
_GIVEN_SPOT = "given spot"
_FILE = "file"
_FILE_RATE = "file's rate"
_PARITY = "put-call parity"
_AMERICAN_PARITY = "parity with early exercise"
_INDEX = "file's index"
_OTHER_EXPIRIES = "other expiries"
_SPOT = "spot"
_DEEPEST_OPTION = "deepest option"
_ASSUMED = "assumed"

_REMEDY = (
    "give spot= and rate= (--spot, --rate), or forwards= and discounts= (--forward, --discount)"
)
# The note on each weak source. The braces stand for the expiries that use it.
_CAVEATS = {
    _AMERICAN_PARITY: (
        "American prices do not fix the forward and the discount at {}, so they are estimated "
        "with a model of early exercise; rate= (--rate) or forwards= (--forward) makes them surer"
    ),
    _ASSUMED: "nothing gives the discount at {}, so it is taken to be 1; give rate= (--rate)",
    _SPOT: (
        "no put-call pairs give the forward at {}, so it is the spot carried at the rate, "
        "less the dividend if one is given; forwards= (--forward) overrides it"
    ),
    _DEEPEST_OPTION: (
        "nothing gives the forward at {}, so it is a rough guess, from the option "
        f"that is deepest in the money; {_REMEDY}"
    ),
    _OTHER_EXPIRIES: (
        "put-call parity does not settle the forward or the discount at {}, so "
        "other expiries fill it in"
    ),
    _FILE_RATE: (
        "the discount at {} is from the file's rate, taken as continuous, and as per "
        f"cent only if it is above {MAX_FRACTIONAL_RATE}; rate= (--rate) overrides it"
    ),
    UNKNOWN: f"nothing gives the forward at {{}}; {_REMEDY}",
}

# The thresholds are empirical. After changing one, run tests/market/test_quotes.py.
_MIN_CREDIBLE_DISCOUNT = 0.2
_MAX_CREDIBLE_DISCOUNT = 1.2
_MAX_DISCOUNT_ERROR = 0.02  # a discount from parity with a larger standard error is not used
_NOTED_DISCOUNT_ERROR = 0.005  # one with a larger standard error gets a note
# An incredible discount is blamed on the units only if its fit is this precise and this long.
_SURE_RELATIVE_ERROR = 0.1
_SURE_PAIR_COUNT = 5
# A rate that is read from a few days is mostly noise, so it is extrapolated no farther than this
# many times the span of the known expiries.
_MAX_EXTRAPOLATION = 4
_DEEP_SLOPE = 0.9  # options whose price moves this much with the strike have little time value
_DEEP_OPTIONS_TESTED = 5
_DEEP_OPTIONS_USED = 3


def settle_carry(
    drafts: list[SliceDraft],
    *,
    today: datetime.date | None,
    spot: float | None,
    price_unit: str,
    stated: StatedColumns,
    options: Options,
    ledger: Ledger,
    allow_for_exercise: bool = False,
) -> None:
    """Give every draft a discount, and a forward if anything tells it."""
    _from_user(drafts, options)
    _from_columns(drafts, stated)
    if allow_for_exercise:
        _discounts_from_stated_rate(drafts, stated)
        _from_american_parity(drafts, spot)
    elif price_unit == CASH:
        _both_from_parity(drafts, ledger)
    elif price_unit == UNDISCOUNTED:
        _forwards_from_undiscounted_parity(drafts)
    elif price_unit == COIN:
        _from_coin_prices(drafts, stated, options.spot)

    _discounts_from_stated_rate(drafts, stated)
    _discounts_from_other_expiries(drafts, today)
    for draft in drafts:
        draft.discount.set_default(1.0, _ASSUMED)

    if price_unit == CASH:
        _forwards_from_parity(drafts)
    if options.spot is None:
        _interpolate(drafts, [draft.forward for draft in drafts])
    if spot is not None:
        _forwards_from_spot(drafts, spot, _SPOT, stated, options)
    elif price_unit in (CASH, UNDISCOUNTED) and (guess := _guess_spot(drafts, price_unit)):
        _forwards_from_spot(drafts, guess, _DEEPEST_OPTION, stated, options)
    _note_sources(drafts, options, ledger, allow_for_exercise or price_unit == VOLATILITY)


def _from_user(drafts: list[SliceDraft], options: Options) -> None:
    by_expiry = {draft.expiry: draft for draft in drafts}
    expiries = list(by_expiry)
    for expiry, forward in options.forwards.items():
        by_expiry[find_expiry(expiry, expiries)].forward.set_default(forward, _GIVEN)
    for expiry, discount in options.discounts.items():
        by_expiry[find_expiry(expiry, expiries)].discount.set_default(discount, _GIVEN)
    if drafts[0].years is None and (options.rate or options.dividend):
        raise InputError("a rate needs the day of the quotes, which it lacks; give date= (--date)")
    if options.rate is not None:
        for draft in drafts:
            discount = math.exp(-options.rate * (draft.years or 0))
            draft.discount.set_default(discount, _GIVEN_RATE)


def _from_columns(drafts: list[SliceDraft], stated: StatedColumns) -> None:
    for draft in drafts:
        draft.discount.set_default(stated.value(draft.records, "discount"), _FILE)
        draft.forward.set_default(stated.value(draft.records, "forward"), _FILE)
        draft.forward.set_default(stated.future(draft.records), _FILE)


def _both_from_parity(drafts: list[SliceDraft], ledger: Ledger) -> None:
    """Fit the discount and the forward together, wherever the discount is not yet known."""
    fits = {}
    for draft in drafts:
        if not draft.discount.is_known and (fit := parity.fit_forward_and_discount(draft.pairs)):
            fits[draft] = fit
    accepted = {
        draft: fit
        for draft, fit in fits.items()
        if fit.discount_error < _MAX_DISCOUNT_ERROR and _is_credible(fit.discount)
    }
    if not accepted:
        _refuse_mismatched_units(fits)

    imprecise = []
    for draft, fit in accepted.items():
        draft.discount.set_default(fit.discount, _PARITY)
        draft.forward.set_default(fit.forward, _PARITY)
        if fit.discount_error > _NOTED_DISCOUNT_ERROR:
            imprecise.append(show_expiry(draft.expiry))
    if imprecise:
        ledger.note(
            f"put-call parity fixes the discount at {short_list(imprecise)} to no better than "
            f"{_NOTED_DISCOUNT_ERROR:.1%}; rate= (--rate) overrides it"
        )


def _from_american_parity(drafts: list[SliceDraft], spot: float | None) -> None:
    for draft, (forward, discount) in fit_american_carry(drafts, spot).items():
        draft.discount.set_default(discount, _AMERICAN_PARITY)
        draft.forward.set_default(forward, _AMERICAN_PARITY)


def _is_credible(discount: float) -> bool:
    return _MIN_CREDIBLE_DISCOUNT < discount < _MAX_CREDIBLE_DISCOUNT


def _refuse_mismatched_units(fits: dict[SliceDraft, parity.ParityFit]) -> None:
    """A precise fit to an incredible discount shows that prices and strikes differ in unit."""
    for draft, fit in fits.items():
        is_precise = fit.discount_error < _SURE_RELATIVE_ERROR * fit.discount
        has_enough_pairs = len(draft.pairs.strike) >= _SURE_PAIR_COUNT
        if is_precise and has_enough_pairs and not _is_credible(fit.discount):
            raise InputError(
                f"at {show_expiry(draft.expiry)}, put-call parity gives a discount of "
                f"{fit.discount:.3g}, so prices and strikes are not in one unit; say "
                "strike_divisor= (--strike-divisor) or prices= (--prices)"
            )


def _forwards_from_undiscounted_parity(drafts: list[SliceDraft]) -> None:
    for draft in drafts:
        draft.forward.set_default(parity.fit_forward(draft.pairs, discount=1.0), _PARITY)


def _from_coin_prices(
    drafts: list[SliceDraft], stated: StatedColumns, given_spot: float | None
) -> None:
    """Parity gives only the forward. Coin earns nothing, so the discount is spot / forward."""
    for draft in drafts:
        draft.forward.set_default(parity.fit_coin_forward(draft.pairs), _PARITY)
        if given_spot is not None and draft.forward.is_known:
            draft.discount.set_default(given_spot / draft.forward.value, _GIVEN_SPOT)
        index = stated.value(draft.records, "spot") if stated.spot_is_index else None
        if index and draft.forward.is_known:
            draft.discount.set_default(index / draft.forward.value, _INDEX)


def _discounts_from_stated_rate(drafts: list[SliceDraft], stated: StatedColumns) -> None:
    for draft in drafts:
        rate = stated.rate(draft.records, "rate")
        if rate is not None and draft.years is not None:
            draft.discount.set_default(math.exp(-rate * draft.years), _FILE_RATE)


def _discounts_from_other_expiries(drafts: list[SliceDraft], today: datetime.date | None) -> None:
    """Interpolate the discounts, using also that today's is 1 if it is known when today is."""
    now = None
    if isinstance(drafts[0].expiry, float):
        now = 0.0
    elif today is not None:
        now = in_years(today)
    _interpolate(drafts, [draft.discount for draft in drafts], equals_one_at=now)


def _interpolate(
    drafts: list[SliceDraft], curve: list[SourcedValue], equals_one_at: float | None = None
) -> None:
    """Fill the gaps in a curve, which has one value for each draft, log-linearly in time.

    Beyond the known values it continues at their mean rate. Far beyond, it takes the nearest one.
    """
    times = np.array([in_years(draft.expiry) for draft in drafts])
    known = {
        time: math.log(point.value)
        for time, point in zip(times.tolist(), curve, strict=True)
        if point.is_known
    }
    if not known or len(known) == len(curve):
        return
    if equals_one_at is not None:
        known = {equals_one_at: 0.0} | known
    known_times = np.array(list(known.keys()))
    known_logs = np.array(list(known.values()))
    span = known_times[-1] - known_times[0]
    mean_rate = (known_logs[-1] - known_logs[0]) / span if len(known) > 1 else 0.0
    overshoot = times - times.clip(known_times[0], known_times[-1])
    overshoot[np.abs(overshoot) > _MAX_EXTRAPOLATION * span] = 0.0
    logs = np.interp(times, known_times, known_logs) + mean_rate * overshoot
    for point, log in zip(curve, logs, strict=True):
        point.set_default(math.exp(log), _OTHER_EXPIRIES)


def _forwards_from_parity(drafts: list[SliceDraft]) -> None:
    """Once the discount is known, a single pair of a call and a put gives the forward."""
    for draft in drafts:
        draft.forward.set_default(parity.fit_forward(draft.pairs, draft.discount.value), _PARITY)


def _forwards_from_spot(
    drafts: list[SliceDraft], spot: float, source: str, stated: StatedColumns, options: Options
) -> None:
    """Carry the spot: ``forward = spot * exp(-dividend * years) / discount``."""
    for draft in drafts:
        dividend = options.dividend
        if dividend is None:
            dividend = stated.rate(draft.records, "dividend") or 0.0
        growth = math.exp(-dividend * (draft.years or 0)) / draft.discount.value
        draft.forward.set_default(spot * growth, source)


def _guess_spot(drafts: list[SliceDraft], price_unit: str) -> float | None:
    """Discount the forward of the first expiry that has options deep in the money."""
    for draft in drafts:
        for is_call in (True, False):
            forward = _forward_from_deep_options(draft, is_call, price_unit)
            if forward is not None:
                return draft.discount.value * forward
    return None


def _forward_from_deep_options(draft: SliceDraft, is_call: bool, price_unit: str) -> float | None:
    """With no time value, the forward is the strike plus a call's price, or less a put's."""
    is_two_sided = np.isfinite(draft.ask) & (draft.bid > 0)
    candidates = np.flatnonzero((draft.is_call == is_call) & is_two_sided)
    deepest_first = candidates if is_call else candidates[::-1]
    deepest = deepest_first[:_DEEP_OPTIONS_TESTED]
    if len(deepest) < 2:
        return None
    to_expiry_money = 1 / draft.discount.value if price_unit == CASH else 1.0
    strike = draft.strike[deepest]
    price = to_expiry_money * (draft.bid[deepest] + draft.ask[deepest]) / 2
    if price[0] - price[-1] <= _DEEP_SLOPE * abs(strike[-1] - strike[0]):
        return None
    forwards = strike + price if is_call else strike - price
    return float(np.median(forwards[:_DEEP_OPTIONS_USED]))


def _note_sources(
    drafts: list[SliceDraft], options: Options, ledger: Ledger, is_spot_used: bool
) -> None:
    for source, caveat in _CAVEATS.items():
        expiries = [show_expiry(draft.expiry) for draft in drafts if draft.uses(source)]
        if len(expiries) == len(drafts) > 1:
            ledger.note(caveat.format("any expiry"))
        elif expiries:
            ledger.note(caveat.format(short_list(expiries)))
    uses_spot = any(draft.uses(_SPOT) or draft.uses(_GIVEN_SPOT) for draft in drafts)
    if options.spot is not None and not uses_spot and not is_spot_used:
        ledger.note("the spot is not needed, since every forward is known without it")
