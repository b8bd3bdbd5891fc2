"""Expiries: dates, or years from today."""

import datetime
import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from sparsemc._base import checks
from sparsemc._base.errors import InputError
from sparsemc._files.cells import Cell
from sparsemc._files.dates import to_date

Expiry: TypeAlias = datetime.date | float

YEAR = 365  # days
_TENOR = re.compile(r"(\d+(?:\.\d+)?) ?(d|days?|w|weeks?|m|months?|y|yrs?|years?)", re.IGNORECASE)
_IN_A_YEAR = {"d": YEAR, "w": YEAR / 7, "m": 12, "y": 1}
_CLOSE = 1e-4  # years, under an hour: an expiry may be typed with fewer digits


def show_expiry(expiry: Expiry) -> str:
    return f"{expiry:.6g}" if isinstance(expiry, float) else expiry.isoformat()


def in_years(expiry: Expiry) -> float:
    """From today for a number, and from a fixed day for a date: for differences."""
    return expiry if isinstance(expiry, float) else expiry.toordinal() / YEAR


def to_tenor(cell: Cell) -> float | None:
    """The years in 30d, 6M or 2 years."""
    found = _TENOR.fullmatch(cell[:40]) if isinstance(cell, str) else None
    return float(found[1]) / _IN_A_YEAR[found[2][0].lower()] if found else None


def given_date(value: Any, name: str) -> datetime.date:
    known = isinstance(value, str | int | datetime.date | np.datetime64)
    if not known or not (day := to_date(str(value).strip())):
        raise InputError(f"{name} must be a date such as 2024-01-31, not {value!r:.60}")
    return day


def given_expiry(value: Any, name: str) -> Expiry:
    if isinstance(value, datetime.date | np.datetime64):
        return given_date(value, name)
    if isinstance(value, str):
        if (found := to_date(value.strip()) or to_tenor(value.strip())) is not None:
            return found
        try:
            value = float(value)
        except ValueError:
            raise InputError(
                f"{name} must be a date such as 2024-01-31, years such as 0.25, or days such as "
                f"30d, not {value!r:.60}"
            ) from None
    return checks.number(value, name)


def find_expiry(value: Any, expiries: Sequence[Expiry]) -> Expiry:
    wanted = given_expiry(value, "an expiry")
    if isinstance(wanted, float) != isinstance(expiries[0], float):
        kind = "years from today" if isinstance(expiries[0], float) else "dates"
        listed = ", ".join(map(show_expiry, expiries[:12])) + ", ..." * (len(expiries) > 12)
        raise InputError(f"{value!r:.60} is not an expiry: here they are {kind}, namely {listed}")
    nearest = sorted(expiries, key=lambda expiry: abs(in_years(expiry) - in_years(wanted)))[:2]
    if abs(in_years(nearest[0]) - in_years(wanted)) <= _CLOSE:
        return nearest[0]
    as_days = any(abs(in_years(e) * YEAR - in_years(wanted)) < 1e-6 for e in expiries)
    hint = f". For days, write {wanted:g}d" if isinstance(wanted, float) and as_days else ""
    names = " and ".join(map(show_expiry, sorted(nearest)))
    raise InputError(
        f"there are no quotes for the expiry {show_expiry(wanted)}; the nearest "
        f"{'are' if len(nearest) > 1 else 'is'} {names}{hint}"
    )
