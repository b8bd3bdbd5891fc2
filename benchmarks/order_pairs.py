"""Verdicts on realistic pairs of default chains at tol=0.01: python benchmarks/order_pairs.py

Each pair is compared in both directions. The spot is 100, and the horizon a year.
"""

import warnings
from collections.abc import Callable

import numpy as np

import sparsemc as sm

TOL = 0.01


def flat(vol: float) -> sm.Diffusion:
    return sm.BlackScholes(100, vol)


def cev(vol: float, beta: float) -> sm.Diffusion:
    """`vol` is the local volatility at the spot."""
    return sm.CEV(100, vol * 100 ** (1 - beta), beta)


def local(vol: Callable[[float, np.ndarray], np.ndarray | float]) -> sm.Diffusion:
    return sm.Diffusion(lambda t, s: s * vol(t, s), 100)


def skew(factor: float) -> sm.Diffusion:
    return local(lambda t, s: factor * np.interp(s, [60, 100, 140], [0.3, 0.2, 0.17]))


def smile(factor: float) -> sm.Diffusion:
    return local(lambda t, s: factor * np.minimum(0.2 + 0.3 * (s / 100 - 1) ** 2, 0.35))


def term(first: float, last: float) -> sm.Diffusion:
    return local(lambda t, s: first + (last - first) * t)


PAIRS = [
    ("flat 0.2", flat(0.2), "flat 0.21", flat(0.21), 4),
    ("flat 0.2", flat(0.2), "flat 0.21", flat(0.21), 12),
    ("flat 0.2", flat(0.2), "flat 0.22", flat(0.22), 50),
    ("flat 0.2", flat(0.2), "flat 0.3", flat(0.3), 50),
    ("flat 0.4", flat(0.4), "flat 0.5", flat(0.5), 24),
    ("CEV(0.5) 0.2", cev(0.2, 0.5), "CEV(0.5) 0.24", cev(0.24, 0.5), 12),
    ("CEV(0.5) 0.2", cev(0.2, 0.5), "CEV(0.5) 0.24", cev(0.24, 0.5), 50),
    ("CEV(0.8) 0.3", cev(0.3, 0.8), "CEV(0.8) 0.33", cev(0.33, 0.8), 24),
    ("CEV(0.5) 0.2", cev(0.2, 0.5), "flat 0.3", flat(0.3), 12),
    ("flat 0.2", flat(0.2), "CEV(0.5) 0.3", cev(0.3, 0.5), 12),
    ("flat 0.2", flat(0.2), "CEV(0.5) 0.2", cev(0.2, 0.5), 12),
    ("skew", skew(1), "skew x 1.3", skew(1.3), 12),
    ("skew", skew(1), "skew x 1.1", skew(1.1), 4),
    ("skew", skew(1), "flat 0.32", flat(0.32), 24),
    ("flat 0.15", flat(0.15), "skew", skew(1), 50),
    ("flat 0.2", flat(0.2), "skew", skew(1), 12),
    ("smile", smile(1), "smile x 1.2", smile(1.2), 12),
    ("flat 0.18", flat(0.18), "smile", smile(1), 24),
    ("term 0.15 to 0.25", term(0.15, 0.25), "term 0.18 to 0.27", term(0.18, 0.27), 12),
    ("term 0.15 to 0.25", term(0.15, 0.25), "term 0.25 to 0.18", term(0.25, 0.18), 12),
    ("term 0.3 to 0.2", term(0.3, 0.2), "flat 0.32", flat(0.32), 50),
]


def compare(a: sm.Chain, b: sm.Chain) -> tuple[bool | None, str]:
    result = sm.convex_order(a, b, tol=TOL)
    word = {True: "yes", False: "no", None: "undecided"}[result.holds]
    return result.holds, f"{word}, {result.violation.lower:.2g} to {result.violation.upper:.2g}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", sm.AccuracyWarning)
    verdicts: list[bool | None] = []
    print("| a | b | Steps | a below b | b below a |\n|---|---|---|---|---|")
    for first_name, first, second_name, second, steps in PAIRS:
        a, b = (sm.build_chain(model.euler(1, steps)) for model in (first, second))
        holds, cells = zip(compare(a, b), compare(b, a), strict=True)
        verdicts += holds
        print(f"| {first_name} | {second_name} | {steps} | {' | '.join(cells)} |", flush=True)
    print(f"Undecided: {verdicts.count(None)} of {len(verdicts)} (target: at most one in ten)")
