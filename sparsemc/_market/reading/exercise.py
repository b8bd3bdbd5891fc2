"""Whether the options are American: by the user's word, the file's, the prices, or the market."""

from typing import NamedTuple

from sparsemc._base.errors import InputError
from sparsemc._market.reading.american_parity import evidence_of_early_exercise
from sparsemc._market.reading.drafts import SliceDraft
from sparsemc._market.reading.families import EUROPEAN_INDICES, bare_ticker
from sparsemc._market.reading.layout import Layout
from sparsemc._market.reading.ledger import Ledger
from sparsemc._market.reading.options import AMERICAN, CASH, EUROPEAN, VOLATILITY, Options
from sparsemc._market.reading.records import QuoteRecord
from sparsemc._market.reading.symbols import US_STYLES, SymbolStyle

# Twice the log of a likelihood ratio. To take European quotes for American ones only widens them,
# so less evidence is asked for that than for the converse.
_SHOWS_AMERICAN = 5
_SHOWS_EUROPEAN = -10


class Exercise(NamedTuple):
    is_american: bool = False
    needs_conversion: bool = False  # the quotes are prices, which may hold a premium
    biases_parity: bool = False  # the prices do not show that premium to be negligible


def settle_exercise(
    drafts: list[SliceDraft],
    layout: Layout,
    underlying: str | None,
    spot: float | None,
    price_unit: str,
    options: Options,
    ledger: Ledger,
) -> Exercise:
    """Tell whether the options are American, or probably so, and note why."""
    records = [record for draft in drafts for record in draft.records]
    ticker = bare_ticker(underlying or "")
    style = options.exercise or _stated_style(records)
    if style == EUROPEAN or (style is None and ticker in EUROPEAN_INDICES):
        return Exercise()
    reason = "the options are said to be American" if style else _hint(records, layout, ticker)
    if price_unit == CASH:
        evidence = evidence_of_early_exercise(drafts, spot)
        return _judge_prices(evidence, style, reason, records, ticker, ledger)
    if price_unit == VOLATILITY and reason:
        ledger.note(f"{reason}; their implied volatilities are taken to allow for that already")
        return Exercise(is_american=True)
    if style == AMERICAN:
        raise InputError(
            f"{reason}, and such prices can be made European only from today's money, not "
            f'{price_unit}; check prices= (--prices), or say exercise="european" (--exercise)'
        )
    return Exercise()


def _judge_prices(
    evidence: float,
    style: str | None,
    reason: str | None,
    records: list[QuoteRecord],
    ticker: str,
    ledger: Ledger,
) -> Exercise:
    """Weigh the prices against a stated `style`, and any other `reason` to think them American."""
    looks_european = evidence <= _SHOWS_EUROPEAN
    if style is None and evidence >= _SHOWS_AMERICAN:
        reason = (
            "the prices show a premium for early exercise, so the options are taken for American"
        )
    if reason is None:
        if ticker and not looks_european:
            _note_unknown_style(records, ticker, ledger)
        return Exercise()
    if style is None and looks_european:
        ledger.note(
            f"{reason}, but these prices obey put-call parity with no premium for early exercise, "
            "so they are used as they are; exercise= (--exercise) states the style"
        )
        return Exercise(is_american=True)
    ledger.note(reason if style else f'{reason}; say exercise="european" (--exercise) if not')
    return Exercise(True, needs_conversion=True, biases_parity=not looks_european)


def _note_unknown_style(records: list[QuoteRecord], ticker: str, ledger: Ledger) -> None:
    if not any(record.symbol and record.symbol.style is SymbolStyle.CRYPTO for record in records):
        ledger.note(
            f"nothing shows whether options on {ticker:.40} are American, so they are taken for "
            'European; if they are on a share, they probably need exercise="american" (--exercise)'
        )


def _stated_style(records: list[QuoteRecord]) -> str | None:
    initials = {record.text("style")[:1].upper() for record in records}
    if "A" in initials:
        return AMERICAN
    return EUROPEAN if "E" in initials else None


def _hint(records: list[QuoteRecord], layout: Layout, ticker: str) -> str | None:
    """Return a sign that the options are listed in the United States, as the start of a note."""
    has_us_symbol = any(record.symbol and record.symbol.style in US_STYLES for record in records)
    is_thinkorswim = {"bx", "ax"} <= {name.key for name in layout.names}
    if has_us_symbol or (is_thinkorswim and ticker):
        return f"listed options on {ticker:.40} are probably American"
    is_optionsdx = layout.key("expiry") == "expiredate" and len(layout.sides) == 2
    if is_optionsdx:
        return "options in this layout are American, unless they are on an index"
    return None
