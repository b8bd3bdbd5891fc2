"""From rows to single quotes. Each one is either kept or entered in the ledger."""

import datetime
import math
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache

from sparsemc._files.cells import Cell, as_text, is_total, require_size, width
from sparsemc._files.numbers import is_missing, to_number
from sparsemc._market.expiries import Expiry, in_years, show_expiry
from sparsemc._market.reading.calendar import Calendar
from sparsemc._market.reading.layout import PRICES, QUOTE_KINDS, TERMS, Layout, Side
from sparsemc._market.reading.options import Ledger, Options, listed
from sparsemc._market.reading.symbols import Symbol, to_symbol, to_type

_LARGEST = 1e15
_SLACK = 3.5 / 365  # a symbol may give the Saturday, and a column the last day of trading
_SETTLEMENTS = {"1": "AM", "0": "PM", "AM": "AM", "PM": "PM", "TRUE": "AM", "FALSE": "PM"}


@dataclass(slots=True)
class Record:
    line: int
    expiry: Expiry
    strike: float
    is_call: bool | None
    bid: float  # 0 if there is none
    ask: float  # infinite if there is none
    kind: str  # "bid", "mid" or "ask" where each has its own row, and otherwise empty
    root: str
    date: datetime.date | None
    symbol: Symbol | None
    row: list[Cell]
    columns: dict[str, int]

    def cell(self, role: str) -> Cell:
        return self.row[self.columns[role]] if role in self.columns else ""

    def text(self, role: str) -> str:
        return as_text(self.cell(role))


class _LeftOut(Exception):
    """Its argument is the reason."""


def read_records(
    layout: Layout, calendar: Calendar, mark: str, options: Options, ledger: Ledger
) -> list[Record]:
    sheet, start = layout.sheet, layout.header + 1
    header, rows = sheet.rows[layout.header], sheet.rows[start:]
    require_size(len(rows), len(rows) * len(header))
    # A stray or lost separator shifts every later cell into the wrong column.
    usual = Counter(map(len, rows)).most_common(1)[0][0]
    named, longest = width(header), len(header)
    shortest = min(usual, named) if sheet.separator else 0
    reader, records = _Reader(calendar, mark, options), []
    for line, row in zip(sheet.lines[start:], rows, strict=True):
        shifted = sheet.separator and width(row) > (named if len(row) > usual else longest)
        padded = row if len(row) >= longest else row + [""] * (longest - len(row))
        for side in layout.sides:
            try:
                if shifted or len(row) < shortest:
                    raise _LeftOut(f"{'more' if shifted else 'fewer'} cells than the header")
                records.append(reader.record(line, padded, side))
            except _LeftOut as reason:
                other = "a repeated header" if row == header else "a total" if is_total(row) else ""
                ledger.leave(line, other or str(reason))
    if empty := reader.expiries - {record.expiry for record in records}:
        ledger.notes.append(
            f"no quote of {listed(sorted(map(show_expiry, empty)))} can be used, so it is not "
            "among the expiries"
        )
    return records


class _Reader:
    def __init__(self, calendar: Calendar, mark: str, options: Options) -> None:
        self._calendar, self._options = calendar, options
        self.expiries: set[Expiry] = set()
        self._number = lru_cache(maxsize=2**16)(lambda cell: to_number(cell, mark))

    def record(self, line: int, row: list[Cell], side: Side) -> Record:
        cells = {role: row[index] for role, index in side.columns.items()}
        symbol = to_symbol(cells.get("symbol", ""))
        strike = self._strike(cells, symbol)
        expiry = self._expiry(cells, symbol)
        self.expiries.add(expiry)
        is_call = self._type(cells, symbol, side)
        bid, ask, kind = self._prices(cells)
        date = self._calendar.dates.get(cells.get("date", ""))
        if date is None and self._calendar.dates and not is_missing(cells["date"]):
            raise _LeftOut("a quote date that cannot be read")
        root = symbol.root if symbol else as_text(cells.get("root", "")).upper()
        root = root or _SETTLEMENTS.get(as_text(cells.get("settlement", "")).upper(), "")
        return Record(
            line, expiry, strike, is_call, bid, ask, kind, root, date, symbol, row, side.columns
        )

    def _strike(self, cells: dict[str, Cell], symbol: Symbol | None) -> float:
        cell = cells.get("strike", "")
        strike = symbol.strike if symbol and is_missing(cell) else self._number(cell)
        if strike is None:
            if "strike" not in cells:
                raise _LeftOut("no symbol of an option")
            raise _LeftOut("no strike" if is_missing(cell) else "a strike that is not a number")
        if not 1 / _LARGEST < strike < _LARGEST:
            raise _LeftOut("a strike that is not positive" if strike <= 0 else "an absurd strike")
        if symbol and strike != symbol.strike:
            scales = (1, 1000, 0.001) if symbol.style == "short" else (1, 1000)
            if not any(math.isclose(strike, s * symbol.strike, rel_tol=1e-4) for s in scales):
                raise _LeftOut("a strike that contradicts the symbol")
        return strike

    def _expiry(self, cells: dict[str, Cell], symbol: Symbol | None) -> Expiry:
        cell = next((cells[role] for role in TERMS if role in cells), None)
        expiry = None if cell is None else self._calendar.expiries.get(cell)
        if symbol and not isinstance(expiry, datetime.date):
            return symbol.expiry
        if cell is None and "symbol" not in cells:
            expiry = self._options.expiry
        if expiry is None or ("symbol" in cells and isinstance(expiry, float)):
            raise _LeftOut(
                "no expiry" if is_missing(cell or "") else "an expiry that cannot be read"
            )
        if symbol and abs(in_years(expiry) - in_years(symbol.expiry)) > _SLACK:
            raise _LeftOut("an expiry that contradicts the symbol")
        return expiry

    def _type(self, cells: dict[str, Cell], symbol: Symbol | None, side: Side) -> bool | None:
        said = {to_type(cells.get("type", "")), symbol.is_call if symbol else None, side.is_call}
        said.discard(None)
        if len(said) > 1:
            raise _LeftOut("both a call and a put")
        if not said and ("type" in cells or "symbol" in cells):
            raise _LeftOut("neither a call nor a put")
        return said.pop() if said else None

    def _prices(self, cells: dict[str, Cell]) -> tuple[float, float, str]:
        values = {}
        for role in PRICES:
            if role in cells and not is_missing(cells[role]):
                if (value := self._number(cells[role])) is None or value > _LARGEST:
                    raise _LeftOut("a price that is not a number")
                if value < 0:
                    raise _LeftOut("a negative price")
                values[role] = value
        kind = QUOTE_KINDS.get(as_text(cells.get("quote", "")).lower().rstrip("."), "")
        if "quote" in cells and not kind:
            raise _LeftOut("neither a bid, a mid nor an ask")
        if "price" in values:
            values = dict.fromkeys([kind] if kind in PRICES else ["bid", "ask"], values["price"])
        # Vendors write 0 for no offer: nobody gives an option away.
        bid, ask = values.get("bid", 0.0) + 0.0, values.get("ask") or math.inf
        if bid == 0 and ask == math.inf:
            raise _LeftOut("no bid and no ask")
        if bid > ask:
            raise _LeftOut("crossed: the bid is above the ask")
        return bid, ask, kind
