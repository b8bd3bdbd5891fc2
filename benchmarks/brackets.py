"""What a bracket costs, beside one plain chain price: python benchmarks/brackets.py"""

import numpy as np
from timing import side_by_side

import sparsemc as sm
from sparsemc import payoffs as P

ONE = sm.BlackScholes(100, 0.2, rate=0.05).euler(1, 12)
TWO = sm.BlackScholes([100, 100], 0.2, rate=0.05, corr=0.5).euler(1, 12)
CASES = [
    ("European call", ONE, P.call(100), 1e-3),
    ("Bermudan put", ONE, P.Bermudan(P.put(100)), 2e-3),
    ("Asian call", ONE, P.Asian(P.call(100), ONE.times[1:]), 2e-2),
    ("Two-asset basket call", TWO, lambda s: np.maximum(s.mean(axis=-1) - 100, 0), 0.2),
]


def measure(name: str, model: sm.ARCH, payoff: object, width: float) -> None:
    found = []
    ours, plain = side_by_side(
        lambda: found.append(sm.bracket(model, payoff, width)),
        lambda: sm.build_chain(model).price(payoff),
        rounds=3,
    )
    print(f"{name}: {found[0]}")
    print(f"  {ours.median:.2f} s, {ours.median / plain.median:.1f} times a plain price")


if __name__ == "__main__":
    for case in CASES:
        measure(*case)
