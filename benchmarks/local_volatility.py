"""A put under a local volatility, against QuantLib: python benchmarks/local_volatility.py

The volatility comes from a table that is linear in the price. In time it either steps or is linear
too, and its pillars are declared as `breaks`. Each call builds its model afresh, and ours includes
the error estimate and the Greeks. QuantLib's finite differences get the smallest of many grids that
is accurate enough, and are not charged for that search. A grid counts only if the next two finer
ones of its shape are accurate too, since an error passes through 0 on its way.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import QuantLib as ql
from timing import side_by_side

import sparsemc as sm
from sparsemc import payoffs as P

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
import known_local_prices as known

TOL = 1e-4
SPOT, RATE, DIVIDEND = 100.0, 0.03, 0.01
PILLARS = np.array([1 / 12, 0.25, 0.5, 0.75, 1])
STRIKES = np.array([50.0, 70, 80, 90, 100, 110, 120, 140, 200])
MONEYNESS = np.log(STRIKES / SPOT)
VOLS = np.array(
    [0.2 + 0.01 * k - (0.25 - 0.03 * k) * MONEYNESS + 0.2 * MONEYNESS**2 for k in range(5)]
)
TABLE = known.Table(PILLARS, STRIKES, VOLS)
PUT = P.European(P.put(SPOT), 1)
DUPIRE_PUT = 7.0587213  # Black's formula on the surface from which the volatility comes

TODAY, DAYS = ql.Date(1, 1, 2025), ql.Actual360()
ql.Settings.instance().evaluationDate = TODAY
STEPS_PER_PRICE = (0.06, 0.125, 0.25, 0.5)
PRICE_COUNTS = [round(100 * 1.2**k) for k in range(18)]
RUN = 3


def linear_in_time(t: float, s: np.ndarray) -> np.ndarray:
    after = min(max(PILLARS.searchsorted(t), 1), len(PILLARS) - 1)
    share = max(t - PILLARS[after - 1], 0) / (PILLARS[after] - PILLARS[after - 1])
    return s * np.interp(s, STRIKES, (1 - share) * VOLS[after - 1] + share * VOLS[after])


def ours(sigma: Callable, breaks: np.ndarray | None, tol: float = TOL) -> sm.Price:
    return sm.price(sm.Diffusion(sigma, SPOT, RATE, DIVIDEND, breaks=breaks), PUT, tol)


def theirs(times: np.ndarray, vols: np.ndarray, steps: int, prices: int) -> float:
    """QuantLib's table is linear between its times."""
    matrix = ql.Matrix(vols.T.tolist())
    surface = ql.FixedLocalVolSurface(TODAY, times.tolist(), STRIKES.tolist(), matrix, DAYS)
    surface.enableExtrapolation()
    process = ql.GeneralizedBlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(SPOT)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, DIVIDEND, DAYS)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, RATE, DAYS)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.25, DAYS)),
        ql.LocalVolTermStructureHandle(surface),
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, SPOT)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + 360))
    scheme = ql.FdmSchemeDesc.Douglas()
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, steps, prices, 0, scheme, True))
    return option.NPV()


def smallest_grid(peer: Callable[[int, int], float], value: float) -> tuple[int, int]:
    """The steps are a multiple of 12, so that every pillar is on one."""
    enough = []
    for shape in STEPS_PER_PRICE:
        run = []
        for prices in PRICE_COUNTS:
            grid = (12 * max(round(shape * prices / 12), 1), prices)
            run = [*run, grid] if abs(peer(*grid) - value) <= TOL else []
            if len(run) == RUN:
                enough.append(run[0])
                break
    return min(enough, key=np.prod)


def compare(name: str, sigma: Callable, peer: Callable[[int, int], float], value: float) -> None:
    grid = smallest_grid(peer, value)
    price = ours(sigma, PILLARS)
    mine, other = side_by_side(partial(ours, sigma, PILLARS), partial(peer, *grid))
    print(
        f"{name}: {other.median / mine.median:.2f} times as fast (target 1). "
        f"Ours {1e3 * mine.median:.1f} ms, off by {abs(price.value - value):.0e}; "
        f"QuantLib {1e3 * other.median:.1f} ms on {grid[0]} steps and {grid[1]} prices, "
        f"off by {abs(peer(*grid) - value):.0e}",
        flush=True,
    )


def alone(name: str, sigma: Callable, value: float) -> None:
    price = ours(sigma, None)
    (mine,) = side_by_side(partial(ours, sigma, None), rounds=3)
    print(f"{name}: {1e3 * mine.median:.0f} ms, off by {abs(price.value - value):.0e}")


if __name__ == "__main__":
    stepped = known.table_price(TABLE, SPOT, RATE, DIVIDEND, P.put(SPOT), SPOT, 1)[0]
    doubled_times = np.sort(np.append(PILLARS, PILLARS[:-1] + 1e-9))
    peer = partial(theirs, doubled_times, VOLS.repeat(2, axis=0)[1:])
    compare("Table that steps in time", TABLE.sigma, peer, stepped)
    # This reference is our own. QuantLib's grids must converge to it, or none would be found.
    linear = ours(linear_in_time, PILLARS, TOL / 100).value
    compare("Table that is linear in time", linear_in_time, partial(theirs, PILLARS, VOLS), linear)
    alone("The first table, with no breaks declared", TABLE.sigma, stepped)
    alone("Dupire's volatility for SSVI", known.dupire_sigma(SPOT, RATE - DIVIDEND), DUPIRE_PUT)
