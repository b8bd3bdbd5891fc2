"""Files of weighted points."""

import logging
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._files.cells import Cell, Sheet, as_text, column, is_total
from sparsemc._files.dates import to_date
from sparsemc._files.numbers import decimal_mark, is_number, to_number
from sparsemc._files.point_header import WEIGHT, find_header, word
from sparsemc._files.tables import naming, read_sheets
from sparsemc._laws.measure import Measure

log = logging.getLogger(__name__)

_INDEX = re.compile(r"|#|i|id|idx|index|no|row|unnamed")
_PER_CENT = re.compile(r"(-?\d{1,3}(?:[.,]\d+)?) ?%")
_DIGITS = 1e-13  # a spreadsheet keeps 15 digits
_NEARLY = 0.02  # a column whose sum is this close to 1 may be weights that were rounded


def read_measure(
    source: Any,
    *,
    weights: str | int | bool | None = None,
    columns: Sequence[str | int] | None = None,
    header: bool | None = None,
    normalize: bool = False,
    decimal: str | None = None,
    separator: str | None = None,
    sheet: str | None = None,
) -> Measure:
    """Read a table that has one point a row.

    No point is ever left out: a cell that is not a number is an error. What had to be inferred is
    logged as a warning.

    Parameters
    ----------
    source : path or data frame
        CSV in any usual encoding, separator and decimal mark, or xlsx. Titles may precede the
        table. At most 64 MB.
    weights : str, int or False, optional
        The column of weights, by name or by position from 1, or False for equal weights. By
        default it is the one with a name such as ``weight``, ``probability`` or ``p``, or else the
        one that is non-negative and sums to 1, if any.
    columns : list of str or int, optional
        The coordinates. By default, the other columns of numbers, but for a row index.
    header : bool, optional
        Whether the first row names the columns, where that cannot be told.
    normalize : bool
        Divide the weights by their sum, as for counts or rounded probabilities.
    decimal, separator, sheet : str, optional
        The decimal mark, the separator and the sheet, where they cannot be told.

    Returns
    -------
    Measure
        Its points have shape ``(N,)`` for one coordinate, and ``(N, d)`` for more.

    Examples
    --------
    >>> import pandas as pd
    >>> sm.read_measure(pd.DataFrame({"price": [90, 110], "weight": [0.75, 0.25]}))
    Measure(2 points, dimension 1, mean 95)
    """
    with naming(source) as name:
        table = _sheet_of_numbers(read_sheets(source, sheet, separator, decimal))
        names, start = find_header(table, True if table.labelled else header)
        if len(table.rows) - start > 1 and is_total(table.rows[-1]):
            table.notes.append(f"line {table.lines.pop()} is a total, and is left out")
            table.rows.pop()
        weight = None if weights is None or weights is False else _position(weights, names)
        if weights is None:
            weight = _named_weight(names)
        if columns is None:
            axes = [i for i in _coordinates(table, start, names) if i != weight]
        else:
            wanted = [columns] if isinstance(columns, str) else checks.sequence(columns, "columns")
            axes = [_position(one, names) for one in wanted]
            weight = None if weights is None and weight in axes else weight
        used = axes if weight is None else [*axes, weight]
        mark = decimal or decimal_mark(table, start, used)
        values = {i: _numbers(table, start, i, names, mark) for i in used}
        if weights is None and weight is None and columns is None and len(axes) > 1:
            weight = _unnamed_weight(values, names, table.notes)
            axes = [i for i in axes if i != weight]
        if not axes:
            raise InputError(
                "there are weights and no points; say weights=False if they are points"
            )
        points = np.column_stack([values[i] for i in axes])
        masses = None
        if weight is not None:
            masses = _masses(values[weight], table.lines[start:], _label(weight, names), normalize)
        measure = Measure(points[:, 0] if len(axes) == 1 else points, masses)
    for note in table.notes:
        log.warning("%s: %s", name, note)
    return measure


def _from_per_cent(cell: Cell) -> Cell:
    found = _PER_CENT.fullmatch(cell) if isinstance(cell, str) and cell.endswith("%") else None
    return f"{found[1]}e-2" if found else cell


def _sheet_of_numbers(sheets: list[Sheet]) -> Sheet:
    for row in (row for sheet in sheets for row in sheet.rows):
        row[:] = map(_from_per_cent, row)
    found = [s for s in sheets if any(is_number(cell) for row in s.rows for cell in row)]
    if not found:
        raise InputError("it holds no numbers")
    if len(found) > 1:
        names = ", ".join(repr(sheet.name) for sheet in found)
        raise InputError(f"the sheets {names} all hold numbers; choose one with sheet=")
    return found[0]


def _label(index: int, names: list[str]) -> str:
    return f"column {names[index]!r:.40}" if names[index] else f"column {index + 1}"


def _position(wanted: Any, names: list[str]) -> int:
    if isinstance(wanted, str):
        found = [i for i, name in enumerate(names) if name.casefold() == wanted.strip().casefold()]
    else:
        found = [checks.integer(wanted, "a column's position") - 1]
    if len(found) != 1 or found[0] >= len(names):
        known = ", ".join(repr(name) if name else str(i + 1) for i, name in enumerate(names))
        raise InputError(f"{wanted!r:.80} is not exactly one of the columns: {known:.300}")
    return found[0]


def _named_weight(names: list[str]) -> int | None:
    found = [i for i, name in enumerate(names) if WEIGHT.fullmatch(word(name))]
    if len(found) > 1:
        which = " or ".join(_label(i, names) for i in found)
        raise InputError(f"the weights may be {which}; choose with weights=")
    return found[0] if found else None


def _coordinates(table: Sheet, start: int, names: list[str]) -> list[int]:
    rows, found = table.rows[start:], []
    for i, name in enumerate(names):
        cells = column(rows, i)
        # Cells such as 1/3 are meant as numbers, and must not pass for labels.
        meant = all(re.match(r"[-(]?\d", as_text(c)) and not to_date(c, "dmy") for c in cells[:20])
        if not meant and not any(map(is_number, cells)):
            if name or any(cells):
                table.notes.append(f"{_label(i, names)} holds no numbers, and is left out")
            continue
        counts = ([str(n + first) for n in range(len(rows))] for first in (0, 1))
        if any(names[:i] + names[i + 1 :]) and _INDEX.fullmatch(word(name)):
            if list(map(as_text, cells)) in counts:
                continue
            raise InputError(
                f"{_label(i, names)} may be a row index or a coordinate; "
                "list the coordinates with columns="
            )
        found.append(i)
    return found


def _numbers(table: Sheet, start: int, index: int, names: list[str], mark: str) -> Floats:
    cells = column(table.rows[start:], index)
    values = [to_number(cell, mark) for cell in cells]
    if None in values:
        row = values.index(None)
        found = f"{cells[row]!r:.40} is not a finite number" if cells[row] else "the cell is empty"
        raise InputError(
            f"line {table.lines[start + row]}, {_label(index, names)}: {found}; "
            "correct it or remove the row"
        )
    return np.array(values)


def _unnamed_weight(values: dict[int, Floats], names: list[str], notes: list[str]) -> int | None:
    positive = [i for i, v in values.items() if v.min() >= 0]
    found = [i for i in positive if values[i].max() <= 1 and abs(values[i].sum() - 1) <= _NEARLY]
    if len(found) > 1:
        which = " and ".join(_label(i, names) for i in found)
        raise InputError(f"{which} each sum to 1; choose with weights=, or say weights=False")
    if found:
        notes.append(
            f"{_label(found[0], names)} sums to 1 and is taken for the weights; "
            "say weights=False if it is a coordinate"
        )
    elif positive:
        notes.append(
            f"no column is named as weights or sums to 1, so the points have {len(values)} "
            "coordinates and equal weights; say weights= to choose"
        )
    return found[0] if found else None


def _masses(values: Floats, lines: list[int], label: str, normalize: bool) -> Floats:
    if values.min() < 0:
        raise InputError(
            f"line {lines[values.argmin()]}, {label}: a weight cannot be {values.min():g}; "
            "say weights=False if this is a coordinate"
        )
    total = math.fsum(values) if values.max() < 1e290 else math.inf
    if not 0 < total < math.inf or (abs(total - 1) > _DIGITS and not normalize):
        raise InputError(
            f"the weights in {label} sum to {total!r}, not 1; say normalize=True to divide them "
            "by their sum, or weights=False if this is a coordinate"
        )
    return values / total
