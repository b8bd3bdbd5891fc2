"""Finding the header, and which column holds what."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from sparsemc._base.errors import InputError
from sparsemc._files.cells import Cell, Sheet, as_text, clean, column
from sparsemc._files.numbers import is_missing, is_number
from sparsemc._market.reading.names import Name, read_name
from sparsemc._market.reading.symbols import to_symbol, to_type

PRICES = ("bid", "ask", "price")
TERMS = ("expiry", "days", "years", "term")
NUMBERS = (*PRICES, "strike", "forward", "spot", "level", "discount", "rate", "dividend")
QUOTE_KINDS = {"bid": "bid", "ask": "ask", "offer": "ask", "mid": "mid"}
_ONLY_IF_NUMBERS = ("price", "forward", "spot", "level", "discount")
_HEADER_ROWS = 100
_MAX_COLUMNS = 500
_SAMPLE = 60


class Side(NamedTuple):
    """The columns of one quote in a row. Calls and puts side by side make two."""

    columns: dict[str, int]
    is_call: bool | None


@dataclass
class Layout:
    sheet: Sheet
    header: int
    names: list[Name]
    sides: list[Side]
    guessed_sides: bool  # only their order says which of the two are calls

    def title(self, index: int) -> str:
        return as_text(column([self.sheet.rows[self.header]], index)[0]) or f"column {index + 1}"

    def has(self, role: str) -> bool:
        return any(role in side.columns for side in self.sides)

    def key(self, role: str) -> str:
        found = (self.names[side.columns[role]].key for side in self.sides if role in side.columns)
        return next(found, "")

    def described(self) -> dict[str, str]:
        found = {}
        for n, side in enumerate(self.sides):
            for role, index in side.columns.items():
                shared = all(other.columns.get(role) == index for other in self.sides)
                kind = {True: "call", False: "put", None: ("first", "second")[n]}[side.is_call]
                role = {"level": "underlying_price", "term": "expiry"}.get(role, role)
                found[role if shared else f"{kind}_{role}"] = self.title(index)
        return found


def find_header(sheet: Sheet, given: dict[str, str | int]) -> int | None:
    """The first row that names the most columns that we know, a price among them."""
    wanted = {_folded(name) for name in given.values() if isinstance(name, str)}
    best, most = None, 0
    for index, row in enumerate(sheet.rows[:_HEADER_ROWS]):
        cells = [cell for cell in row[:_MAX_COLUMNS] if cell != "" and not is_number(cell)]
        # A bare "call" is more often a cell of the type column than the name of a price.
        roles = [name.roles for name in map(read_name, cells) if name.key and name.roles]
        named = len(wanted & set(map(_folded, cells)))
        score = len({role for found in roles for role in found}) + 10 * named
        if score > most and (named or any({*PRICES, "strike"} & set(found) for found in roles)):
            best, most = index, score
    return 0 if best is None and given else best


def find_layout(sheet: Sheet, header: int, given: dict[str, str | int]) -> Layout:
    titles, body = sheet.rows[header], sheet.rows[header + 1 :]
    if not body:
        raise InputError("it has a header and no quotes")
    if len(titles) > _MAX_COLUMNS:
        raise InputError(f"a table of quotes may have at most {_MAX_COLUMNS} columns")
    names = [read_name(cell) for cell in titles]
    layout = Layout(sheet, header, names, [], False)
    chosen = {role: _position(name, titles) for role, name in given.items()}
    sample = body[:: max(1, len(body) // _SAMPLE)]
    found: dict[str, list[tuple[int, int]]] = {}
    for index, name in enumerate(names):
        if index not in chosen.values():
            cells = [cell for cell in column(sample, index) if not is_missing(cell)]
            for role, rank in _roles(name, cells).items():
                found.setdefault(role, []).append((rank, index))
    best = {
        role: [i for rank, i in pairs if rank == min(pairs)[0]] for role, pairs in found.items()
    }
    if "symbol" in best and "type" in best and min(found["type"])[0] > 0:
        del best["type"]  # letters under an unknown name may be codes of exchanges
    for role in {role.removeprefix("call_").removeprefix("put_") for role in chosen}:
        taken = {side == "call" for side in ("call", "put") if f"{side}_{role}" in chosen}
        best[role] = [
            i
            for i in best.get(role, [])
            if role not in chosen and names[i].side not in {*taken, None}
        ]
    for role, index in chosen.items():
        side, _, role = role.rpartition("_")
        names[index] = names[index]._replace(side=side == "call" if side else names[index].side)
        best[role].append(index)
    _drop_rivals(best, chosen)
    _split_sides(layout, {role: sorted(indices) for role, indices in best.items() if indices})
    return layout


def _folded(cell: Cell) -> str:
    return clean(as_text(cell)).casefold().strip("[] ")


def _position(wanted: str | int, titles: list[Cell]) -> int:
    found = [i for i, title in enumerate(titles) if _folded(title) == _folded(str(wanted))]
    if not found and str(wanted).isdecimal() and 1 <= int(wanted) <= len(titles):
        return int(wanted) - 1
    if len(found) != 1:
        raise InputError(
            f"{len(found) or 'no'} columns are named {wanted!r:.60}; give a position from 1, or "
            f"one of {_listed(titles)}"
        )
    return found[0]


def _listed(titles: list[Cell]) -> str:
    return f"{', '.join(repr(as_text(title)) for title in titles if title != ''):.400}"


def _roles(name: Name, cells: list[Cell]) -> dict[str, int]:
    """The roles that a column's name allows and its cells bear out."""

    def mostly(hits: int) -> bool:
        return hits > 0 and 2 * hits >= len(cells)

    if mostly(sum(to_symbol(cell) is not None for cell in cells)):
        return {"symbol": 0}
    named_otherwise = {"underlying", "root", "settlement"} & set(name.roles)  # C is a ticker too
    if mostly(sum(to_type(cell) is not None for cell in cells)) and not named_otherwise:
        known = any(word in name.key for word in ("typ", "cp", "put", "right", "flag"))
        return {"type": 0 if known else 1}
    if mostly(sum(as_text(cell).lower().rstrip(".") in QUOTE_KINDS for cell in cells)):
        return {"quote": 0}
    if not cells:  # every bid may be missing
        return {role: rank + 10 for role, rank in name.roles.items() if role in ("bid", "ask")}
    numeric = mostly(sum(map(is_number, cells)))
    roles = dict(name.roles)
    if not numeric:
        roles = {r: n for r, n in roles.items() if r not in _ONLY_IF_NUMBERS}
    # "Underlying" may hold a price, and "symbol" a contract's code in a form that we do not know.
    codes = sum(len(text := as_text(cell)) > 8 and bool(re.search(r"\d", text)) for cell in cells)
    if (numeric and "level" in roles) or mostly(codes):
        roles.pop("underlying", None)
    return roles


def _drop_rivals(best: dict[str, list[int]], chosen: dict[str, int]) -> None:
    """Keep one way of giving prices, and one of giving the expiry."""
    named = {role.rpartition("_")[2] for role in chosen}
    if "price" in named and not named & {"bid", "ask"}:
        best["bid"] = best["ask"] = []
    if best.get("bid") or best.get("ask"):
        best["price"] = best["quote"] = []
    terms = [role for role in TERMS if role in named] or [r for r in TERMS if best.get(r)]
    for role in TERMS:
        if role not in terms[:1] or (role not in {"expiry", *named} and best.get("symbol")):
            best[role] = []


def _split_sides(layout: Layout, best: dict[str, list[int]]) -> None:
    names, titles = layout.names, layout.sheet.rows[layout.header]
    remedy = "name it with columns={{'{0}': NAME}} (--column {0}=NAME). The columns are {1}"
    needs = [("strike", "strike" in best or "symbol" in best)]
    needs += [(role, role in best or "price" in best) for role in ("bid", "ask")]
    for role, met in needs:
        if not met:
            raise InputError(f"no column holds the {role}; {remedy.format(role, _listed(titles))}")
    prices = [best[role] for role in PRICES if role in best]
    for indices in prices:
        sides = {names[i].side for i in indices}
        twins = sides == {None} and len({names[i].key for i in indices}) == 1
        if len(indices) != len(prices[0]) or not (
            len(indices) == 1 or (len(indices) == 2 and (twins or sides == {True, False}))
        ):
            which = _listed([titles[i] for group in prices for i in group])
            raise InputError(
                f"it is not clear which of {which} are the prices; name them with columns= "
                "(--column bid=NAME --column ask=NAME, or call_bid, put_ask and so on)"
            )
    count = len(prices[0])
    kinds = [names[i].side for i in prices[0]]
    if count == 1 and len({names[group[0]].side for group in prices}) > 1:
        raise InputError(
            "the bid and the ask are not of one type of option; name them with columns="
        )
    if kinds == [None, None] and "symbol" not in best and "type" not in best:
        kinds, layout.guessed_sides = [True, False], True
    for n, kind in enumerate(kinds):
        columns = {}
        for role, indices in best.items():
            own = [i for i in indices if kind is not None and names[i].side == kind]
            twins = role in (*PRICES, "symbol", "type") or len({names[i].key for i in indices}) == 1
            if not own and len(indices) == count and twins:
                own = [indices[n]]
            columns[role] = (own or indices)[0]
            if role in ("strike", "expiry") and not own:
                _require_equal(layout, role, indices)
        if count == 2 and len(best.get("type", [])) == 1 and kind is not None:
            del columns["type"]
        layout.sides.append(Side(columns, kind))


def _require_equal(layout: Layout, role: str, indices: list[int]) -> None:
    body = layout.sheet.rows[layout.header + 1 :]
    first, *others = (column(body, index) for index in indices)
    pairs = (pair for other in others for pair in zip(first, other, strict=True))
    if any(a != b and "" not in (a, b) for a, b in pairs):
        raise InputError(
            f"the {role} may be {' or '.join(repr(layout.title(i)) for i in indices)}; "
            f"choose with columns={{'{role}': NAME}} (--column {role}=NAME)"
        )
