"""The report of ``sparsemc run``, put into words from its JSON data."""

from sparsemc._chain.display import percentage
from sparsemc._cli.answers import Answer
from sparsemc._cli.asks import ASKS
from sparsemc._cli.printer import Printer

_CHAIN_HEADERS = [
    "Model",
    "Scheme",
    "Steps",
    "Points",
    "Non-zeros",
    "Martingale defect",
    "Excess variance",
    "Noise",
]

# The rows that a chain could not build as asked, by the key that holds their mass at each step.
_IMPERFECT_ROWS = {
    "unmatched": "rows that could not be matched",
    "shrunk": "rows whose noise was shrunk",
}


def print_report(report: Answer) -> None:
    printer = Printer()
    for answer in report["answers"]:
        if answer["ask"] == "bounds" and answer["warning"]:
            printer.line(f"Warning for {answer['name']}: {answer['warning']}", "bold yellow")
    if report["title"]:
        printer.line(report["title"], "bold")
    chains = report["chains"]
    if chains:
        printer.table(_CHAIN_HEADERS, [_chain_row(name, chain) for name, chain in chains.items()])
    for name, chain in chains.items():
        _print_caveats(printer, name, chain)
    if report["answers"]:
        rows = [_answer_row(answer) for answer in report["answers"]]
        printer.table(["Question", "Answer", "Evidence"], rows)


def _chain_row(name: str, chain: Answer) -> list[str]:
    excess = chain["excess_variance"]
    distinct_noises = dict.fromkeys(chain["noises"])
    return [
        name,
        chain["scheme"] or "calibrated",
        str(len(chain["nonzeros"])),
        f"{max(chain['sizes']):,}",
        f"{chain['stored_nonzeros']:,}",
        f"{chain['martingale_defect']:.1e}",
        "infinite" if excess is None else percentage(excess),
        ", ".join(distinct_noises),
    ]


def _print_caveats(printer: Printer, name: str, chain: Answer) -> None:
    for key, rows in _IMPERFECT_ROWS.items():
        mass = max(chain[key] or [0])
        if mass:
            printer.line(f"{name}: {rows} hold at most {mass:.1e} of the mass")
    if chain["warning"]:
        printer.line(f"Warning for {name}: {chain['warning']}", "bold yellow")


def _answer_row(answer: Answer) -> list[str]:
    wording = ASKS[answer["ask"]].describe(answer)
    return [answer["name"], wording.answer, wording.evidence]
