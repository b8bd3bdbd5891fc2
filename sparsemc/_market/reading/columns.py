"""Giving roles to the columns of a table, from their titles, their cells and the user's choices."""

import re
from collections.abc import Callable
from typing import TypeAlias

from sparsemc._base.errors import InputError
from sparsemc._files.cells import Cell, as_text, clean, column
from sparsemc._files.numbers import is_missing, is_number
from sparsemc._market.reading.layout import EXPIRY_ROLES, Table
from sparsemc._market.reading.names import ColumnName, parse_column_name
from sparsemc._market.reading.symbols import to_is_call, to_price_kind, to_symbol

# From each role to its columns. There are two where calls and puts stand side by side.
ColumnsByRole: TypeAlias = dict[str, list[int]]

_SAMPLE_ROWS = 60  # a column is judged by about this many cells, evenly spaced
_EMPTY_COLUMN_PENALTY = 10  # added to a rank, so that any column with cells is preferred
_ROLES_THAT_NEED_NUMBERS = ("price", "forward", "spot", "underlying_price", "discount")
_ROLES_THAT_RESEMBLE_TYPES = {"underlying", "root", "settlement"}  # C is also a ticker
_TYPE_TITLE_PARTS = ("typ", "cp", "put", "right", "flag")
_MAX_TICKER_LENGTH = 8  # longer text with a digit in it is the code of a contract


def assign_roles(
    table: Table, given: dict[str, str | int]
) -> tuple[list[ColumnName], ColumnsByRole]:
    """Return the name of each column, and the columns of each role that has any, in order.

    `given` is the user's ``columns=``, which overrides what is recognised.
    """
    names = [parse_column_name(title) for title in table.titles]
    chosen = {role: _find_column(table, wanted) for role, wanted in given.items()}
    columns = _recognise(table, names, skip=set(chosen.values()))
    _apply_choices(chosen, names, columns)
    chosen_roles = {_split_role(user_role)[0] for user_role in chosen}
    _keep_one_form_of_price(columns, chosen_roles)
    _keep_one_form_of_expiry(columns, chosen_roles)
    return names, {role: sorted(indices) for role, indices in columns.items() if indices}


def fold_title(title: Cell) -> str:
    """Return the form in which a title is compared with one that the user typed."""
    return clean(as_text(title)).casefold().strip("[] ")


def _find_column(table: Table, wanted: str | int) -> int:
    """Return the index of a column that is given by its title, or by its position from 1."""
    text = str(wanted)
    folded = fold_title(text)
    matches = [index for index, title in enumerate(table.titles) if fold_title(title) == folded]
    if len(matches) == 1:
        return matches[0]
    if not matches and text.isdecimal() and 1 <= int(text) <= len(table.titles):
        return int(text) - 1
    raise InputError(
        f"{len(matches) or 'no'} columns are named {wanted!r:.60}; give a position from 1, or "
        f"one of {table.list_titles()}"
    )


def _recognise(table: Table, names: list[ColumnName], skip: set[int]) -> ColumnsByRole:
    """Give each role the columns that fit it with the lowest rank."""
    body = table.body
    sample = body[:: max(1, len(body) // _SAMPLE_ROWS)]
    columns: ColumnsByRole = {}
    best_rank: dict[str, int] = {}
    for index, name in enumerate(names):
        if index in skip:
            continue
        cells = [cell for cell in column(sample, index) if not is_missing(cell)]
        for role, rank in _possible_roles(name, cells).items():
            if role not in best_rank or rank < best_rank[role]:
                best_rank[role] = rank
                columns[role] = [index]
            elif rank == best_rank[role]:
                columns[role].append(index)
    # C and P under an unknown title may be the codes of exchanges, and a symbol is surer.
    if "symbol" in columns and best_rank.get("type", 0) > 0:
        del columns["type"]
    return columns


def _possible_roles(name: ColumnName, cells: list[Cell]) -> dict[str, int]:
    """Return the roles, with their ranks, that a column's title allows and its cells bear out."""
    if not cells:
        # An empty column is of no use, except that every bid or every ask may be missing.
        sides = [role for role in name.roles if role in ("bid", "ask")]
        return {role: name.roles[role] + _EMPTY_COLUMN_PENALTY for role in sides}
    if roles := _roles_from_cells(name, cells):
        return roles

    roles = dict(name.roles)
    if not _mostly(is_number, cells):
        for role in _ROLES_THAT_NEED_NUMBERS:
            roles.pop(role, None)
    # "Underlying" may hold a price, and "Symbol" the code of a contract in an unknown form.
    if "underlying_price" in roles or _mostly(_is_contract_code, cells):
        roles.pop("underlying", None)
    return roles


def _roles_from_cells(name: ColumnName, cells: list[Cell]) -> dict[str, int]:
    """Recognise the roles whose cells are unmistakable under almost any title."""
    if _mostly(lambda cell: to_symbol(cell) is not None, cells):
        return {"symbol": 0}
    may_be_type = _ROLES_THAT_RESEMBLE_TYPES.isdisjoint(name.roles)
    if may_be_type and _mostly(lambda cell: to_is_call(cell) is not None, cells):
        title_agrees = any(part in name.key for part in _TYPE_TITLE_PARTS)
        return {"type": 0 if title_agrees else 1}
    if _mostly(lambda cell: to_price_kind(cell) is not None, cells):
        return {"quote": 0}
    return {}


def _mostly(test: Callable[[Cell], bool], cells: list[Cell]) -> bool:
    return 2 * sum(map(test, cells)) >= len(cells)


def _is_contract_code(cell: Cell) -> bool:
    text = as_text(cell)
    return len(text) > _MAX_TICKER_LENGTH and re.search(r"\d", text) is not None


def _split_role(user_role: str) -> tuple[str, bool | None]:
    """Split "call_bid" into ("bid", True), and "bid" into ("bid", None)."""
    prefix, _, role = user_role.rpartition("_")
    return role, {"call": True, "put": False}.get(prefix)


def _apply_choices(chosen: dict[str, int], names: list[ColumnName], columns: ColumnsByRole) -> None:
    """Put the user's columns in place of those that were recognised, in `names` and `columns`."""
    for user_role in chosen:
        role, is_call = _split_role(user_role)
        if is_call is None:
            columns[role] = []
        else:
            # Naming the bids of the calls leaves in place only bids that are known to be of puts.
            other_type = not is_call
            columns[role] = [i for i in columns.get(role, []) if names[i].is_call is other_type]
    for user_role, index in chosen.items():
        role, is_call = _split_role(user_role)
        columns[role].append(index)
        if is_call is not None:
            names[index] = names[index]._replace(is_call=is_call)


def _keep_one_form_of_price(columns: ColumnsByRole, chosen_roles: set[str]) -> None:
    """Prefer bids and asks to a single price, unless the user named only a price."""
    if "price" in chosen_roles and chosen_roles.isdisjoint(("bid", "ask")):
        columns.pop("bid", None)
        columns.pop("ask", None)
    if columns.get("bid") or columns.get("ask"):
        columns.pop("price", None)
        columns.pop("quote", None)


def _keep_one_form_of_expiry(columns: ColumnsByRole, chosen_roles: set[str]) -> None:
    """Prefer the user's column, then dates, then the date in a symbol, then a count of time."""
    candidates = [role for role in EXPIRY_ROLES if role in chosen_roles]
    if not candidates:
        allowed = ("expiry",) if columns.get("symbol") else EXPIRY_ROLES
        candidates = [role for role in allowed if columns.get(role)]
    for role in EXPIRY_ROLES:
        if role not in candidates[:1]:
            columns.pop(role, None)
