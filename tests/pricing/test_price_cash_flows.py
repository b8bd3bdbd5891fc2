"""Payments before the last date, and contracts that end early, against closed forms."""

import known_prices as known
import numpy as np
import pytest
from scipy.stats import norm

import sparsemc as sm
from sparsemc import payoffs as P

SPOT, VOL, RATE = 100, 0.2, 0.05
LOGNORMAL = sm.BlackScholes(SPOT, VOL, RATE)
LOCAL = sm.Diffusion(lambda t, s: VOL * s, SPOT, RATE)
WALK = sm.ARCH(lambda k, x: 5, 100, 4)
QUARTERS = np.array([0.25, 0.5, 0.75, 1])
both_chains = pytest.mark.parametrize("model", [LOGNORMAL, LOCAL], ids=["lognormal", "local"])


class Note(P.Payoff):
    """A contract with no memory. Its rules are functions of the price."""

    def __init__(self, dates, coupon=None, ends=None, exercise=None, final=None):
        self.dates = dates
        self.rules = {"coupon": coupon, "ends": ends, "exercise": exercise, "final": final}

    def _apply(self, name, s, default=None):
        return default if self.rules[name] is None else self.rules[name](s)

    def cash_flow(self, i, n, memory, s):
        return self._apply("coupon", s)

    def ends(self, i, n, memory, s):
        return self._apply("ends", s)

    def exercise(self, i, n, memory, s):
        return self._apply("exercise", s)

    def value(self, n, memory, s):
        return self._apply("final", s, 0.0)


def covers(model, payoff, value, tol=1e-5):
    price = sm.price(model, payoff, tol)
    assert abs(price.value - value) <= price.error + 1e-12
    assert price.error <= tol
    return price


def digitals(strike, dates, spot=SPOT):
    chances = known.above(spot * np.exp(RATE * dates), strike, VOL * np.sqrt(dates))
    return np.exp(-RATE * dates) @ chances


def surviving(dates, f=np.ones_like, kink=SPOT, **barriers):
    """The undiscounted mean of f at the last date, on the paths that touch no barrier."""
    return known.knock_out(SPOT, VOL, RATE, dates, f, kink, **barriers)


@both_chains
def test_a_strip_of_digitals(model):
    dates = np.arange(1, 13) / 12
    covers(model, Note(dates, coupon=lambda s: s > 103), digitals(103, dates))


def test_a_narrow_range_coupon_is_not_missed():
    note = Note(QUARTERS, coupon=lambda s: 100 * ((s > 103) & (s < 103.1)))
    covers(LOGNORMAL, note, 100 * (digitals(103, QUARTERS) - digitals(103.1, QUARTERS)))


@both_chains
def test_a_barrier_written_with_ends(model):
    note = Note(QUARTERS, ends=lambda s: s <= 95, final=P.call(100))
    covers(model, note, np.exp(-RATE) * surviving(QUARTERS, P.call(100), lower=95))


@both_chains
def test_a_rebate_is_paid_at_the_hit(model):
    alive = [1, *(surviving(QUARTERS[:k], upper=110) for k in range(1, 5))]
    note = Note(QUARTERS, coupon=lambda s: 10 * (s >= 110), ends=lambda s: s >= 110)
    covers(model, note, -10 * np.diff(alive) @ np.exp(-RATE * QUARTERS))


class VarianceSwap(P.Payoff):
    initial = (1.0,)
    dates = (0, *QUARTERS)

    def cash_flow(self, i, n, memory, s):
        return 100 * np.log(s / memory[0]) ** 2 if i else None

    def update(self, i, n, memory, s):
        return (s,)

    def value(self, n, memory, s):
        return 0.0


@both_chains
def test_a_variance_swap_as_cash_flows(model):
    squared_return = VOL**2 / 4 + ((RATE - VOL**2 / 2) / 4) ** 2
    value = 100 * squared_return * np.exp(-RATE * QUARTERS).sum()
    assert covers(model, VarianceSwap(), value, 1e-4).delta == pytest.approx(0, abs=1e-4)


class Autocall(P.Payoff):
    """Missed coupons are remembered. It is called at 105, and protected down to 80."""

    initial = (0.0,)
    dates = QUARTERS

    def cash_flow(self, i, n, memory, s):
        return 2 * (1 + memory[0]) * (s >= 90) + 100 * (s >= 105)

    def ends(self, i, n, memory, s):
        return s >= 105

    def update(self, i, n, memory, s):
        return (np.where(s >= 90, 0, memory[0] + 1),)

    def value(self, n, memory, s):
        return np.where(s >= 80, 100, s)


def autocall_by_quadrature():
    """Carries the density of the log price forward, for each number of missed coupons."""
    x, weights = known.rule(np.log([30, 80, 90, 105, 300]), 0.05)
    s = np.exp(x)
    sources = np.log([SPOT])
    masses = np.ones((1, 1))
    total = 0.0
    for date in QUARTERS:
        density = norm.pdf(x, sources[:, None] + (RATE - VOL**2 / 2) / 4, VOL / 2)
        masses = masses @ density * weights
        coupons = 2 * np.arange(1, len(masses) + 1)[:, None] * (s > 90)
        total += np.exp(-RATE * date) * (masses * (coupons + 100 * (s > 105))).sum()
        masses = np.vstack([masses.sum(axis=0) * (s > 90) * (s < 105), masses * (s < 90)])
        sources = x
    return total + np.exp(-RATE) * masses.sum(axis=0) @ np.where(s > 80, 100, s)


@both_chains
def test_an_autocall(model):
    covers(model, Autocall(), autocall_by_quadrature(), 1e-4)


@both_chains
def test_exercise_gives_up_later_coupons(model):
    # A share with coupons of 1 can be put at 104. Going on from the first date is worth s + coupon.
    note = Note([0.5, 1], coupon=np.ones_like, final=lambda s: s)
    note.exercise = lambda i, n, memory, s: 104.0 if i == 0 else None
    half = np.exp(-RATE / 2)
    put = half * known.black(SPOT / half, 104 - half, VOL * np.sqrt(0.5), -1)
    covers(model, note, SPOT + half + half**2 + put)


def test_a_cash_flow_today_counts_in_the_value_and_the_greeks():
    price = covers(LOGNORMAL, Note([0, 1], coupon=lambda s: s**2 / 100), 100 + 100 * np.exp(0.09))
    assert price.delta == pytest.approx(2 + 2 * np.exp(0.09), abs=1e-5)
    assert price.gamma == pytest.approx(0.02 + 0.02 * np.exp(0.09), abs=1e-5)


@pytest.mark.parametrize("model", [LOGNORMAL, WALK, sm.ARCH(lambda k, x: np.eye(2), [100, 0], 1)])
@pytest.mark.parametrize(
    ("dates", "rules", "value", "delta"),
    [
        ([0, 1], {"ends": lambda s: s > 50, "exercise": lambda s: 9 * s}, 50, 0.5),
        ([0, 1], {"exercise": lambda s: 0 * s}, 100, 1),
        ([0], {"final": lambda s: s}, 150, 1.5),
        ([0], {"final": lambda s: s, "exercise": lambda s: 2 * s}, 250, 2.5),
        ([0], {"final": lambda s: s, "ends": lambda s: s > 50}, 50, 0.5),
    ],
)
def test_the_order_of_events_today(model, dates, rules, value, delta):
    vector = np.ndim(model.x0) > 0
    rules = {"coupon": lambda s: s / 2, **rules}
    if vector:
        rules = {name: lambda s, f=f: f(s[..., 0]) for name, f in rules.items()}
    price = sm.price(model, Note(dates, **rules), 0.1)
    assert price.value == pytest.approx(value, abs=1e-3)
    assert np.ravel(price.delta)[0] == pytest.approx(delta, abs=1e-3)


def test_exercise_today_keeps_the_coupon_of_today():
    note = Note([0, 1], coupon=np.ones_like, exercise=P.put(200))
    assert covers(LOGNORMAL, note, 101).delta == pytest.approx(-1)


def test_an_arch_model():
    steps = np.arange(1, 5)
    covers(WALK, Note(None, coupon=lambda s: s > 97), 1 + norm.sf(-3 / 5 / np.sqrt(steps)).sum())
    # By Sparre Andersen's theorem, a symmetric walk stays above its start for 4 steps this often.
    covers(WALK, Note(steps, ends=lambda s: s <= 100, final=np.ones_like), 70 / 256)


def test_an_euler_scheme_discounts_each_payment_from_its_own_date():
    note = Note(QUARTERS, coupon=np.ones_like)
    covers(LOGNORMAL.euler(horizon=1, steps=8), note, np.exp(-RATE * QUARTERS).sum())


def test_two_assets():
    pair = sm.BlackScholes([80, SPOT], [0.3, VOL], RATE, corr=0.5)
    covers(pair, Note(QUARTERS, coupon=lambda s: s[..., 1] > 103), digitals(103, QUARTERS), 1e-3)


def test_a_built_in_contract_can_be_given_cash_flows():
    class Paying(P.Asian):
        def cash_flow(self, i, n, memory, s):
            return s > 103

    plain = P.Asian(P.call(100), QUARTERS)
    patched = P.Asian(P.call(100), QUARTERS)
    patched.cash_flow = lambda i, n, memory, s: s > 103
    value = sm.price(LOGNORMAL, plain, 1e-9).value + digitals(103, QUARTERS)
    covers(LOGNORMAL, Paying(P.call(100), QUARTERS), value, 1e-4)
    covers(LOGNORMAL, patched, value, 1e-4)
