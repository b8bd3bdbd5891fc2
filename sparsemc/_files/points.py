"""Files of weighted points.

Reading has three steps: find the header (`point_header`), choose the columns of the coordinates
and the weights (`point_columns`), and convert their cells to numbers (here).
"""

import logging
import math
import re
from collections.abc import Sequence

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._files.cells import Cell, Sheet, is_total
from sparsemc._files.numbers import infer_decimal_mark, is_number, to_number
from sparsemc._files.point_columns import choose_columns, guess_weight_column
from sparsemc._files.point_header import PointTable, find_point_table
from sparsemc._files.tables import (
    TableSource,
    errors_prefixed_with,
    read_sheets,
    source_name,
    unsaved_formulas_explained,
)
from sparsemc._laws.measure import Measure

log = logging.getLogger(__name__)

_PERCENTAGE = re.compile(r"(-?\d{1,3}(?:[.,]\d+)?) ?%")
_SUM_TOLERANCE = 1e-13  # a spreadsheet keeps 15 digits of each weight
_MAX_WEIGHT = 1e290  # below this, the sum of a whole table cannot overflow


def read_measure(
    source: TableSource,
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
    name = source_name(source)
    with errors_prefixed_with(name):
        sheets = read_sheets(source, sheet, separator, decimal)
    with errors_prefixed_with(name), unsaved_formulas_explained(sheets):
        _convert_percentages(sheets)
        table = find_point_table(_only_sheet_with_numbers(sheets), header)
        _drop_total_row(table)

        coordinates, weight = choose_columns(table, weights, columns)
        used = coordinates if weight is None else [*coordinates, weight]
        mark = decimal or infer_decimal_mark(table.sheet, table.start, used)
        values = {index: _read_column(table, index, mark) for index in used}
        nothing_specified = weights is None and columns is None
        if nothing_specified and weight is None and len(coordinates) > 1:
            weight = guess_weight_column(table, values)
            coordinates = [index for index in coordinates if index != weight]

        points = _stack_coordinates([values[index] for index in coordinates])
        masses = None
        if weight is not None:
            masses = _to_probabilities(table, weight, values[weight], normalize)
        measure = Measure(points, masses)
    for note in table.sheet.notes:
        log.warning("%s: %s", name, note)
    return measure


def _convert_percentages(sheets: list[Sheet]) -> None:
    for sheet in sheets:
        for row in sheet.rows:
            row[:] = map(_from_percentage, row)


def _from_percentage(cell: Cell) -> Cell:
    """Rewrite 12,5% as 12,5e-2. It stays text, because the decimal mark is not yet known."""
    if isinstance(cell, str) and cell.endswith("%") and (match := _PERCENTAGE.fullmatch(cell)):
        return f"{match[1]}e-2"
    return cell


def _only_sheet_with_numbers(sheets: list[Sheet]) -> Sheet:
    candidates = [sheet for sheet in sheets if _holds_numbers(sheet)]
    if not candidates:
        raise InputError("it holds no numbers")
    if len(candidates) > 1:
        names = ", ".join(repr(sheet.name) for sheet in candidates)
        raise InputError(f"the sheets {names} all hold numbers; choose one with sheet=")
    return candidates[0]


def _holds_numbers(sheet: Sheet) -> bool:
    return any(is_number(cell) for row in sheet.rows for cell in row)


def _drop_total_row(table: PointTable) -> None:
    sheet = table.sheet
    if len(sheet.rows) - table.start > 1 and is_total(sheet.rows[-1]):
        sheet.rows.pop()
        line = sheet.lines.pop()
        sheet.notes.append(f"line {line} is a total, and is left out")


def _read_column(table: PointTable, index: int, mark: str) -> Floats:
    cells = table.column(index)
    values = [to_number(cell, mark) for cell in cells]
    if None in values:
        row = values.index(None)
        cell = cells[row]
        fault = f"{cell!r:.40} is not a finite number" if cell else "the cell is empty"
        raise InputError(
            f"line {table.line(row)}, {table.label(index)}: {fault}; correct it or remove the row"
        )
    return np.array(values)


def _stack_coordinates(coordinates: list[Floats]) -> Floats:
    if not coordinates:
        raise InputError("there are weights and no points; say weights=False if they are points")
    if len(coordinates) == 1:
        return coordinates[0]
    return np.column_stack(coordinates)


def _to_probabilities(table: PointTable, index: int, weights: Floats, normalize: bool) -> Floats:
    """Divide the weights by their sum. Without `normalize`, it must be 1 up to rounding."""
    label = table.label(index)
    if weights.min() < 0:
        line = table.line(int(weights.argmin()))
        raise InputError(
            f"line {line}, {label}: a weight cannot be {weights.min():g}; "
            "say weights=False if this is a coordinate"
        )
    total = math.fsum(weights) if weights.max() < _MAX_WEIGHT else math.inf
    may_divide = normalize or abs(total - 1) <= _SUM_TOLERANCE
    if not (0 < total < math.inf and may_divide):
        raise InputError(
            f"the weights in {label} sum to {total!r}, not 1; say normalize=True to divide them "
            "by their sum, or weights=False if this is a coordinate"
        )
    return weights / total
