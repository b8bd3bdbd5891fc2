"""Market data that a file states in columns beside its quotes: spot, forwards and rates."""

from statistics import median
from typing import NamedTuple

from sparsemc._files.numbers import to_number
from sparsemc._market.reading.layout import Layout
from sparsemc._market.reading.options import COIN
from sparsemc._market.reading.records import QuoteRecord
from sparsemc._market.reading.symbols import SymbolStyle

MAX_FRACTIONAL_RATE = 0.25  # a larger rate in a file is taken to be in per cent
_PER_CENT = 100
# Another spot may be of another moment than the futures, and would give false discounts.
_INDEX_KEYS = ("indexprice", "estimateddeliveryprice")
_SYMBOLS_EXAMINED = 9  # enough to pass a few rows whose symbols cannot be read


class StatedColumns(NamedTuple):
    """Reads market data from any records of a chain. Each method gives None if there is none."""

    underlying_is_future: bool  # the underlying's price is each expiry's future, and not the spot
    spot_is_index: bool = False  # the spot is the index at which coin is converted to money

    def value(self, records: list[QuoteRecord], role: str) -> float | None:
        """Return the median of a column, since a live feed gives each row its own value."""
        numbers = (record.number(role) for record in records)
        values = [number for number in numbers if number is not None]
        return median(values) if values else None

    def rate(self, records: list[QuoteRecord], role: str) -> float | None:
        """Return a yearly rate as a fraction, whether the file writes 0.05, 5 or 5%."""
        first = records[0].text(role)
        has_sign = first.endswith("%")
        rate = to_number(first[:-1], records[0].mark) if has_sign else self.value(records, role)
        if rate is None or abs(rate) > _PER_CENT:
            return None
        if has_sign or abs(rate) > MAX_FRACTIONAL_RATE:
            return rate / _PER_CENT
        return rate

    def spot(self, records: list[QuoteRecord]) -> float | None:
        spot = self.value(records, "spot")
        if spot or self.underlying_is_future:
            return spot
        bid = self.value(records, "spot_bid")
        ask = self.value(records, "spot_ask")
        return self.value(records, "underlying_price") or ((bid + ask) / 2 if bid and ask else None)

    def future(self, records: list[QuoteRecord]) -> float | None:
        return self.value(records, "underlying_price") if self.underlying_is_future else None


def stated_columns(records: list[QuoteRecord], layout: Layout, price_unit: str) -> StatedColumns:
    """Deribit's "underlying price" is a future. Its files are known by coin or by their symbols."""
    styles = [record.symbol.style for record in records[:_SYMBOLS_EXAMINED] if record.symbol]
    is_future = price_unit == COIN or SymbolStyle.CRYPTO in styles
    return StatedColumns(is_future, layout.key("spot").removeprefix("outer") in _INDEX_KEYS)
