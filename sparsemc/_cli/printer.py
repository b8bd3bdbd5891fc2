"""Lines and tables on standard output. Text from a file is never taken for markup."""

from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from sparsemc._base.text import printable

# The columns of output to a file or a pipe. Rich would take 80, which folds most of our tables.
_REDIRECTED_WIDTH = 160


class Printer:
    """Writes a report, with control characters made harmless."""

    def __init__(self) -> None:
        self._console = Console(highlight=False)
        if not self._console.is_terminal:
            self._console.width = _REDIRECTED_WIDTH

    def line(self, text: str, style: str = "") -> None:
        """Print one line. `style` is one of Rich's, such as "bold"."""
        self._console.print(Text(printable(text), style=style), soft_wrap=True)

    def table(self, headers: Sequence[str], rows: Sequence[Sequence[str]], total: int = 0) -> None:
        """Print a table. If `rows` are only the largest of more, `total` counts them all."""
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
        for header in headers:
            table.add_column(header, overflow="fold")
        for row in rows:
            table.add_row(*(Text(printable(cell)) for cell in row))
        if total > len(rows):
            table.caption = f"and {total - len(rows):,} smaller ones"
            table.caption_justify = "left"
        self._console.print(table)
