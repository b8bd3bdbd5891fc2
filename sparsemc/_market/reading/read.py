"""Reading an option chain, by the stages that this package's docstring lists."""

import datetime
import logging
from collections.abc import Mapping
from typing import TypeVar

from sparsemc._files.dates import DATE_ORDERS
from sparsemc._files.numbers import infer_decimal_mark
from sparsemc._files.tables import TableSource, errors_prefixed_with, read_sheets, source_name
from sparsemc._market.expiries import ExpiryLike, parse_date, parse_expiry
from sparsemc._market.quotes import Quotes
from sparsemc._market.reading.calendar import read_calendar
from sparsemc._market.reading.carry import settle_carry
from sparsemc._market.reading.drafts import make_drafts
from sparsemc._market.reading.exercise import detect_american
from sparsemc._market.reading.header import find_layout
from sparsemc._market.reading.layout import Layout
from sparsemc._market.reading.ledger import Ledger
from sparsemc._market.reading.option_types import settle_types
from sparsemc._market.reading.options import (
    MAX_AMOUNT,
    MAX_DISCOUNT,
    PRICE_UNITS,
    Options,
    columns_by_role,
    optional_choice,
    optional_positive,
    optional_rate,
    optional_ticker,
    values_by_expiry,
)
from sparsemc._market.reading.records import QuoteRecord, read_records
from sparsemc._market.reading.repeats import drop_repeats
from sparsemc._market.reading.selection import require_records, select_chain
from sparsemc._market.reading.stated import stated_columns
from sparsemc._market.reading.titles import date_in_titles, spot_in_titles
from sparsemc._market.reading.units import settle_units

log = logging.getLogger(__name__)

# A mapping is invariant in its keys, so a dict[str, float] is not a Mapping[ExpiryLike, float].
_Key = TypeVar("_Key", bound=ExpiryLike)
_OtherKey = TypeVar("_OtherKey", bound=ExpiryLike)


def read_quotes(
    source: TableSource,
    *,
    columns: Mapping[str, str | int] | None = None,
    spot: float | None = None,
    date: datetime.date | str | None = None,
    rate: float | None = None,
    dividend: float | None = None,
    forwards: Mapping[_Key, float] | None = None,
    discounts: Mapping[_OtherKey, float] | None = None,
    root: str | None = None,
    underlying: str | None = None,
    expiry: ExpiryLike | None = None,
    option_type: str | None = None,
    prices: str | None = None,
    strike_divisor: float | None = None,
    expiry_unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    sheet: str | None = None,
) -> Quotes:
    """Read the bids and asks of European options on one underlying.

    Columns and contract symbols are recognised by what they mean. What is ambiguous is refused,
    with the keyword that settles it. What is inferred is in ``notes`` and is logged as a warning,
    and every quote that is not used is in ``left_out``.

    Parameters
    ----------
    source : path or data frame
        CSV in any usual encoding, separator and decimal mark, or xlsx. At most 64 MB, a million
        rows and ten million cells.
    columns : dict, optional
        From a role to a column's name, or its position from 1. The usual roles are ``strike``,
        ``expiry``, ``type``, ``bid``, ``ask`` and ``symbol``, or ``call_bid``, ``put_ask`` and so
        on for calls and puts side by side.
    spot, dividend : float, optional
        Today's price and the continuous yield, for forwards that put-call parity does not give.
    date : datetime.date or str, optional
        The day of the quotes. It chooses among several in a file.
    rate : float, optional
        The continuous interest rate. It overrides the discounts of the file and of parity.
    forwards, discounts : dict, optional
        From an expiry to its value. They override all else.
    root : str, optional
        The contract to take where several share an expiry, such as ``"SPXW"``.
    underlying, sheet : str, optional
        Which to take, where there are several.
    expiry, option_type : optional
        The only expiry, and ``"call"`` or ``"put"``, for a file that does not say.
    prices : {"cash", "coin", "undiscounted"}, optional
        Today's money, units of the underlying, or money at expiry.
    strike_divisor : float, optional
        1000 if strikes are written times 1000.
    expiry_unit : {"date", "days", "years"}, optional
    date_order : {"dmy", "mdy", "ymd"}, optional
    decimal, separator : str, optional

    Returns
    -------
    Quotes

    Examples
    --------
    >>> import pandas as pd
    >>> chain = pd.DataFrame({
    ...     "Expiry": "19 Dec 2031", "Strike": [90, 100, 110],
    ...     "Call bid": [13.8, 6.9, 2.0], "Call ask": [14.0, 7.1, 2.2],
    ...     "Put bid": [2.0, 4.9, 9.8], "Put ask": [2.28, 5.18, 10.08],
    ... })
    >>> sm.read_quotes(chain).slice("2031-12-19")
    Slice(2031-12-19: 3 calls, 3 puts, forward 102, discount 0.98)
    """
    options = Options(
        columns=columns_by_role(columns),
        spot=optional_positive(spot, "spot"),
        date=None if date is None else parse_date(date, "date"),
        rate=optional_rate(rate, "rate"),
        dividend=optional_rate(dividend, "dividend"),
        forwards=values_by_expiry(forwards, "forwards", MAX_AMOUNT),
        discounts=values_by_expiry(discounts, "discounts", MAX_DISCOUNT),
        root=optional_ticker(root),
        underlying=optional_ticker(underlying),
        expiry=None if expiry is None else parse_expiry(expiry, "expiry"),
        option_type=optional_choice(option_type, "option_type", ("call", "put")),
        prices=optional_choice(prices, "prices", PRICE_UNITS),
        strike_divisor=optional_positive(strike_divisor, "strike_divisor"),
        expiry_unit=optional_choice(expiry_unit, "expiry_unit", ("date", "days", "years")),
        date_order=optional_choice(date_order, "date_order", DATE_ORDERS),
        decimal=decimal,
    )
    name = source_name(source)
    ledger = Ledger()
    with errors_prefixed_with(name):
        sheets = read_sheets(source, sheet, separator, decimal)
        layout = find_layout(sheets, options, ledger)
        quotes = _read_table(name, layout, options, ledger)
    _log_ledger(name, ledger, len(quotes))
    return quotes


def _read_table(name: str, layout: Layout, options: Options, ledger: Ledger) -> Quotes:
    """Run the stages that follow the layout."""
    table = layout.table

    # From cells to records.
    mark = options.decimal
    if mark is None:
        mark = infer_decimal_mark(table.sheet, table.header + 1, layout.numeric_columns())
    ledger.notes += table.sheet.notes
    calendar = read_calendar(layout, mark, options, ledger)
    records = read_records(layout, calendar, mark, options, ledger)
    require_records(records, ledger)

    # One quote for each option of one chain.
    title_date = date_in_titles(table.preamble, calendar.date_order)
    records, underlying, today = select_chain(records, title_date, options, ledger)
    settle_types(records, layout, options, ledger)
    records = drop_repeats(records, ledger)
    require_records(records, ledger)

    # The conventions that the file leaves unsaid.
    price_unit = settle_units(records, layout, options, ledger)
    american = detect_american(records, layout, underlying, ledger)
    _note_single_prices(records, layout, ledger)

    # Forwards and discounts, and with them the prices in today's money.
    stated = stated_columns(records, mark, price_unit)
    spot = options.spot or stated.spot(records) or spot_in_titles(table.preamble)
    drafts = make_drafts(records, today)
    settle_carry(
        drafts,
        today=today,
        spot=spot,
        price_unit=price_unit,
        stated=stated,
        options=options,
        ledger=ledger,
    )
    return Quotes(
        [draft.to_slice(price_unit) for draft in drafts],
        source=name,
        underlying=underlying,
        date=today,
        spot=spot,
        american=american,
        columns=layout.titles_by_role(),
        left_out={reason: tuple(sorted(lines)) for reason, lines in ledger.left_out.items()},
        notes=tuple(ledger.notes),
    )


def _note_single_prices(records: list[QuoteRecord], layout: Layout, ledger: Ledger) -> None:
    if layout.has("price") and not any(record.is_half_quote for record in records):
        title = layout.table.title(layout.sides[0].columns["price"])
        ledger.note(f"there are no bids and asks, so {title!r:.40} is taken for both")


def _log_ledger(name: str, ledger: Ledger, used: int) -> None:
    for note in ledger.notes:
        log.warning("%s: %s", name, note)
    if left_out := ledger.count_left_out():
        reasons = ledger.describe_left_out()
        total = left_out + used
        log.warning("%s: %d of %d quotes are left out (%s)", name, left_out, total, reasons)
