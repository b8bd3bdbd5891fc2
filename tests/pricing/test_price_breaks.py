"""Prices under steps in time and local volatilities, against independent values."""

import desk_contracts as desk
import known_local_prices as local
import known_prices as known
import numpy as np
import pytest

import sparsemc as sm
from sparsemc import payoffs as P

DAY = 1 / 365


def steps(times, values):
    return lambda t: values[np.searchsorted(times, t, "right")]


def check_call(model, expiry, variance, carry=0.0, interest=0.0, tol=1e-4):
    price = sm.price(model, P.European(P.call(100), expiry), tol)
    value = np.exp(-interest) * known.black(100 * np.exp(carry), 100, np.sqrt(variance))
    assert abs(price.value - value) <= price.error <= tol


@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize(
    ("times", "vols", "expiry", "tol"),
    [
        ([1 / 52, 0.5], [0.3, 0.25, 0.2], 1, 1e-4),
        ([1 / 12, 0.25, 0.5], [0.3, 0.25, 0.22, 0.2], 1, 1e-2),
        ([1 / 12, 0.25, 0.5], [0.3, 0.25, 0.22, 0.2], 1, 1e-6),
        ([30 * DAY, 31 * DAY], [0.2, 1.5, 0.2], 1, 1e-4),
        ([2000 * DAY, 2001 * DAY], [0.2, 1.5, 0.2], 10, 1e-4),
        ([30 * DAY, 31 * DAY], [0, 1.5, 0], 1, 1e-4),
    ],
)
def test_pillars_and_events(times, vols, expiry, tol, declared):
    vol = steps(times, vols)
    model = sm.Diffusion(lambda t, s: vol(t) * s, 100, breaks=times if declared else None)
    check_call(model, expiry, np.square(vols) @ np.diff([0, *times, expiry]), tol=tol)


@pytest.mark.parametrize("days", [28, 84, 364])
def test_no_variance_at_weekends(days):
    model = sm.Diffusion(lambda t, s: 0.2 * s * (int(365 * t) % 7 < 5), 100)
    check_call(model, days * DAY, 0.04 * days * DAY * 5 / 7)


def test_dates_between_which_nothing_moves():
    model = sm.Diffusion(lambda t, s: 0.2 * s * (int(365 * t) % 7 < 5), 100)
    days = np.arange(1, 10) * DAY
    open_days = days[:7]  # on the clock of the variance
    barrier = known.knock_out(100, 0.2, 0, open_days, P.call(100), 100, lower=98)
    lookback = known.beyond_extreme(100, 0.2, 0, open_days, 101, 1)
    for payoff, value in [
        (P.Barrier(P.call(100), lower=98, dates=days), barrier),
        (P.Lookback(P.call(101), days), lookback),
    ]:
        price = sm.price(model, payoff, 1e-3)
        assert abs(price.value - value) <= price.error
        assert price.states < 1000


@pytest.mark.parametrize("as_local", [False, True])
def test_a_dividend_that_is_paid_in_a_day(as_local):
    dividend = steps([30 * DAY, 31 * DAY], [0, 14.6, 0])
    model = sm.BlackScholes(100, 0.2, 0.03, dividend)
    if as_local:
        model = sm.Diffusion(model.sigma, 100, 0.03, dividend)
    check_call(model, 1, 0.04, carry=-0.01, interest=0.03)


def test_a_dividend_moves_the_price_along_a_smile():
    # In X, this model is a normal one whose volatility rises as the forward falls.
    model = sm.Diffusion(lambda t, s: 20 + 0 * s, 100, 0, steps([0.4, 0.4 + DAY], [0, 36.5, 0]))
    variance = 400 * (0.4 + np.expm1(0.2) / 73 + (0.6 - DAY) * np.exp(0.2))
    value = known.bachelier(100 * np.exp(-0.1), 100, np.exp(-0.1) * np.sqrt(variance))
    price = sm.price(model, P.European(P.call(100), 1), 1e-6)
    assert abs(price.value - value) <= price.error


def test_a_smooth_burst_of_a_day():
    def sigma(t, s):
        return s * np.sqrt(0.04 + 2 * np.exp(-(((t - 0.3) / (DAY / 2)) ** 2)))

    check_call(sm.Diffusion(sigma, 100), 2, 0.08 + np.sqrt(np.pi) * DAY)


def test_a_declared_event_may_last_a_minute():
    times = [0.3001, 0.3001 + DAY / 1440]
    dividend = steps(times, [0, 0.04 * 1440 / DAY, 0])
    for model in (
        sm.BlackScholes(100, 0.2, 0, dividend, breaks=times),
        sm.CEV(100, 0.2, 1, 0, dividend, breaks=times[::-1]),
    ):
        assert model.breaks.tolist() == times
        check_call(model, 1, 0.04, carry=-0.04)


def test_declared_breaks_skip_the_search():
    called_at = []

    def sigma(t, s):
        called_at.append(t)
        return s * (0.3 if t < 5 else 0.2)

    check_call(sm.Diffusion(sigma, 100, breaks=[5, 20]), 10, 0.65, tol=1e-3)
    assert len(called_at) < 1000  # the search alone takes 7,200 calls


@pytest.mark.parametrize(("strike", "expiry"), [(100, 1), (80, 1), (105, 0.25), (100, 5)])
def test_dupires_volatility_returns_its_surface(strike, expiry):
    model = sm.Diffusion(local.dupire_sigma(100, 0.02), 100, 0.03, 0.01)
    forward = 100 * np.exp(0.02 * expiry)
    variance = local.ssvi_variance(expiry, np.log(strike / forward))[0]
    value = np.exp(-0.03 * expiry) * known.black(forward, strike, np.sqrt(variance), -1)
    price = sm.price(model, P.European(P.put(strike), expiry))
    assert abs(price.value - value) <= price.error
    assert price.states < 1000


def test_the_cost_of_a_table_follows_the_tolerance():
    table = local.Table(
        [0.25, 0.5, 1], [80, 100, 120], [[0.3, 0.2, 0.17], [0.28, 0.21, 0.18], [0.26, 0.22, 0.2]]
    )
    model = sm.Diffusion(table.sigma, 100, 0.03, 0.01, breaks=table.pillars)
    value = local.table_price(table, 100, 0.03, 0.01, P.put(100), 100, 1)[0]
    prices = [sm.price(model, P.European(P.put(100), 1), tol) for tol in (1e-2, 1e-4, 1e-6)]
    assert all(abs(price.value - value) <= price.error for price in prices)
    assert prices[0].states < prices[1].states < min(prices[2].states, 400)


@pytest.mark.parametrize("family", desk.FAMILIES, ids=lambda family: family.__name__)
def test_the_figures_cover_the_errors_of_contracts_as_people_write_them(family):
    case = desk.case(family, 2)
    price = desk.priced(case)
    assert price.error <= case.tol
    assert all(ratio <= 1 for ratio in desk.ratios(case, price).values())


def test_gamma_on_a_kink_of_the_table():
    table = local.Table([1], [80, 100, 120], [[0.3, 0.2, 0.2]])
    gamma = local.table_price(table, 100, 0.03, 0, P.put(100), 100, 1)[2]
    price = sm.price(sm.Diffusion(table.sigma, 100, 0.03), P.European(P.put(100), 1))
    assert abs(price.gamma - gamma) <= price.errors["gamma"] < 1e-3 * gamma


def test_a_barrier_on_a_kink_of_the_table():
    # Successive chains stall here, on nearly the same wrong value.
    case = desk.case(desk.table_barrier, 31)
    price = sm.price(case.model, case.payoff, case.tol)
    assert abs(price.value - case.known["value"][0]) < price.error / 2


@pytest.mark.parametrize(
    ("breaks", "message"),
    [
        ([-1], "years from today"),
        ([np.nan], "must be finite"),
        ([[1, 2]], "list of times"),
        ("soon", "real number"),
        (np.arange(50_001), "limit is 50,000"),
    ],
)
def test_bad_breaks(breaks, message):
    with pytest.raises(sm.InputError, match=message):
        sm.BlackScholes(100, 0.2, breaks=breaks)
