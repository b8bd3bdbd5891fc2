"""Whether the options are American. They are treated as European either way, with a note."""

from sparsemc._market.reading.layout import Layout
from sparsemc._market.reading.ledger import Ledger
from sparsemc._market.reading.records import QuoteRecord
from sparsemc._market.reading.symbols import SymbolStyle

# Listed options in the United States are American, except for those on these indices.
_EUROPEAN_INDICES = {
    *("SPX", "XSP", "NDX", "XND", "NQX", "RUT", "MRUT", "RUI", "DJX", "XEO", "VIX", "MXEA"),
    *("MXEF", "NANOS", "SPESG", "SOX", "XAU", "HGX", "OSX", "BKX", "MNX", "CBTX", "MBTX"),
}
_US_SYMBOL_STYLES = (SymbolStyle.OCC, SymbolStyle.OCC_SHORT, SymbolStyle.CBOE)
_INDEX_PREFIXES = "^$_."  # vendors write ^SPX, $SPX, _SPX or .SPX


def detect_american(
    records: list[QuoteRecord], layout: Layout, underlying: str | None, ledger: Ledger
) -> bool:
    """Tell whether the options are American, or probably so, and note what follows from it."""
    ticker = (underlying or "").lstrip(_INDEX_PREFIXES)
    if ticker == "VIX":
        ledger.note(
            "each VIX expiry is on its own future, so no martingale links them: use one at a time"
        )
    evidence = _evidence_of_american(records, layout, ticker)
    if evidence is None:
        return False
    ledger.note(
        f"{evidence}. They are treated as European, so early exercise can bias the forwards and "
        "look like arbitrage, most of all for puts that are in the money"
    )
    return True


def _evidence_of_american(records: list[QuoteRecord], layout: Layout, ticker: str) -> str | None:
    """Return the strongest sign that the options are American, as the start of a note."""
    stated_styles = {record.text("style")[:1].upper() for record in records}
    if "A" in stated_styles:
        return "the file says that options are American"
    if "E" in stated_styles or ticker in _EUROPEAN_INDICES:
        return None
    if any(record.symbol and record.symbol.style in _US_SYMBOL_STYLES for record in records):
        return f"listed options on {ticker:.40} are probably American"
    is_optionsdx = layout.key("expiry") == "expiredate" and len(layout.sides) == 2
    if is_optionsdx:
        return "options in this layout are American, unless they are on an index"
    return None
