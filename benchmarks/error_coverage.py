"""How often `price`'s error covers the true one: python benchmarks/error_coverage.py [FAMILY ...]

It prints the table in docs/prices.md, and takes some minutes. The contracts and their independent
prices are those of the tests. (Numba would import a script named coverage.py.)
"""

import sys
from pathlib import Path

import numpy as np

import sparsemc as sm

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from known_contracts import FAMILIES, contract


def outcome(family: object, number: int) -> tuple[bool, float]:
    """Whether the tolerance was met, and the true error over the stated one."""
    _, model, payoff, value, tol = contract(family, number)
    try:
        found = sm.price(model, payoff, tol)
    except sm.ToleranceNotMet as error:
        found = error.best
    return found.error <= tol, abs(found.value - value) / found.error


def row(name: str, outcomes: list[tuple[bool, float]]) -> None:
    met, ratios = np.array(outcomes).T
    counts = f"{len(met)} | {met.sum():.0f} | {(ratios <= 1).sum()}"
    print(f"| {name} | {counts} | {np.median(ratios):.3f} | {ratios.max():.2f} |", flush=True)


if __name__ == "__main__":
    print("| Family | Contracts | Tolerance met | Covered | Median ratio | Worst ratio |")
    print("|---|---|---|---|---|---|")
    everything = []
    for family, (count, _) in FAMILIES.items():
        if family.__name__ in (sys.argv[1:] or [family.__name__]):
            outcomes = [outcome(family, number) for number in range(count)]
            row(family.__name__.replace("_", " ").capitalize().replace("Cev", "CEV"), outcomes)
            everything += outcomes
    row("All", everything)
