"""Dividing the columns among the quotes of a row: one quote, or a call and a put side by side."""

from sparsemc._base.errors import InputError
from sparsemc._files.cells import column
from sparsemc._market.reading.columns import ColumnsByRole
from sparsemc._market.reading.layout import PRICE_ROLES, Layout, Side, Table
from sparsemc._market.reading.names import ColumnName

# Two columns of one of these roles belong to two sides, even if their titles differ.
_PER_SIDE_ROLES = (*PRICE_ROLES, "symbol", "type", "type_code")
# Two columns of one of these roles that do not belong to sides must have the same cells.
_MUST_AGREE_ROLES = ("strike", "expiry")


def split_sides(table: Table, names: list[ColumnName], columns: ColumnsByRole) -> Layout:
    """Return the layout, which has one side for each column of bids, or of prices."""
    _require_essential_roles(table, columns)
    types = _side_types(table, names, columns)
    is_guessed = types == [None, None] and "symbol" not in columns and "type" not in columns
    if is_guessed:
        types = [True, False]  # the usual order, which `option_types` checks against the prices

    sides = []
    for position, is_call in enumerate(types):
        side = Side({}, is_call)
        for role, indices in columns.items():
            index = _own_column(role, indices, names, types, position)
            if index is None:
                _require_agreement(table, role, indices)
                index = indices[0]
            side.columns[role] = index
        # One column of types cannot describe both the call and the put of a row.
        if len(types) == 2 and is_call is not None and len(columns.get("type", [])) == 1:
            del side.columns["type"]
        sides.append(side)
    return Layout(table, names, sides, is_guessed)


def _require_essential_roles(table: Table, columns: ColumnsByRole) -> None:
    for role, substitute in (("strike", "symbol"), ("bid", "price"), ("ask", "price")):
        if role not in columns and substitute not in columns:
            raise InputError(
                f"no column holds the {role}; name it with columns={{'{role}': NAME}} "
                f"(--column {role}=NAME). The columns are {table.list_titles()}"
            )


def _side_types(table: Table, names: list[ColumnName], columns: ColumnsByRole) -> list[bool | None]:
    """Return what the titles of the prices say about each side: call, put or nothing."""
    groups = [columns[role] for role in PRICE_ROLES if role in columns]
    side_count = len(groups[0])
    for indices in groups:
        # Any number of tables may stand side by side, if each has its own symbols.
        has_own_symbols = len(columns.get("symbol", [])) == side_count
        is_repeated = has_own_symbols and len({names[index].key for index in indices}) == 1
        is_clear = is_repeated or _is_single_or_pair([names[index] for index in indices])
        if len(indices) != side_count or not is_clear:
            titles = table.list_titles([index for group in groups for index in group])
            raise InputError(
                f"it is not clear which of {titles} are the prices; name them with columns= "
                "(--column bid=NAME --column ask=NAME, or call_bid, put_ask and so on)"
            )
    if side_count == 1 and len({names[indices[0]].is_call for indices in groups}) > 1:
        raise InputError(
            "the bid and the ask are not of one type of option; name them with columns="
        )
    return [names[index].is_call for index in groups[0]]


def _is_single_or_pair(names: list[ColumnName]) -> bool:
    """A pair is "Call bid" and "Put bid", or the same title twice."""
    if len(names) != 2:
        return len(names) == 1
    first, second = names
    types = {first.is_call, second.is_call}
    return types == {True, False} or (types == {None} and first.key == second.key)


def _own_column(
    role: str, indices: list[int], names: list[ColumnName], types: list[bool | None], position: int
) -> int | None:
    """Return the column of a role that belongs to one side, by its title or else by its order."""
    is_call = types[position]
    if is_call is not None:
        for index in indices:
            if names[index].is_call == is_call:
                return index
    same_titles = len({names[index].key for index in indices}) == 1
    if len(indices) == len(types) and (role in _PER_SIDE_ROLES or same_titles):
        return indices[position]
    return None


def _require_agreement(table: Table, role: str, indices: list[int]) -> None:
    """Refuse to choose among columns of strikes, or of expiries, that differ in some row."""
    if role not in _MUST_AGREE_ROLES:
        return
    body = table.body
    first = column(body, indices[0])
    for index in indices[1:]:
        pairs = zip(first, column(body, index), strict=True)
        if any(a != b and "" not in (a, b) for a, b in pairs):
            titles = " or ".join(repr(table.title(i)) for i in indices)
            raise InputError(
                f"the {role} may be {titles}; "
                f"choose with columns={{'{role}': NAME}} (--column {role}=NAME)"
            )
