"""The readable report. Text from the file is shown as it is, never taken for markup."""

from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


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
        headers = ["Model", "Steps", "Points", "Non-zeros", "Martingale defect", "Noise"]
        console.print(_table(headers, [_chain(*item) for item in report["chains"].items()]))
    if report["answers"]:
        rows = [[answer["name"], *_answer(answer)] for answer in report["answers"]]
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
        str(len(chain["nonzeros"])),
        f"{max(chain['sizes']):,}",
        f"{sum(chain['nonzeros']):,}",
        f"{chain['martingale_defect']:.1e}",
        ", ".join(dict.fromkeys(chain["noises"])),
    ]


def _answer(answer: dict[str, Any]) -> tuple[str, str]:
    if answer["ask"] == "order":
        first, second = answer["laws"]
        if coupling := answer["coupling"]:
            evidence = f"martingale coupling, {coupling['nonzeros']:,} non-zeros"
            return f"yes: {first} is below {second}", f"{evidence}, defect {coupling['defect']:.1e}"
        witness = answer["witness"]
        evidence = f"{witness['formula']} is worth {witness['margin']:.6g} more under the first"
        return f"no: {first} is not below {second}", evidence
    if answer["ask"] == "bounds":
        lower, upper = answer["lower"], answer["upper"]
        gap = max(lower["gap"], upper["gap"])
        evidence = f"both hedges checked on every path, gap {gap:.1e}"
        return f"from {lower['value']:.7g} to {upper['value']:.7g}", evidence
    evidence = "exact for the chain"
    if answer["grid_change"] is not None:
        evidence += f"; {abs(answer['grid_change']):.1e} from its value on cells twice as wide"
    return f"{answer['value']:.7g}", evidence
