"""Matching dates to the times of a model."""

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError

_SINGLE = 2 * float(np.finfo(np.float32).eps)


def date_index(date: float, times: Floats) -> int:
    """The position of `date` among increasing `times`, up to rounding."""
    nearest = np.abs(times - date).argsort(kind="stable")[:2]
    misses, allowed = np.abs(times[nearest] - date), 1e-9 * np.abs(times).max()
    # A date that float32 holds exactly may have been rounded to it, unless that is ambiguous.
    if (
        abs(date) < 1e38
        and float(np.float32(date)) == date
        and (misses[1:] > 1e-5 * abs(date)).all()
    ):
        allowed = max(allowed, _SINGLE * abs(date))
    if misses[0] > allowed:
        names = " and ".join(f"{time:.12g}" for time in np.sort(times[nearest]))
        raise InputError(f"the date {date:.12g} is not one of the times; the nearest are {names}")
    return int(nearest[0])
