"""Giving roles to the columns of a table, from their titles, their cells and the user's choices."""

import re
from collections.abc import Callable
from typing import TypeAlias

from sparsemc._base.errors import InputError
from sparsemc._files.cells import Cell, as_text, cell_at, clean, column
from sparsemc._files.dates import is_date
from sparsemc._files.numbers import is_missing, is_number, to_number
from sparsemc._market.reading.layout import EXPIRY_ROLES, PRICE_ROLES, Table
from sparsemc._market.reading.names import VOLATILITY_ROLES, ColumnName, parse_column_name
from sparsemc._market.reading.symbols import to_is_call, to_price_kind, to_symbol, type_code

# From each role to its columns. There are two where calls and puts stand side by side.
ColumnsByRole: TypeAlias = dict[str, list[int]]

_SAMPLE_ROWS = 60  # a column is judged by about this many cells, evenly spaced
_EMPTY_COLUMN_PENALTY = 10  # added to a rank, so that any column with cells is preferred
_ROLES_THAT_NEED_NUMBERS = ("price", "forward", "spot", "underlying_price", "discount")
_ROLES_THAT_RESEMBLE_TYPES = {"underlying", "root", "settlement"}  # C is also a ticker
_TYPE_TITLE_PARTS = ("typ", "cp", "put", "right", "flag")
_MAX_TICKER_LENGTH = 8  # longer text with a digit in it is the code of a contract
_TYPE_CODE_KEYS = ("type", "cp", "cpflag", "callput", "putcall", "right", "flag", "kind", "phi")
_TYPE_CODES = {"-1", "0", "1", "2", "true", "false"}
_STYLES = {"american", "european"}
_EXPIRY_TITLE_PARTS = ("expir", "expd", "matur", "outerkey")
_NOT_A_DATE_PENALTY = 10  # added to a rank, so that a column of dates wins over a count of time
_DISCOUNT_RANGE = (0.3, 1.1)  # outside it, a column titled PV holds the values of options
# What a count of time is called when it only tells how far off a known expiry is.
_COUNTDOWN_ROLES = {"days": "days_left", "years": "years_left", "term": "years_left"}


def assign_roles(
    table: Table, given: dict[str, str | int], prefer_volatilities: bool
) -> tuple[list[ColumnName], ColumnsByRole]:
    """Return the name of each column, and the columns of each role that has any, in order.

    `given` is the user's ``columns=``, which overrides what is recognised.
    """
    names = [parse_column_name(title) for title in table.titles]
    chosen = {role: _find_column(table, wanted) for role, wanted in given.items()}
    columns = _recognise(table, names, skip=set(chosen.values()))
    _apply_choices(chosen, names, columns)
    if "type" in chosen and not any(
        to_is_call(c) is not None for c in sample_cells(table, chosen["type"])
    ):
        columns["type_code"] = columns.pop("type")
    chosen_roles = {_split_role(user_role)[0] for user_role in chosen}
    _use_volatilities(columns, prefer_volatilities and chosen_roles.isdisjoint(PRICE_ROLES))
    _keep_one_form_of_price(columns, chosen_roles)
    expiry_is_dated = any(
        _mostly(is_date, sample_cells(table, i)) for i in columns.get("expiry", [])
    )
    _keep_one_form_of_expiry(columns, chosen_roles, expiry_is_dated)
    if any(role in columns for role in ("type", "symbol")):
        columns.pop("type_code", None)
    return names, {role: sorted(indices) for role, indices in columns.items() if indices}


def sample_cells(table: Table, index: int) -> list[Cell]:
    """Return cells of a column that are evenly spaced and not missing."""
    rows = table.sheet.rows
    start = table.header + 1
    step = max(1, (len(rows) - start) // _SAMPLE_ROWS) | 1  # odd, since calls and puts alternate
    cells = [cell for cell in column(rows[start::step], index) if not is_missing(cell)]
    first = cell_at(rows[start], index)
    return cells or ([] if is_missing(first) else [first])


def holds_percentages(cells: list[Cell]) -> bool:
    return bool(cells) and _mostly(lambda cell: as_text(cell).endswith("%"), cells)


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
    columns: ColumnsByRole = {}
    best_rank: dict[str, int] = {}
    for index, name in enumerate(names):
        if index in skip:
            continue
        cells = sample_cells(table, index)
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
    if "price" in name.roles and holds_percentages(cells):
        roles["volatility"] = _EMPTY_COLUMN_PENALTY
    if name.key == "pv" and not _mostly(_may_be_discount, cells):
        roles.pop("discount", None)
    _judge_expiry(name, cells, roles)
    # "Underlying" may hold a price, and "Symbol" the code of a contract in an unknown form.
    if "underlying_price" in roles or _mostly(_is_contract_code, cells):
        roles.pop("underlying", None)
    return roles


def _judge_expiry(name: ColumnName, cells: list[Cell], roles: dict[str, int]) -> None:
    """Correct `roles` by the cells: "Expiry day" may hold a date, and "Maturity (day)" a count."""
    suggests_expiry = any(part in name.key for part in _EXPIRY_TITLE_PARTS)
    if not suggests_expiry and roles.keys().isdisjoint(EXPIRY_ROLES):
        return
    if _mostly(is_date, cells):
        if not _mostly(is_number, cells) or "expiry" in roles:
            roles.pop("days", None)
            roles.pop("term", None)
            roles.setdefault("expiry", _NOT_A_DATE_PENALTY - 1)
    elif "days" in roles:
        roles.pop("expiry", None)
    elif "expiry" in roles:
        roles["expiry"] += _NOT_A_DATE_PENALTY


def _may_be_discount(cell: Cell) -> bool:
    low, high = _DISCOUNT_RANGE
    return any(low < (to_number(cell, mark) or 0) < high for mark in ".,")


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
    if _mostly(lambda cell: as_text(cell).lower() in _STYLES, cells):
        return {"style": 0}
    names_type = name.key in _TYPE_CODE_KEYS or (name.key == "is" and name.is_call is not None)
    if names_type and _mostly(lambda cell: type_code(cell) in _TYPE_CODES, cells):
        return {"type_code": 0}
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


def _use_volatilities(columns: ColumnsByRole, is_preferred: bool) -> None:
    """Put implied volatilities in the place of prices, if there are none or the user says so."""
    volatilities = {price: columns.pop(role, []) for role, price in VOLATILITY_ROLES.items()}
    has_prices = any(columns.get(role) for role in PRICE_ROLES)
    if any(volatilities.values()) and (is_preferred or not has_prices):
        columns.update(volatilities)


def _keep_one_form_of_price(columns: ColumnsByRole, chosen_roles: set[str]) -> None:
    """Prefer bids and asks to a single price, unless the user named only a price."""
    if "price" in chosen_roles and chosen_roles.isdisjoint(("bid", "ask")):
        columns.pop("bid", None)
        columns.pop("ask", None)
    if columns.get("bid") or columns.get("ask"):
        columns.pop("price", None)
        columns.pop("quote", None)


def _keep_one_form_of_expiry(
    columns: ColumnsByRole, chosen_roles: set[str], expiry_is_dated: bool
) -> None:
    """Prefer the user's column, then dates, then the date in a symbol, then a count of time."""
    if not chosen_roles.isdisjoint(EXPIRY_ROLES):
        preferred = [role for role in EXPIRY_ROLES if role in chosen_roles]
    elif expiry_is_dated:
        preferred = ["expiry"]
    elif columns.get("symbol"):
        preferred = []
    else:
        preferred = ["days", "years", "expiry", "term"]  # a stated unit is surer
    kept = next((role for role in preferred if columns.get(role)), None)
    for role in EXPIRY_ROLES:
        if role == kept:
            continue
        indices = columns.pop(role, None)
        if indices and role in _COUNTDOWN_ROLES and kept in ("expiry", None):
            columns.setdefault(_COUNTDOWN_ROLES[role], indices)
