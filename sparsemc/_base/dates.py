"""Matching dates to the times of a model."""

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError

_TOLERANCE = 1e-9  # relative to the largest time; it allows for sums of many steps
_FLOAT32_ROUNDING = 2 * float(np.finfo(np.float32).eps)
_FLOAT32_RANGE = 1e38
_CLEAR_SEPARATION = 1e-5  # relative to the date; some forty times the rounding of float32


def date_index(date: float, times: Floats) -> int:
    """Return the position of `date` among increasing `times`, up to rounding."""
    distances = np.abs(times - date)
    nearest = distances.argsort(kind="stable")[:2]
    tolerance = _TOLERANCE * np.abs(times).max()
    # A date that float32 holds exactly may have been rounded to it. We allow for that, unless a
    # second time is so near that the date would be ambiguous.
    may_be_float32 = abs(date) < _FLOAT32_RANGE and float(np.float32(date)) == date
    if may_be_float32 and (distances[nearest[1:]] > _CLEAR_SEPARATION * abs(date)).all():
        tolerance = max(tolerance, _FLOAT32_ROUNDING * abs(date))
    if distances[nearest[0]] > tolerance:
        names = " and ".join(f"{time:.12g}" for time in np.sort(times[nearest]))
        raise InputError(f"the date {date:.12g} is not one of the times; the nearest are {names}")
    return int(nearest[0])
