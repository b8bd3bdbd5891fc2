"""Today, the expiries as times from today, and the rates that lead to their forwards."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._market.expiries import DAYS_PER_YEAR, in_years, show_expiry
from sparsemc._market.slices import Slice

_SAME_DAY = 0.25 / DAYS_PER_YEAR  # an option that expires today is given six hours, a trading day
_ASSUMED_VOLATILITY = 0.2  # dates a lone expiry; about that of a stock index
_MAX_YEARS = 100.0
# A spot is taken for stale if the first forward is further from it, in logarithms, than a gap that
# quotes taken minutes apart can show, plus a yearly carry that no market has. Both are empirical.
_SPOT_GAP = 0.002
_MAX_CARRY = 0.5


class Clock(NamedTuple):
    times: Floats
    spot: float
    notes: list[str]  # what had to be assumed


@dataclass(frozen=True, eq=False)
class StepCurve:
    """A rate that is constant up to each of `times`, and keeps its last value after them."""

    times: Floats
    rates: Floats

    @classmethod
    def with_integrals(cls, times: Floats, integrals: Floats) -> "StepCurve":
        return cls(times, np.diff(integrals, prepend=0) / np.diff(times, prepend=0))

    def __call__(self, time: float) -> float:
        return float(self.rates[interval_of(self.times, time)])


def interval_of(times: Floats, time: float) -> int:
    """Return the index of the first of `times` after `time`, or else of the last."""
    return int(np.searchsorted(times[:-1], time, side="right"))


def find_clock(slices: Sequence[Slice], deviations: Sequence[float], spot: float | None) -> Clock:
    """`deviations` are those of log x at the expiries, and are used only if today is unknown."""
    notes = []
    years = [quotes.years for quotes in slices]
    if None in years:
        offsets = np.array([in_years(quotes.expiry) for quotes in slices])
        offsets -= offsets[0]
        days = _days_to_first_expiry(offsets, np.square(deviations))
        times = offsets + days / DAYS_PER_YEAR
        notes.append(
            f"nothing gives the day of the quotes, so it is estimated from their implied variance "
            f"as {days} days before {show_expiry(slices[0].expiry)}. The fit does not depend on "
            "it, but times and the first local volatility do; give date= (--date)"
        )
    else:
        times = np.array(years, float)
    if times[0] == 0:
        times[0] = min(_SAME_DAY, times[1:].min(initial=np.inf) / 2)
        days_left = times[0] * DAYS_PER_YEAR
        notes.append(f"the first options expire today, and are given {days_left:.2g} of a day")
    if not 0 < times[0] <= times[-1] <= _MAX_YEARS:
        raise InputError(
            f"the expiries must be from today to {_MAX_YEARS:g} years ahead, and are from "
            f"{times[0]:.6g} to {times[-1]:.6g}; check date= and expiry_unit=, or choose others"
        )

    forward = slices[0].forward
    if spot is None:
        notes.append(f"nothing gives the spot, so it is the first forward, {forward:.6g}")
    elif abs(math.log(forward / spot)) > _SPOT_GAP + _MAX_CARRY * times[0]:
        notes.append(f"the spot {spot:.6g} looks stale, so the first forward {forward:.6g} is used")
        spot = None
    return Clock(times, forward if spot is None else spot, notes)


def _days_to_first_expiry(offsets: Floats, variances: Floats) -> int:
    """Extend back to 0 the line from the first variance to the first that is twice as great."""
    doubled = np.flatnonzero(variances >= 2 * variances[0])
    other = doubled[0] if len(doubled) else len(variances) - 1
    growth = variances[other] - variances[0]
    yearly = growth / offsets[other] if growth > 0 else _ASSUMED_VOLATILITY**2
    return max(1, round(float(DAYS_PER_YEAR * variances[0] / yearly)))
