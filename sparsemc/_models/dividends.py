"""A schedule of cash dividends."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, Ints, frozen
from sparsemc._base.errors import InputError

# Pairs of a time and an amount: one for all the assets, or one for each.
CashDividendsLike: TypeAlias = Sequence[tuple[float, ArrayLike]]

MOST_DIVIDENDS = 1000
SAME_TIME = 1e-12  # relative: a date that misses a dividend's time only by rounding is that time


@dataclass(frozen=True)
class CashDividends:
    """`amounts` ``(n, assets)`` are paid at the increasing `times`."""

    times: Floats
    amounts: Floats

    def __len__(self) -> int:
        return len(self.times)

    def counts(self, times: Floats) -> Ints:
        """How many are paid by each time. A price at a dividend's time is the one after it."""
        return np.asarray(np.searchsorted(self.times * (1 - SAME_TIME), times, side="right"))

    def until(self, expiry: float) -> list[tuple[float, Floats]]:
        count = int(self.counts(np.array(expiry)))
        return list(zip(self.times[:count].tolist(), self.amounts[:count], strict=True))


def checked_cash_dividends(
    given: CashDividendsLike | None, shape: tuple[int, ...]
) -> CashDividends:
    """In order of time, with those of one time added up, and without any of nothing."""
    pairs = [] if given is None else checks.sequence(given, "cash_dividends")
    if len(pairs) > MOST_DIVIDENDS:
        raise InputError(
            f"cash_dividends has {len(pairs):,} entries, and the limit is {MOST_DIVIDENDS:,}; "
            "give the later ones as a yield"
        )
    by_time: dict[float, Floats] = {}
    for place, pair in enumerate(pairs):
        time, amounts = _checked_pair(pair, f"cash_dividends[{place}]", shape)
        if amounts.any():
            by_time[time] = by_time.get(time, 0.0) + amounts
    times = sorted(by_time)
    table = np.array([by_time[time] for time in times]).reshape(len(times), math.prod(shape))
    return CashDividends(frozen(np.array(times, float)), frozen(table))


def _checked_pair(pair: object, name: str, shape: tuple[int, ...]) -> tuple[float, Floats]:
    if not isinstance(pair, list | tuple | np.ndarray) or len(pair) != 2:
        raise InputError(f"{name} must be a pair (time, amount), not {pair!r:.80}")
    time = checks.number(pair[0], f"the time of {name}")
    if time <= 0:
        raise InputError(
            f"{name} is at time {time:g}; the spot is the price after any dividend of today or "
            "before, so leave it out"
        )
    amounts = checks.finite_array(pair[1], f"the amount of {name}")
    if amounts.shape not in ((), shape) or (amounts < 0).any():
        each = f", or {shape[0]} of them, one an asset" if shape else ""
        raise InputError(f"the amount of {name} must be a number that is not negative{each}")
    return time, np.full(math.prod(shape), amounts)
