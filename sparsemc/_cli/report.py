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
        headers = ["Model", "Scheme", "Steps", "Points", "Non-zeros", "Martingale defect", "Noise"]
        console.print(_table(headers, [_chain(*item) for item in report["chains"].items()]))
    for name, chain in report["chains"].items():
        if chain["unmatched"] and (mass := max(chain["unmatched"])):
            note = f"{name}: rows that could not be matched hold at most {mass:.1e} of the mass"
            console.print(Text(printable(note)))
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


def _figure(value: float | None) -> str:
    return "infinite" if value is None else f"{value:.4g}"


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


def _answer(answer: dict[str, Any]) -> tuple[str, str]:
    if answer["ask"] == "quantize":
        found = answer["quantizers"]
        sizes = ", ".join(f"{len(law['weights']):,}" for law in found)
        notes = ["distortion " + ", ".join(_figure(law["distortion"]) for law in found)]
        notes += ["from a sample"] * any(law["sampled"] for law in found)
        if outside := max(law["outside"] for law in found):
            notes.append(f"mass {outside:.1e} moved in from outside the hull")
        return f"{sizes} points (--json lists them)", "; ".join(notes)
    if answer["ask"] == "error-bounds":
        best = answer["best"]
        if best["rms"][-1] is None:
            return "no finite bound", "the model has no finite Lipschitz constant"
        terms = ", ".join(
            f"{part} {_figure(best[part][-1])}" for part in ("start", "noise", "grid")
        )
        evidence = f"squared terms: {terms}; {answer['constants']} constants"
        return f"root mean square error at most {best['rms'][-1]:.4g}", evidence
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
    if answer["ask"] == "bracket":
        status = "hypotheses sampled" if answer["sampled"] else "proved"
        ends = f"from {answer['lower']:.9g} to {answer['upper']:.9g}"
        return ends, f"{status}, for Gaussian noise; width {answer['upper'] - answer['lower']:.1e}"
    evidence = "exact for the chain" if answer["exact_memory"] else "memory interpolated"
    if answer["grid_change"] is not None:
        evidence += f"; {abs(answer['grid_change']):.1e} from its value on cells twice as wide"
    return f"{answer['value']:.7g}", evidence
