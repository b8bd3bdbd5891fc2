"""Replaying a hedge as it will be traded, on paths that the solver has not seen."""

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import NumericalError
from sparsemc._market.hedging.claim import Claim
from sparsemc._market.hedging.hedge import QuoteHedge

# Hedges are tightest after small moves or none. So the sizes of the moves in the log price are
# spread over three decades, and a tenth of them are 0. Empirical; docs/hedges.md states PATHS.
PATHS = 20_000
DECADES = 3
MOVING_SHARE = 0.9
# The shortfall that counts as rounding, as a share of the forward or of the payoff's size.
TOLERANCE = 1e-9


def recheck(hedge: QuoteHedge, claim: Claim, sign: int) -> None:
    """Raise `NumericalError` if the hedge misses the claim on any path, for any exercise."""
    forward_map = claim.forward_map
    path = _trial_paths(hedge, claim)
    prices = [forward_map.prices(k, x) for k, x in enumerate(path)]
    allowed = TOLERANCE * max(forward_map.growth[-1], claim.size)
    for branch, stop in enumerate(claim.stops):
        # Both sides are in the money of the last expiry.
        owed = claim.paid(branch, path) / forward_map.discounts[-1]
        worth = hedge(*prices, exercise=stop if branch else -1)
        shortfall = sign * (owed - worth)
        if not shortfall.max() <= allowed:
            at = ", ".join(f"{price[shortfall.argmax()]:.9g}" for price in prices)
            raise NumericalError(
                f"the hedge failed its recheck: it misses the payoff by {shortfall.max():.3g} at "
                f"{at}. A payoff with features this narrow needs to be written with sums, "
                "maxima and minima"
            )


def _trial_paths(hedge: QuoteHedge, claim: Claim) -> list[Floats]:
    """The moneyness at each expiry of random walks in the price, kept within the hedge's ranges."""
    rng = np.random.default_rng(1)
    sizes = np.power(10.0, rng.uniform(-DECADES, 0, PATHS))  # one size for each path
    sizes = sizes * (rng.random((claim.count, PATHS)) < MOVING_SHARE)
    walks = np.exp((sizes * rng.normal(size=sizes.shape)).cumsum(axis=0))
    prices = claim.forward_map.prices(0, walks)
    return [
        claim.forward_map.states(k, prices[k].clip(low, high))
        for k, (low, high) in enumerate(hedge.ranges)
    ]
