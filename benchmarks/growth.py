"""Time and memory at ten times the usual size, as multiples of those at the usual size."""

import tracemalloc

import numpy as np
from timing import side_by_side
from transport import lognormals

import sparsemc as sm

P = sm.payoffs
MODEL = sm.BlackScholes(100, 0.2, rate=0.05)


def dates(count):
    return np.arange(1, count + 1) / count


def line_order(count):
    points = np.random.default_rng(0).normal(size=count)
    laws = [sm.Measure(scale * (points - points.mean())) for scale in (1, 1.5)]
    return lambda: sm.convex_order(*laws)


def simulate(count):
    chain = sm.build_chain(MODEL.euler(1, 12), 200)
    return lambda: chain.simulate(count, np.random.default_rng(0))


def barrier_bounds(count):
    laws = [lognormals(20)[0], *[sm.FreeDate(np.linspace(20, 260, 30))] * count, lognormals(20)[1]]
    return lambda: sm.mot_bound(laws, P.Barrier(P.call(100), lower=80))


# What grows, its usual size, the job, and the factor by which its work must grow.
CASES = [
    ("Points of a chain", 400, lambda n: lambda: sm.build_chain(MODEL.euler(1, 12), n), 100),
    ("Steps of a chain", 12, lambda n: lambda: sm.build_chain(MODEL.euler(1, n), 400), 10),
    ("Simulated paths", 50_000, simulate, 10),
    (
        "Dates of a Bermudan",
        12,
        lambda n: lambda: sm.price(MODEL, P.Bermudan(P.put(100), dates(n))),
        32,
    ),
    ("Atoms of two laws on a line", 100_000, line_order, 12),
    (
        "Points of a transport bound",
        200,
        lambda n: lambda: sm.mot_bound(lognormals(n), np.hypot),
        100,
    ),
    ("Dates of a transport bound", 3, barrier_bounds, 10),
]


def peak(job):
    tracemalloc.start()
    job()
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return size


if __name__ == "__main__":
    for name, usual, make, needed in CASES:
        jobs = make(usual), make(10 * usual)
        small, large = side_by_side(*jobs, rounds=1 if "transport" in name else 3)
        print(
            f"{name}, from {usual:,}: time x{large.median / small.median:.0f} "
            f"({large.median:.2f} s), memory x{peak(jobs[1]) / peak(jobs[0]):.0f}; "
            f"the problem grows x{needed}",
            flush=True,
        )
