"""Choosing the method for a continuous contract."""

import math
from collections.abc import Callable

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._contracts.payoff import Payoff, for_shape, traits_of
from sparsemc._contracts.traits import Statistic
from sparsemc._models.access import model_shape
from sparsemc._models.diffusion import Diffusion
from sparsemc._pricing.continuous.by_dates import price_by_dates
from sparsemc._pricing.continuous.on_a_line import price_on_a_line
from sparsemc._pricing.result import Price, mixture


def continuous_price(
    model: Diffusion,
    start: tuple[Floats, Floats],
    payoff: Payoff,
    tol: float,
    with_theta: bool,
    solve: Callable[[Payoff, float], Price],
) -> Price:
    """`start` has the spots and weights. ``solve(payoff, tol)`` prices a discrete contract."""
    shape = model_shape(model)
    traits = traits_of(for_shape(payoff, shape))
    spots, weights = start
    one_asset = math.prod(shape) == 1
    if traits.statistic is Statistic.SUM or (traits.exercise_is_value and not one_asset):
        return price_by_dates(model, weights @ spots, traits, tol, solve)
    if not (one_asset and traits.watches_price):
        raise InputError(
            f"a continuously monitored {type(payoff).__name__} watches the price of one asset, "
            "with no on=; for several assets, give it dates"
        )
    prices = [price_on_a_line(model, float(spot[0]), traits, tol, with_theta) for spot in spots]
    return mixture(prices, weights)
