"""The readable report of a model file."""

from typing import Any

from sparsemc._chain.display import percentage
from sparsemc._cli.asks import ASKS
from sparsemc._cli.page import Page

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


def print_report(report: dict[str, Any]) -> None:
    page = Page()
    if report["title"]:
        page.say(report["title"], "bold")
    if report["chains"]:
        page.table(_CHAIN_HEADERS, [_chain(*item) for item in report["chains"].items()])
    for name, chain in report["chains"].items():
        if chain["unmatched"] and (mass := max(chain["unmatched"])):
            page.say(f"{name}: rows that could not be matched hold at most {mass:.1e} of the mass")
        if chain["shrunk"] and (mass := max(chain["shrunk"])):
            page.say(f"{name}: rows whose noise was shrunk hold at most {mass:.1e} of the mass")
        if chain["warning"]:
            page.say(f"Warning for {name}: {chain['warning']}", "bold yellow")
    if report["answers"]:
        rows = [[one["name"], *ASKS[one["ask"]].describe(one)] for one in report["answers"]]
        page.table(["Question", "Answer", "Evidence"], rows)


def _chain(name: str, chain: dict[str, Any]) -> list[str]:
    return [
        name,
        chain["scheme"],
        str(len(chain["nonzeros"])),
        f"{max(chain['sizes']):,}",
        f"{chain['stored_nonzeros']:,}",
        f"{chain['martingale_defect']:.1e}",
        "infinite" if chain["excess_variance"] is None else percentage(chain["excess_variance"]),
        ", ".join(dict.fromkeys(chain["noises"])),
    ]
