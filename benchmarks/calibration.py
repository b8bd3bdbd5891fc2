"""Calibration beside the full transport program and QuantLib's Andreasen-Huge, and arbitrage.

    python benchmarks/calibration.py [--quick] [FILE ...]

Without a file the quotes are synthetic. The first file is the one that is compared with the peers.
`--quick` gives QuantLib only every eighth strike, since its time grows steeply with their number.
"""

import logging
import resource
import sys
import warnings

import numpy as np
import pandas as pd
import QuantLib as ql
from scipy.special import ndtr
from timing import seconds
from transport import PAYOFFS, full_program, lognormals

import sparsemc as sm

TOLERANCE = 1e-5  # of `price`, as a share of the spot
TODAY = ql.Date(2, 1, 2030)


def synthetic(expiries):
    """About 550 quotes an expiry, a week apart, from a mixture of two lognormal laws."""
    frames = []
    strikes = np.arange(3000.0, 5750, 10)
    for years in 7 * np.arange(1, expiries + 1) / 365:
        calls = 0
        for share, vol, drift in (0.8, 0.13, 0.02), (0.2, 0.35, -0.08):
            deviation = vol * years**0.5
            mean = 4500 * (1 + drift * years**0.5)
            d = np.log(mean / strikes) / deviation + deviation / 2
            calls = calls + share * (mean * ndtr(d) - strikes * ndtr(d - deviation))
        for kind, mid in ("C", calls), ("P", calls - 4500 + strikes):
            half = 0.05 + 0.01 * np.abs(mid) ** 0.8
            quoted = {"strike": strikes, "bid": (mid - half).clip(min=0), "ask": mid + half}
            frames.append(pd.DataFrame(quoted).assign(type=kind, years=years, forward=4500))
    return sm.read_quotes(pd.concat(frames).assign(discount=1.0))


def inside_under_price(model):
    """The share of the quotes that `price` puts inside their spreads, to its tolerance."""
    fit = model.fit
    options = [
        sm.payoffs.European((sm.payoffs.call if is_call else sm.payoffs.put)(strike), model.time(t))
        for strike, is_call, t in zip(fit.strike, fit.is_call, fit.expiry, strict=True)
    ]
    tol = TOLERANCE * model.spot
    try:
        prices = sm.price(model, options, tol)
    except sm.ToleranceNotMet as error:
        prices = error.best
    values = np.array([price.value for price in prices])
    return np.mean((fit.bid - tol <= values) & (values <= fit.ask + tol))


def andreasen_huge(quotes, model, stride):
    """Seconds, and the share inside. It is given the mids that are out of the money and bid.

    It gets every `stride`-th of those, and is judged on all the quotes. Its underlying is
    S / forward, so that it has no rates.
    """
    ql.Settings.instance().evaluationDate = TODAY
    flat = ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.0, ql.Actual365Fixed()))
    options = ql.CalibrationSet()
    days = [max(1, round(365 * time)) for time in model.times]
    for one, day in zip(quotes.slices(), days, strict=True):
        mids = (one.bid + one.ask) / (2 * one.discount * one.forward)
        usable = (one.bid > 0) & (one.is_call == (one.strike >= one.forward)) & np.isfinite(mids)
        for i in np.flatnonzero(usable)[::stride]:
            k = one.strike[i] / one.forward
            kind = ql.Option.Call if one.is_call[i] else ql.Option.Put
            vol = ql.blackFormulaImpliedStdDev(kind, k, 1.0, mids[i]) / (day / 365) ** 0.5
            payoff = ql.PlainVanillaPayoff(kind, k)
            option = ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + day))
            options.push_back((option, ql.SimpleQuote(vol)))
    spot = ql.QuoteHandle(ql.SimpleQuote(1.0))
    peer = ql.AndreasenHugeVolatilityInterpl(options, spot, flat, flat)
    took = seconds(peer.calibrationError)
    inside = 0
    for one, day in zip(quotes.slices(), days, strict=True):
        for strike, is_call, bid, ask in zip(
            one.strike, one.is_call, one.bid, one.ask, strict=True
        ):
            k = strike / one.forward
            # Beyond its strikes it has no prices, and the time value is taken as 0.
            value = 0.0
            if peer.minStrike() <= k <= peer.maxStrike():
                value = peer.optionPrice(day / 365, k, ql.Option.Call if k >= 1 else ql.Option.Put)
            value += max(1 - k if is_call else k - 1, 0)
            inside += bid <= value * one.discount * one.forward <= ask
    return took, inside / len(quotes)


def timed_calibration(quotes):
    models = []
    took = seconds(lambda: models.append(sm.calibrate(quotes)))
    return took, models[0]


def main():
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", sm.AccuracyWarning)
    files = [word for word in sys.argv[1:] if word != "--quick"]
    cases = {name: sm.read_quotes(name) for name in files} or {"synthetic": synthetic(10)}
    sm.calibrate(synthetic(1))  # compiles, and imports
    results = []
    for name, quotes in cases.items():
        took, model = timed_calibration(quotes)
        results.append((quotes, took, model))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
        print(
            f"{name}: arbitrage {seconds(quotes.arbitrage):.3f} s; calibrate {took:.2f} s, "
            f"{peak:.0f} MB so far (under 1,000); of {len(quotes):,} quotes the chain has "
            f"{model.fit.inside:.1%} inside, the diffusion {model.fit.diffusion_inside:.1%}",
            flush=True,
        )
    quotes, took, model = results[0]
    print(f"under price: {inside_under_price(model):.1%} inside (at least 97%)", flush=True)
    few, many = (timed_calibration(synthetic(count))[0] for count in (8, 32))
    print(f"4 times the expiries: {many / few:.1f} times the time (about 4)", flush=True)
    peer, _ = full_program(lognormals(512), next(iter(PAYOFFS.values())), "upper")
    print(f"{took / peer:.3f} of the full 512 x 512 program (at most 0.25)", flush=True)
    stride = 8 if "--quick" in sys.argv else 1
    peer, inside = andreasen_huge(quotes, model, stride)
    print(
        f"QuantLib's Andreasen-Huge, on 1 in {stride} of the mids: {peer / took:.1f} times as "
        f"long, {inside:.1%} inside"
    )


if __name__ == "__main__":
    main()
