"""Interest and dividends, which link the price S to the martingale X.

With the rate of interest r and the dividend yield y, the price grows by ``exp(integral of r - y)``
and a payment is discounted by ``exp(-integral of r)``.
"""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, frozen
from sparsemc._base.errors import InputError
from sparsemc._models.curves import Integral, Panels
from sparsemc._models.dividends import CashDividendsLike, checked_cash_dividends
from sparsemc._models.forward import ForwardMap

# A curve gives the instantaneous rate at one time.
Curve: TypeAlias = Callable[[float], float]
RateLike: TypeAlias = float | Curve
# A dividend yield is one rate for all the assets, or one for each.
DividendLike: TypeAlias = ArrayLike | Callable[[float], ArrayLike] | Sequence[RateLike]

_MAX_EXPONENT = 300  # its exponential can still be squared in float64


class Rates:
    """A rate of interest and a dividend yield, from which the `ForwardMap` follows.

    `shape` is that of one state. The dividend is one number, or one an asset. Any of the numbers
    may be a function of time, which gives the instantaneous rate. If `breaks` has the times at
    which those jump, they are not searched for.
    """

    rate: RateLike
    dividend: DividendLike

    def __init__(
        self,
        rate: RateLike,
        dividend: DividendLike,
        shape: tuple[int, ...],
        *,
        breaks: Floats | None = None,
        cash_dividends: CashDividendsLike | None = None,
    ) -> None:
        self.cash_dividends = checked_cash_dividends(cash_dividends, shape)
        self.rate, self._integrated_rate = _checked_rate(rate, "rate", (), breaks)
        self.dividend, self._integrated_dividend = _checked_rate(
            dividend, "dividend", shape, breaks
        )
        integrals = (self._integrated_rate, self._integrated_dividend)
        self._curves = [each for each in integrals if isinstance(each, Integral)]
        self._shape = shape

    def shifted(self, shift: float) -> "Rates":
        """Rates whose forward map has `shift` added to the rate of interest at all times."""
        shifted = copy.copy(self)
        shifted._integrated_rate = partial(_shifted_integral, self._integrated_rate, shift)
        return shifted

    def curves(self, horizon: float) -> list[Panels]:
        """Those of the rate and the dividend that are functions of time, up to `horizon`."""
        return [curve.panels(horizon) for curve in self._curves]

    def without_cash_dividends(self) -> "Rates":
        plain = copy.copy(self)
        plain.cash_dividends = checked_cash_dividends(None, self._shape)
        return plain

    def forward_map(self, times: Floats) -> ForwardMap:
        forward = self._proportional_map(times)
        if not self.cash_dividends:
            return forward
        counts = self.cash_dividends.counts(times)
        paid = slice(int(counts.max(initial=0)))  # the curves need not be defined any later
        in_units_of_x = np.zeros((paid.stop + 1, *self._shape))
        if paid.stop:
            growth = self._proportional_map(self.cash_dividends.times[paid]).growth
            in_units_of_x[1:] = self.cash_dividends.amounts[paid].reshape(growth.shape) / growth
        shifts = forward.growth * in_units_of_x.cumsum(axis=0)[counts]
        return ForwardMap(forward.growth, forward.discounts, frozen(shifts))

    def _proportional_map(self, times: Floats) -> ForwardMap:
        interest = self._integrated_rate(times)
        carry = interest - self._integrated_dividend(times)
        growth = _exponential(carry.reshape(len(times), *self._shape))
        return ForwardMap(growth, _exponential(-interest[:, 0]))


def has_curves(rates: Rates) -> bool:
    """Whether the rate or a dividend yield depends on the time."""
    return bool(rates._curves)


def _checked_rate(
    value: Any, name: str, shape: tuple[int, ...], breaks: Floats | None
) -> tuple[Any, Callable[[Floats], Floats]]:
    """Check a rate, and return it with its integral, which maps ``(n,)`` to ``(n, assets)``."""
    if callable(value):
        curves = [value]
    elif isinstance(value, list | tuple) and any(map(callable, value)):
        value = tuple(value)
        curves = [entry for entry in value if callable(entry)]
    else:
        constant = per_asset(value, name, shape)
        return constant, partial(_constant_integral, np.full(math.prod(shape), constant))
    for curve in curves:
        checks.arguments(curve, 1, "the time")
    return value, Integral(partial(_rates_at, value, name, shape), name, breaks)


def _shifted_integral(integral: Callable[[Floats], Floats], shift: float, times: Floats) -> Floats:
    return integral(times) + shift * times[:, None]


def _constant_integral(rates: Floats, times: Floats) -> Floats:
    return times[:, None] * rates


def _rates_at(rate: Any, name: str, shape: tuple[int, ...], times: Floats) -> Floats:
    """Evaluate a curve, or a tuple of curves and numbers, to give ``(times, assets)``."""
    # The times are NumPy's floats, so a division by 0 gives infinity, which is refused by name.
    with np.errstate(all="ignore"):
        if callable(rate):
            values = [copy.copy(rate(t)) for t in times]  # it may fill one array each time
        else:
            values = [[entry(t) if callable(entry) else entry for entry in rate] for t in times]
    assets = math.prod(shape)
    with suppress(InputError):  # then they are checked one by one, which names the time
        table = checks.finite_array(values, name)
        if table.shape[1:] in ((), shape):
            return np.broadcast_to(table.reshape(len(times), -1), (len(times), assets))
    at_times = zip(times, values, strict=True)
    rows = [per_asset(value, f"{name} at time {t:g}", shape) for t, value in at_times]
    return np.array([np.full(assets, row) for row in rows])


def per_asset(value: object, name: str, shape: tuple[int, ...]) -> Any:
    """Check a parameter. Return a float, or a read-only array with an entry for each asset."""
    array = checks.finite_array(value, name)
    if array.shape not in ((), shape):
        wanted = f"one number or {shape[0]} of them, one an asset" if shape else "one number"
        raise InputError(f"{name} must be {wanted}, not an array of shape {array.shape}")
    return frozen(array) if array.ndim else float(array)


def _exponential(exponents: Floats) -> Floats:
    if np.abs(exponents).max() > _MAX_EXPONENT:
        raise InputError(
            f"rate or dividend times the horizon is beyond {_MAX_EXPONENT}; 5% is written 0.05"
        )
    return frozen(np.exp(exponents))
