"""The cost of the matched scheme and of a fixed grid: python benchmarks/chains.py"""

import tracemalloc
import warnings
from functools import partial

from timing import side_by_side

import sparsemc as sm

PAIRS = {
    "correlation 0.5": sm.BlackScholes([100, 100], [0.2, 0.3], corr=0.5),
    "correlation 0.9": sm.BlackScholes([100, 100], [0.3, 0.3], corr=0.9),
    "independent": sm.BlackScholes([100, 100], [0.2, 0.2]),
}


def peak_bytes(job):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


if __name__ == "__main__":
    warnings.simplefilter("ignore", sm.AccuracyWarning)
    for name, pair in PAIRS.items():
        dual = partial(sm.build_chain, pair.euler(1, 12))
        matched = partial(dual, scheme="matched")
        fixed = partial(sm.build_chain, pair.euler(1, 252), grids="fixed")
        unit, of_matched, of_fixed = side_by_side(dual, matched, fixed, rounds=3)
        print(f"{name}: 12 dual steps take {unit.median:.2f} s")
        print(f"  matched over dual: {of_matched.median / unit.median:.2f}")
        print(
            f"  252 fixed steps over 12 default ones: {of_fixed.median / unit.median:.2f} in time, "
            f"{peak_bytes(fixed) / peak_bytes(dual):.2f} in memory"
        )
