"""European bids and asks from American ones.

An American option is worth at least the European one, so its ask is a valid ask. Its bid is valid
once the greatest possible premium for early exercise is taken off. With strike K, discount D,
forward F and spot S, and with rates and dividends that are known and do not change sign,

    put's premium  <= K * max(1 - D, 0),              the interest on the strike;
    call's premium <= S - D * F + K * max(D - 1, 0),  the dividends, and any negative interest.

For a put there is a second bound. The European put of strike K / D is at all times worth at least
what exercise at K pays, so it is worth at least the American bid. Prices are convex in the strike,
so the line from any higher strike's ask through that point is below the European price at K.
"""

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._market.reading.drafts import SliceDraft
from sparsemc._market.reading.ledger import Ledger
from sparsemc._market.reading.lognormal import exercise_premium, implied_deviation
from sparsemc._market.reading.options import BOUND

_HIGHER_STRIKES_TRIED = 8  # the nearest give the best lines, unless their spreads are wide
_ITERATIONS = 4  # of premium and implied volatility, each of which depends on the other


def make_european(
    drafts: list[SliceDraft], spot: float | None, method: str, ledger: Ledger
) -> None:
    """Convert the quotes of each draft that has a forward. The others cannot be used anyway."""
    drafts = [draft for draft in drafts if draft.forward.is_known]
    if not drafts:
        return
    lowest_spot = max(draft.discount.value * draft.forward.value for draft in drafts)
    if method == BOUND:
        highest_spot = spot or _highest_spot(drafts, lowest_spot)
        most = max(_lower_bids(draft, highest_spot) for draft in drafts)
        ledger.note(
            f"each bid is lowered by the most that early exercise can be worth (up to {most:.4g}), "
            "so the quotes are valid for European options, given these forwards and discounts; "
            'early_exercise="estimate" (--early-exercise) is tighter, and proves nothing'
        )
        if spot is None:
            ledger.note(
                f"with no spot, the dividends are bounded by a spot of {highest_spot:.6g}, the "
                "most that the asks of calls allow; spot= (--spot) keeps more of the calls' bids"
            )
    else:
        for draft in drafts:
            _subtract_estimates(draft, spot or lowest_spot)
        ledger.note(
            "a binomial tree's premium for early exercise is taken off each bid and ask, so the "
            "quotes are estimates, and so is any bound from them"
        )
    for draft in drafts:
        draft.early_exercise = method


def _highest_spot(drafts: list[SliceDraft], lowest_spot: float) -> float:
    """A call can be exercised at once, so the spot is at most its strike plus its ask."""
    limits = np.concatenate([(draft.strike + draft.ask)[draft.is_call] for draft in drafts])
    # A limit that is below a discounted forward is from a stale quote.
    limits = limits[np.isfinite(limits) & (limits >= lowest_spot)]
    return float(limits.min()) if len(limits) else lowest_spot


def _lower_bids(draft: SliceDraft, spot: float) -> float:
    """Make the bids valid for European options, and return the largest change."""
    discount = draft.discount.value
    interest = draft.strike * (1 - discount)
    dividends = max(spot - discount * draft.forward.value, 0)
    premium = np.where(draft.is_call, dividends + np.maximum(-interest, 0), np.maximum(interest, 0))
    bid = np.maximum(draft.bid - premium, 0)
    if discount < 1:
        puts = ~draft.is_call
        by_convexity = _put_bids(draft.strike[puts], draft.bid[puts], draft.ask[puts], discount)
        bid[puts] = np.maximum(bid[puts], by_convexity)
    change = float(np.max(draft.bid - bid))
    draft.bid = bid
    return change


def _put_bids(strike: Floats, bid: Floats, ask: Floats, discount: float) -> Floats:
    """Return the second bound of the module's docstring. The strikes are in increasing order."""
    dominating = strike / discount
    first_higher = np.searchsorted(strike, dominating, side="right")
    best = np.zeros(len(strike))
    for offset in range(_HIGHER_STRIKES_TRIED):
        own = np.flatnonzero(first_higher + offset < len(strike))
        higher = first_higher[own] + offset
        slope = (ask[higher] - bid[own]) / (strike[higher] - dominating[own])
        slope[slope < 0] = np.inf  # an ask below the bid of a lower strike is stale
        drop = slope * np.maximum(dominating[own] - strike[own], np.finfo(float).tiny)
        best[own] = np.maximum(best[own], bid[own] - drop)
    return best


def _subtract_estimates(draft: SliceDraft, spot: float) -> None:
    """Value each premium at the volatility that the options out of the money show at its strike."""
    forward = draft.forward.value
    discount = draft.discount.value
    price = np.where(np.isfinite(draft.ask), (draft.bid + draft.ask) / 2, draft.bid)
    source = _volatility_sources(draft)
    spots = np.array(max(spot, discount * forward))
    premium = np.zeros(len(price))
    for _ in range(_ITERATIONS):
        european = (price - premium) / discount
        deviation = implied_deviation(european, forward, draft.strike, draft.is_call)[source]
        premium = exercise_premium(
            spots, np.array(forward), np.array(discount), draft.strike, deviation, draft.is_call
        )
        premium = np.minimum(premium, price)
    draft.bid = np.maximum(draft.bid - premium, 0)
    draft.ask = draft.ask - premium


def _volatility_sources(draft: SliceDraft) -> Ints:
    """Return for each quote the index of the option out of the money at its strike, or its own."""
    is_out = draft.is_call == (draft.strike > draft.forward.value)
    usable = np.flatnonzero(is_out & np.isfinite(draft.ask))
    by_strike = dict(zip(draft.strike[usable].tolist(), usable.tolist(), strict=True))
    strikes = draft.strike.tolist()
    return np.array([by_strike.get(strike, index) for index, strike in enumerate(strikes)])
