"""Where the points start in a table, and what its columns are called."""

import re
from collections import Counter

from sparsemc._base.errors import InputError
from sparsemc._files.cells import Cell, Sheet, as_text, require_size, width
from sparsemc._files.numbers import is_missing, is_number

WEIGHT = re.compile(
    r"w|p|wt|wgt|pr|pmf|weights?|probs?|proba|probabilit(y|ies)|mass(es)?|counts?|freq(uency)?"
)


def find_header(table: Sheet, given: bool | None) -> tuple[list[str], int]:
    """The columns' names, empty if there are none, and the first row of points."""
    rows = table.rows
    shapes = [tuple(i for i, cell in enumerate(row) if is_number(cell)) for row in rows[:200]]
    usual = Counter(filter(None, reversed(shapes))).most_common(1)
    if not usual:
        raise InputError("its first 200 rows hold no numbers")
    start = shapes.index(usual[0][0])
    if given is None and [as_text(c) for c in rows[0]] == ["", *map(str, range(len(rows[0]) - 1))]:
        given = True  # as pandas writes an array
    if given is None and start == 0 and _may_be_numbered(rows):
        raise InputError(
            f"line {table.lines[0]} may be a point or may number the columns; "
            "say header=False or header=True"
        )
    top = 0 if given else None
    if given is None:
        full = [i for i in range(start) if _names_columns(rows[i], usual[0][0])]
        named = [i for i in full if any(WEIGHT.fullmatch(word(cell)) for cell in rows[i])]
        top = (named or full)[-1] if full else None
    # A row with any number or gap in it may be a damaged point, so it is read and not skipped.
    first = 0 if top is None else top + 1
    while (
        given is None
        and first < start
        and not any(c != "-" and _may_be_data(c) for c in rows[first])
    ):
        if top is not None:
            table.notes.append(f"line {table.lines[first]} holds no numbers, and is left out")
        first += 1
    if first == len(rows):
        raise InputError("it has a header and no points")
    size = max(map(width, rows[first:]))
    require_size(len(rows), len(rows) * max(size, len(rows[top or 0])))
    if top is None:
        return [""] * size, first
    if size > len(rows[top]):
        line = next(table.lines[i] for i in range(first, len(rows)) if width(rows[i]) == size)
        raise InputError(
            f"line {line} has {size} cells and the header {len(rows[top])}; name every column, "
            "and put numbers that hold the separator in quotation marks"
        )
    return [as_text(cell) for cell in rows[top]], first


def _may_be_numbered(rows: list[list[Cell]]) -> bool:
    """A first row 0, 1, ... of whole numbers, above numbers that all have a point."""
    return rows[0] == [str(i) for i in range(len(rows[0]))] and (
        len(rows) > 3 and all("." in as_text(cell) for row in rows[1:200] for cell in row)
    )


def _may_be_data(cell: Cell) -> bool:
    text = as_text(cell)
    odd = re.fullmatch(r"[+-]?inf(inity)?|#\S+[!?]|(\S+ |[~<>])-?[\d.,]+", text, re.IGNORECASE)
    return text != "" and (is_number(cell) or is_missing(cell) or odd is not None)


def _names_columns(row: list[Cell], numeric: tuple[int, ...]) -> bool:
    cells = [row[i] if i < len(row) else "" for i in numeric]
    if any(is_number(cell) for cell in row) or "" in cells[len(cells) > 1 :]:
        return False
    # "asset 1, asset 2" is a header, and a lone "about 1.5" is not.
    return not any(_may_be_data(c) and not re.fullmatch(r"\S+ \d", as_text(c)) for c in cells)


def word(cell: Cell) -> str:
    """A name without its case, unit or comment sign."""
    return re.sub(r"^# *(?=.)|\s*[(\[:].*|\.$", "", as_text(cell)[:100].lower(), flags=re.DOTALL)
