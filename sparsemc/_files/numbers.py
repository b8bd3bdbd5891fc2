"""Numbers in either convention: 1,234.5 or 1.234,5.

The *decimal mark* is "." or ",", and the other of the two may group thousands. A cell such as 1,5
shows which is which, and one such as 1,234 is ambiguous. `infer_decimal_mark` settles the mark for
a whole table, and refuses to guess where a wrong guess would change a number a thousandfold.
"""

import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from sparsemc._base.errors import InputError
from sparsemc._files.cells import Cell, LocatedCell, Sheet, column

DECIMAL_MARKS = (".", ",")
_EITHER_MARK = ".,"  # read each cell with a point if possible, and otherwise with a comma

_DASHES = {"-", "--", "---", "\u2013", "\u2014"}
_MISSING = {"", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "nil", *_DASHES}
_MISSING |= {"<empty>", "#n/a n/a"}  # of thinkorswim and of Bloomberg
_CURRENCY = " $\u20ac\u00a3\u00a5\u20b9"  # a space, and the dollar, euro, pound, yen and rupee
_REMEDY = 'say which with decimal="." or decimal="," (--decimal)'


def _number_pattern(mark: str, grouping: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?:[{grouping} '\u2019]\d{{3}})+"  # 1,234,567 or 1 234 567
    lakhs = rf"[1-9]\d?(?:[{grouping}]\d\d)+[{grouping}]\d{{3}}"  # 12,34,567, as in India
    grouped = rf"(?:{thousands}|{lakhs})(?:[{mark}]\d*)?"
    ungrouped = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{grouped}|{ungrouped})", re.ASCII)


# For each decimal mark: the form of a number, and the translation that lets `float` read it.
_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '\u2019"), ",": str.maketrans(",", ".", ". '\u2019")}


def is_missing(cell: Cell) -> bool:
    """Tell whether the cell is empty, or is a usual way of writing that there is no value."""
    return isinstance(cell, str) and cell.lower() in _MISSING


def to_number(cell: Cell, mark: str) -> float | None:
    """Return the finite number in a cell that is written with this decimal mark, or None."""
    if isinstance(cell, str):
        text = cell.strip(_CURRENCY)
        if mark == _EITHER_MARK:
            mark = "." if _PATTERNS["."].fullmatch(text) else ","
        if not _PATTERNS[mark].fullmatch(text):
            return None
        cell = float(text.translate(_TO_PYTHON[mark]))
    return cell if math.isfinite(cell) else None


def is_number(cell: Cell) -> bool:
    """Tell whether the cell is a finite number with either decimal mark."""
    return to_number(cell, _EITHER_MARK) is not None


class _Evidence(NamedTuple):
    """What some columns show about the decimal mark."""

    examples: dict[str, LocatedCell]  # for each mark, the first cell that only it can read
    ambiguous: LocatedCell | None  # a cell that both can read, with a comma if there is one


def infer_decimal_mark(sheet: Sheet, start: int, columns: Iterable[int]) -> str:
    """Return the mark, for `to_number`, that these columns use from the row `start` on.

    The other columns are consulted only if these leave it open. A guess is noted on the sheet.
    """
    used = set(columns)
    examples, ambiguous = _gather_evidence(sheet, start, used)
    if ambiguous and not examples:
        others = set(range(max(map(len, sheet.rows)))) - used
        elsewhere = _gather_evidence(sheet, start, others).examples
        if len(elsewhere) == 1:
            examples = elsewhere

    if len(examples) == 2:
        return _accept_both_marks(sheet, examples, ambiguous)
    if ambiguous is None:
        return next(iter(examples), ".")
    if examples:
        (mark,) = examples
        if suspect := _find_grouping_with_mark(sheet, start, used, mark):
            raise _ambiguity_error(suspect)
        return mark
    return _assume_point(sheet, ambiguous)


def _accept_both_marks(
    sheet: Sheet, examples: dict[str, LocatedCell], ambiguous: LocatedCell | None
) -> str:
    """Allow a table that mixes the marks, provided that each cell has only one reading."""
    point = examples["."]
    comma = examples[","]
    mixture = (
        f"line {point.line} has a decimal point ({point.cell!r:.40}) "
        f"and line {comma.line} a comma ({comma.cell!r:.40})"
    )
    if ambiguous:
        raise InputError(
            f"{mixture}, so {ambiguous.cell!r} is ambiguous; correct them, or {_REMEDY}"
        )
    sheet.notes.append(f"{mixture}; both are read")
    return _EITHER_MARK


def _assume_point(sheet: Sheet, ambiguous: LocatedCell) -> str:
    """Take 1.234 for a fraction, unless semicolons suggest a locale with decimal commas."""
    line, cell = ambiguous
    if "," in str(cell) or sheet.separator == ";":
        raise _ambiguity_error(ambiguous)
    if sheet.separator != ",":
        sheet.notes.append(f"line {line}: the point in {cell!r} is taken for a decimal mark")
    return "."


def _ambiguity_error(ambiguous: LocatedCell) -> InputError:
    return InputError(
        f"line {ambiguous.line}: the mark in {ambiguous.cell!r} may be a decimal mark or may group "
        f"thousands, and nothing in the file tells; {_REMEDY}"
    )


def _find_grouping_with_mark(
    sheet: Sheet, start: int, columns: set[int], mark: str
) -> LocatedCell | None:
    """Find a column such as 900, 950, 1,000, in which the decimal mark seems to group thousands."""
    hundreds = re.compile(r"[1-9]\d\d")
    thousands = re.compile(rf"[1-9][{mark}]\d{{3}}")
    for index in sorted(columns):
        cells = column(sheet.rows[start:], index)
        others = (cell for cell in cells if cell != "")
        if not all(_matches(hundreds, cell) or _matches(thousands, cell) for cell in others):
            continue
        grouped = [row for row, cell in enumerate(cells) if _matches(thousands, cell)]
        if grouped and any(_matches(hundreds, cell) for cell in cells):
            row = grouped[0]
            return LocatedCell(sheet.lines[start + row], cells[row])
    return None


def _matches(pattern: re.Pattern[str], cell: Cell) -> bool:
    return isinstance(cell, str) and pattern.fullmatch(cell) is not None


def _gather_evidence(sheet: Sheet, start: int, columns: set[int]) -> _Evidence:
    examples: dict[str, LocatedCell] = {}
    ambiguous: dict[str, LocatedCell] = {}  # the first with each mark
    for line, text in _distinct_texts(sheet, start, columns):
        # Parsing is slow, so a cell that can show nothing new is skipped.
        point_may_group = text.rstrip(_CURRENCY)[-4:-3] == "."
        is_first_point = "." in text and "." not in examples
        if not ("," in text or point_may_group or is_first_point):
            continue
        marks = [mark for mark in DECIMAL_MARKS if to_number(text, mark) is not None]
        if len(marks) == 1:
            examples.setdefault(marks[0], LocatedCell(line, text))
        elif marks:
            ambiguous.setdefault("," if "," in text else ".", LocatedCell(line, text))
    return _Evidence(examples, ambiguous.get(",") or ambiguous.get("."))


def _distinct_texts(sheet: Sheet, start: int, columns: set[int]) -> Iterator[tuple[int, str]]:
    """Yield each text of these columns once, after the first line that has it."""
    seen = set()
    for line, row in zip(sheet.lines[start:], sheet.rows[start:], strict=True):
        for index, cell in enumerate(row):
            if index in columns and isinstance(cell, str) and cell not in seen:
                seen.add(cell)
                yield line, cell
