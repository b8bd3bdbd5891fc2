"""Matching dates to the times of a model."""

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError


def date_index(date: float, times: Floats) -> int:
    """The position of `date` among increasing `times`, up to rounding."""
    nearest = np.abs(times - date).argsort(kind="stable")[:2]
    if abs(times[nearest[0]] - date) > 1e-9 * np.abs(times).max():
        names = " and ".join(f"{time:.12g}" for time in np.sort(times[nearest]))
        raise InputError(f"the date {date:.12g} is not one of the times; the nearest are {names}")
    return int(nearest[0])
