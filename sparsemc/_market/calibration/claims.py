"""The price, in a calibrated chain, of a payoff as `quote_bounds` understands it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from sparsemc._chain.access import lattice_of, masses_of
from sparsemc._chain.expectation.backward import solve
from sparsemc._chain.expectation.lattice import Lattice
from sparsemc._contracts.payoff import traits_of
from sparsemc._market.calibration.model import CalibratedModel
from sparsemc._market.hedging.claim import Claim
from sparsemc._market.slices import Slice
from sparsemc._transport.constraints import as_path_payoff

_MAX_LISTED_DATES = 2  # three dates of 500 nodes have over 10^8 paths
PATHS = 400_000  # are drawn if there are too many to list
_SEED = 0


class ChainPrice(NamedTuple):
    value: float
    standard_error: float | None  # None unless the paths were drawn at random


def chain_price(model: CalibratedModel, payoff: object, slices: Sequence[Slice]) -> ChainPrice:
    """Price a payoff whose dates are the model's expiries, of which `slices` are the quotes."""
    chain = model.chain()
    x = chain.grids[-1] / model.spot
    claim = Claim(as_path_payoff(payoff), slices, float(x[0]), float(x[-1]))
    payoff_on_chain = claim.with_least_memory()
    if traits_of(payoff_on_chain).remembers_paths and claim.count > _MAX_LISTED_DATES:
        paid = claim.paid(0, chain.simulate(PATHS, _SEED).T[1:] / model.spot)
        return ChainPrice(float(paid.mean()), float(paid.std()) / math.sqrt(PATHS))
    # The payoff's first date is the first expiry, so today is left out.
    discounts = lattice_of(chain, priced=True).discounts[1:]
    prices = [claim.prices(k, x) for k in range(claim.count)]
    lattice = Lattice(claim.times, prices, discounts, masses_of(chain)[1], chain.transitions[1:])
    return ChainPrice(solve(lattice, payoff_on_chain, None).value, None)
