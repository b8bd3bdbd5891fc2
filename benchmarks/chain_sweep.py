"""Default chains on seeded models of every kind: python benchmarks/chain_sweep.py [FIRST LAST]

Each must be close to its price from Sobol paths, or warn, or be refused with our own error.
"""

import runpy
import sys
from collections import Counter
from pathlib import Path

MODELS = 400
GOOD = 0.01  # a chain whose prices are this close had little need of its warning

if __name__ == "__main__":
    sweep = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "support" / "chain_sweep.py"))
    seeds = range(*map(int, sys.argv[1:])) if sys.argv[1:] else range(MODELS)
    outcomes = []
    for seed in seeds:
        case = sweep["draw"](seed)
        outcome = sweep["judge"](case)
        outcomes.append(outcome)
        figures = f"off by {outcome.miss:.2%}, excess {outcome.excess_variance:.2%}"
        print(f"{seed} {outcome.verdict}: {case.name}; {figures}. {outcome.message}", flush=True)

    counts = Counter(outcome.verdict for outcome in outcomes)
    silent = [outcome.miss for outcome in outcomes if outcome.verdict in ("close", "wrong")]
    needless = sum(outcome.verdict == "warned" and outcome.miss < GOOD for outcome in outcomes)
    print(f"{len(outcomes)} models: {dict(counts)}")
    print(f"The worst that passed in silence is off by {max(silent, default=0):.2%}")
    print(f"{needless} warned although their at-the-money prices are within {GOOD:.0%}")
    sys.exit(counts["wrong"] > 0)
