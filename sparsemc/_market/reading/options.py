"""What a user may say about a file of quotes, and the checks on it."""

import datetime
from dataclasses import dataclass, field
from typing import Any

from sparsemc._base import checks
from sparsemc._base.errors import InputError
from sparsemc._market.expiries import Expiry, parse_expiry
from sparsemc._market.reading.names import USER_ROLES

# What prices may be in.
CASH = "cash"  # today's money
COIN = "coin"  # units of the underlying
UNDISCOUNTED = "undiscounted"  # money at expiry
VOLATILITY = "volatility"  # Black's implied volatilities
PRICE_UNITS = (CASH, COIN, UNDISCOUNTED, VOLATILITY)

AMERICAN = "american"
EUROPEAN = "european"
# How American quotes are made European.
BOUND = "bound"  # the greatest possible premium for early exercise is taken off each bid
ESTIMATE = "estimate"  # a model's premium is taken off each bid and each ask

# No real strike, price, forward or discount is outside these limits.
MIN_AMOUNT = 1e-15
MAX_AMOUNT = 1e15
MAX_DISCOUNT = 2  # above 1, since rates may be negative


@dataclass(frozen=True)
class Options:
    """The keywords of `read_quotes`, after they are checked."""

    columns: dict[str, str | int] = field(default_factory=dict)
    spot: float | None = None
    date: datetime.date | None = None
    rate: float | None = None
    dividend: float | None = None
    forwards: dict[Expiry, float] = field(default_factory=dict)
    discounts: dict[Expiry, float] = field(default_factory=dict)
    root: str | None = None
    underlying: str | None = None
    expiry: Expiry | None = None
    option_type: str | None = None
    prices: str | None = None
    strike_divisor: float | None = None
    expiry_unit: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    exercise: str | None = None
    early_exercise: str = BOUND


def optional_choice(value: object, name: str, choices: tuple[str, ...]) -> str | None:
    return None if value is None else checks.choice(value, name, choices)


def optional_positive(value: object, name: str) -> float | None:
    return None if value is None else checks.positive(value, name)


def optional_ticker(value: object) -> str | None:
    return None if value is None else str(value).strip().upper()


def optional_rate(value: object, name: str) -> float | None:
    """Check a yearly rate. One of 100% or more was surely meant in per cent."""
    if value is None:
        return None
    rate = checks.number(value, name)
    if abs(rate) >= 1:
        raise InputError(f"{name} is a fraction a year, such as 0.05 for 5%, and not {rate:g}")
    return rate


def columns_by_role(mapping: object) -> dict[str, str | int]:
    """Check a mapping from roles to the names or positions of columns."""
    columns: dict[str, str | int] = {}
    for key, name in _items(mapping, "columns"):
        role = checks.choice(str(key).strip().lower(), "a column's role", USER_ROLES)
        if isinstance(name, str):
            columns[role] = name
        else:
            columns[role] = checks.integer(name, "a column's position")
    return columns


def values_by_expiry(mapping: object, name: str, limit: float) -> dict[Expiry, float]:
    """Check a mapping from expiries to positive numbers below `limit`."""
    values = {}
    for key, value in _items(mapping, name):
        entry = f"{name}[{key!r:.40}]"
        number = checks.positive(value, entry)
        if not MIN_AMOUNT < number < limit:
            raise InputError(f"{entry} cannot be {number:g}")
        values[parse_expiry(key, f"a key of {name}")] = number
    return values


def _items(mapping: object, name: str) -> list[tuple[Any, Any]]:
    """Anything with ``items`` is accepted, so that a pandas series serves as a dict."""
    if mapping is None:
        return []
    if not hasattr(mapping, "items"):
        raise InputError(f"{name} must be a dict, not {mapping!r:.80}")
    return list(mapping.items())
