"""From sheets to a layout: finding the sheet and the row at which the quotes start."""

from sparsemc._base.errors import InputError
from sparsemc._files.cells import Row, Sheet, as_text
from sparsemc._files.numbers import is_number
from sparsemc._market.reading.columns import assign_roles, fold_title
from sparsemc._market.reading.layout import PRICE_ROLES, Layout, Table
from sparsemc._market.reading.ledger import Ledger, short_list
from sparsemc._market.reading.names import parse_column_name
from sparsemc._market.reading.options import Options
from sparsemc._market.reading.sides import split_sides

# These limits bound the time of the search.
_MAX_HEADER_ROW = 100
_MAX_COLUMNS = 500
_GIVEN_TITLE_SCORE = 10  # a title that the user names outweighs this many that are recognised
_ESSENTIAL_ROLES = {*PRICE_ROLES, "strike"}  # a header names at least one
_CELLS_SHOWN = 50


def find_layout(sheets: list[Sheet], options: Options, ledger: Ledger) -> Layout:
    """Return the layout of the first sheet that holds quotes."""
    layouts = []
    errors = []
    for sheet in sheets:
        header = find_header(sheet, options.columns)
        if header is None:
            continue
        try:
            layouts.append(_layout_of(Table(sheet, header), options.columns))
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


def _layout_of(table: Table, given: dict[str, str | int]) -> Layout:
    if not table.body:
        raise InputError("it has a header and no quotes")
    if len(table.titles) > _MAX_COLUMNS:
        raise InputError(f"a table of quotes may have at most {_MAX_COLUMNS} columns")
    names, columns = assign_roles(table, given)
    return split_sides(table, names, columns)


def _no_header_error(sheet: Sheet) -> InputError:
    first_row = ", ".join(map(as_text, sheet.rows[0][:_CELLS_SHOWN]))
    return InputError(
        f"no row names a strike, a bid or an ask, and the first is {first_row!r:.200}; add a "
        "header, or name the columns with columns= (--column strike=NAME, and so on)"
    )
