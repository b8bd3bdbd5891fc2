"""The quotes of one expiry on their way from records to a `Slice`.

A draft has its quotes as arrays, in the file's unit. `carry` finds its forward and its discount,
and only then can its prices be converted to today's money.
"""

import datetime
import math
from dataclasses import dataclass

import numpy as np

from sparsemc._market.expiries import DAYS_PER_YEAR, Expiry, show_expiry
from sparsemc._market.reading.options import (
    COIN,
    MAX_AMOUNT,
    MAX_DISCOUNT,
    MIN_AMOUNT,
    UNDISCOUNTED,
)
from sparsemc._market.reading.parity import find_pairs
from sparsemc._market.reading.records import QuoteRecord, group_by_expiry
from sparsemc._market.slices import Slice

UNKNOWN = "unknown"


@dataclass
class SourcedValue:
    """A forward or a discount, with where it came from. It is NaN until it is known."""

    limit: float  # a usable value is below this
    value: float = math.nan
    source: str = UNKNOWN

    @property
    def is_known(self) -> bool:
        return self.source != UNKNOWN

    def set_default(self, value: float | None, source: str) -> None:
        """Take this value, unless one is known already or this one is absent or absurd."""
        if not self.is_known and value is not None and MIN_AMOUNT < value < self.limit:
            self.value = float(value)
            self.source = source


class SliceDraft:
    """The quotes of one expiry, by strike, with each put before its call."""

    def __init__(self, expiry: Expiry, years: float | None, records: list[QuoteRecord]) -> None:
        self.expiry = expiry
        self.years = years
        self.records = sorted(records, key=lambda record: (record.strike, record.is_call))
        self.strike = np.array([record.strike for record in self.records])
        self.is_call = np.array([record.is_call for record in self.records], bool)
        self.bid = np.array([record.bid for record in self.records])
        self.ask = np.array([record.ask for record in self.records])
        self.pairs = find_pairs(self.strike, self.is_call, self.bid, self.ask)
        self.forward = SourcedValue(MAX_AMOUNT)
        self.discount = SourcedValue(MAX_DISCOUNT)
        self.early_exercise: str | None = None  # how American quotes were made European

    def uses(self, source: str) -> bool:
        """Tell whether the forward or the discount came from this source."""
        return source in (self.forward.source, self.discount.source)

    def to_slice(self, price_unit: str) -> Slice:
        cash_per_unit = self._cash_per_unit(price_unit)
        return Slice(
            expiry=self.expiry,
            years=self.years,
            forward=self.forward.value,
            discount=self.discount.value,
            forward_source=self.forward.source,
            discount_source=self.discount.source,
            root=self.records[0].root or None,
            strike=self.strike,
            is_call=self.is_call,
            bid=self.bid * cash_per_unit,
            ask=self.ask * cash_per_unit,
            line=np.array([record.line for record in self.records]),
            label=self._labels(),
            early_exercise=self.early_exercise,
        )

    def _cash_per_unit(self, price_unit: str) -> float:
        """Return the worth, in today's money, of a price of 1 in the file."""
        if price_unit == COIN:
            return self.discount.value * self.forward.value
        if price_unit == UNDISCOUNTED:
            return self.discount.value
        return 1.0

    def _labels(self) -> tuple[str, ...]:
        expiry = show_expiry(self.expiry)
        labels = []
        for record in self.records:
            option_type = "call" if record.is_call else "put"
            label = record.text("symbol") or f"{expiry} {record.strike:.10g} {option_type}"
            labels.append(f"{label} in {record.file}" if record.file else label)
        return tuple(labels)


def make_drafts(records: list[QuoteRecord], today: datetime.date | None) -> list[SliceDraft]:
    """Return a draft for each expiry, the earliest first."""
    return [
        SliceDraft(expiry, _years_to(expiry, today), group)
        for expiry, group in group_by_expiry(records).items()
    ]


def _years_to(expiry: Expiry, today: datetime.date | None) -> float | None:
    if isinstance(expiry, float):
        return expiry
    if today is None:
        return None
    return (expiry - today).days / DAYS_PER_YEAR
