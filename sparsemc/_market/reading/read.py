"""Reading an option chain, by the stages that this package's docstring lists."""

import datetime
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from sparsemc._base import checks
from sparsemc._base.errors import InputError
from sparsemc._files.cells import require_size
from sparsemc._files.dates import DATE_ORDERS
from sparsemc._files.tables import (
    TableSource,
    errors_prefixed_with,
    read_sheets,
    source_name,
    unsaved_formulas_explained,
)
from sparsemc._market.expiries import ExpiryLike, parse_date, parse_expiry
from sparsemc._market.quotes import Quotes
from sparsemc._market.reading.chain import assemble_chain
from sparsemc._market.reading.ledger import Ledger
from sparsemc._market.reading.one_file import read_file
from sparsemc._market.reading.options import (
    AMERICAN,
    BOUND,
    ESTIMATE,
    EUROPEAN,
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

MAX_FILES = 2_000  # one for each expiry that a chain may have

log = logging.getLogger(__name__)

# A mapping is invariant in its keys, so a dict[str, float] is not a Mapping[ExpiryLike, float].
_Key = TypeVar("_Key", bound=ExpiryLike)
_OtherKey = TypeVar("_OtherKey", bound=ExpiryLike)


def read_quotes(
    source: TableSource | Sequence[TableSource],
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
    exercise: str | None = None,
    early_exercise: str = BOUND,
) -> Quotes:
    """Read the bids and asks of options on one underlying.

    Columns and contract symbols are recognised by what they mean. What is ambiguous is refused,
    with the keyword that settles it. What is inferred is in ``notes`` and is logged as a warning,
    and every quote that is not used is in ``left_out``.

    Parameters
    ----------
    source : path or data frame, or a list of them
        CSV in any usual encoding, separator and decimal mark, xlsx, JSON or Parquet, perhaps
        inside gzip or zip. Several are read as one chain. At most 64 MB each, and a million rows
        and ten million cells in all.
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
    prices : {"cash", "coin", "undiscounted", "volatility"}, optional
        Today's money, units of the underlying, money at expiry, or implied volatilities.
    strike_divisor : float, optional
        1000 if strikes are written times 1000.
    expiry_unit : {"date", "days", "years"}, optional
    date_order : {"dmy", "mdy", "ymd"}, optional
    decimal, separator : str, optional
    exercise : {"american", "european"}, optional
        By default the style is told from the file and from the prices.
    early_exercise : {"bound", "estimate"}
        How American quotes are made European. "bound" lowers each bid by the most that early
        exercise can be worth, so the quotes stay valid. "estimate" takes a model's premium off the
        bid and the ask, which is tighter and proves nothing.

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
        exercise=optional_choice(exercise, "exercise", (AMERICAN, EUROPEAN)),
        early_exercise=checks.choice(early_exercise, "early_exercise", (BOUND, ESTIMATE)),
    )
    sources: list[Any] = list(source) if isinstance(source, list | tuple) else [source]
    if not 1 <= len(sources) <= MAX_FILES:
        raise InputError(f"give from 1 to {MAX_FILES:,} files, not {len(sources):,}")
    names = list(map(source_name, sources))
    ledger = Ledger()
    files = []
    rows = 0
    cells = 0
    for each, name, label in zip(sources, names, _labels(names), strict=True):
        with errors_prefixed_with(name):
            sheets = read_sheets(each, sheet, separator, decimal)
            rows += sum(len(table.rows) - 1 for table in sheets)
            cells += sum(len(row) for table in sheets for row in table.rows[1:])
            require_size(rows, cells)
            with unsaved_formulas_explained(sheets):
                files.append(read_file(sheets, options, ledger.of_file(label)))
    name = names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"
    with errors_prefixed_with(name):
        quotes = assemble_chain(name, files, options, ledger)
    _log_ledger(name, ledger, len(quotes))
    return quotes


def _labels(names: list[str]) -> list[str]:
    """Return what notes call each of several sources. A single one needs no name."""
    if len(names) == 1:
        return [""]
    short_names = [Path(name).name for name in names]
    if len(set(short_names)) == len(names):
        return short_names
    return [f"{name} ({number})" for number, name in enumerate(short_names, start=1)]


def _log_ledger(name: str, ledger: Ledger, used: int) -> None:
    for note in ledger.notes:
        log.warning("%s: %s", name, note)
    if left_out := ledger.count_left_out():
        reasons = ledger.describe_left_out()
        total = left_out + used
        log.warning("%s: %d of %d quotes are left out (%s)", name, left_out, total, reasons)
