"""Time to accuracy, against QuantLib's finite differences: python benchmarks/prices.py

Each call builds its model and its chains afresh, and ours includes the error estimate and the
Greeks. QuantLib gets the quickest of many grids that is accurate enough, and is not charged for
that search. A grid counts only if the next three finer ones of its shape are accurate too, since
an error passes through 0 on its way.
"""

import sys
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import QuantLib as ql
from timing import side_by_side

import sparsemc as sm
from sparsemc import payoffs as P

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
import known_prices as known

RUN = 4
SPOT, VOL, RATE, CORR = 100.0, 0.2, 0.05, 0.5
DATES = np.arange(1, 13) / 12
TODAY, DAYS = ql.Date(1, 1, 2025), ql.Actual360()
MONTHS = [TODAY + 30 * k for k in range(1, 13)]
CALL, PUT = (ql.PlainVanillaPayoff(kind, SPOT) for kind in (ql.Option.Call, ql.Option.Put))
ql.Settings.instance().evaluationDate = TODAY


def process() -> ql.BlackScholesProcess:
    return ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(SPOT)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, RATE, DAYS)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), VOL, DAYS)),
    )


def npv(option: ql.Instrument, engine: ql.PricingEngine) -> float:
    option.setPricingEngine(engine)
    return option.NPV()


def asian_option() -> ql.Instrument:
    exercise = ql.EuropeanExercise(MONTHS[-1])
    return ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, MONTHS, CALL, exercise)


def fd_bermudan(steps: int, prices: int) -> float:
    option = ql.VanillaOption(PUT, ql.BermudanExercise(MONTHS))
    return npv(option, ql.FdBlackScholesVanillaEngine(process(), steps, prices))


def fd_asian(steps: int, prices: int, means: int) -> float:
    return npv(asian_option(), ql.FdBlackScholesAsianEngine(process(), steps, prices, means))


def fd_basket(steps: int, prices: int) -> float:
    option = ql.BasketOption(ql.AverageBasketPayoff(CALL, 2), ql.EuropeanExercise(MONTHS[-1]))
    engine = ql.Fd2dBlackScholesVanillaEngine(process(), process(), CORR, prices, prices, steps)
    return npv(option, engine)


def choi() -> float:
    return npv(asian_option(), ql.ChoiAsianEngine(process()))


def one_asset(kind: type, f: Callable, tol: float, strikes: object = SPOT) -> object:
    payoffs = [kind(f(k), 1 if kind is P.European else DATES) for k in np.atleast_1d(strikes)]
    return sm.price(sm.BlackScholes(SPOT, VOL, RATE), payoffs, tol)[0]


def basket(tol: float) -> sm.Price:
    payoff = P.European(lambda s: np.maximum(s.mean(axis=-1) - SPOT, 0), 1)
    return sm.price(sm.BlackScholes([SPOT, SPOT], VOL, RATE, corr=CORR), payoff, tol)


class Case(NamedTuple):
    name: str
    accuracy: float
    target: float
    value: float
    ours: Callable[[float], sm.Price]
    peer: Callable[..., float]
    shapes: list[tuple[float, ...]]  # the grid's sizes, as multiples of its number of prices


DISCOUNT, FORWARD = np.exp(-RATE), SPOT * np.exp(RATE)
ASIAN = DISCOUNT * known.asian(SPOT, VOL, RATE, DATES, 12 * SPOT, known.black) / 12
CASES = [
    Case(
        "Bermudan put",
        1e-5,
        2,
        known.bermudan(SPOT, VOL, RATE, 0, DATES, SPOT, -1),
        partial(one_asset, P.Bermudan, P.put),
        fd_bermudan,
        [(share, 1) for share in (0.25, 0.5, 1)],
    ),
    Case(
        "Asian call",
        2e-3,
        20,
        ASIAN,
        partial(one_asset, P.Asian, P.call),
        fd_asian,
        [(steps, 1, means) for steps in (0.125, 0.25) for means in (0.5, 1)],
    ),
    Case(
        "Two-asset basket call",
        1e-3,
        1,
        DISCOUNT * known.two_assets([FORWARD] * 2, [VOL] * 2, CORR, 1, 2 * SPOT, known.black) / 2,
        basket,
        fd_basket,
        [(share, 1) for share in (0.125, 0.25, 0.5)],
    ),
]


def first_accurate(case: Case, shape: tuple[float, ...], accuracy: float) -> tuple[int, ...] | None:
    """The coarsest grid of a shape that starts a run of accurate ones; None if too large to try."""
    run: list[tuple[int, ...]] = []
    for prices in 24 * 2 ** (np.arange(32) / 4):
        grid = tuple(round(share * prices) for share in shape)
        if np.prod(grid) * (prices if case.peer is fd_basket else 1) > 6e7:
            break
        run = [*run, grid] if abs(case.peer(*grid) - case.value) <= accuracy else []
        if len(run) == RUN:
            break
    return run[0] if run else None


def measure(case: Case) -> None:
    grids = [first_accurate(case, shape, case.accuracy) for shape in case.shapes]
    grids = [grid for grid in grids if grid]
    jobs = [partial(case.peer, *grid) for grid in grids]
    ours, *peers = side_by_side(partial(case.ours, case.accuracy), *jobs)
    found, ratio = case.ours(case.accuracy), min(peer.median for peer in peers) / ours.median
    print(f"{case.name}, to {case.accuracy:g}: {ratio:.1f} times faster (at least {case.target})")
    print(f"  sparsemc {1e3 * ours.median:.1f} ms, off by {found.value - case.value:.1e}: {found}")
    for grid, peer in zip(grids, peers, strict=True):
        miss = case.peer(*grid) - case.value
        print(f"  QuantLib {grid}: {1e3 * peer.median:.1f} ms, off by {miss:.1e}")


def measure_choi() -> None:
    ours, peer = side_by_side(partial(one_asset, P.Asian, P.call, 1e-5), choi)
    print(f"Asian call, to 1e-05: {1e3 * ours.median:.1f} ms")
    print(f"  Choi's engine {1e3 * peer.median:.1f} ms, off by {choi() - ASIAN:.1e}")


def measure_strikes(kind: type, f: Callable, tol: float) -> None:
    job = partial(one_asset, kind, f, tol)
    one, many = side_by_side(job, partial(job, np.linspace(70, 130, 100)))
    print(f"100 {kind.__name__} strikes: {many.median / one.median:.1f} times one (at most 10)")


def measure_memory(count: int) -> None:
    payoff = P.Asian(P.call(SPOT), np.arange(1, count + 1) / count)
    tracemalloc.start()
    found = sm.price(sm.BlackScholes(SPOT, VOL, RATE), payoff, 1e-3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"Asian call with {count} dates: {found}, peak {peak / 1e6:.0f} MB (under 1,000)")


if __name__ == "__main__":
    for case in CASES:
        measure(case)
    measure_choi()
    measure_strikes(P.European, P.call, 1e-4)
    measure_strikes(P.Bermudan, P.put, 1e-4)
    measure_strikes(P.Asian, P.call, 1e-3)
    measure_memory(250)
