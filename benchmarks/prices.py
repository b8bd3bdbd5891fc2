"""Time to accuracy, against QuantLib and fourier-option-pricer: python benchmarks/prices.py

Each call builds its model and its chains afresh, and ours includes the error estimate and the
Greeks. QuantLib gets the quickest of many grids that is accurate enough, and is not charged for
that search. A grid counts only if the next three finer ones of its shape are accurate too, since
an error passes through 0 on its way. The Fourier pricers get the fewest terms from which on they
are accurate enough. With --fourier, only they are run.
"""

import sys
import tracemalloc
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import QuantLib as ql
from foureng.models.base import ForwardSpec
from foureng.models.bsm import BsmParams
from foureng.pricers.cos_bermudan import cos_bermudan_price
from foureng.pricers.hilbert_exotics import hilbert_barrier_price
from foureng.products.bermudan import BermudanOption
from timing import side_by_side

import sparsemc as sm
from sparsemc import payoffs as P

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
import known_prices as known

RUN = 4
BARRIER = 90.0
FOURIER_ACCURACY = 1e-6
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


def own_asian(f: Callable, tol: float) -> sm.Price:
    return sm.price(sm.BlackScholes(SPOT, VOL, RATE), P.Asian(f, DATES), tol)


def call_on_mean(last: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return np.maximum(mean - SPOT, 0)


def call_and_last_price(last: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """It depends on the last price too, so it needs the induction with an interpolated memory."""
    return np.maximum(mean - SPOT, 0) + 1e-3 * (last - FORWARD)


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
ASIAN_SHAPES = [(steps, 1, means) for steps in (0.125, 0.25) for means in (0.5, 1)]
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
        ASIAN_SHAPES,
    ),
    *(
        Case(name, 2e-3, 20, ASIAN, partial(own_asian, f), fd_asian, ASIAN_SHAPES)
        for name, f in [
            ("Asian call as an own function", call_on_mean),
            ("The same, with the last price in it", call_and_last_price),
        ]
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


@cache
def peer_price(peer: Callable[..., float], grid: tuple[int, ...]) -> float:
    return peer(*grid)


def first_accurate(case: Case, shape: tuple[float, ...], accuracy: float) -> tuple[int, ...] | None:
    """The coarsest grid of a shape that starts a run of accurate ones; None if too large to try."""
    run: list[tuple[int, ...]] = []
    for prices in 24 * 2 ** (np.arange(32) / 4):
        grid = tuple(round(share * prices) for share in shape)
        if np.prod(grid) * (prices if case.peer is fd_basket else 1) > 6e7:
            break
        run = [*run, grid] if abs(peer_price(case.peer, grid) - case.value) <= accuracy else []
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


class OwnDownAndOut(P.Payoff):
    """The same contract as a user would write it, with nothing declared."""

    def __init__(self, dates: np.ndarray) -> None:
        self.dates = dates

    def ends(self, i, n, memory, s):
        return s <= BARRIER

    def value(self, n, memory, s):
        return np.maximum(s - SPOT, 0)


def hilbert_barrier(count: int, terms: int) -> float:
    market = ("bsm", ForwardSpec(SPOT, RATE, 0, 1), BsmParams(VOL))
    contract = {"strike": SPOT, "barrier": BARRIER, "maturity": 1, "barrier_type": "down_out"}
    return hilbert_barrier_price(*market, **contract, n_monitor=count, N=terms)


def cosine_bermudan(terms: int) -> float:
    option = BermudanOption(strike=SPOT, maturity=1, cp=-1, exercise_times=DATES)
    return cos_bermudan_price("bsm", ForwardSpec(SPOT, RATE, 0, 1), BsmParams(VOL), option, N=terms)


def measure_fourier(
    name: str, target: float, peer: Callable, terms: list[int], built_in: P.Payoff, own: P.Payoff
) -> None:
    """The peer's price with the most terms is the reference."""
    values = np.array([peer(count) for count in terms])
    inaccurate = np.flatnonzero(np.abs(values - values[-1]) > FOURIER_ACCURACY)
    least = terms[inaccurate[-1] + 1]

    def ours(payoff: P.Payoff) -> sm.Price:
        return sm.price(sm.BlackScholes(SPOT, VOL, RATE), payoff, FOURIER_ACCURACY)

    jobs = [partial(peer, least), partial(ours, built_in), partial(ours, own)]
    theirs, first, second = (timing.median for timing in side_by_side(*jobs))
    miss = max(abs(ours(payoff).value - values[-1]) for payoff in (built_in, own))
    print(
        f"{name}, to {FOURIER_ACCURACY:g}: {theirs / first:.1f} times faster (at least {target}), "
        f"and {theirs / second:.1f} as an own payoff; off by {miss:.1e}"
    )
    print(f"  sparsemc {1e3 * first:.1f} ms; the peer {1e3 * theirs:.1f} ms with {least} terms")


def measure_fourier_pricers() -> None:
    for count, target in ((12, 1), (252, 5)):
        dates = np.arange(1, count + 1) / count
        measure_fourier(
            f"Down-and-out call, {count} dates",
            target,
            partial(hilbert_barrier, count),
            [2**k for k in range(9, 16)],
            P.Barrier(P.call(SPOT), lower=BARRIER, dates=dates),
            OwnDownAndOut(dates),
        )
    measure_fourier(
        "Bermudan put, 12 dates",
        1.5,
        cosine_bermudan,
        [64, 80, 96, 112, 128, 160, 192, 256, 512],
        P.Bermudan(P.put(SPOT), DATES),
        P.Bermudan(lambda s: np.maximum(SPOT - s, 0), DATES),
    )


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
    measure_fourier_pricers()
    if "--fourier" in sys.argv:
        sys.exit()
    for case in CASES:
        measure(case)
    measure_choi()
    measure_strikes(P.European, P.call, 1e-4)
    measure_strikes(P.Bermudan, P.put, 1e-4)
    measure_strikes(P.Asian, P.call, 1e-3)
    measure_memory(250)
