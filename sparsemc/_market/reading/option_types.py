"""Telling calls from puts where a file does not say.

The prices of calls fall with the strike, and those of puts rise.
"""

from enum import Enum, auto

from sparsemc._base.errors import InputError
from sparsemc._market.reading.layout import Layout
from sparsemc._market.reading.ledger import Ledger, short_list
from sparsemc._market.reading.options import Options
from sparsemc._market.reading.records import QuoteRecord
from sparsemc._market.reading.slopes import strike_slopes
from sparsemc._market.reading.symbols import type_code

# Both are empirical, and allow for some stale or repeated quotes.
_CLEAR_MAJORITY = 5  # a trend needs this many slopes of its sign for each of the other sign
_MIN_DISTINCT_SHARE = 0.9  # of the quotes, for all of them to be taken for one type


class _Trend(Enum):
    FALLING = auto()
    RISING = auto()
    UNCLEAR = auto()


def settle_types(
    records: list[QuoteRecord], layout: Layout, options: Options, ledger: Ledger
) -> None:
    """Set `is_call` on every record, and on each of two sides that holds only one type."""
    if layout.has("type_code"):
        _decode_types(records, ledger)
    untyped = [record for record in records if record.is_call is None]
    if untyped:
        if options.option_type is None:
            is_call = _infer_common_type(untyped, ledger)
        else:
            is_call = options.option_type == "call"
        for record in untyped:
            record.is_call = is_call
    if layout.sides_are_guessed:
        _correct_guessed_sides(records)
    if len(layout.sides) > 1:
        _label_sides(records, layout)


def _decode_types(records: list[QuoteRecord], ledger: Ledger) -> None:
    """Vendors disagree on what 0, 1 and 2 stand for, so the prices of each code decide."""
    groups: dict[str, list[QuoteRecord]] = {}
    for record in records:
        if record.is_call is None:
            groups.setdefault(type_code(record.cell("type_code")), []).append(record)
    if len(groups) < 2:
        return
    codes = {_trend(group): code for code, group in groups.items()}
    if len(groups) > 2 or codes.keys() != {_Trend.FALLING, _Trend.RISING}:
        raise InputError(
            f"the types are coded as {short_list(groups)}, and the prices do not show which is a "
            "call; write C and P in their place"
        )
    call_code = codes[_Trend.FALLING]
    for code, group in groups.items():
        for record in group:
            record.is_call = code == call_code
    ledger.note(
        f"the type {call_code:.20} is taken for a call and {codes[_Trend.RISING]:.20} for a put, "
        "from how their prices move with the strike"
    )


def _trend(records: list[QuoteRecord]) -> _Trend:
    slopes = strike_slopes(records)
    falls = sum(slope < 0 for slope in slopes)
    rises = sum(slope > 0 for slope in slopes)
    if falls > _CLEAR_MAJORITY * rises:
        return _Trend.FALLING
    if rises > _CLEAR_MAJORITY * falls:
        return _Trend.RISING
    return _Trend.UNCLEAR


def _infer_common_type(records: list[QuoteRecord], ledger: Ledger) -> bool:
    """Return True if the records are all calls, and False if they are all puts."""
    trend = _trend(records)
    # Calls and puts at the same strikes look like repeats, and must not pass for one type.
    distinct = {(record.expiry, record.strike, record.price_kind) for record in records}
    if len(distinct) < _MIN_DISTINCT_SHARE * len(records):
        raise InputError(
            "nothing tells calls from puts, and strikes are repeated, so it seems to hold both; "
            "name the column with columns={'type': NAME} (--column type=NAME), or put the "
            "headings Calls and Puts above their rows"
        )
    if trend is _Trend.UNCLEAR:
        raise InputError(
            "nothing tells calls from puts, and the numbers neither fall nor rise with the "
            "strike; name the column with columns={'type': NAME} (--column type=NAME). If they "
            'are implied volatilities, say prices="volatility" (--prices); if they are prices of '
            'one type, say option_type="call" or "put" (--option-type)'
        )
    is_call = trend is _Trend.FALLING
    ledger.note(
        f"no column says call or put; prices {'fall' if is_call else 'rise'} with the "
        f"strike, so all are taken for {'calls' if is_call else 'puts'}"
    )
    return is_call


def _correct_guessed_sides(records: list[QuoteRecord]) -> None:
    """Swap types that were guessed the wrong way round. `plausibility` judges stated ones."""
    call_trend = _trend([record for record in records if record.is_call])
    put_trend = _trend([record for record in records if not record.is_call])
    if call_trend is put_trend:
        raise InputError(
            "nothing tells which prices are of calls and which of puts; name them with "
            "columns= (--column call_bid=POSITION, and call_ask, put_bid, put_ask)"
        )
    if call_trend is _Trend.RISING or put_trend is _Trend.FALLING:
        for record in records:
            record.is_call = not record.is_call


def _label_sides(records: list[QuoteRecord], layout: Layout) -> None:
    """Store what each side turned out to hold, so that the report names its columns rightly."""
    for side in layout.sides:
        types = {record.is_call for record in records if record.side is side}
        if len(types) == 1:
            side.is_call = types.pop()
