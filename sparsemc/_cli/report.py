"""The readable report. Text from the file is shown as it is, never taken for markup."""

from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from sparsemc._cli.asks import ASKS


def printable(text: str) -> str:
    """Control characters spelt out, so that a file cannot drive the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def print_report(report: dict[str, Any]) -> None:
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = 160
    if report["title"]:
        console.print(Text(printable(report["title"]), style="bold"))
    if report["chains"]:
        headers = ["Model", "Scheme", "Steps", "Points", "Non-zeros", "Martingale defect", "Noise"]
        console.print(_table(headers, [_chain(*item) for item in report["chains"].items()]))
    for name, chain in report["chains"].items():
        if chain["unmatched"] and (mass := max(chain["unmatched"])):
            note = f"{name}: rows that could not be matched hold at most {mass:.1e} of the mass"
            console.print(Text(printable(note)))
    if report["answers"]:
        rows = [
            [answer["name"], *ASKS[answer["ask"]].describe(answer)] for answer in report["answers"]
        ]
        console.print(_table(["Question", "Answer", "Evidence"], rows))


def _table(headers: list[str], rows: list[list[str]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for header in headers:
        table.add_column(header, overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    return table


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
