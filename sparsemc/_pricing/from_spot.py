"""The prices of one batch of contracts from one spot, with their delta, gamma and theta."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Bools, Floats
from sparsemc._base.errors import InputError
from sparsemc._models.access import model_shape
from sparsemc._models.diffusion import Diffusion
from sparsemc._models.discrete import ARCH
from sparsemc._pricing.asian_convolution import convolution_jets
from sparsemc._pricing.differences import Estimate
from sparsemc._pricing.discretisations.hierarchy import GridHierarchy
from sparsemc._pricing.finite_memory.solve import lattice_jets
from sparsemc._pricing.function_of_mean import function_of_mean_jets
from sparsemc._pricing.payoff_batch import PayoffBatch
from sparsemc._pricing.refine import Refinement
from sparsemc._pricing.result import Price, price_from_jet, with_greek
from sparsemc._pricing.sensitivities import theta_from_jets
from sparsemc._pricing.spot_greeks import later_greeks
from sparsemc._pricing.today import Today


class _Solution(NamedTuple):
    """Each array has a row for each contract.

    `after_today` has the jets of what is left once today's fixing is past, and is NaN for a
    contract of which nothing is left. It is None if that is so for all, or if theta is not wanted.
    """

    jets: Estimate
    after_today: Estimate | None
    levels: Floats
    states: int


def prices_from_spot(
    model: Diffusion | ARCH,
    batch: PayoffBatch,
    spot: Floats,
    hierarchy: GridHierarchy | None,
    greeks: Collection[str],
) -> list[Price]:
    """The best price of each contract. `hierarchy` is None if today is the only date.

    Unless "delta" is among the `greeks`, only the values and their errors mean anything.
    """
    jets, after_today, levels, states = _solve(batch, spot, hierarchy, greeks)
    shape = model_shape(model)
    prices = [
        price_from_jet(numbers, errors, by_level, states, shape)
        for numbers, errors, by_level in zip(*jets, levels.tolist(), strict=True)
    ]
    if "theta" not in greeks:
        return prices
    assert isinstance(model, Diffusion)
    if after_today is None:
        return [with_greek(price, "theta", np.nan, np.nan) for price in prices]
    thetas = zip(prices, *theta_from_jets(model, spot, after_today), strict=True)
    return [with_greek(price, "theta", theta, error) for price, theta, error in thetas]


def _solve(
    batch: PayoffBatch, spot: Floats, hierarchy: GridHierarchy | None, greeks: Collection[str]
) -> _Solution:
    today = Today(batch, spot)
    if hierarchy is None or today.all_end:
        jets, _ = today.settle(None)
        jets.errors[:, 0] = 0
        return _Solution(jets, None, np.empty((batch.size, 0)), 1)

    convolved = convolution_jets(batch, hierarchy) or function_of_mean_jets(batch, hierarchy)
    if convolved is not None:
        return _Solution(*convolved)

    on_lattice = None if today.memory_follows_spot else lattice_jets(batch, today.memory, hierarchy)
    if on_lattice is not None:
        jets, goes_on = today.settle(on_lattice.jets)
        after_today = _only(on_lattice.jets, goes_on) if "theta" in greeks else None
        return _Solution(jets, after_today, on_lattice.levels, on_lattice.states)
    return _by_general_induction(batch, today, hierarchy, greeks)


def _by_general_induction(
    batch: PayoffBatch, today: Today, hierarchy: GridHierarchy, greeks: Collection[str]
) -> _Solution:
    refinement = Refinement(batch, today.memory, hierarchy)
    best = refinement.run()
    if best is None:
        raise InputError(
            "even the coarsest chain for this payoff is too large: it remembers too many "
            "numbers, two dates are too close, or the variance is too great. Use fewer dates "
            "or assets"
        )
    level, errors = best
    own = refinement.jets(level, errors)
    later = later_greeks(refinement, level, own, today) if "delta" in greeks else own
    jets, goes_on = today.settle(later)
    after_today = None
    if "theta" in greeks:
        if today.memory_follows_spot:
            later = later_greeks(refinement, level, own, today.frozen())
        after_today = _only(later, goes_on)
    levels = np.array([result.numbers[:, 0] for result in refinement.results[: level + 1]]).T
    return _Solution(jets, after_today, levels, refinement.states)


def _only(jets: Estimate, contracts: Bools) -> Estimate:
    """NaN for all the other contracts."""
    return Estimate(*(np.where(contracts[:, None], part, np.nan) for part in jets))
