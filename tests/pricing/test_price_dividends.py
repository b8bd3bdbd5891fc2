"""Cash dividends, autocallable notes, and an expiry after the last fixing."""

import known_continuous as known
import known_prices
import numpy as np
import pytest

import sparsemc as sm

P = sm.payoffs
BS = sm.BlackScholes
PAYING = BS(100, 0.3, 0.06, cash_dividends=[(0.5, 7)])
TERMS = {"strike": 100, "coupon": 2, "coupon_barrier": 70, "call_barrier": 100, "protection": 60}


def covers(price, value, slack=0.0):
    return abs(price.value - value) <= price.error + slack


def test_calls_with_one_dividend():
    european, american = sm.price(PAYING, [P.European(P.call(100), 1), P.American(P.call(100), 1)])
    assert covers(european, known.with_cash_dividend(100, 0.3, 0.06, 1, 0.5, 7, 100))
    assert covers(american, known.with_cash_dividend(100, 0.3, 0.06, 1, 0.5, 7, 100, True))
    exercised = american.boundary.times[np.isfinite(american.boundary.lower)]
    assert exercised == pytest.approx([0.5])


def test_an_american_put_with_two_dividends():
    model = BS(100, 0.2, 0.05, cash_dividends=[(0.25, 2), (0.75, 2)])
    assert covers(sm.price(model, P.American(P.put(100), 1)), 7.67582, 2e-5)


def test_a_date_on_a_dividend_sees_the_price_after_it_and_an_american_may_act_before():
    forward = 100 * np.exp(0.03)
    european, american = sm.price(
        PAYING, [kind(P.call(100), 0.5) for kind in (P.European, P.American)]
    )
    assert covers(european, np.exp(-0.03) * known_prices.black(forward, 107, 0.3 * 0.5**0.5))
    assert covers(american, np.exp(-0.03) * known_prices.black(forward, 100, 0.3 * 0.5**0.5))


def test_the_price_does_not_drop_below_zero():
    model = BS(100, 0.3, cash_dividends=[(0.5, 90)])
    left = known_prices.black(100, 90, 0.3 * 0.5**0.5)
    never = P.Barrier(lambda s: s, upper=1e6, expiry=1, monitoring="continuous")
    for payoff in P.European(lambda s: s, 1), never:
        assert covers(sm.price(model, payoff, 1e-3), left)
    chain = sm.build_chain(model.euler(1, 100), scheme="matched")
    assert chain.price(lambda s: s) == pytest.approx(left, abs=0.02)


def test_a_chain_with_dividends_is_a_martingale_and_can_be_saved(tmp_path):
    chain = sm.build_chain(PAYING.euler(1, 100), 200, scheme="matched")
    assert chain.martingale_defect < 1e-12
    forward = 100 * np.exp(0.06) - 7 * np.exp(0.03)
    assert chain.price(lambda s: s) == pytest.approx(np.exp(-0.06) * forward, abs=1e-8)
    assert chain.price(P.call(100)) == pytest.approx(11.1063, abs=0.02)
    chain.save(tmp_path / "chain.npz")
    assert sm.load(tmp_path / "chain.npz").price(P.call(100)) == chain.price(P.call(100))


def test_a_bracket_holds_a_call_and_refuses_a_put():
    euler = PAYING.euler(1, 4)
    bounds = sm.bracket(euler, P.call(100), 1e-2)
    assert bounds.lower < sm.price(euler, P.call(100)).value < bounds.upper
    with pytest.raises(sm.InputError, match="not convex"):
        sm.bracket(euler, P.put(100))


def test_each_asset_has_its_own_dividend():
    model = BS([100, 100], 0.3, 0.06, corr=0.4, cash_dividends=[(0.5, [7, 0])])
    first = P.European(lambda s: np.maximum(s[..., 0] - 100, 0), 1)
    assert covers(sm.price(model, first, 1e-2), 11.1063, 1e-4)


def test_a_continuous_mean_counts_the_time_after_a_dividend():
    model = BS(100, 0.2, cash_dividends=[(0.3, 5)])
    mean = P.Asian(lambda s, mean: mean, expiry=1, monitoring="continuous")
    assert covers(sm.price(model, mean, 1e-2), 100 - 0.7 * 5)


def test_a_dividend_can_set_a_new_minimum():
    model = BS(100, 0.02, cash_dividends=[(0.5, 10)])
    least = P.Lookback(lambda s, m: m, of="min", expiry=1, monitoring="continuous")
    # The price falls by seven deviations, so the minimum is that of the time after the dividend.
    assert covers(sm.price(model, least, 1e-2), 90 - known.beyond(90, 0.02, 0, 0, 0.5, 90, -1))


@pytest.mark.parametrize(
    ("dividends", "message"),
    [([(0, 1)], "leave it out"), ([(1, -1)], "not negative"), ([1, 2], "a pair"), (3, "cash_div")],
)
def test_bad_dividends_are_refused(dividends, message):
    with pytest.raises(sm.InputError, match=message):
        BS(100, 0.2, cash_dividends=dividends)


@pytest.mark.parametrize(
    ("spots", "quarters", "tol", "value", "noise"),
    [(100, 12, 1e-3, 100.005, 0.002), ([100, 100], 12, 5e-2, 97.330, 0.006)],
)
def test_autocalls_agree_with_sobol_points(spots, quarters, tol, value, noise):
    model = BS(spots, 0.25, 0.03, 0.01, corr=0.5 if np.ndim(spots) else None)
    note = P.Autocall(np.arange(1, quarters + 1) / 4, **TERMS)
    assert covers(sm.price(model, note, tol), value, 3 * noise)


@pytest.mark.parametrize(("memory", "paid"), [(True, 2 + 6 + 100), (False, 2 + 2 + 100)])
def test_an_autocall_on_one_path(memory, paid):
    path = [[80], [65], [60], [100], [10]]
    chain = sm.Chain(path, [[[1]]] * 4)
    assert chain.expect(P.Autocall(None, **TERMS, memory=memory)) == paid
    assert chain.expect(P.Autocall([2, 4], **TERMS, memory=memory)) == 10


def test_an_expiry_after_the_last_fixing_delays_the_payment_and_is_not_watched():
    model = BS(100, 0.2, 0.05)
    dates = [0.25, 0.5]
    for kind in P.Asian, P.Lookback:
        prompt, late = sm.price(model, [kind(P.call(100), dates, expiry=t) for t in (0.5, 1)])
        assert covers(late, prompt.value * np.exp(-0.025), prompt.error)
    late = sm.price(model, P.Barrier(lambda s: s, lower=95, dates=[0.5], expiry=1))
    assert covers(late, sm.price(model, P.European(lambda s: s * (s > 95), 0.5), 1e-6).value, 1e-6)
