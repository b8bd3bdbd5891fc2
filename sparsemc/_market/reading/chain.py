"""From the records of one or more files to one chain of European quotes in today's money."""

import datetime
from contextlib import nullcontext

from sparsemc._base.errors import InputError
from sparsemc._files.tables import errors_prefixed_with
from sparsemc._market.cautions import PROBABLY_MISREAD
from sparsemc._market.quotes import Quotes
from sparsemc._market.reading import volatility
from sparsemc._market.reading.carry import settle_carry
from sparsemc._market.reading.drafts import make_drafts
from sparsemc._market.reading.european import make_european
from sparsemc._market.reading.exercise import settle_exercise
from sparsemc._market.reading.families import bare_ticker
from sparsemc._market.reading.ledger import Ledger, short_list
from sparsemc._market.reading.one_file import QuoteFile
from sparsemc._market.reading.option_types import settle_types
from sparsemc._market.reading.options import VOLATILITY, Options
from sparsemc._market.reading.plausibility import find_implausible
from sparsemc._market.reading.records import QuoteRecord
from sparsemc._market.reading.repeats import drop_repeats
from sparsemc._market.reading.selection import require_records, select_chain
from sparsemc._market.reading.stated import stated_columns
from sparsemc._market.reading.units import settle_units


def assemble_chain(name: str, files: list[QuoteFile], options: Options, ledger: Ledger) -> Quotes:
    # One quote for each option of one chain.
    records = [record for file in files for record in file.records]
    _require_one_kind_of_expiry(records)
    title_date = _settle_file_dates(files, options)
    records, underlying, today = select_chain(records, title_date, options, ledger)
    if bare_ticker(underlying or "") == "VIX":
        ledger.note(
            "each VIX expiry is on its own future, so no martingale links them: use one at a time"
        )
    files = _keep_selected(files, records)
    title_spot = next((file.spot for file in files if file.spot), None)
    price_unit = _settle_conventions(files, options.spot or title_spot, options)
    records = [record for file in files for record in file.records]
    if len(files) > 1:
        records = drop_repeats(records, ledger)
    require_records(records, ledger)

    # Forwards and discounts, and with them the prices in today's money.
    layout = files[0].layout
    stated = stated_columns(records, layout, price_unit)
    spot = options.spot or stated.spot(records) or title_spot
    drafts = make_drafts(records, today)
    exercise = settle_exercise(drafts, layout, underlying, spot, price_unit, options, ledger)
    settle_carry(
        drafts,
        today=today,
        spot=spot,
        price_unit=price_unit,
        stated=stated,
        options=options,
        ledger=ledger,
        allow_for_exercise=exercise.biases_parity,
    )
    if price_unit == VOLATILITY:
        volatility.convert_to_prices(drafts)
    if exercise.needs_conversion:
        make_european(drafts, spot, options.early_exercise, ledger)

    slices = [draft.to_slice(price_unit) for draft in drafts]
    implausible = find_implausible(slices, underlying, spot, ledger)
    if implausible:
        ledger.notes.insert(0, f"{PROBABLY_MISREAD}: {'; '.join(implausible)}")
    return Quotes(
        slices,
        source=name,
        underlying=underlying,
        date=today,
        spot=spot,
        american=exercise.is_american,
        columns=layout.titles_by_role(),
        left_out={reason: tuple(sorted(lines)) for reason, lines in ledger.left_out.items()},
        notes=tuple(ledger.notes),
        implausible=tuple(implausible),
    )


def _require_one_kind_of_expiry(records: list[QuoteRecord]) -> None:
    if len({isinstance(record.expiry, float) for record in records}) > 1:
        raise InputError(
            "some files give expiries as dates and others as times; write them all in one way"
        )


def _settle_file_dates(files: list[QuoteFile], options: Options) -> datetime.date | None:
    """Return the day that titles or names give. If they differ, each record gets its file's."""
    dates = {file.date for file in files} | {r.quote_date for f in files for r in f.records}
    dates.discard(None)
    if len(files) == 1 or len(dates) <= 1:
        return next((file.date for file in files if file.date), None)
    for file in files:
        for record in file.records:
            record.quote_date = record.quote_date or file.date or options.date
    return None


def _keep_selected(files: list[QuoteFile], selected: list[QuoteRecord]) -> list[QuoteFile]:
    by_file: dict[str, list[QuoteRecord]] = {}
    for record in selected:
        by_file.setdefault(record.file, []).append(record)
    for file in files:
        file.records = by_file.get(file.ledger.file, [])
    return [file for file in files if file.records]


def _settle_conventions(files: list[QuoteFile], spot: float | None, options: Options) -> str:
    """Settle the types and the units of each file, and return the unit of the prices."""
    units = set()
    for file in files:
        with errors_prefixed_with(file.ledger.file) if len(files) > 1 else nullcontext():
            units.add(_settle_file(file, spot, options))
    if len(units) > 1:
        raise InputError(
            f"the files' prices are in different units ({short_list(sorted(units))}); read "
            "them one at a time"
        )
    return units.pop()


def _settle_file(file: QuoteFile, spot: float | None, options: Options) -> str:
    layout = file.layout
    ledger = file.ledger
    if layout.table.is_grid:
        volatility.strikes_from_moneyness(file.records, spot, ledger)
    holds_volatilities = volatility.holds_volatilities(file.records, layout, spot, options)
    if holds_volatilities:
        volatility.prepare(file.records, options, ledger)
    else:
        settle_types(file.records, layout, options, ledger)
    file.records = drop_repeats(file.records, ledger)
    require_records(file.records, ledger)
    unit = VOLATILITY if holds_volatilities else settle_units(file.records, layout, options, ledger)
    if layout.has("price") and not any(record.is_half_quote for record in file.records):
        title = layout.table.title(layout.sides[0].columns["price"])
        ledger.note(f"there are no bids and asks, so {title!r:.40} is taken for both")
    return unit
