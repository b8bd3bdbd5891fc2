"""Where a table of quotes is in its sheet, and which column holds what."""

from dataclasses import dataclass

from sparsemc._files.cells import Row, Sheet, as_text, cell_at
from sparsemc._market.reading.names import ColumnName

PRICE_ROLES = ("bid", "ask", "price")
EXPIRY_ROLES = ("expiry", "days", "years", "term")  # in order of preference
# The columns of these roles may hold numbers, and so settle the decimal mark.
NUMERIC_ROLES = (
    *PRICE_ROLES,
    *EXPIRY_ROLES,
    *("strike", "forward", "spot", "underlying_price", "discount", "rate", "dividend"),
    *("spot_bid", "spot_ask"),
)


@dataclass(eq=False)
class Side:
    """The columns of one quote in a row. Calls and puts side by side make two sides."""

    columns: dict[str, int]  # from a role to the index of its column
    is_call: bool | None  # None if that varies by row, or is not yet known


@dataclass
class Table:
    """A sheet whose header is known."""

    sheet: Sheet
    header: int  # the index of its row, or of the lower of its two rows
    joined_titles: Row | None = None  # the titles, if they are not simply the cells of that row
    is_grid: bool = False  # it was made from a grid of expiries and strikes

    @property
    def preamble(self) -> list[Row]:
        """The rows above the header."""
        return self.sheet.rows[: self.header]

    @property
    def titles(self) -> Row:
        return self.joined_titles or self.sheet.rows[self.header]

    @property
    def body(self) -> list[Row]:
        """The rows below the header, as a new list."""
        return self.sheet.rows[self.header + 1 :]

    @property
    def body_lines(self) -> list[int]:
        return self.sheet.lines[self.header + 1 :]

    def title(self, index: int) -> str:
        """Return what messages call a column."""
        return as_text(cell_at(self.titles, index)) or f"column {index + 1}"

    def list_titles(self, indices: list[int] | None = None) -> str:
        """Quote the titles of these columns, or of all, for a message."""
        titles = self.titles if indices is None else [self.titles[index] for index in indices]
        quoted = ", ".join(repr(as_text(title)) for title in titles if title != "")
        return f"{quoted:.400}"


@dataclass
class Layout:
    """A table whose columns have roles."""

    table: Table
    names: list[ColumnName]  # one for each column
    sides: list[Side]
    sides_are_guessed: bool  # nothing but their order says which of two sides has the calls
    holds_volatilities: bool = False  # the titles of its prices say so, or signs of per cent do

    def has(self, role: str) -> bool:
        return any(role in side.columns for side in self.sides)

    def key(self, role: str) -> str:
        """Return the key of the role's title, by which a vendor may be known, or else ""."""
        for side in self.sides:
            if role in side.columns:
                return self.names[side.columns[role]].key
        return ""

    def numeric_columns(self) -> set[int]:
        return {
            side.columns[role]
            for side in self.sides
            for role in NUMERIC_ROLES
            if role in side.columns
        }

    def titles_by_role(self) -> dict[str, str]:
        """Return the title of each role's column, as `Quotes.columns` shows it."""
        titles = {}
        for side, position in zip(self.sides, ("first", "second"), strict=False):
            prefix = {True: "call", False: "put", None: position}[side.is_call]
            for role, index in side.columns.items():
                is_shared = all(other.columns.get(role) == index for other in self.sides)
                shown = "expiry" if role == "term" else role
                titles[shown if is_shared else f"{prefix}_{shown}"] = self.table.title(index)
        return titles
