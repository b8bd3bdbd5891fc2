"""The Greeks and their error figures, against closed forms and differences of slow prices."""

import math

import known_prices as known
import numpy as np
import pytest
from scipy.stats import norm

import sparsemc as sm
from sparsemc import payoffs as P
from sparsemc._pricing.differences import Estimate, differentiate

ALL = ["vega", "rho", "theta"]
MODEL = sm.BlackScholes(100, 0.2, 0.05, 0.01)
CALL = P.European(P.call(100), 1)


def covered(price, within, **truths):
    """Each figure covers the true error, and is itself small enough to be of use."""
    for name, truth in truths.items():
        assert np.all(np.abs(getattr(price, name) - truth) <= price.errors[name]), name
        assert np.all(price.errors[name] <= within * (1 + np.abs(truth))), name


def call_greeks(spot, strike, vol, rate, dividend, expiry):
    width = vol * math.sqrt(expiry)
    d1 = (math.log(spot / strike) + (rate - dividend) * expiry) / width + width / 2
    asset = spot * math.exp(-dividend * expiry)
    cash = strike * math.exp(-rate * expiry) * norm.cdf(d1 - width)
    decay = asset * norm.pdf(d1) * width / (2 * expiry)
    return {
        "delta": asset * norm.cdf(d1) / spot,
        "gamma": asset * norm.pdf(d1) / (spot**2 * width),
        "vega": asset * norm.pdf(d1) * math.sqrt(expiry),
        "rho": expiry * cash,
        "theta": dividend * asset * norm.cdf(d1) - rate * cash - decay,
    }


def slope(f, step):
    return (8 * (f(step) - f(-step)) - f(2 * step) + f(-2 * step)) / (12 * step)


@pytest.mark.parametrize("model", [MODEL, sm.Diffusion(MODEL.sigma, 100, lambda t: 0.05, 0.01)])
def test_all_the_greeks_of_a_call(model):
    price = sm.price(model, CALL, greeks=ALL)
    covered(price, 1e-3, **call_greeks(100, 100, 0.2, 0.05, 0.01, 1))
    assert price.errors["value"] == price.error


def test_only_delta_and_gamma_come_unasked():
    price = sm.price(MODEL, CALL)
    assert (price.vega, price.rho, price.theta) == (None, None, None)
    assert set(price.errors) == {"value", "delta", "gamma"}


def test_a_random_start_mixes_the_greeks_and_their_errors():
    start = sm.Measure([90, 110], [0.25, 0.75])
    low, high = (call_greeks(spot, 100, 0.2, 0.05, 0, 1) for spot in (90, 110))
    price = sm.price(sm.BlackScholes(start, 0.2, 0.05), CALL, greeks=ALL)
    covered(price, 1e-3, **{name: 0.25 * low[name] + 0.75 * high[name] for name in low})


def test_a_bermudan_against_quadrature():
    dates = np.arange(1, 5) / 4

    def value(spot=0.0, vol=0.0, rate=0.0, time=0.0):
        return known.bermudan(100 + spot, 0.2 + vol, 0.05 + rate, 0.01, dates - time, 100, -1)

    price = sm.price(MODEL, P.Bermudan(P.put(100), dates), greeks=ALL)
    covered(price, 1e-3, delta=slope(value, 0.1), vega=slope(lambda h: value(vol=h), 1e-3))
    covered(price, 2e-3, rho=slope(lambda h: value(rate=h), 1e-3))
    covered(price, 2e-3, theta=slope(lambda h: value(time=h), 1e-3))


def test_a_lookback_near_its_old_extreme():
    payoff = P.Lookback(lambda s, m: m - s, [0, 0.25, 0.5, 0.75, 1], fixings=[100])
    price = sm.price(sm.BlackScholes(100.1, 0.3, 0.03), payoff)
    assert price.delta == pytest.approx(0.15674, abs=2e-5)
    covered(price, 2e-3, gamma=0)
    assert abs(price.delta - price.value / 100.1) <= price.errors["delta"]
    at_the_kink = sm.price(sm.BlackScholes(100, 0.3, 0.03), payoff)
    assert np.isnan([at_the_kink.delta, at_the_kink.gamma, at_the_kink.errors["delta"]]).all()


def test_a_barrier_that_is_watched_today():
    payoff = P.Path(lambda a, b: (a > 99.5) * np.maximum((a + b) / 2 - 100, 0), [0, 0.5])

    def value(h):
        forward = (100 + h) * math.exp(0.015)
        return math.exp(-0.015) * known.black(forward, 100 - h, 0.2 * math.sqrt(0.5)) / 2

    price = sm.price(sm.BlackScholes(100, 0.2, 0.03), payoff, greeks=["theta"])
    gamma = slope(lambda h: slope(lambda k: value(h + k), 0.05), 0.05)
    covered(price, 5e-3, delta=slope(value, 0.05), gamma=gamma)
    covered(price, 1e-3, theta=call_greeks(100, 100, 0.2, 0.03, 0, 0.5)["theta"] / 2)
    assert math.isnan(sm.price(sm.BlackScholes(99.5, 0.2, 0.03), payoff).delta)


@pytest.mark.parametrize("corr", [0.9995, 0.999999, 1.0, -1.0])
def test_an_exchange_at_extreme_correlations(corr):
    spots = np.array([100, 99.5])
    payoff = P.European(lambda s: np.maximum(s @ [1, -1], 0), 1)
    price = sm.price(sm.BlackScholes(spots, 0.2, corr=corr), payoff)
    width = max(0.2 * math.sqrt(2 - 2 * corr), 1e-9)
    d1 = math.log(100 / 99.5) / width + width / 2
    gamma = 100 * norm.pdf(d1) / width * np.outer([1, -1] / spots, [1, -1] / spots)
    covered(price, 2e-3, delta=np.array([norm.cdf(d1), -norm.cdf(d1 - width)]))
    covered(price, 0.1, gamma=gamma)
    assert price.gamma == pytest.approx(gamma, abs=1e-3)


def test_each_asset_has_its_own_vega():
    payoff = P.European(lambda s: np.maximum(s @ [1, -1], 0), 1)
    price = sm.price(sm.BlackScholes([100, 90], [0.3, 0.1], corr=0.4), payoff, greeks=ALL)
    width = math.sqrt(0.1 - 0.06 * 0.4)
    vega = call_greeks(100, 90, width, 0, 0, 1)["vega"]
    covered(price, 0.05, vega=vega * np.array([0.26, -0.02]) / width, theta=-vega * width / 2)
    covered(price, 0.1, rho=0)


@pytest.mark.parametrize(
    ("spot", "vol", "expiry"),
    [(111.205, 1e-5, 0.5 / 365), (111, 1e-5, 0.5 / 365), (111, 0.2, 1e-9)],
)
def test_a_vanishing_variance(spot, vol, expiry):
    price = sm.price(sm.BlackScholes(spot, vol), P.European(P.call(111), expiry))
    truth = call_greeks(spot, 111, vol, 0, 0, expiry)
    covered(price, 1e-2, delta=truth["delta"], gamma=truth["gamma"])
    assert price.gamma == pytest.approx(truth["gamma"], rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(("vol", "expiry"), [(0.2, 0), (0, 1)])
def test_no_variance(vol, expiry):
    payoff = P.European(P.call(100), expiry)
    price = sm.price(sm.BlackScholes(100.005, vol), payoff, 1e-9)
    covered(price, 1e-3, delta=1, gamma=0)
    at_the_kink = sm.price(sm.BlackScholes(100, vol), payoff)
    assert np.isnan([at_the_kink.delta, at_the_kink.gamma]).all()


def test_gamma_does_not_exist_where_sigma_jumps():
    model = sm.Diffusion(lambda t, s: np.where(s < 100, 25.0, 20.0), 100)
    price = sm.price(model, P.European(lambda s: s, 1), 1e-2)
    covered(price, 0.1, delta=1)
    assert math.isnan(price.gamma)


def test_an_asian_has_the_same_greeks_on_both_chains(monkeypatch):
    monkeypatch.setattr("sparsemc._pricing.from_spot.function_of_mean_jets", lambda *_: None)
    dates = np.arange(5) / 4
    quick = sm.price(MODEL, P.Asian(P.call(100), dates), 1e-8, greeks=ALL)
    own = P.Asian(lambda s, mean: np.maximum(mean - 100, 0), dates)
    general = sm.price(MODEL, own, 1e-3, greeks=ALL)
    covered(general, 0.02, **{name: getattr(quick, name) for name in ["delta", "gamma", *ALL]})


def test_an_euler_scheme_has_vega_and_rho_but_no_theta():
    def value(vol=0.0, rate=0.0):
        return known.bachelier(100, 100 * math.exp(-0.05 - rate), 100 * (0.2 + vol))

    scheme = sm.BlackScholes(100, 0.2, 0.05).euler(1, 1)
    price = sm.price(scheme, CALL, greeks=["vega", "rho"])
    covered(price, 1e-3, vega=slope(value, 1e-3), rho=slope(lambda h: value(rate=h), 1e-3))
    with pytest.raises(sm.InputError, match="no theta"):
        sm.price(scheme, CALL, greeks=["theta"])
    with pytest.raises(sm.InputError, match="plain ARCH model has no vega"):
        sm.price(sm.ARCH(lambda k, x: 1.0, 0.0, 1), P.call(0), greeks=["vega"])


@pytest.mark.parametrize("greeks", [["vanna"], 3, [None], None])
def test_unknown_greeks_are_refused(greeks):
    with pytest.raises(sm.InputError, match="greeks m"):
        sm.price(MODEL, CALL, greeks=greeks)


@pytest.mark.parametrize("noise", [1e-12, 1e-6, 1e-2])
@pytest.mark.parametrize("power", [0, 1, 2])
def test_differences_cover_a_singularity_at_any_distance(power, noise):
    places = np.append(np.linspace(0.011, 4.5, 200), 0)

    def function(x):
        values = np.sin(x / 9) + (x > places) * np.abs(x - places) ** power
        return Estimate(values, np.full(values.shape, noise))

    jets, errors = differentiate(function, np.zeros(1), np.ones(1))
    assert not (np.abs(jets[:-1] - [0, 1 / 9, 0]) > errors[:-1]).any()
    if noise < 1e-9:
        assert np.isfinite(jets[:-1]).all()
        assert np.isnan(jets[-1]).tolist() == [False, power < 2, True]
