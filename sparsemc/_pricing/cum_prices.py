"""A contract on a price with cash dividends, as a contract on the price with them put back."""

from typing import Any

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._contracts.payoff import (
    Memory,
    Payoff,
    checked_dates,
    for_shape,
    overrides,
    schedule,
    traits_of,
)
from sparsemc._contracts.traits import Traits
from sparsemc._models.access import forward_map, model_shape
from sparsemc._models.diffusion import Diffusion


class OnCumPrices(Payoff):
    """It takes the dividends off each price that it is shown. See `cum_price_model`."""

    def __init__(self, payoff: Payoff, model: Diffusion) -> None:
        if payoff.dates is None:
            raise InputError(
                "price needs the payoff's dates, since a diffusion has none of its own: "
                "European(f, expiry), for instance, or Bermudan(f, dates)"
            )
        self._payoff = for_shape(payoff, model_shape(model))
        self.dates = checked_dates(payoff.dates)
        schedule(payoff, np.array(self.dates))  # the contract's own checks of its dates
        self.initial = payoff.initial
        self.smooth = payoff.smooth
        self._forward = forward_map(model, np.maximum(self.dates, 0))
        # Engines choose their method by which rules a payoff has, so it gets only its contract's.
        for method in ("cash_flow", "ends", "update", "exercise"):
            if overrides(payoff, method):
                setattr(self, method, _Rule(self, method))

    def apply(self, method: str, i: int, n: int, memory: Memory, s: Floats) -> Any:
        return getattr(self._payoff, method)(i, n, memory, self._forward.after_dividends(i, s))

    def value(self, n: int, memory: Memory, s: Floats) -> Any:
        return self._payoff.value(n, memory, self._forward.after_dividends(n - 1, s))

    def _traits(self) -> Traits:
        return traits_of(self._payoff).inherited()


class _Rule:
    """One method of the contract. It is a class so that it can be sent to another process."""

    def __init__(self, payoff: OnCumPrices, method: str) -> None:
        self._payoff = payoff
        self._method = method

    def __call__(self, i: int, n: int, memory: Memory, s: Floats) -> Any:
        return self._payoff.apply(self._method, i, n, memory, s)
