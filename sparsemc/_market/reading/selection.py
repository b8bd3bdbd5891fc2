"""Choosing one option chain from a file: one underlying, one day, and one contract an expiry.

A *root* names a contract, such as SPX or SPXW. Several roots may share an underlying.
"""

import datetime
from collections import defaultdict
from typing import NamedTuple

from sparsemc._base.errors import InputError
from sparsemc._files.numbers import is_missing
from sparsemc._market.expiries import Expiry, show_expiry
from sparsemc._market.reading.families import bare_ticker, unadjusted_root, underlying_of
from sparsemc._market.reading.ledger import Ledger, short_list
from sparsemc._market.reading.options import Options
from sparsemc._market.reading.records import QuoteRecord, group_by_expiry, keep
from sparsemc._market.reading.symbols import US_STYLES

MAX_EXPIRIES = 2_000  # with more, the wrong column was probably taken for the expiry
_NO_MARK = ("", "0", "0.0", "N", "NO", "FALSE")  # in a column that marks adjusted contracts


class Selection(NamedTuple):
    """The records of one chain, with its underlying and its day if they are known."""

    records: list[QuoteRecord]
    underlying: str | None
    today: datetime.date | None


def select_chain(
    records: list[QuoteRecord], title_date: datetime.date | None, options: Options, ledger: Ledger
) -> Selection:
    """Keep the live options of one chain. `title_date` serves if nothing else gives the day."""
    records = _drop_adjusted(records, options, ledger)
    records, underlying = _select_underlying(records, options, ledger)
    records, today = _select_day(records, options, ledger)
    if today is None and title_date is not None:
        today = _unless_after_every_expiry(title_date, records, ledger)
    records = keep(records, lambda record: _is_live(record, today), "already expired", ledger)
    if options.expiry is not None:
        records = keep(
            records, lambda record: record.expiry == options.expiry, "another expiry", ledger
        )
    require_records(records, ledger)
    _limit_expiries(records)
    records = _select_contracts(records, options, ledger)
    return Selection(records, underlying, today)


def require_records(records: list[QuoteRecord], ledger: Ledger) -> None:
    if not records:
        raise InputError(f"no quote can be used ({ledger.describe_left_out()})")


def _drop_adjusted(
    records: list[QuoteRecord], options: Options, ledger: Ledger
) -> list[QuoteRecord]:
    """Leave out contracts that deliver something else, unless they are wanted or are alone."""
    names = {record.root for record in records} | set(map(_ticker, records))
    wanted = {options.root, options.underlying}
    kept = []
    left_out = []
    for record in records:
        if _is_adjusted(record, names, wanted):
            left_out.append(record)
        else:
            kept.append(record)
    if not left_out:
        return records
    roots = short_list(_roots(left_out)) or "marked in the file"
    if not kept:
        ledger.note(
            f"all the contracts are adjusted ({roots}), so the forwards are those of what they "
            "deliver, and not of the share"
        )
        return records
    for record in left_out:
        record.leave_out("an adjusted contract", ledger)
    ledger.note(
        f"adjusted contracts ({roots}) deliver something other than the underlying, and are "
        "left out"
    )
    return kept


def _is_adjusted(record: QuoteRecord, names: set[str], wanted: set[str | None]) -> bool:
    """Outside the United States, a digit marks a root only if the plain one is among `names`."""
    if stem := unadjusted_root(record.root):
        is_listed_in_us = record.symbol is not None and record.symbol.style in US_STYLES
        if is_listed_in_us or stem in names:
            return record.root not in wanted
    mark = record.text("adjusted").upper()
    return record.heading.is_adjusted or not (mark in _NO_MARK or is_missing(mark))


def _select_underlying(
    records: list[QuoteRecord], options: Options, ledger: Ledger
) -> tuple[list[QuoteRecord], str | None]:
    underlyings = _Underlyings(records)
    present = sorted({underlyings.of(record) for record in records} - {""})
    wanted = options.underlying or None
    if wanted not in present:  # the user may write SPX for ^SPX
        wanted = next((name for name in present if bare_ticker(name) == wanted), wanted)
    if wanted is None and len(present) > 1:
        wanted = underlyings.by_name.get(options.root or "")
        if wanted is None:
            raise InputError(
                f"it holds several underlyings, {short_list(present)}; "
                "choose one with underlying= (--underlying)"
            )
    if wanted is None:
        return records, next(iter(present), None)
    if wanted not in present:
        raise InputError(
            f"there is no underlying {wanted!r:.40}; it names {short_list(present) or 'none'}"
        )
    kept = keep(
        records, lambda record: underlyings.of(record) == wanted, "another underlying", ledger
    )
    return kept, wanted


class _Underlyings:
    """The underlying that each root or ticker of a file stands for."""

    def __init__(self, records: list[QuoteRecord]) -> None:
        roots = {record.root for record in records} - {"AM", "PM", ""}
        tickers = {_ticker(record) for record in records} - {""}
        names = roots | tickers
        self.by_name = {name: underlying_of(name) for name in names}
        self._has_several_tickers = len(tickers) > 1

    def of(self, record: QuoteRecord) -> str:
        """Return the record's underlying, or "". Its root decides, unless the tickers differ."""
        by_ticker = self.by_name.get(_ticker(record), "")
        if self._has_several_tickers and by_ticker and not unadjusted_root(record.root):
            return by_ticker
        return self.by_name.get(record.root, by_ticker)


def _ticker(record: QuoteRecord) -> str:
    return record.text("underlying").upper()


def _select_day(
    records: list[QuoteRecord], options: Options, ledger: Ledger
) -> tuple[list[QuoteRecord], datetime.date | None]:
    """Keep the quotes of the user's day, or else of the last."""
    days = sorted({record.quote_date for record in records if record.quote_date})
    if not days:
        return records, options.date
    day = options.date or days[-1]
    if day not in days:
        nearest = min(days, key=lambda other: abs(other - day))
        raise InputError(f"it has no quotes of {day}; the nearest day is {nearest}")
    if len(days) == 1:  # a quote without a date is then of that day too
        return records, day
    if options.date is None:
        ledger.note(
            f"it holds quotes of {len(days)} days, from {days[0]}; those of the last, {day}, are "
            "used, and date= (--date) takes another"
        )
    kept = keep(records, lambda record: record.quote_date == day, "quoted on another day", ledger)
    return kept, day


def _unless_after_every_expiry(
    title_date: datetime.date, records: list[QuoteRecord], ledger: Ledger
) -> datetime.date | None:
    last = max(record.expiry for record in records)
    if isinstance(last, datetime.date) and last < title_date:
        ledger.note(f"the title's date, {title_date}, is after every expiry, and is ignored")
        return None
    return title_date


def _is_live(record: QuoteRecord, today: datetime.date | None) -> bool:
    if isinstance(record.expiry, float):
        return record.expiry >= 0
    return today is None or record.expiry >= today


def _limit_expiries(records: list[QuoteRecord]) -> None:
    count = len({record.expiry for record in records})
    if count > MAX_EXPIRIES:
        raise InputError(
            f"it has {count:,} expiries, and at most {MAX_EXPIRIES:,} are read; if the wrong "
            "column is taken for the expiry, use columns= (--column expiry=NAME)"
        )


def _select_contracts(
    records: list[QuoteRecord], options: Options, ledger: Ledger
) -> list[QuoteRecord]:
    """Keep one contract at each expiry: the user's, or else the one with the shortest root.

    SPX settles in the morning and SPXW in the evening, so on one date they are different options.
    """
    roots = _roots(records)
    if options.root is not None and options.root not in roots:
        raise InputError(
            f"there is no root {options.root!r:.40}; it has {short_list(roots) or 'none'}"
        )
    kept = []
    clashes: dict[tuple[str, str], list[Expiry]] = defaultdict(list)
    for expiry, group in group_by_expiry(records).items():
        present = sorted(_roots(group), key=len)
        if len(present) <= 1:
            kept += group
            continue
        chosen = options.root if options.root in present else present[0]
        others = short_list(root for root in present if root != chosen)
        clashes[chosen, others].append(expiry)
        kept += _keep_contract(group, chosen, ledger)
    for (chosen, others), expiries in clashes.items():
        ledger.note(
            f"{chosen:.40} and {others} are different contracts that share "
            f"{short_list(map(show_expiry, expiries))}; {chosen:.40} is used there, and root= "
            "(--root) takes the other"
        )
    return kept


def _contract(record: QuoteRecord) -> str:
    return record.root or _ticker(record)


def _roots(records: list[QuoteRecord]) -> list[str]:
    return sorted(set(map(_contract, records)) - {""})


def _keep_contract(records: list[QuoteRecord], root: str, ledger: Ledger) -> list[QuoteRecord]:
    reason = "another contract with the same expiry"
    return keep(records, lambda record: _contract(record) == root, reason, ledger)
