"""Bounds from quotes for an Asian call, a barrier call and a cliquet, on three to six expiries.

    python benchmarks/quotes_many.py [--quick] [--unit SECONDS] [FILE EXPIRY EXPIRY EXPIRY ...]

Without a file the quotes are synthetic, on six expiries; `--quick` takes only the first three.
Times are in units of the full 512 x 512 transport program in HiGHS, which is run unless `--unit`
gives its time. The targets are a gap of 5% of the upper bound, and 5 units a side.
"""

import argparse
import resource
import time
from itertools import pairwise

import numpy as np
from quotes import synthetic
from transport import unit_of_time

import sparsemc as sm

YEARS = (0.08, 0.16, 0.25, 0.5, 0.75, 1.0)


def cliquet(*path):
    return 100 * sum(np.clip(later / earlier - 1, 0, 0.05) for earlier, later in pairwise(path))


def report(name, quotes, payoff, expiries, bottom, unit):
    bounds = []
    units = []
    for side in "lower", "upper":
        start = time.perf_counter()
        bounds.append(sm.quote_bound(quotes, payoff, expiries, side, bottom=bottom))
        units.append((time.perf_counter() - start) / unit)
    lower, upper = bounds
    print(
        f"{name}, {len(expiries)} expiries: {lower.value:.5g} to {upper.value:.5g}; "
        f"gaps {lower.gap / upper.value:.1%} and {upper.gap / upper.value:.1%} (at most 5%); "
        f"{units[0]:.2f} and {units[1]:.2f} units (at most 5)",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--unit", type=float)
    parser.add_argument("file", nargs="?")
    parser.add_argument("expiries", nargs="*")
    options = parser.parse_args()
    quotes = sm.read_quotes(options.file) if options.file else synthetic(YEARS)
    expiries = (options.expiries or quotes.expiries)[: 3 if options.quick else 6]
    unit = options.unit or unit_of_time()
    strike = quotes.slice(expiries[0]).forward
    call = sm.payoffs.call(strike)
    report("Asian", quotes, sm.payoffs.Asian(call), expiries, 0.0, unit)
    report("barrier", quotes, sm.payoffs.Barrier(call, upper=1.15 * strike), expiries, 0.0, unit)
    report("cliquet", quotes, cliquet, expiries, 0.01, unit)
    print(f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000:.0f} MB (under 2,000)")
