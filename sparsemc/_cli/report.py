"""The readable report of a model file."""

from typing import Any

from sparsemc._cli.asks import ASKS
from sparsemc._cli.page import Page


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
