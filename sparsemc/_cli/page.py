"""Standard output. Text from a file is shown as it is, never taken for markup."""

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from sparsemc._base.text import printable


class Page:
    def __init__(self) -> None:
        self._console = Console(highlight=False)
        if not self._console.is_terminal:
            self._console.width = 160

    def say(self, text: str, style: str = "") -> None:
        self._console.print(Text(printable(text), style=style), soft_wrap=True)

    def table(self, headers: list[str], rows: list[list[str]], total: int = 0) -> None:
        """`total` counts the rows, if only the first are given."""
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
        for header in headers:
            table.add_column(header, overflow="fold")
        for row in rows:
            table.add_row(*(Text(printable(cell)) for cell in row))
        if total > len(rows):
            table.caption, table.caption_justify = f"and {total - len(rows):,} smaller ones", "left"
        self._console.print(table)
