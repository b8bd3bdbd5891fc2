"""Expiries, which are dates or years from today, and the ways in which a user may write one."""

import datetime
import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from sparsemc._base import checks
from sparsemc._base.errors import InputError
from sparsemc._files.cells import Cell
from sparsemc._files.dates import to_date

# The expiries of one chain are all dates or all years.
Expiry: TypeAlias = datetime.date | float
# What a user may pass for one. Text is a date, a number of years, or a tenor such as "30d".
ExpiryLike: TypeAlias = datetime.date | np.datetime64 | float | str

DAYS_PER_YEAR = 365
_TENOR = re.compile(
    r"(?P<count>\d+(?:\.\d+)?) ?(?P<unit>d|days?|w|weeks?|m|months?|y|yrs?|years?)", re.IGNORECASE
)
_UNITS_PER_YEAR = {"d": DAYS_PER_YEAR, "w": DAYS_PER_YEAR / 7, "m": 12, "y": 1}
_MAX_TENOR_LENGTH = 40  # characters that are examined
_YEARS_TOLERANCE = 1e-4  # under an hour, so that an expiry may be typed with fewer digits
_DAYS_TOLERANCE = 1e-6  # for rounding alone
_MAX_LISTED = 12  # expiries in one message


def show_expiry(expiry: Expiry) -> str:
    return f"{expiry:.6g}" if isinstance(expiry, float) else expiry.isoformat()


def in_years(expiry: Expiry) -> float:
    """Return an expiry as a time. A date counts from a fixed day, so only differences matter."""
    return expiry if isinstance(expiry, float) else expiry.toordinal() / DAYS_PER_YEAR


def tenor_in_years(cell: Cell) -> float | None:
    """Return the years in a tenor such as 30d, 6M or 2 years, or None."""
    if not isinstance(cell, str):
        return None
    match = _TENOR.fullmatch(cell[:_MAX_TENOR_LENGTH])
    if match is None:
        return None
    initial = match["unit"][0].lower()
    return float(match["count"]) / _UNITS_PER_YEAR[initial]


def parse_date(value: object, name: str) -> datetime.date:
    """Convert the user's argument `name` to a date."""
    if isinstance(value, str | int | datetime.date | np.datetime64):
        day = to_date(str(value).strip())
        if day is not None:
            return day
    raise InputError(f"{name} must be a date such as 2024-01-31, not {value!r:.60}")


def parse_expiry(value: object, name: str) -> Expiry:
    """Convert the user's argument `name` to a date or to years."""
    if isinstance(value, datetime.date | np.datetime64):
        return parse_date(value, name)
    if not isinstance(value, str):
        return checks.number(value, name)
    text = value.strip()
    expiry = to_date(text) or tenor_in_years(text)
    if expiry is not None:
        return expiry
    try:
        years = float(text)
    except ValueError:
        raise InputError(
            f"{name} must be a date such as 2024-01-31, years such as 0.25, or days such as "
            f"30d, not {value!r:.60}"
        ) from None
    return checks.number(years, name)


def find_expiry(value: object, expiries: Sequence[Expiry]) -> Expiry:
    """Return the one of `expiries` that the user means."""
    wanted = parse_expiry(value, "an expiry")
    if isinstance(wanted, float) != isinstance(expiries[0], float):
        raise _wrong_kind_error(value, expiries)
    time = in_years(wanted)
    by_distance = sorted(expiries, key=lambda expiry: abs(in_years(expiry) - time))
    nearest = by_distance[0]
    if abs(in_years(nearest) - time) > _YEARS_TOLERANCE:
        raise _no_such_expiry_error(wanted, by_distance)
    return nearest


def _wrong_kind_error(value: object, expiries: Sequence[Expiry]) -> InputError:
    kind = "years from today" if isinstance(expiries[0], float) else "dates"
    names = ", ".join(map(show_expiry, expiries[:_MAX_LISTED]))
    if len(expiries) > _MAX_LISTED:
        names += ", ..."
    return InputError(f"{value!r:.60} is not an expiry: here they are {kind}, namely {names}")


def _no_such_expiry_error(wanted: Expiry, by_distance: list[Expiry]) -> InputError:
    nearest = sorted(by_distance[:2])
    verb = "are" if len(nearest) > 1 else "is"
    names = " and ".join(map(show_expiry, nearest))
    message = (
        f"there are no quotes for the expiry {show_expiry(wanted)}; the nearest {verb} {names}"
    )
    if isinstance(wanted, float):
        days = (in_years(expiry) * DAYS_PER_YEAR for expiry in by_distance)
        if any(abs(count - wanted) < _DAYS_TOLERANCE for count in days):
            message += f". For days, write {wanted:g}d"
    return InputError(message)
