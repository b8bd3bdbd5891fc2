"""Interest and dividends: what links the price S to the martingale X."""

from typing import Any

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, frozen
from sparsemc._base.errors import InputError


class Rates:
    """``S_t = X_t growth(t)``, and a payment at t is worth ``discount(t)`` today.

    `shape` is that of one state. The dividend is one number, or one an asset.
    """

    def __init__(self, rate: Any, dividend: Any, shape: tuple[int, ...]) -> None:
        self.rate = checks.number(rate, "rate")
        self.dividend = per_asset(dividend, "dividend", shape)
        self._shape = shape

    def discount(self, times: Floats) -> Floats:
        return _exponential(-self.rate * times)

    def growth(self, times: Floats) -> Floats:
        """Shape ``(len(times), *shape)``."""
        carry = np.broadcast_to(self.rate - self.dividend, self._shape)
        return _exponential(np.multiply.outer(times, carry))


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
