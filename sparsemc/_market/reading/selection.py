"""Keeping one underlying, one day and one contract for each expiry."""

import datetime
import re
from collections import defaultdict
from collections.abc import Callable

from sparsemc._base.errors import InputError
from sparsemc._market.expiries import Expiry, show_expiry
from sparsemc._market.reading.options import Ledger, Options, listed
from sparsemc._market.reading.records import Record

_SERIES = re.compile(r"(.+?)(?:W|Q|P|PM|AM|\d)")  # SPXW, SPXPM, NDXP, AAPL1
_TIME = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?", re.IGNORECASE)


def by_expiry(records: list[Record]) -> dict[Expiry, list[Record]]:
    groups = defaultdict(list)
    for record in records:
        groups[record.expiry].append(record)
    return dict(sorted(groups.items()))


def keep(
    records: list[Record], wanted: Callable[[Record], bool], reason: str, ledger: Ledger
) -> list[Record]:
    kept = []
    for record in records:
        if wanted(record):
            kept.append(record)
        else:
            ledger.leave(record.line, reason)
    return kept


def _only(
    records: list[Record], key: Callable[[Record], object], value: object, why: str, ledger: Ledger
) -> list[Record]:
    return keep(records, lambda record: key(record) == value, why, ledger)


def one_underlying(
    records: list[Record], options: Options, ledger: Ledger
) -> tuple[list[Record], str | None]:
    roots = {record.root for record in records} - {"AM", "PM", ""}
    tickers = {record.text("underlying").upper() for record in records} - {""}
    names = roots | tickers

    def family(name: str) -> str:
        found = _SERIES.fullmatch(name)
        known = found and (found[1] in names or found[1] in ("SPX", "NDX", "RUT", "VIX"))
        return found[1] if found and known and not name.isdecimal() else name

    families = {name: family(name) for name in names}

    def underlying(record: Record) -> str:
        ticker = families.get(record.text("underlying").upper(), "")
        return ticker if len(tickers) > 1 else families.get(record.root, ticker)

    found = sorted({underlying(record) for record in records} - {""})
    wanted = options.underlying or (families.get(options.root or "") if len(found) > 1 else None)
    if wanted is None and len(found) > 1:
        raise InputError(
            f"it holds several underlyings, {listed(found)}; "
            "choose one with underlying= (--underlying)"
        )
    if wanted is None:
        return records, next(iter(found), None)
    if wanted not in found:
        raise InputError(
            f"there is no underlying {wanted!r:.40}; it names {listed(found) or 'none'}"
        )
    return keep(records, lambda r: underlying(r) == wanted, "another underlying", ledger), wanted


def one_day(
    records: list[Record], options: Options, ledger: Ledger
) -> tuple[list[Record], datetime.date | None]:
    days = sorted({record.date for record in records if record.date})
    if not days:
        return records, options.date
    day = options.date or days[-1]
    if day not in days:
        nearest = min(days, key=lambda other: abs(other - day))
        raise InputError(f"it has no quotes of {day}; the nearest day is {nearest}")
    if len(days) > 1 and options.date is None:
        ledger.notes.append(
            f"it holds quotes of {len(days)} days, from {days[0]}; those of the last, {day}, are "
            "used, and date= (--date) takes another"
        )
    wanted = {day, None} if len(days) == 1 else {day}
    return keep(records, lambda r: r.date in wanted, "quoted on another day", ledger), day


def unexpired(records: list[Record], today: datetime.date | None, ledger: Ledger) -> list[Record]:
    def alive(record: Record) -> bool:
        if isinstance(record.expiry, float):
            return record.expiry >= 0
        return today is None or record.expiry >= today

    return keep(records, alive, "already expired", ledger)


def one_contract(records: list[Record], options: Options, ledger: Ledger) -> list[Record]:
    """SPX settles in the morning and SPXW in the evening. The standard one has the short root."""

    def root(record: Record) -> str:
        return record.root or record.text("underlying").upper()

    roots = sorted(set(map(root, records)) - {""})
    if options.root is not None and options.root not in roots:
        raise InputError(f"there is no root {options.root!r:.40}; it has {listed(roots) or 'none'}")
    kept, shared = [], defaultdict(list)
    for expiry, group in by_expiry(records).items():
        present = sorted(set(map(root, group)) - {""}, key=lambda name: (len(name), name))
        if len(present) > 1:
            chosen = options.root if options.root in present else present[0]
            shared[chosen, listed(name for name in present if name != chosen)].append(expiry)
            group = _only(group, root, chosen, "another contract with the same expiry", ledger)
        kept += group
    for (chosen, others), expiries in shared.items():
        ledger.notes.append(
            f"{chosen:.40} and {others} are different contracts that share "
            f"{listed(map(show_expiry, expiries))}; {chosen:.40} is used there, and root= (--root) "
            "takes the other"
        )
    return kept


def without_repeats(records: list[Record], ledger: Ledger) -> list[Record]:
    """One quote for each contract: the latest, if they have times, and none if they disagree."""
    if any(record.kind in ("bid", "ask") for record in records):
        records = keep(records, lambda r: r.kind != "mid", "a mid, beside bids and asks", ledger)
    groups = defaultdict(list)
    for record in records:
        groups[record.expiry, record.strike, record.is_call, record.kind].append(record)
    kept, disputed = [], set()
    for group in groups.values():
        if len(group) > 1:
            group = _only(group, _time, max(map(_time, group)), "quoted again later", ledger)
        if agree := len({(record.bid, record.ask) for record in group}) == 1:
            kept.append(group[0])
        else:
            disputed.add(group[0].expiry)
        for record in group[agree:]:
            ledger.leave(record.line, "a repeat" if agree else "one contract with different prices")
    if disputed:
        ledger.notes.append(
            f"at {listed(map(show_expiry, sorted(disputed)))}, some options are listed again with "
            "other prices, and are left out; if two contracts are mixed, name the column that "
            "tells them apart with columns={'root': NAME} (--column root=NAME)"
        )
    return kept


def _time(record: Record) -> float:
    """Seconds, comparable within one day."""
    for text in (record.text("time"), record.text("date")):
        if found := _TIME.search(text[:80]):
            hour = int(found[1])
            hour = hour % 12 + 12 * (found[4].lower() == "pm") if found[4] else hour
            return 3600 * hour + 60 * int(found[2]) + float(found[3] or 0)
        if re.fullmatch(r"\d{1,20}(\.\d+)?", text):
            return float(text)
    return 0.0
