"""The readable report. Text from the file is shown as it is, never taken for markup."""

from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from sparsemc._base.text import printable
from sparsemc._cli.asks import ASKS


class Page:
    """Standard output."""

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


def print_report(report: dict[str, Any]) -> None:
    page = Page()
    if report["title"]:
        page.say(report["title"], "bold")
    if report["chains"]:
        headers = ["Model", "Scheme", "Steps", "Points", "Non-zeros", "Martingale defect", "Noise"]
        page.table(headers, [_chain(*item) for item in report["chains"].items()])
    for name, chain in report["chains"].items():
        if chain["unmatched"] and (mass := max(chain["unmatched"])):
            page.say(f"{name}: rows that could not be matched hold at most {mass:.1e} of the mass")
    if report["answers"]:
        rows = [[one["name"], *ASKS[one["ask"]].describe(one)] for one in report["answers"]]
        page.table(["Question", "Answer", "Evidence"], rows)


def _chain(name: str, chain: dict[str, Any]) -> list[str]:
    return [
        name,
        chain["scheme"],
        str(len(chain["nonzeros"])),
        f"{max(chain['sizes']):,}",
        f"{sum(chain['nonzeros']):,}",
        f"{chain['martingale_defect']:.1e}",
        ", ".join(dict.fromkeys(chain["noises"])),
    ]
