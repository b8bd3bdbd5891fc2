"""Numbers in either convention: 1,234.5 or 1.234,5."""

import math
import re
from collections.abc import Iterable

from sparsemc._base.errors import InputError
from sparsemc._files.cells import Cell, Sheet, column

MARKS = (".", ",")
_EITHER = ".,"
_MISSING = {"", "-", "--", "---", "\u2013", "\u2014", ".", "na", "n/a", "n.a.", "#n/a", "<na>"}
_MISSING |= {"nan", "null", "none", "nil"}
_CURRENCY = " $\u20ac\u00a3\u00a5\u20b9"


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    # The second form of grouping is India's: 12,34,567.
    whole = (
        rf"[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    )
    return re.compile(
        rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?)",
        re.ASCII,
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {".": str.maketrans("", "", ", '\u2019"), ",": str.maketrans(",", ".", ". '\u2019")}


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


def to_number(cell: Cell, mark: str) -> float | None:
    """The finite number in a cell, or None."""
    if isinstance(cell, str):
        text = cell.strip(_CURRENCY)
        if mark == _EITHER:
            mark = "." if _PATTERNS["."].fullmatch(text) else ","
        if not _PATTERNS[mark].fullmatch(text):
            return None
        cell = float(text.translate(_PLAIN[mark]))
    return cell if math.isfinite(cell) else None


def is_number(cell: Cell) -> bool:
    return to_number(cell, _EITHER) is not None


def decimal_mark(sheet: Sheet, start: int, columns: Iterable[int]) -> str:
    """The mark that these columns use from row `start` on, which other columns may help to tell."""
    used = set(columns)
    proofs, doubt = _evidence(sheet, start, used)
    if doubt and not proofs:
        others = set(range(max(map(len, sheet.rows)))) - used
        proofs = found if len(found := _evidence(sheet, start, others)[0]) == 1 else {}
    remedy = 'say which with decimal="." or decimal="," (--decimal)'
    if len(proofs) == 2:
        (a, point), (b, comma) = proofs["."], proofs[","]
        mixed = f"line {a} has a decimal point ({point!r:.40}) and line {b} a comma ({comma!r:.40})"
        if doubt:
            raise InputError(f"{mixed}, so {doubt[1]!r} is ambiguous; correct them, or {remedy}")
        sheet.notes.append(f"{mixed}; both are read")
        return _EITHER
    if not doubt:
        return next(iter(proofs), ".")
    if proofs:
        (mark,) = proofs
        if not (doubt := _grouped_anyway(sheet, start, used, mark)):
            return mark
    line, cell = doubt
    if proofs or "," in cell or sheet.separator == ";":
        raise InputError(
            f"line {line}: the mark in {cell!r} may be a decimal mark or may group thousands, and "
            f"nothing in the file tells; {remedy}"
        )
    if sheet.separator != ",":
        sheet.notes.append(f"line {line}: the point in {cell!r} is taken for a decimal mark")
    return "."


def _grouped_anyway(
    sheet: Sheet, start: int, columns: set[int], mark: str
) -> tuple[int, str] | None:
    """A column such as 900, 950, 1,000 among others in which the comma is the decimal mark."""
    shape = re.compile(rf"[1-9](?:\d\d|[{mark}]\d{{3}})|")
    for index in sorted(columns):
        cells = column(sheet.rows[start:], index)
        if all(isinstance(cell, str) and shape.fullmatch(cell) for cell in cells):
            lengths = [len(str(cell)) for cell in cells]
            if 3 in lengths and 5 in lengths:
                return sheet.lines[start + lengths.index(5)], str(cells[lengths.index(5)])
    return None


def _evidence(
    sheet: Sheet, start: int, columns: set[int]
) -> tuple[dict[str, tuple[int, str]], tuple[int, str] | None]:
    """The first cell that can be read only with each mark, and one that can be read with both."""
    proofs: dict[str, tuple[int, str]] = {}
    doubt, seen = None, set()
    for line, row in zip(sheet.lines[start:], sheet.rows[start:], strict=True):
        for index, cell in enumerate(row):
            if index in columns and isinstance(cell, str) and cell not in seen:
                seen.add(cell)
                grouped = cell.rstrip(_CURRENCY)[-4:-3] == "."
                if "," in cell or grouped or ("." in cell and "." not in proofs):
                    marks = [mark for mark in MARKS if to_number(cell, mark) is not None]
                    if len(marks) == 1:
                        proofs.setdefault(marks[0], (line, cell))
                    elif marks and (doubt is None or ("," in cell and "," not in doubt[1])):
                        doubt = line, cell
    return proofs, doubt
