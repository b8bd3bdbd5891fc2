"""The autocallable note, written on `cash_flow` and `ends`."""

import copy

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base import checks
from sparsemc._base.arrays import Bools, Floats, Function
from sparsemc._contracts.builtin import TOUCH_TOLERANCE
from sparsemc._contracts.payoff import Memory, Payoff, checked_dates
from sparsemc._contracts.traits import Traits


class Autocall(Payoff):
    """A note that pays coupons, and is repaid early if the price that it watches is high enough.

    At each date, if the watched number is at least `coupon_barrier`, it pays `coupon`, and with
    `memory` also the coupons that were missed since the last one. If that number is at least
    `call_barrier`, it repays `notional` and ends. Otherwise it repays `notional` at the last date,
    or ``notional * watched / strike`` if the watched number is then below `protection`.

    Parameters
    ----------
    dates : list of float, or None
        None means every time of a chain, or every date of a transport problem.
    strike, coupon_barrier, call_barrier, protection : float
        Values of the watched number.
    coupon : float
        Cash, for one date.
    notional : float
    memory : bool
    on : callable, optional
        Maps the prices ``(..., d)`` to the watched number. By default that is the least of them.

    Examples
    --------
    >>> note = sm.payoffs.Autocall(
    ...     np.arange(1, 13) / 4, strike=100, coupon=2, coupon_barrier=70, call_barrier=100,
    ...     protection=60,
    ... )
    >>> round(sm.price(sm.BlackScholes(100, 0.25, 0.03, 0.01), note, tol=1e-3).value, 1)
    100.0
    """

    _shape: tuple[int, ...] = ()

    def __init__(
        self,
        dates: ArrayLike | None,
        *,
        strike: float,
        coupon: float,
        coupon_barrier: float,
        call_barrier: float,
        protection: float,
        notional: float = 100,
        memory: bool = True,
        on: Function | None = None,
    ) -> None:
        self.dates = None if dates is None else checked_dates(dates)
        self.strike = checks.positive(strike, "strike")
        self.coupon = checks.number(coupon, "coupon")
        self.coupon_barrier = checks.number(coupon_barrier, "coupon_barrier")
        self.call_barrier = checks.number(call_barrier, "call_barrier")
        self.protection = checks.number(protection, "protection")
        self.notional = checks.positive(notional, "notional")
        self.memory = checks.flag(memory, "memory")
        self.on = None if on is None else checks.function(on, "on")
        self.initial = (0.0,) if self.memory else ()  # the number of coupons that are owed

    def cash_flow(self, i: int, n: int, memory: Memory, s: Floats) -> Floats:
        watched = self._watched(s)
        coupons = (1 + sum(memory)) * _reaches(watched, self.coupon_barrier)
        repaid = self.notional * _reaches(watched, self.call_barrier)
        return np.asarray(self.coupon * coupons + repaid)

    def ends(self, i: int, n: int, memory: Memory, s: Floats) -> Bools:
        return _reaches(self._watched(s), self.call_barrier)

    def update(self, i: int, n: int, memory: Memory, s: Floats) -> Memory:
        if not self.memory:
            return memory
        return (np.where(_reaches(self._watched(s), self.coupon_barrier), 0.0, memory[0] + 1),)

    def value(self, n: int, memory: Memory, s: Floats) -> Floats:
        watched = self._watched(s)
        share = np.where(_reaches(watched, self.protection), 1.0, watched / self.strike)
        return self.notional * share

    def _watched(self, s: Floats) -> Floats:
        if self.on is not None:
            return checks.evaluate(self.on, [s], s.shape[: s.ndim - len(self._shape)], "on")
        if not self._shape:
            return s
        # NumPy is slow to reduce a short last axis, so the assets are compared one by one.
        least = s[..., 0]
        for asset in range(1, self._shape[0]):
            least = np.minimum(least, s[..., asset])
        return least

    def _for_shape(self, shape: tuple[int, ...]) -> Payoff:
        bound = copy.copy(self)
        bound._shape = shape
        return bound

    def _traits(self) -> Traits:
        if self.on is not None or self._shape:
            return Traits()
        levels = {self.protection, self.coupon_barrier, self.call_barrier}
        return Traits(barriers=tuple(sorted(levels)))

    def __repr__(self) -> str:
        when = "every time" if self.dates is None else f"{len(self.dates)} to {self.dates[-1]:g}"
        return f"Autocall(coupon {self.coupon:g}, called at {self.call_barrier:g}, dates: {when})"


def _reaches(watched: Floats, level: float) -> Bools:
    return np.asarray(watched >= level - TOUCH_TOLERANCE * abs(level))
