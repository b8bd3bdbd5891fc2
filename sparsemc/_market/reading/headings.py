"""Headings: rows that hold no quote, and describe the quotes below them.

    Puts
    21-Jun-30 (170d); CSize 100; R 5.00; IFwd 102.36

A heading holds until another replaces it. The titles above the header are the first headings.
Where tables stand side by side, each takes the headings that are above it or to its left.
"""

import datetime
import re
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from sparsemc._base.errors import InputError
from sparsemc._files.cells import Cell, Row, as_text, cell_at
from sparsemc._files.dates import DateSample, find_dates, infer_date_order, is_date, to_date
from sparsemc._files.numbers import is_missing, is_number, to_number
from sparsemc._market.reading.families import weekly_root
from sparsemc._market.reading.layout import EXPIRY_ROLES, PRICE_ROLES, Layout, Side
from sparsemc._market.reading.names import parse_column_name
from sparsemc._market.reading.symbols import to_symbol

_MAX_CELLS = 100  # of a row that are examined, which bounds the time of matching
_MAX_LENGTH = 200  # the same for the characters of a cell
_PER_CENT = 100

_CALLS = re.compile(r"(?<![a-z])calls?(?![a-z])|认购|看涨", re.IGNORECASE)
_PUTS = re.compile(r"(?<![a-z])puts?(?![a-z])|认沽|看跌", re.IGNORECASE)
# The words just before a date that say what it is.
_EXPIRY_LABEL = re.compile(r"(?:\bexp(?!o)|matur|verfall|到期)[\w.]*(?: date| on| day)?\W*$", re.I)
_OTHER_LABEL = re.compile(r"(?:\bon|\bof|\bat|date|time|updated|downloaded|exported)\W*$", re.I)
_DAYS_LEFT = re.compile(
    r"\((\d{1,4}) ?(?:d|days?|dte)?\)|(\d{1,4}) (?:days? to exp|dte\b)"
    r"|剩余(\d{1,4})个?(?:自然日|天)",
    re.IGNORECASE,
)
_FORWARD = re.compile(r"\b(?:i?fwd|forward)[:= ]+(?P<number>\d[\d.,]*\d|\d)", re.IGNORECASE)
# Bloomberg's R is in per cent.
_RATE = re.compile(
    r"; ?R (?P<percent>-?\d*[.,]?\d+)"
    r"|(?:^|[^a-z ] ?|(?:interest|free|zero) )rate[:= ]+(?P<number>-?\d*[.,]?\d+%?)",
    re.IGNORECASE,
)
_WEEKLY = re.compile(r"\((?:weeklys?|quarterlys?)\)", re.IGNORECASE)
# After the days, thinkorswim writes what is delivered: 100 shares, or else 10, 25/100 or
# 100 (US$ 12). For futures, whose tickers start with a slash, it writes their multiplier.
_ODD_DELIVERABLE = re.compile(
    r"\(\d+\) +(?:(?!100\b)\d|100/|100 .*\((?:mini|[^)]*\d))", re.IGNORECASE
)


@dataclass(frozen=True)
class Heading:
    """What the headings say about a quote. Its own cells take precedence."""

    expiry: datetime.date | None = None
    is_call: bool | None = None
    is_adjusted: bool = False
    cells: dict[str, Cell] = field(default_factory=dict)  # by role, as if they were in columns


class HeadedRow(NamedTuple):
    line: int
    row: Row
    headings: tuple[Heading, ...]  # one for each side


class Sections(NamedTuple):
    """The rows below the header that are not headings."""

    rows: list[HeadedRow]
    counted_date: datetime.date | None  # an expiry less the days that its heading says are left

    def expiries(self) -> set[datetime.date]:
        return {h.expiry for row in self.rows for h in row.headings if h.expiry is not None}


def read_sections(layout: Layout, underlying: str | None, order: str | None) -> Sections:
    """Give each row its headings. `underlying` is from the titles, and `order` is that of dates."""
    table = layout.table
    body = list(zip(table.body_lines, table.body, strict=True))
    texts = {line: row for line, row in body if _has_no_quote(row, layout)}
    titles = dict(zip(table.sheet.lines, table.preamble, strict=False))
    reader = _HeadingReader(layout, underlying, order or _infer_order(layout, titles, texts))
    has_dated_headings = any(
        _is_expiry(date, bare_date_is_expiry=True)
        for row in texts.values()
        for _, text in _labelled_texts(row)
        for date in find_dates(text)
    )
    for position, row in enumerate(table.preamble, start=1):
        # A bare date above the header is an expiry only as the first of a series of headings.
        reader.read(row, has_dated_headings and position == table.header)

    rows = []
    repeated_headers = set()
    has_headings = False
    for line, row in body:
        if line in texts and _repeats_header(line, row, layout):
            repeated_headers.add(line)
            if len(layout.sides) == 1:
                reader.read(row, bare_date_is_expiry=False)  # it may start with "Puts"
        elif line in texts and reader.read(row, bare_date_is_expiry=True):
            has_headings = True
            continue
        rows.append(HeadedRow(line, row, reader.headings))
    if has_headings:
        rows = [row for row in rows if row.line not in repeated_headers]
    return Sections(rows, reader.counted_date)


def _has_no_quote(row: Row, layout: Layout) -> bool:
    for side in layout.sides:
        for role in ("strike", *PRICE_ROLES, "symbol"):
            if role not in side.columns:
                continue
            cell = cell_at(row, side.columns[role])
            if is_number(cell.rstrip("%CP") if isinstance(cell, str) else cell) or to_symbol(cell):
                return False
    return True


def _repeats_header(line: int, row: Row, layout: Layout) -> bool:
    """Tell whether the row is a header. One that moves the columns would cause a misread."""
    names = [parse_column_name(cell) for cell in row[: len(layout.names)]]
    if sum(bool(name.key and name.roles) for name in names) < 2:
        return False
    for side in layout.sides:
        for role in ("strike", *PRICE_ROLES):
            places = [index for index, name in enumerate(names) if name.key and role in name.roles]
            if places and role in side.columns and side.columns[role] not in places:
                raise InputError(
                    f"line {line} is a second header, with the {role} in another column; save "
                    "each table as a file of its own, and give all the files"
                )
    return True


def _infer_order(layout: Layout, titles: dict[int, Row], texts: dict[int, Row]) -> str | None:
    """Find the order of dates such as 06/07/30, if the expiries can come only from headings."""
    if any(map(layout.has, ("symbol", *EXPIRY_ROLES))):
        return None
    samples = [
        DateSample(line, match[0], None)
        for line, row in (titles | texts).items()
        for _, text in _labelled_texts(row)
        for match in find_dates(text)
        if _is_expiry(match, bare_date_is_expiry=line in texts)
    ]
    return infer_date_order(samples)


def _is_expiry(date: re.Match[str], bare_date_is_expiry: bool) -> bool:
    before = date.string[: date.start()]
    after = date.string[date.end() :].lstrip()
    if _EXPIRY_LABEL.search(before) or _DAYS_LEFT.match(after):
        return True
    return bare_date_is_expiry and not _OTHER_LABEL.search(before)


class _HeadingReader:
    """Keeps the heading that holds for each side, as the rows go by."""

    def __init__(self, layout: Layout, underlying: str | None, order: str | None) -> None:
        self._sides = layout.sides
        self._order = order
        self._underlying = underlying
        self._first_cells: dict[str, Cell] = {"underlying": underlying} if underlying else {}
        self.headings = (Heading(cells=self._first_cells),) * len(layout.sides)
        self.counted_date: datetime.date | None = None

    def read(self, row: Row, bare_date_is_expiry: bool) -> bool:
        """Update the headings. Return whether the row is understood, as a heading or a footer."""
        texts = _labelled_texts(row)
        self.headings = tuple(
            self._update(heading, self._texts_above(side, texts), bare_date_is_expiry)
            for side, heading in zip(self._sides, self.headings, strict=True)
        )
        whole = " ".join(text for _, text in texts)
        if find_dates(whole) or any(p.search(whole) for p in (_CALLS, _PUTS, _FORWARD, _RATE)):
            return True
        if bare_date_is_expiry and len(texts) == 1 and re.search(r"\d", whole):
            # This may be an expiry that cannot be read, and then the last one must not run on.
            self.headings = tuple(replace(heading, expiry=None) for heading in self.headings)
        return False

    def _texts_above(self, side: Side, texts: list[tuple[int, str]]) -> list[str]:
        """Where a row has several expiries, keep the last that starts before the side ends."""
        starts = [index for index, text in texts if find_dates(text)]
        if len(starts) < 2 or len(self._sides) < 2:
            return [text for _, text in texts]
        end = max(side.columns[role] for role in PRICE_ROLES if role in side.columns)
        first = max((index for index in starts if index <= end), default=starts[0])
        if len(starts) == len(self._sides):  # one each, wherever it stands above its table
            first = starts[self._sides.index(side)]
        last = min((index for index in starts if index > first), default=_MAX_CELLS)
        return [text for index, text in texts if first <= index < last]

    def _update(self, heading: Heading, texts: list[str], bare_date_is_expiry: bool) -> Heading:
        whole = " ".join(texts)
        for date in (date for text in texts for date in find_dates(text)):
            if _is_expiry(date, bare_date_is_expiry):
                heading = self._start_expiry(heading, to_date(date[0], self._order), whole)
                break
        names_calls = _CALLS.search(whole) is not None
        names_puts = _PUTS.search(whole) is not None
        if len(self._sides) == 1 and (names_calls or names_puts):
            heading = replace(heading, is_call=None if names_calls == names_puts else names_calls)
        return replace(heading, cells=heading.cells | _carry_in(whole))

    def _start_expiry(self, heading: Heading, expiry: datetime.date | None, text: str) -> Heading:
        """A new expiry ends all that was said of the last one, except the type of option."""
        if expiry and self.counted_date is None and (count := _DAYS_LEFT.search(text)):
            days = int(next(filter(None, count.groups())))
            self.counted_date = expiry - datetime.timedelta(days=days)
        cells = dict(self._first_cells)
        if _WEEKLY.search(text) and (root := weekly_root(self._underlying or "")):
            cells["root"] = root
        is_share = self._underlying is not None and not self._underlying.startswith("/")
        is_adjusted = is_share and _ODD_DELIVERABLE.search(text) is not None
        return Heading(expiry, heading.is_call, is_adjusted, cells)


def _labelled_texts(row: Row) -> list[tuple[int, str]]:
    """Return the texts of a row. A date or a number in a cell of its own joins its label."""
    texts: list[tuple[int, str]] = []
    for index, cell in enumerate(row[:_MAX_CELLS]):
        if is_missing(cell):
            continue
        text = as_text(cell)[:_MAX_LENGTH]
        is_value = is_number(text.removesuffix("%")) or is_date(text)
        if is_value and texts and not re.search(r"\d", texts[-1][1]):
            start, label = texts.pop()
            texts.append((start, f"{label} {text}"))
        else:
            texts.append((index, text))
    return texts


def _carry_in(text: str) -> dict[str, Cell]:
    """Return the forward and the rate that a heading states."""
    cells: dict[str, Cell] = {}
    if (match := _FORWARD.search(text)) and (forward := _either_mark(match["number"])):
        cells["forward"] = forward
    if match := _RATE.search(text):
        written = match["percent"] or match["number"]
        rate = _either_mark(written.removesuffix("%"))
        if rate is not None:
            is_percent = match["percent"] or written.endswith("%")
            cells["rate"] = rate / _PER_CENT if is_percent else rate
    return cells


def _either_mark(text: str) -> float | None:
    number = to_number(text, ".")
    return to_number(text, ",") if number is None else number
