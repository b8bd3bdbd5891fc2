"""Do the error figures of continuous contracts and cash dividends cover their true errors?

python benchmarks/continuous_coverage.py [FIRST LAST]

Each seed draws a contract with round terms. Its value, delta and gamma are compared with a closed
form, with quadrature, or for an American with QuantLib's integral equation.
"""

import sys
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import QuantLib as ql

import sparsemc as sm

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
import known_continuous as known

P = sm.payoffs
CONTRACTS = 600
CONTINUOUS = {"monitoring": "continuous"}
TODAY = ql.Date(1, 1, 2025)
DAYS = ql.Actual360()
ql.Settings.instance().evaluationDate = TODAY
CLOSE_CALL = 0.5  # a true error above this share of the stated one is shown
BUMP = 0.01  # of a deviation, for the references' Greeks


def quantlib_american(spot, vol, rate, dividend, expiry, strike, sign):
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, dividend, DAYS)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, DAYS)),
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if sign > 0 else ql.Option.Put, strike)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + round(360 * expiry)))
    scheme = ql.QdFpTanhSinhIterationScheme(20, 60, 1e-10)
    option.setPricingEngine(ql.QdFpAmericanEngine(process, scheme))
    return option.NPV()


def draw(seed):
    """A name, a model, a payoff, a tolerance, the value at any spot, and the error of that."""
    rng = np.random.default_rng([17, seed])

    def pick(*options):
        return options[rng.integers(len(options))]

    kind = pick("american", "american", "barrier", "barrier", "lookback", "asian", "dividend")
    vol = pick(0.05, 0.1, 0.2, 0.2, 0.3, 0.5, 0.8)
    rate = pick(0.0, 0.01, 0.05, 0.1)
    dividend = pick(0.0, 0.0, 0.02, 0.08)
    expiry = pick(1 / 360, 7 / 360, 1 / 12, 0.25, 0.5, 1, 1, 2, 5)
    strike = pick(80.0, 90.0, 95.0, 100.0, 100.0, 105.0, 110.0, 120.0)
    sign = pick(1, -1)
    vanilla = (P.call if sign > 0 else P.put)(strike)
    name = f"{kind} vol {vol} rate {rate} dividend {dividend} expiry {expiry:.3g} {vanilla}"
    market = {"vol": vol, "rate": rate, "dividend": dividend, "expiry": expiry}
    model = sm.BlackScholes(100, vol, rate, dividend)
    if rng.random() < 0.3:  # the same model, as a local volatility that we cannot see into
        model = sm.Diffusion(lambda t, s: vol * s, 100, rate, dividend)

    if kind == "american":
        exact = partial(quantlib_american, **market, strike=strike, sign=sign)
        return name, model, P.American(vanilla, expiry), pick(1e-3, 1e-4, 1e-5), exact, 1e-8
    if kind == "barrier":
        f = pick(vanilla, lambda s: vanilla(s), lambda s: 10.0 * (s > strike))
        lower, upper = pick((90, None), (None, 120), (80, 110), (99, None), (None, 101), (50, 200))
        terms = {"lower": lower, "upper": upper, "knock": pick("in", "out"), "rebate": pick(0, 3)}
        payoff = P.Barrier(f, expiry=expiry, **terms, **CONTINUOUS)
        exact = partial(known.barrier, **market, f=f, kink=strike, **terms)
        return f"{name} {terms}", model, payoff, pick(1e-3, 1e-5, 1e-6), exact, 1e-10
    if kind == "lookback":
        past = pick(None, 100 + sign * 1.0, 100 + sign * 10.0)
        terms = {"of": "max" if sign > 0 else "min", "fixings": [past] if past else []}
        if rng.random() < 0.5:
            payoff = P.Lookback(vanilla, expiry=expiry, **terms, **CONTINUOUS)
            exact = partial(known.fixed_lookback, **market, strike=strike, past=past, sign=sign)
        else:
            payoff = P.Lookback(lambda s, m: sign * (m - s), expiry=expiry, **terms, **CONTINUOUS)
            exact = partial(known.floating_lookback, **market, past=past, sign=sign)
        return f"{name} {terms} {payoff}", model, payoff, pick(1e-2, 1e-3), exact, 1e-10
    if kind == "asian":
        payoff = P.Asian(
            lambda s, mean: np.maximum(np.exp(mean) - strike, 0),
            on=np.log,
            expiry=expiry,
            **CONTINUOUS,
        )
        exact = partial(known.geometric_asian, **market, strike=strike)
        return name, sm.BlackScholes(100, vol, rate, dividend), payoff, 1e-3, exact, 1e-12

    paid = {"time": expiry * pick(0.1, 0.5, 0.9), "amount": pick(0.5, 2, 10)}
    american = pick(True, False)
    model = sm.BlackScholes(100, vol, rate, cash_dividends=[tuple(paid.values())])
    payoff = (P.American if american else P.European)(P.call(strike), expiry)
    terms = {"vol": vol, "rate": rate, "expiry": expiry, "strike": strike, "american": american}
    exact = partial(known.with_cash_dividend, **terms, **paid)
    return f"{name} {paid} {payoff}", model, payoff, pick(1e-3, 1e-4), exact, 1e-9


def reference(exact, step, noise):
    """The value, delta and gamma by differences, and how far each may be off."""
    values = np.array([exact(100 + k * step) for k in range(-2, 3)])
    slopes = (values[3:] - values[1::-1]) / (2 * step * np.array([1, 2]))
    bends = (values[3:] + values[1::-1] - 2 * values[2]) / (step * np.array([1, 2])) ** 2
    numbers = np.array([values[2], *((4 * near - far) / 3 for near, far in (slopes, bends))])
    spreads = np.abs([0, np.diff(slopes)[0], np.diff(bends)[0]])
    return numbers, spreads + noise * np.array([1, 2 / step, 6 / step**2])


if __name__ == "__main__":
    counts = Counter()
    worst = np.zeros(3)
    for seed in range(*map(int, sys.argv[1:])) if sys.argv[1:] else range(CONTRACTS):
        name, model, payoff, tol, exact, noise = draw(seed)
        try:
            price = sm.price(model, payoff, tol)
        except sm.ToleranceNotMet as error:
            price = error.best
            counts["tol not met"] += 1
            print(f"{seed} does not meet {tol:g}: {name}: {price}", flush=True)
        deviation = 100 * exact.keywords["vol"] * exact.keywords["expiry"] ** 0.5
        numbers, allowed = reference(exact, BUMP * min(deviation, 20), noise)
        misses = (np.abs([price.value, price.delta, price.gamma] - numbers) - allowed).clip(0)
        stated = np.array([price.errors[key] for key in ("value", "delta", "gamma")])
        ratios = np.nan_to_num(misses / np.maximum(stated, 1e-300))
        worst = np.maximum(worst, ratios)
        counts["covered" if ratios.max() <= 1 else "not covered"] += 1
        if ratios.max() > CLOSE_CALL:
            print(f"{seed}: {name}: {price} is off by {misses}, and states {stated}", flush=True)
    print(
        f"{dict(counts)}; worst true over stated error of value, delta and gamma: {worst.round(2)}"
    )
    sys.exit(counts["not covered"] > 0)
