"""From rows to single quotes. Each quote becomes a record, or is left out with a reason."""

import datetime
import math
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

from sparsemc._files.cells import Cell, Row, as_text, cell_at, filled_width, is_total, require_size
from sparsemc._files.numbers import is_missing, to_number
from sparsemc._market.expiries import DAYS_PER_YEAR, Expiry, in_years, show_expiry
from sparsemc._market.reading.calendar import Calendar
from sparsemc._market.reading.headings import Heading, Sections
from sparsemc._market.reading.layout import EXPIRY_ROLES, PRICE_ROLES, Layout, Side, Table
from sparsemc._market.reading.ledger import Ledger, short_list
from sparsemc._market.reading.options import MAX_AMOUNT, MIN_AMOUNT
from sparsemc._market.reading.symbols import (
    OCC_STRIKE_SCALE,
    Symbol,
    SymbolStyle,
    split_type_suffix,
    to_is_call,
    to_price_kind,
    to_symbol,
)

# A symbol may give the Saturday, and a column the last day of trading, up to three days before.
_EXPIRY_TOLERANCE = 3.5 / DAYS_PER_YEAR
_STRIKE_TOLERANCE = 1e-4  # relative: a column or a symbol may round the strike
_NUMBER_CACHE_SIZE = 2**16  # strikes and prices repeat, and parsing them is slow
_PER_CENT = 100
_FOOTER_ROWS = 3
_TOTAL = "a total"
# A flag for morning settlement stands in for the root where there is none.
_SETTLEMENTS = {"1": "AM", "0": "PM", "AM": "AM", "PM": "PM", "TRUE": "AM", "FALSE": "PM"}


@dataclass(slots=True)
class QuoteRecord:
    """One quote, with its strike and prices in the units of the file."""

    line: int
    expiry: Expiry
    strike: float
    is_call: bool | None  # None until `option_types` settles it, if the file does not say
    bid: float  # 0 if there is none
    ask: float  # infinite if there is none
    price_kind: str | None  # "bid", "mid" or "ask", in a file that gives each a row of its own
    root: str  # empty if it is not known
    quote_date: datetime.date | None
    symbol: Symbol | None
    row: Row
    side: Side
    heading: Heading
    mark: str  # the decimal mark of its file
    file: str  # the name of that file, if several are read together

    @property
    def is_half_quote(self) -> bool:
        """Whether its row holds only a bid or only an ask, with the other in another row."""
        return self.price_kind in ("bid", "ask")

    def cell(self, role: str) -> Cell:
        """Return the cell of a role, or else what the headings say, or else an empty cell."""
        columns = self.side.columns
        cell = self.row[columns[role]] if role in columns else ""
        return self.heading.cells.get(role, "") if cell == "" else cell

    def text(self, role: str) -> str:
        return as_text(self.cell(role))

    def number(self, role: str) -> float | None:
        cell = self.cell(role)
        return None if cell == "" else to_number(cell, self.mark)

    def leave_out(self, reason: str, ledger: Ledger) -> None:
        ledger.of_file(self.file).leave_out(self.line, reason)


def group_by_expiry(records: list[QuoteRecord]) -> dict[Expiry, list[QuoteRecord]]:
    """Return the records of each expiry, the earliest expiry first."""
    groups = defaultdict(list)
    for record in records:
        groups[record.expiry].append(record)
    return dict(sorted(groups.items()))


def keep(
    records: list[QuoteRecord], wanted: Callable[[QuoteRecord], bool], reason: str, ledger: Ledger
) -> list[QuoteRecord]:
    """Return the records that are wanted, and enter the others in the ledger for this reason."""
    kept = []
    for record in records:
        if wanted(record):
            kept.append(record)
        else:
            record.leave_out(reason, ledger)
    return kept


def read_records(
    layout: Layout,
    sections: Sections,
    calendar: Calendar,
    mark: str,
    only_expiry: Expiry | None,
    ledger: Ledger,
) -> list[QuoteRecord]:
    """Return a record for each usable quote in the table.

    `mark` is the decimal mark, and `only_expiry` is that of a table with no column for it.
    """
    table = layout.table
    rows = sections.rows
    require_size(len(rows), len(rows) * len(table.titles))
    parser = _QuoteParser(layout, calendar, mark, only_expiry, ledger.file)
    records = []
    last_lines = {row.line for row in rows[-_FOOTER_ROWS:]}
    for line, row, headings in rows:
        for side, heading in zip(layout.sides, headings, strict=True):
            if len(layout.sides) > 1 and _is_blank(row, side):
                continue
            try:
                if line in last_lines and is_total(row):  # its sums may pass for a quote
                    raise _UnusableQuote(_TOTAL)
                records.append(parser.parse(line, row, side, heading))
            except _UnusableQuote as fault:
                ledger.leave_out(line, _kind_of_row(row, table) or str(fault))
    lost_expiries = parser.expiries_seen - {record.expiry for record in records}
    if lost_expiries:
        names = short_list(sorted(map(show_expiry, lost_expiries)))
        ledger.note(f"no quote of {names} can be used, so it is not among the expiries")
    return records


def _is_blank(row: Row, side: Side) -> bool:
    """Of tables side by side, one may end before the other."""
    return "symbol" in side.columns and all(cell_at(row, i) == "" for i in side.columns.values())


def _kind_of_row(row: Row, table: Table) -> str | None:
    """Name a row that was never meant as a quote."""
    if row == table.sheet.rows[table.header]:
        return "a repeated header"
    if is_total(row):
        return _TOTAL
    return None


class _UnusableQuote(Exception):
    """Its argument is the reason, as `Quotes.left_out` shows it."""


class _QuoteParser:
    """Makes records from the rows of one table. Each method reads or checks one field."""

    def __init__(
        self, layout: Layout, calendar: Calendar, mark: str, only_expiry: Expiry | None, file: str
    ) -> None:
        table = layout.table
        self.expiries_seen: set[Expiry] = set()
        self._calendar = calendar
        self._mark = mark
        self._file = file
        self._only_expiry = only_expiry
        self._is_grid = table.is_grid
        self._holds_volatilities = layout.holds_volatilities
        self._to_number = lru_cache(_NUMBER_CACHE_SIZE)(lambda cell: to_number(cell, mark))
        self._is_delimited = table.sheet.separator is not None
        self._header_length = len(table.titles)
        self._header_width = filled_width(table.titles)
        lengths = Counter(len(row) for row in table.body if len(row) > 1)
        self._usual_length = max(lengths, key=lengths.__getitem__, default=1)

    def parse(self, line: int, row: Row, side: Side, heading: Heading) -> QuoteRecord:
        if self._is_delimited:
            self._check_length(row)
        if len(row) < self._header_length:
            row = row + [""] * (self._header_length - len(row))
        cells = heading.cells | {role: row[index] for role, index in side.columns.items()}
        symbol = to_symbol(cells.get("symbol", ""))
        strike = self._strike(cells, symbol)
        expiry = self._expiry(cells, symbol, heading)
        self.expiries_seen.add(expiry)
        is_call = self._is_call(cells, symbol, side, heading)
        prices = self._prices(cells)
        price_kind = self._price_kind(cells)
        bid, ask = self._bid_and_ask(prices, price_kind)
        quote_date = self._quote_date(cells)
        root = self._root(cells, symbol)
        return QuoteRecord(
            *(line, expiry, strike, is_call, bid, ask, price_kind, root, quote_date, symbol),
            *(row, side, heading, self._mark, self._file),
        )

    def _check_length(self, row: Row) -> None:
        """A stray or lost separator shifts every later cell into the wrong column."""
        # Only a row of the usual length may have cells under the header's trailing empty titles.
        limit = self._header_width if len(row) > self._usual_length else self._header_length
        if len(row) > limit and filled_width(row) > limit:
            raise _UnusableQuote("more cells than the header")
        if len(row) < self._usual_length and len(row) < self._header_width:
            raise _UnusableQuote("fewer cells than the header")

    def _strike(self, cells: dict[str, Cell], symbol: Symbol | None) -> float:
        cell, _ = split_type_suffix(cells.get("strike", ""))
        if self._is_grid and isinstance(cell, str):
            cell = cell.removesuffix("%")  # `volatility` makes a strike of this moneyness
        strike = symbol.strike if symbol and is_missing(cell) else self._to_number(cell)
        if strike is None:
            if "strike" not in cells:
                raise _UnusableQuote("no symbol of an option")
            if is_missing(cell):
                raise _UnusableQuote("no strike")
            raise _UnusableQuote("a strike that is not a number")
        if strike <= 0:
            raise _UnusableQuote("a strike that is not positive")
        if not MIN_AMOUNT < strike < MAX_AMOUNT:
            raise _UnusableQuote("an absurd strike")
        if symbol and strike != symbol.strike and not _agrees_up_to_scale(strike, symbol):
            raise _UnusableQuote("a strike that contradicts the symbol")
        return strike

    def _expiry(self, cells: dict[str, Cell], symbol: Symbol | None, heading: Heading) -> Expiry:
        cell = next((cells[role] for role in EXPIRY_ROLES if role in cells), None)
        expiry = None if cell is None else self._calendar.expiries.get(cell)
        if symbol:
            if not isinstance(expiry, datetime.date):
                return symbol.expiry
            if abs(in_years(expiry) - in_years(symbol.expiry)) > _EXPIRY_TOLERANCE:
                raise _UnusableQuote("an expiry that contradicts the symbol")
            return expiry
        if "symbol" in cells:
            # The other rows take dates from their symbols, and years cannot be mixed with those.
            if isinstance(expiry, float):
                expiry = None
        elif cell is None:
            expiry = self._only_expiry or heading.expiry
        if expiry is not None:
            return expiry
        if is_missing(cell or ""):
            raise _UnusableQuote("no expiry")
        raise _UnusableQuote("an expiry that cannot be read")

    def _is_call(
        self, cells: dict[str, Cell], symbol: Symbol | None, side: Side, heading: Heading
    ) -> bool | None:
        _, suffix = split_type_suffix(cells.get("strike", ""))
        claims = {side.is_call, to_is_call(cells.get("type", "")), suffix}
        if symbol:
            claims.add(symbol.is_call)
        claims.discard(None)
        if len(claims) > 1:
            raise _UnusableQuote("both a call and a put")
        if claims:
            return claims.pop()
        if "type" in cells or "symbol" in cells:
            raise _UnusableQuote("neither a call nor a put")
        return heading.is_call

    def _prices(self, cells: dict[str, Cell]) -> dict[str, float]:
        """Return the prices that are present, by role."""
        prices = {}
        for role in PRICE_ROLES:
            if role not in cells or is_missing(cells[role]):
                continue
            price = self._price(cells[role])
            if price is None or price > MAX_AMOUNT:
                raise _UnusableQuote("a price that is not a number")
            if price < 0:
                raise _UnusableQuote("a negative price")
            prices[role] = abs(price)  # which makes -0.0 into 0.0
        return prices

    def _price(self, cell: Cell) -> float | None:
        if self._holds_volatilities and isinstance(cell, str) and cell.endswith("%"):
            percent = self._to_number(cell[:-1])
            return None if percent is None else percent / _PER_CENT
        return self._to_number(cell)

    def _price_kind(self, cells: dict[str, Cell]) -> str | None:
        if "quote" not in cells:
            return None
        kind = to_price_kind(cells["quote"])
        if kind is None:
            raise _UnusableQuote("neither a bid, a mid nor an ask")
        return kind

    def _bid_and_ask(self, prices: dict[str, float], kind: str | None) -> tuple[float, float]:
        if "price" in prices:
            # A single price is both the bid and the ask, unless its row says which it is.
            bid = 0.0 if kind == "ask" else prices["price"]
            ask = 0.0 if kind == "bid" else prices["price"]
        else:
            bid = prices.get("bid", 0.0)
            ask = prices.get("ask", 0.0)
        if bid == 0 and ask == 0:
            raise _UnusableQuote("no bid and no ask")
        if ask == 0:  # vendors write 0 for no offer, since nobody gives an option away
            ask = math.inf
        if bid > ask:
            raise _UnusableQuote("crossed: the bid is above the ask")
        return bid, ask

    def _quote_date(self, cells: dict[str, Cell]) -> datetime.date | None:
        """A column in which no cell is a date is ignored."""
        dates = self._calendar.quote_dates
        cell = cells.get("date", "")
        if dates and cell not in dates and not is_missing(cell):
            raise _UnusableQuote("a quote date that cannot be read")
        return dates.get(cell)

    def _root(self, cells: dict[str, Cell], symbol: Symbol | None) -> str:
        root = symbol.root if symbol else as_text(cells.get("root", "")).upper()
        return root or _SETTLEMENTS.get(as_text(cells.get("settlement", "")).upper(), "")


def _agrees_up_to_scale(strike: float, symbol: Symbol) -> bool:
    """The column's strike may be times 1000, and so may that of a short symbol."""
    scales: list[float] = [1, OCC_STRIKE_SCALE]
    if symbol.style is SymbolStyle.OCC_SHORT:
        scales.append(1 / OCC_STRIKE_SCALE)
    return any(
        math.isclose(strike, scale * symbol.strike, rel_tol=_STRIKE_TOLERANCE) for scale in scales
    )
