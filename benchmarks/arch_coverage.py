"""How often `price`'s error covers the true one under ARCH models.

    python benchmarks/arch_coverage.py [--most N] [FAMILY ...]

It prints a table by family, and takes ten minutes or more. The contracts and their independent
prices are those of the tests. It fails if any true error is above the stated one.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from known_arch_prices import FAMILIES, best_price, contract


def outcome(family, number):
    """Whether the tolerance was met, and the true error over the stated one."""
    known = contract(family, number)
    price = best_price(known)
    return price.error <= known.tol, abs(price.value - known.value) / price.error


def print_row(name, outcomes):
    met, ratios = np.array(outcomes).T
    counts = f"{len(met)} | {met.sum():.0f} | {(ratios <= 1).sum()}"
    print(f"| {name} | {counts} | {np.median(ratios):.3f} | {ratios.max():.2f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("families", nargs="*")
    parser.add_argument("--most", type=int, help="the most contracts of each family")
    options = parser.parse_args()
    if unknown := set(options.families) - {family.__name__ for family in FAMILIES}:
        parser.error(f"there is no family {min(unknown)}")
    print("| Family | Contracts | Tolerance met | Covered | Median ratio | Worst ratio |")
    print("|---|---|---|---|---|---|")
    everything = []
    for family, count in FAMILIES.items():
        if not options.families or family.__name__ in options.families:
            outcomes = [outcome(family, number) for number in range(count)[: options.most]]
            print_row(family.__name__.replace("_", " ").capitalize(), outcomes)
            everything += outcomes
    print_row("All", everything)
    sys.exit(any(not ratio <= 1 for _, ratio in everything))
