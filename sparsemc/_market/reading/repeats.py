"""Options that a file lists more than once."""

import re
from collections import defaultdict

from sparsemc._market.expiries import show_expiry
from sparsemc._market.reading.ledger import Ledger, short_list
from sparsemc._market.reading.records import QuoteRecord, keep

DISPUTED = "one contract with different prices"  # a reason to leave quotes out
_CLOCK_TIME = re.compile(
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?",
    re.IGNORECASE,
)
_TIMESTAMP = re.compile(r"\d{1,20}(\.\d+)?")
_MAX_LENGTH = 80  # characters of a cell in which a time is sought
_HOURS_ON_CLOCK = 12
_SECONDS_PER_MINUTE = 60
_SECONDS_PER_HOUR = 3600


def drop_repeats(records: list[QuoteRecord], ledger: Ledger) -> list[QuoteRecord]:
    """Keep one quote for each option: the latest if they have times, and none if they disagree."""
    if any(record.is_half_quote for record in records):
        reason = "a mid, beside bids and asks"
        records = keep(records, lambda record: record.price_kind != "mid", reason, ledger)
    by_option = defaultdict(list)
    for record in records:
        by_option[record.expiry, record.strike, record.is_call, record.price_kind].append(record)

    kept = []
    disputed_expiries = set()
    for quotes in by_option.values():
        if len(quotes) == 1:
            kept.append(quotes[0])
        elif survivor := _resolve(quotes, ledger):
            kept.append(survivor)
        else:
            disputed_expiries.add(quotes[0].expiry)
    if disputed_expiries:
        names = short_list(map(show_expiry, sorted(disputed_expiries)))
        ledger.note(
            f"at {names}, some options are listed again with "
            "other prices, and are left out; if two contracts are mixed, name the column that "
            "tells them apart with columns={'root': NAME} (--column root=NAME)"
        )
    return kept


def _resolve(quotes: list[QuoteRecord], ledger: Ledger) -> QuoteRecord | None:
    """Return the one of an option's quotes that stands, if any, and leave out the others."""
    last_time = max(map(_quote_time, quotes))
    latest = keep(
        quotes, lambda record: _quote_time(record) == last_time, "quoted again later", ledger
    )
    if len({(record.bid, record.ask) for record in latest}) > 1:
        for record in latest:
            record.leave_out(DISPUTED, ledger)
        return None
    for record in latest[1:]:
        record.leave_out("a repeat", ledger)
    return latest[0]


def _quote_time(record: QuoteRecord) -> float:
    """Return a number that orders the quotes of one day, or 0 if the record has no time."""
    for text in (record.text("time"), record.text("date")):
        if clock := _CLOCK_TIME.search(text[:_MAX_LENGTH]):
            return _seconds_since_midnight(clock)
        if _TIMESTAMP.fullmatch(text):
            return float(text)
    return 0.0


def _seconds_since_midnight(clock: re.Match[str]) -> float:
    hour = int(clock["hour"])
    if clock["half"]:
        hour %= _HOURS_ON_CLOCK
        if clock["half"].lower() == "pm":
            hour += _HOURS_ON_CLOCK
    minute = int(clock["minute"])
    second = float(clock["second"] or 0)
    return _SECONDS_PER_HOUR * hour + _SECONDS_PER_MINUTE * minute + second
