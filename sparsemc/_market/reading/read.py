"""Reading an option chain."""

import datetime
import logging
from collections.abc import Mapping
from typing import Any

from sparsemc._base import checks
from sparsemc._base.errors import InputError
from sparsemc._files.cells import Sheet, as_text
from sparsemc._files.dates import ORDERS
from sparsemc._files.numbers import decimal_mark
from sparsemc._files.tables import naming, read_sheets
from sparsemc._market.expiries import Expiry, given_date, given_expiry, in_years
from sparsemc._market.quotes import Quotes
from sparsemc._market.reading import conventions, selection
from sparsemc._market.reading.calendar import read_calendar, title_date, title_spot
from sparsemc._market.reading.carry import make_slices
from sparsemc._market.reading.layout import NUMBERS, Layout, find_header, find_layout
from sparsemc._market.reading.names import ROLES
from sparsemc._market.reading.options import Ledger, Options, listed
from sparsemc._market.reading.records import Record, read_records

log = logging.getLogger(__name__)

MAX_EXPIRIES = 2_000


def read_quotes(
    source: Any,
    *,
    columns: Mapping[str, str | int] | None = None,
    spot: float | None = None,
    date: datetime.date | str | None = None,
    rate: float | None = None,
    dividend: float | None = None,
    forwards: Mapping[Any, float] | None = None,
    discounts: Mapping[Any, float] | None = None,
    root: str | None = None,
    underlying: str | None = None,
    expiry: datetime.date | str | float | None = None,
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
        columns=_columns(columns),
        spot=None if spot is None else checks.positive(spot, "spot"),
        date=None if date is None else given_date(date, "date"),
        rate=_rate(rate, "rate"),
        dividend=_rate(dividend, "dividend"),
        forwards=_by_expiry(forwards, "forwards", 1e15),
        discounts=_by_expiry(discounts, "discounts", 2),
        root=None if root is None else str(root).strip().upper(),
        underlying=None if underlying is None else str(underlying).strip().upper(),
        expiry=None if expiry is None else given_expiry(expiry, "expiry"),
        option_type=_choice(option_type, "option_type", ("call", "put")),
        prices=_choice(prices, "prices", ("cash", "coin", "undiscounted")),
        strike_divisor=(
            None if strike_divisor is None else checks.positive(strike_divisor, "strike_divisor")
        ),
        expiry_unit=_choice(expiry_unit, "expiry_unit", ("date", "days", "years")),
        date_order=_choice(date_order, "date_order", ORDERS),
        decimal=decimal,
    )
    with naming(source) as name:
        ledger = Ledger()
        layout = _layout(read_sheets(source, sheet, separator, decimal), options, ledger)
        quotes = _understand(name, layout, options, ledger)
    for note in quotes.notes:
        log.warning("%s: %s", name, note)
    if count := sum(map(len, quotes.left_out.values())):
        log.warning(
            "%s: %d of %d quotes are left out (%s)",
            name,
            count,
            count + len(quotes),
            ledger.reasons(),
        )
    return quotes


def _layout(sheets: list[Sheet], options: Options, ledger: Ledger) -> Layout:
    layouts, errors = [], []
    for sheet in sheets:
        if (header := find_header(sheet, options.columns)) is not None:
            try:
                layouts.append(find_layout(sheet, header, options.columns))
            except InputError as error:
                errors.append(error)
    if not layouts:
        first = ", ".join(map(as_text, sheets[0].rows[0][:50]))
        raise next(iter(errors), None) or InputError(
            f"no row names a strike, a bid or an ask, and the first is {first!r:.200}; add a "
            "header, or name the columns with columns= (--column strike=NAME, and so on)"
        )
    if len(layouts) + len(errors) > 1:
        others = [repr(sheet.name) for sheet in sheets if sheet is not layouts[0].sheet]
        ledger.notes.append(
            f"only the sheet {layouts[0].sheet.name!r} is read, and not "
            f"{listed(others)}; sheet= (--sheet) takes another"
        )
    return layouts[0]


def _understand(name: str, layout: Layout, options: Options, ledger: Ledger) -> Quotes:
    def some(records: list[Record]) -> list[Record]:
        if not records:
            raise InputError(f"no quote can be used ({ledger.reasons()})")
        return records

    roles = (*NUMBERS, "days", "years", "term", "expiry")
    numeric = {i for side in layout.sides for role, i in side.columns.items() if role in roles}
    mark = options.decimal or decimal_mark(layout.sheet, layout.header + 1, numeric)
    ledger.notes += layout.sheet.notes
    calendar = read_calendar(layout, mark, options, ledger)
    records = some(read_records(layout, calendar, mark, options, ledger))
    records, underlying = selection.one_underlying(records, options, ledger)
    records, today = selection.one_day(records, options, ledger)
    if today is None and (today := title_date(layout, calendar.order)):
        last = max(record.expiry for record in records)
        if isinstance(last, datetime.date) and in_years(last) < in_years(today):
            ledger.notes.append(f"the title's date, {today}, is after every expiry, and is ignored")
            today = None
    records = some(selection.unexpired(records, today, ledger))
    if options.expiry is not None:
        only = options.expiry
        records = some(
            selection.keep(records, lambda r: r.expiry == only, "another expiry", ledger)
        )
    if (count := len({record.expiry for record in records})) > MAX_EXPIRIES:
        raise InputError(
            f"it has {count:,} expiries, and at most {MAX_EXPIRIES:,} are read; if the wrong "
            "column is taken for the expiry, use columns= (--column expiry=NAME)"
        )
    records = selection.one_contract(records, options, ledger)
    conventions.settle_types(records, layout, options, ledger)
    records = some(selection.without_repeats(records, ledger))
    prices = conventions.settle_units(records, layout, options, ledger)
    american = conventions.note_exercise(records, layout, underlying, ledger)
    if layout.has("price") and not any(record.kind in ("bid", "ask") for record in records):
        title = layout.title(layout.sides[0].columns["price"])
        ledger.notes.append(f"there are no bids and asks, so {title!r:.40} is taken for both")
    slices, spot = make_slices(records, today, title_spot(layout), prices, mark, options, ledger)
    return Quotes(
        slices,
        source=name,
        underlying=underlying,
        date=today,
        spot=spot,
        american=american,
        columns=layout.described(),
        left_out={reason: tuple(sorted(lines)) for reason, lines in ledger.left_out.items()},
        notes=tuple(ledger.notes),
    )


def _choice(value: Any, name: str, options: tuple[str, ...]) -> str | None:
    return None if value is None else checks.choice(value, name, options)


def _rate(value: Any, name: str) -> float | None:
    if value is not None and abs(value := checks.number(value, name)) >= 1:
        raise InputError(f"{name} is a fraction a year, such as 0.05 for 5%, and not {value:g}")
    rate: float | None = value
    return rate


def _mapping(value: Any, name: str) -> list[tuple[Any, Any]]:
    if value is not None and not hasattr(value, "items"):
        raise InputError(f"{name} must be a dict, not {value!r:.80}")
    return [] if value is None else list(value.items())


def _columns(given: Any) -> dict[str, str | int]:
    return {
        checks.choice(str(role).strip().lower(), "a column's role", ROLES): (
            name if isinstance(name, str) else checks.integer(name, "a column's position")
        )
        for role, name in _mapping(given, "columns")
    }


def _by_expiry(given: Any, name: str, largest: float) -> dict[Expiry, float]:
    found = {}
    for key, value in _mapping(given, name):
        number = checks.positive(value, f"{name}[{key!r:.40}]")
        if not 1e-15 < number < largest:
            raise InputError(f"{name}[{key!r:.40}] cannot be {number:g}")
        found[given_expiry(key, f"a key of {name}")] = number
    return found
