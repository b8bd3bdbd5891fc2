"""Which columns of a table of points are coordinates, and which holds the weights."""

import re
from collections.abc import Sequence

from sparsemc._base import checks
from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._files.cells import Cell, as_text
from sparsemc._files.dates import to_date
from sparsemc._files.numbers import is_number
from sparsemc._files.point_header import PointTable, bare_name, is_weight_name

_ROW_INDEX_NAME = re.compile(r"|#|i|id|idx|index|no|row|unnamed")
_STARTS_LIKE_NUMBER = re.compile(r"[-(]?\d")
_SAMPLE_CELLS = 20  # enough of a column to tell malformed numbers from labels
_ROUNDED_SUM_TOLERANCE = 0.02  # how far from 1 rounded weights may sum; empirical


def choose_columns(
    table: PointTable, weights: str | int | bool | None, columns: Sequence[str | int] | None
) -> tuple[list[int], int | None]:
    """Return the columns of the coordinates, and that of the weights if it is given or named.

    `weights` and `columns` are the arguments of `read_measure`.
    """
    if weights is None:
        weight = _column_named_as_weights(table)
    elif weights is False:
        weight = None
    else:
        weight = _find_column(weights, table.names)

    if columns is None:
        return [index for index in _numeric_columns(table) if index != weight], weight
    wanted = [columns] if isinstance(columns, str) else checks.sequence(columns, "columns")
    coordinates = [_find_column(name, table.names) for name in wanted]
    if weights is None and weight in coordinates:  # the user's choice overrides the name
        weight = None
    return coordinates, weight


def guess_weight_column(table: PointTable, values: dict[int, Floats]) -> int | None:
    """Return the one column of `values` that looks like probabilities, and note the outcome."""
    non_negative = [index for index in values if values[index].min() >= 0]
    candidates = [index for index in non_negative if _sums_to_about_one(values[index])]
    if len(candidates) > 1:
        labels = " and ".join(map(table.label, candidates))
        raise InputError(f"{labels} each sum to 1; choose with weights=, or say weights=False")
    if candidates:
        table.sheet.notes.append(
            f"{table.label(candidates[0])} sums to 1 and is taken for the weights; "
            "say weights=False if it is a coordinate"
        )
        return candidates[0]
    if non_negative:
        table.sheet.notes.append(
            f"no column is named as weights or sums to 1, so the points have {len(values)} "
            "coordinates and equal weights; say weights= to choose"
        )
    return None


def _sums_to_about_one(values: Floats) -> bool:
    return bool(values.max() <= 1 and abs(values.sum() - 1) <= _ROUNDED_SUM_TOLERANCE)


def _find_column(wanted: str | int, names: list[str]) -> int:
    """Return the index of a column that is given by its name, or by its position from 1."""
    if isinstance(wanted, str):
        folded = wanted.strip().casefold()
        matches = [index for index, name in enumerate(names) if name.casefold() == folded]
    else:
        matches = [checks.integer(wanted, "a column's position") - 1]
    if len(matches) != 1 or matches[0] >= len(names):
        known = ", ".join(repr(name) if name else str(i + 1) for i, name in enumerate(names))
        raise InputError(f"{wanted!r:.80} is not exactly one of the columns: {known:.300}")
    return matches[0]


def _column_named_as_weights(table: PointTable) -> int | None:
    matches = [index for index, name in enumerate(table.names) if is_weight_name(name)]
    if len(matches) > 1:
        labels = " or ".join(map(table.label, matches))
        raise InputError(f"the weights may be {labels}; choose with weights=")
    return matches[0] if matches else None


def _numeric_columns(table: PointTable) -> list[int]:
    """Return the columns that are meant as numbers, other than a row index."""
    numeric = []
    for index, name in enumerate(table.names):
        cells = table.column(index)
        if not _is_meant_as_numbers(cells):
            if name or any(cells):
                table.sheet.notes.append(f"{table.label(index)} holds no numbers, and is left out")
        elif not _is_named_as_row_index(table.names, index):
            numeric.append(index)
        elif not _counts_the_rows(cells):
            raise InputError(
                f"{table.label(index)} may be a row index or a coordinate; "
                "list the coordinates with columns="
            )
    return numeric


def _is_meant_as_numbers(cells: list[Cell]) -> bool:
    """Cells such as 1/3 count too: they must raise an error later, and not pass for labels."""
    return all(map(_starts_like_number, cells[:_SAMPLE_CELLS])) or any(map(is_number, cells))


def _starts_like_number(cell: Cell) -> bool:
    return bool(_STARTS_LIKE_NUMBER.match(as_text(cell))) and not to_date(cell, "dmy")


def _is_named_as_row_index(names: list[str], index: int) -> bool:
    """An empty name counts too, but only if some other column has a name."""
    other_names = names[:index] + names[index + 1 :]
    return any(other_names) and bool(_ROW_INDEX_NAME.fullmatch(bare_name(names[index])))


def _counts_the_rows(cells: list[Cell]) -> bool:
    """Tell whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    texts = list(map(as_text, cells))
    counts = [str(number) for number in range(len(cells) + 1)]
    return texts in (counts[:-1], counts[1:])
