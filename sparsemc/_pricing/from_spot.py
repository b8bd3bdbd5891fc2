"""The prices of one batch of contracts from one spot, with their Greeks."""

import math

import numpy as np

from sparsemc._base.arrays import Floats, frozen
from sparsemc._base.errors import InputError
from sparsemc._pricing.asian_convolution import convolution_prices
from sparsemc._pricing.budget import TooLarge
from sparsemc._pricing.discretisations.hierarchy import GridHierarchy
from sparsemc._pricing.payoff_batch import PayoffBatch
from sparsemc._pricing.refine import Refinement
from sparsemc._pricing.result import Price
from sparsemc._pricing.today import (
    central_differences,
    ends_today,
    memory_after_today,
    memory_follows_spot,
    with_today,
)

# The bumps of the spot for Greeks by differences. They are empirical.
_SMALL_BUMP = 1e-4  # as a share of the spot, for what is paid today and so has no error
_BUMPS_PER_DEVIATION = 20  # to the first date, for prices on chains
_MOST_SMALL_BUMPS = 500  # which limits those to 5% of the spot


def prices_from_spot(
    batch: PayoffBatch, spot: Floats, hierarchy: GridHierarchy | None, shape: tuple[int, ...]
) -> list[Price]:
    """The best price of each contract. `hierarchy` is None if today is the only date."""
    d = len(spot)
    if hierarchy is None or ends_today(batch, spot):
        later = np.full((batch.size, 1 + d + d * d), -np.inf)
        numbers = with_today(batch, spot, later, _small_bumps(spot))
        return _as_prices(numbers, np.zeros(batch.size), np.empty((batch.size, 0)), 1, shape)

    prices = convolution_prices(batch, hierarchy, shape)
    if prices is not None:
        return prices

    refinement = Refinement(batch, memory_after_today(batch, spot), hierarchy)
    best = refinement.run()
    if best is None:
        raise InputError(
            "even the coarsest chain for this payoff is too large: it remembers too many "
            "numbers, two dates are too close, or the variance is too great. Use fewer dates "
            "or assets"
        )
    level, errors = best
    later = _with_sound_greeks(refinement.estimates[level], batch, hierarchy, level)
    numbers = with_today(batch, spot, later, _small_bumps(spot))
    levels = np.array([result.numbers[:, 0] for result in refinement.results[: level + 1]]).T
    return _as_prices(numbers, errors, levels, refinement.states, shape)


def _small_bumps(spot: Floats) -> Floats:
    return _SMALL_BUMP * np.where(spot == 0, 1, np.abs(spot))


def _with_sound_greeks(
    estimate: Floats, batch: PayoffBatch, hierarchy: GridHierarchy, level: int
) -> Floats:
    """The estimate, with the chain's own Greeks replaced wherever they are not the price's."""
    spot = hierarchy.spot
    numbers = estimate.copy()
    small = _small_bumps(spot)
    bumps = np.linalg.norm(hierarchy.moves, axis=1) / _BUMPS_PER_DEVIATION
    bumps = np.where(bumps > 0, np.minimum(bumps, _MOST_SMALL_BUMPS * small), small)
    if hierarchy.degenerate or memory_follows_spot(batch, spot, bumps):
        cheaper_level = level - 1 if level > 1 else level
        numbers[:, 1:] = _repriced_greeks(batch, hierarchy, cheaper_level, bumps)
    if hierarchy.derivatives < 2:
        numbers[:, 1 + len(spot) :] = math.nan
    if hierarchy.derivatives < 1:
        numbers[:, 1:] = math.nan
    return numbers


def _repriced_greeks(
    batch: PayoffBatch, hierarchy: GridHierarchy, level: int, bumps: Floats
) -> Floats | float:
    """The Greeks from prices at nearby spots, all on the same level; NaN if that is too large."""

    def worth(spot: Floats) -> Floats:
        refinement = Refinement(batch, memory_after_today(batch, spot), hierarchy.moved(spot))
        return refinement.estimate_at(level)[:, 0]

    try:
        return central_differences(worth, hierarchy.spot, bumps)
    except TooLarge:
        return math.nan


def _as_prices(
    numbers: Floats, errors: Floats, levels: Floats, states: int, shape: tuple[int, ...]
) -> list[Price]:
    """Each array has a row for each contract."""
    d = math.prod(shape)
    deltas = numbers[:, 1 : 1 + d]
    gammas = numbers[:, 1 + d :].reshape(-1, d, d)
    if shape:
        greeks = zip(frozen(deltas), frozen(gammas), strict=True)
    else:
        greeks = zip(deltas.ravel().tolist(), gammas.ravel().tolist(), strict=True)
    rows = zip(numbers[:, 0].tolist(), errors.tolist(), greeks, levels.tolist(), strict=True)
    return [
        Price(value, error, delta, gamma, tuple(by_level), states)
        for value, error, (delta, gamma), by_level in rows
    ]
