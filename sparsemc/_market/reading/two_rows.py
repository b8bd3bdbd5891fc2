"""Headers of two rows, in which a title above stands for several columns, or for a blank below.

Expiry  Puts       Strike  Calls
        Bid  Ask           Bid  Ask
"""

from sparsemc._files.cells import Row, as_text, cell_at
from sparsemc._files.dates import is_date
from sparsemc._files.numbers import is_number
from sparsemc._market.reading.layout import PRICE_ROLES
from sparsemc._market.reading.names import VOLATILITY_ROLES, parse_column_name

_QUOTE_ROLES = {*PRICE_ROLES, *VOLATILITY_ROLES}


def join_header_rows(upper: Row, lower: Row) -> Row | None:
    """Return one title for each column, or None if the rows do not make a header together."""
    if not _may_be_header(upper, lower):
        return None
    titles: list[str] = []
    typed: dict[int, str] = {}  # the titles that would take "call" or "put" from above
    group = ""
    for index in range(max(len(upper), len(lower))):
        above = as_text(cell_at(upper, index))
        below = as_text(cell_at(lower, index))
        group = above or group
        if below in ("", above):
            titles.append(above if parse_column_name(above).key else below)
        elif _is_type_word(group):
            titles.append(below)
            if _names_a_quote(below):
                typed[index] = f"{group} {below}"
        else:
            titles.append(_qualified(group, below))
    # A label that is centred over its columns, or is out of place, would mislabel some of them.
    if _is_symmetric(list(typed.values())):
        for index, title in typed.items():
            titles[index] = title
    return list(titles)


def _may_be_header(upper: Row, lower: Row) -> bool:
    upper_titles = [as_text(cell) for cell in upper if cell != ""]
    lower_titles = [as_text(cell) for cell in lower if cell != ""]
    if any(is_number(title) or is_date(title) for title in upper_titles + lower_titles):
        return False
    has_several_each = min(len(upper_titles), len(lower_titles)) > 1
    return has_several_each and any(map(_names_a_quote, lower_titles))


def _names_a_quote(title: str) -> bool:
    return not _QUOTE_ROLES.isdisjoint(parse_column_name(title).roles)


def _is_type_word(title: str) -> bool:
    name = parse_column_name(title)
    return name.is_call is not None and not name.key


def _qualified(group: str, title: str) -> str:
    """Join "Bid" and "Call", or "Implied vol" and "Bid". A group that names no quote is dropped."""
    joined = f"{group} {title}"
    if _names_a_quote(group) and (_is_type_word(title) or _names_a_quote(joined)):
        return joined
    return joined if _is_type_word(title) and group else title


def _is_symmetric(titles: list[str]) -> bool:
    """Tell whether calls and puts have the same columns."""
    names = list(map(parse_column_name, titles))
    call_keys = sorted(name.key for name in names if name.is_call)
    put_keys = sorted(name.key for name in names if not name.is_call)
    return call_keys == put_keys
