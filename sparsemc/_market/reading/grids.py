"""Grids, which have expiries along one edge and strikes or moneyness along the other.

A grid is rewritten as a table with one row for each of its cells. `volatility` tells later whether
those are implied volatilities or prices.
"""

import re
from collections.abc import Callable
from dataclasses import replace

from sparsemc._base.errors import InputError
from sparsemc._files.cells import Cell, Row, Sheet, as_text, cell_at, require_size
from sparsemc._files.dates import is_date, is_serial
from sparsemc._files.numbers import is_missing, is_number
from sparsemc._market.expiries import tenor_in_years
from sparsemc._market.reading.layout import EXPIRY_ROLES, PRICE_ROLES, Table
from sparsemc._market.reading.names import parse_column_name

_MIN_STRIKES = 3
_MIN_EXPIRIES = 2
_MAX_HEADER_ROW = 20
_DELTA = re.compile(r"\d\d? ?(?:d|delta|Δ) ?(?:c|p|call|put|rr|bf)?|(?:rr|bf) ?\d\dd?", re.I)
_CORNER_BREAK = re.compile(r"[\\/|]")  # as in "Strike/Expiry", which names the rows first


def find_grid(sheet: Sheet) -> Table | None:
    """Return the table of a sheet that is a grid, or None."""
    for index, row in enumerate(sheet.rows[:_MAX_HEADER_ROW]):
        below = sheet.rows[index + 1 : index + 3]  # the first of these may hold units
        if not any(_is_level(cell) for cells in below for cell in cells[1:]):
            continue
        roles = _roles_in(row)
        if not roles.isdisjoint(("bid", "ask")):
            return None
        if table := _grid_under(sheet, index, roles):
            return table
    return None


def _grid_under(sheet: Sheet, header: int, roles: set[str]) -> Table | None:
    titles = sheet.rows[header]
    first_label = sheet.rows[header + 1][0]
    has_no_corner = _lacks_corner_title(titles)
    if "strike" in roles or (has_no_corner and _is_level(first_label)):
        # Under a title that says "strike", bare numbers along the top can only be expiries.
        edge = _columns_where(_is_expiry, titles)
        if not edge and "strike" in roles:
            edge = _columns_where(is_number, titles)
        if len(edge) >= _MIN_EXPIRIES:
            return _unpivot(sheet, header, edge, "Expiry", "Strike" if has_no_corner else None)
    if not roles.isdisjoint(EXPIRY_ROLES) or (has_no_corner and _is_expiry(first_label)):
        _refuse_deltas(titles)
        edge = _columns_where(_is_level, titles)
        if len(edge) >= _MIN_STRIKES:
            # Under a blank corner is a row index, if another column holds the expiries.
            is_titled = not _roles_in(["", *titles[1:]]).isdisjoint(EXPIRY_ROLES)
            corner = "Expiry" if has_no_corner and not is_titled else None
            return _unpivot(sheet, header, edge, "Strike", corner)
    return None


def _refuse_deltas(titles: Row) -> None:
    if sum(_DELTA.fullmatch(as_text(title)) is not None for title in titles) > 1:
        raise InputError(
            "this is a grid of volatilities by delta, whose conventions differ between markets; "
            "export it by strike or by moneyness"
        )


def _roles_in(titles: Row) -> set[str]:
    """In the corner, only the part that names the rows counts."""
    corner = _CORNER_BREAK.split(as_text(titles[0]))[0]
    return {role for title in [corner, *titles[1:]] for role in parse_column_name(title).roles}


def _lacks_corner_title(titles: Row) -> bool:
    return titles[0] == "" or _CORNER_BREAK.search(as_text(titles[0])) is not None


def _columns_where(test: Callable[[Cell], bool], titles: Row) -> list[int]:
    return [index for index, title in enumerate(titles) if test(title)]


def _is_level(cell: Cell) -> bool:
    """Tell whether the cell is a number or a percentage."""
    return is_number(cell.removesuffix("%") if isinstance(cell, str) else cell)


def _is_expiry(cell: Cell) -> bool:
    is_written_date = is_date(cell) and not is_serial(cell) and not is_number(cell)
    return is_written_date or tenor_in_years(cell) is not None


def _unpivot(
    sheet: Sheet, header: int, edge: list[int], edge_title: str, corner: str | None
) -> Table:
    """Make a row of each cell under `edge`. `corner`, if given, titles the first column."""
    titles = list(sheet.rows[header])
    if corner:
        titles[0] = corner
    others = [
        index
        for index, title in enumerate(titles)
        if index not in edge and set(PRICE_ROLES).isdisjoint(parse_column_name(title).roles)
    ]
    count = (len(sheet.rows) - header - 1) * len(edge)
    require_size(count, count * (len(others) + 2))
    table = replace(sheet, rows=sheet.rows[:header], lines=sheet.lines[:header])
    table.append([*(titles[index] for index in others), edge_title, "Value"], sheet.lines[header])
    for row, line in zip(sheet.rows[header + 1 :], sheet.lines[header + 1 :], strict=True):
        shared = [cell_at(row, index) for index in others]
        for index in edge:
            if not is_missing(cell_at(row, index)):
                table.append([*shared, titles[index], row[index]], line)
    return Table(table, header, is_grid=True)
