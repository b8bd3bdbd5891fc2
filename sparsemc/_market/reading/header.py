"""From sheets to a layout: finding the sheet and the row at which the quotes start."""

from sparsemc._base.errors import InputError
from sparsemc._files.cells import Row, Sheet, as_text, cell_at
from sparsemc._files.numbers import is_number
from sparsemc._market.reading.columns import (
    ColumnsByRole,
    assign_roles,
    fold_title,
    holds_percentages,
    sample_cells,
)
from sparsemc._market.reading.grids import find_grid
from sparsemc._market.reading.layout import PRICE_ROLES, Layout, Table
from sparsemc._market.reading.ledger import Ledger, short_list
from sparsemc._market.reading.names import VOLATILITY_ROLES, ColumnName, parse_column_name
from sparsemc._market.reading.options import VOLATILITY, Options
from sparsemc._market.reading.sides import split_sides
from sparsemc._market.reading.two_rows import join_header_rows

# These limits bound the time of the search.
_MAX_HEADER_ROW = 100
_MAX_COLUMNS = 500
_GIVEN_TITLE_SCORE = 10  # a title that the user names outweighs this many that are recognised
_ESSENTIAL_ROLES = {*PRICE_ROLES, *VOLATILITY_ROLES, "strike"}  # a header names at least one
_CELLS_SHOWN = 50
_SNAPSHOT_SUFFIX = "1545"  # Cboe's DataShop has quotes of 15:45, and wider ones of the close
_CLOSE_SUFFIX = "eod"


def find_layout(sheets: list[Sheet], options: Options, ledger: Ledger) -> Layout:
    """Return the layout of the first sheet that holds quotes."""
    layouts: list[Layout] = []
    errors = []
    for sheet in sheets:
        try:
            if table := _find_table(sheet, options.columns):
                layouts.append(_layout_of(table, options, Ledger() if layouts else ledger))
        except InputError as error:
            errors.append(error)
    if not layouts:
        raise errors[0] if errors else _no_header_error(sheets[0])
    if len(layouts) + len(errors) > 1:
        chosen = layouts[0].table.sheet
        others = short_list(repr(sheet.name) for sheet in sheets if sheet is not chosen)
        ledger.note(
            f"only the sheet {chosen.name!r} is read, and not {others}; "
            "sheet= (--sheet) takes another"
        )
    return layouts[0]


def _find_table(sheet: Sheet, given: dict[str, str | int]) -> Table | None:
    if not given and (grid := find_grid(sheet)):
        return grid
    header = find_header(sheet, given)
    if header is None:
        return None
    if not sheet.starts_with_header:
        for lower in (header + 1, header):
            if not 0 < lower < len(sheet.rows):
                continue
            upper_row, lower_row = (row[:_MAX_COLUMNS] for row in sheet.rows[lower - 1 : lower + 1])
            joined = join_header_rows(upper_row, lower_row)
            own_score = _header_score(sheet.rows[header], set())
            if joined and _header_score(joined, set()) >= own_score:
                return Table(sheet, lower, joined + sheet.rows[lower][_MAX_COLUMNS:])
    return Table(sheet, header)


def find_header(sheet: Sheet, given: dict[str, str | int]) -> int | None:
    """Return the row that names the most roles, and the earliest in a tie.

    If there is none and the user has given columns, they are taken to refer to the first row.
    """
    given_titles = {fold_title(name) for name in given.values() if isinstance(name, str)}
    scores = [_header_score(row, given_titles) for row in sheet.rows[:_MAX_HEADER_ROW]]
    if any(scores):
        return scores.index(max(scores))
    return 0 if given else None


def _header_score(row: Row, given_titles: set[str]) -> int:
    """Measure how much the row looks like a header. It is 0 if the row cannot be one."""
    titles = [cell for cell in row[:_MAX_COLUMNS] if cell != "" and not is_number(cell)]
    roles: set[str] = set()
    for name in map(parse_column_name, titles):
        # A bare "call" has no key. It is more often a cell of the type column than a title.
        if name.key:
            roles.update(name.roles)
    given_count = len(given_titles.intersection(map(fold_title, titles)))
    if not given_count and roles.isdisjoint(_ESSENTIAL_ROLES):
        return 0
    return len(roles) + _GIVEN_TITLE_SCORE * given_count


def _layout_of(table: Table, options: Options, ledger: Ledger) -> Layout:
    if not table.body:
        raise InputError("it has a header and no quotes")
    if table.sheet.separator is None:  # the rows of a workbook stop at their last filled cell
        width = max(map(len, table.body))
        table.joined_titles = table.titles + [""] * (min(width, _MAX_COLUMNS) - len(table.titles))
    if len(table.titles) > _MAX_COLUMNS:
        raise InputError(f"a table of quotes may have at most {_MAX_COLUMNS} columns")
    names, columns = assign_roles(table, options.columns, options.prices == VOLATILITY)
    _prefer_snapshot(table, names, columns, ledger)
    layout = split_sides(table, names, columns)
    layout.holds_volatilities = all(
        not VOLATILITY_ROLES.keys().isdisjoint(names[index].roles)
        or holds_percentages(sample_cells(table, index))
        for role in PRICE_ROLES
        for index in columns.get(role, [])
    )
    for index in columns.get("expiry", []):
        _fill_down(table, index, columns, ledger)
    return layout


def _prefer_snapshot(
    table: Table, names: list[ColumnName], columns: ColumnsByRole, ledger: Ledger
) -> None:
    """Of two pairs of bids and asks, take those of 15:45, when the market is more liquid."""
    for role, indices in columns.items():
        if len(indices) != 2:
            continue
        snapshot, close = sorted(indices, key=lambda index: names[index].key)
        stem = names[close].key.removesuffix(_CLOSE_SUFFIX)
        if names[snapshot].key == stem + _SNAPSHOT_SUFFIX:
            columns[role] = [snapshot]
            if role == "bid":
                ledger.note(
                    f"the quotes of 15:45 are used ({table.title(snapshot)}), and not those of "
                    "the close; columns= (--column bid=NAME --column ask=NAME) takes the others"
                )


def _fill_down(table: Table, index: int, columns: ColumnsByRole, ledger: Ledger) -> None:
    """Repeat an expiry that is written only in the first row of its block, as merged cells are."""
    body = table.body
    written = [row[index] for row in body if cell_at(row, index) != ""]
    is_sparse = 2 * len(written) <= len(body) and cell_at(body[0], index) != ""
    if not is_sparse or "symbol" in columns or len(set(written)) < len(written):
        return
    expiry = written[0]
    for row in body:
        expiry = cell_at(row, index) or expiry
        row += [""] * (index + 1 - len(row))
        row[index] = expiry
    ledger.note(f"an empty cell under {table.title(index)!r:.40} takes the expiry above it")


def _no_header_error(sheet: Sheet) -> InputError:
    first_row = ", ".join(map(as_text, sheet.rows[0][:_CELLS_SHOWN]))
    return InputError(
        f"no row names a strike, a bid or an ask, and the first is {first_row!r:.200}; add a "
        "header, or name the columns with columns= (--column strike=NAME, and so on)"
    )
