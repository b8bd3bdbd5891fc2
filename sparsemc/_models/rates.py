"""Interest and dividends: what links the price S to the martingale X."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, frozen
from sparsemc._base.errors import InputError
from sparsemc._models.curves import Integral
from sparsemc._models.forward import ForwardMap

# A curve gives the instantaneous rate at one time.
Curve: TypeAlias = Callable[[float], float]
RateLike: TypeAlias = float | Curve
# A dividend yield is one rate for all the assets, or one for each.
DividendLike: TypeAlias = ArrayLike | Callable[[float], ArrayLike] | Sequence[RateLike]


class Rates:
    """A rate of interest and a dividend yield, from which the `ForwardMap` follows.

    `shape` is that of one state. The dividend is one number, or one an asset. Any of the numbers
    may be a function of time, which gives the instantaneous rate.
    """

    def __init__(self, rate: Any, dividend: Any, shape: tuple[int, ...]) -> None:
        self.rate, self._interest = _accrual(rate, "rate", ())
        self.dividend, self._yield = _accrual(dividend, "dividend", shape)
        self._shape = shape

    def forward_map(self, times: Floats) -> ForwardMap:
        interest = self._interest(times)
        carry = interest - self._yield(times)
        growth = _exponential(carry.reshape(len(times), *self._shape))
        return ForwardMap(growth, _exponential(-interest[:, 0]))


def _accrual(
    value: Any, name: str, shape: tuple[int, ...]
) -> tuple[Any, Callable[[Floats], Floats]]:
    """A rate as it is kept, and the map from times ``(n,)`` to its integrals ``(n, assets)``."""
    listed = isinstance(value, list | tuple) and any(map(callable, value))
    if not (listed or callable(value)):
        constant = per_asset(value, name, shape)
        return constant, partial(_linear, np.full(math.prod(shape), constant))
    kept = tuple(value) if listed else value
    for part in kept if listed else [kept]:
        if callable(part):
            checks.arguments(part, 1, "the time")
    return kept, Integral(partial(_sample, kept, name, shape), name)


def _linear(rates: Floats, times: Floats) -> Floats:
    return times[:, None] * rates


def _sample(curve: Any, name: str, shape: tuple[int, ...], time: float) -> Floats:
    t = np.float64(time)
    with np.errstate(all="ignore"):
        found = curve(t) if callable(curve) else [f(t) if callable(f) else f for f in curve]
    return np.full(math.prod(shape), per_asset(found, f"{name} at time {time:g}", shape))


def per_asset(value: Any, name: str, shape: tuple[int, ...]) -> Any:
    """A float, or a read-only array with an entry for each asset."""
    array = checks.finite_array(value, name)
    if array.shape not in ((), shape):
        wanted = f"one number or {shape[0]} of them, one an asset" if shape else "one number"
        raise InputError(f"{name} must be {wanted}, not an array of shape {array.shape}")
    return frozen(array) if array.ndim else float(array)


def _exponential(exponents: Floats) -> Floats:
    if np.abs(exponents).max() > 300:
        raise InputError("rate or dividend times the horizon is beyond 300; 5% is written 0.05")
    return frozen(np.exp(exponents))
