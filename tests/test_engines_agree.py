"""Every contract through every engine. They must agree wherever they answer the same question."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from known_prices import black

import sparsemc as sm

pytestmark = pytest.mark.filterwarnings("ignore::sparsemc.AccuracyWarning")

P = sm.payoffs
DATES = (0.5, 1.0, 1.5)
RATE, DIVIDEND, VOL = 0.08, 0.02, 0.2
DIFFUSION = sm.BlackScholes(100, VOL, RATE, DIVIDEND)
EULER = DIFFUSION.euler(DATES[-1], len(DATES))


class Dated(P.Payoff):
    def __init__(self, dates):
        self.dates = dates

    def value(self, n, memory, s):
        return 0.0


class Caplets(Dated):
    def cash_flow(self, i, n, memory, s):
        return np.maximum(s - 100, 0)


class Swings(Dated):
    """Pays the size of each move after the first date."""

    initial = (0.0,)

    def cash_flow(self, i, n, memory, s):
        return np.abs(s - memory[0]) if i else 0.0

    def update(self, i, n, memory, s):
        return (s,)


class KnockOut(Dated):
    """The built-in barrier below, written with `ends`."""

    def ends(self, i, n, memory, s):
        return s <= 88

    def value(self, n, memory, s):
        return np.maximum(s - 100, 0)


class CallableNote(Dated):
    """Pays a coupon above 90, and is repaid at the first date above 110."""

    def cash_flow(self, i, n, memory, s):
        return 4.0 * (s >= 90) + 100.0 * (s >= 110)

    def ends(self, i, n, memory, s):
        return s >= 110

    def value(self, n, memory, s):
        return np.minimum(s, 100)


class InstalmentPut(Dated):
    """The holder pays 1 at each date, until they exercise or the price passes 125."""

    def cash_flow(self, i, n, memory, s):
        return -1.0

    def ends(self, i, n, memory, s):
        return s >= 125

    def exercise(self, i, n, memory, s):
        return np.maximum(105 - s, 0)


CONTRACTS = {
    "european": lambda dates: P.European(P.call(100), dates[-1]),
    "early european": lambda dates: P.European(P.put(100), dates[1]),
    "bermudan": lambda dates: P.Bermudan(P.put(110), dates),
    "barrier": lambda dates: P.Barrier(P.call(100), lower=88, dates=dates),
    "asian": lambda dates: P.Asian(P.call(100), dates),
    "lookback": lambda dates: P.Lookback(P.call(100), dates),
    "forward start": lambda dates: P.ForwardStart(lambda a, b: abs(b - a), dates[0], dates[-1]),
    "path": lambda dates: P.Path(lambda a, b, c: np.maximum(a + c - 2 * b, 0), dates),
    "late asian": lambda dates: P.Asian(P.call(100), dates[:-1], expiry=dates[-1]),
    "rebate": lambda dates: P.Barrier(P.call(100), lower=88, rebate=2, dates=dates),
    "autocall": lambda dates: P.Autocall(
        dates, strike=100, coupon=2, coupon_barrier=90, call_barrier=110, protection=80
    ),
    "caplets": Caplets,
    "swings": Swings,
    "knock-out": KnockOut,
    "callable note": CallableNote,
    "instalment put": InstalmentPut,
}
WITH_EXERCISE = {"bermudan", "instalment put"}
NOT_CONVEX = {"barrier", "rebate", "autocall", "knock-out", "callable note", "instalment put"}
each_contract = pytest.mark.parametrize("name", CONTRACTS)


@cache
def small_chain():
    return sm.build_chain(EULER, 12)


@cache
def price(model, name):
    return sm.price(model, CONTRACTS[name](DATES), tol=2e-3)


@cache
def quotes():
    strikes = np.arange(60.0, 170, 10)
    frames = []
    for years in DATES:
        forward = 100 * np.exp((RATE - DIVIDEND) * years)
        discount = np.exp(-RATE * years)
        for kind, sign in ("C", 1), ("P", -1):
            mid = discount * black(forward, strikes, VOL * years**0.5, sign)
            frame = pd.DataFrame(
                {"strike": strikes, "bid": (mid - 0.01).clip(0), "ask": mid + 0.01}
            )
            frames.append(frame.assign(type=kind, years=years, forward=forward, discount=discount))
    return sm.read_quotes(pd.concat(frames, ignore_index=True))


def by_recursion(chain, payoff, rate, dividend):
    """The slow twin: visit every path, and apply the protocol to one number at a time."""
    n = len(payoff.dates)
    matrices = [matrix.toarray() for matrix in chain.transitions]

    def going_on(k, node, memory):
        row = matrices[k][node]
        return sum(row[j] * worth(k + 1, j, memory) for j in np.flatnonzero(row))

    def worth(k, node, memory):
        time = chain.times[k]
        if time not in payoff.dates:
            return going_on(k, node, memory)
        i = list(payoff.dates).index(time)
        s = np.array(chain.grids[k][node] * np.exp((rate - dividend) * time))
        discount = np.exp(-rate * time)
        paid = discount * payoff.cash_flow(i, n, memory, s)
        if payoff.ends(i, n, memory, s):
            return paid
        memory = payoff.update(i, n, memory, s)
        rest = discount * payoff.value(n, memory, s) if i == n - 1 else going_on(k, node, memory)
        exercise = payoff.exercise(i, n, memory, s)
        return paid + (rest if exercise is None else max(rest, discount * exercise))

    return float(worth(0, 0, payoff.initial))


@each_contract
def test_a_chain_agrees_with_its_paths(name):
    chain = small_chain()
    payoff = CONTRACTS[name](DATES)
    assert chain.expect(payoff) == pytest.approx(by_recursion(chain, payoff, 0, 0), abs=1e-11)
    priced = by_recursion(chain, payoff, RATE, DIVIDEND)
    assert chain.price(payoff) == pytest.approx(priced, abs=1e-11)


@each_contract
def test_the_price_of_an_euler_scheme_is_the_limit_of_its_chains(name):
    size = 150 if name == "path" else 1500
    chain = sm.build_chain(EULER, size, scheme="matched")
    # A chain's grids know nothing of jumps, so it is then right only to first order.
    allowed = 0.03 if name in NOT_CONVEX else 0.005
    expected = chain.price(CONTRACTS[name](DATES))
    assert price(EULER, name).value == pytest.approx(expected, abs=allowed)


@each_contract
def test_the_price_under_a_diffusion_is_that_of_its_exact_steps(name):
    deviation = VOL * DATES[0] ** 0.5
    noise = sm.TruncatedGaussian(9)
    exact = sm.MartingaleKernel(
        lambda k, x, z: x * np.exp(deviation * z - deviation**2 / 2), 100, len(DATES)
    )
    steps = sm.build_chain(exact, 200 if name == "path" else 600, noise=noise)
    chain = sm.Chain(
        steps.grids, steps.transitions, times=[0, *DATES], rate=RATE, dividend=DIVIDEND
    )
    allowed = 0.06 if name in NOT_CONVEX else 0.02
    expected = chain.price(CONTRACTS[name](DATES))
    assert price(DIFFUSION, name).value == pytest.approx(expected, abs=allowed)


@each_contract
def test_a_bracket_holds_the_price_or_is_refused(name):
    payoff = CONTRACTS[name](DATES)
    if name in NOT_CONVEX:
        with pytest.raises(sm.InputError, match="not convex"):
            sm.bracket(EULER, payoff)
        return
    bounds = sm.bracket(EULER, payoff, width=0.3)
    estimate = price(EULER, name)
    assert bounds.lower - estimate.error <= estimate.value <= bounds.upper + estimate.error


@each_contract
def test_transport_bounds_hold_the_chain_that_gave_the_marginals(name):
    chain = small_chain()
    marginals = [chain.marginal(k + 1) for k in range(len(DATES))]
    payoff = CONTRACTS[name](DATES)
    value = chain.expect(payoff)
    assert value <= sm.mot_bound(marginals, payoff, "upper", times=DATES).value + 1e-7
    if name not in WITH_EXERCISE:
        assert sm.mot_bound(marginals, payoff, "lower", times=DATES).value - 1e-7 <= value


@pytest.mark.parametrize("name", ["european", "early european", "caplets"])
def test_marginals_fix_a_price_that_depends_on_one_date_at_a_time(name):
    chain = small_chain()
    payoff = CONTRACTS[name](DATES)
    bounds = sm.mot_bounds(chain, payoff)
    assert bounds.lower.value == pytest.approx(chain.expect(payoff), abs=1e-6)
    assert bounds.upper.value == pytest.approx(chain.expect(payoff), abs=1e-6)


@each_contract
@pytest.mark.filterwarnings("ignore::sparsemc.AccuracyWarning")  # so few cells are loose
def test_bounds_from_quotes_hold_the_model_that_made_the_quotes(name):
    payoff = CONTRACTS[name](range(len(DATES)))
    estimate = price(DIFFUSION, name)
    options = {"cells": 40}
    upper = sm.quote_bound(quotes(), payoff, DATES, "upper", **options).value
    assert estimate.value - estimate.error <= upper
    if name not in WITH_EXERCISE:
        lower = sm.quote_bound(quotes(), payoff, DATES, "lower", **options).value
        assert lower <= estimate.value + estimate.error


def test_a_barrier_is_the_same_contract_however_it_is_written():
    for model in DIFFUSION, EULER:
        built_in = price(model, "barrier")
        own = price(model, "knock-out")
        assert abs(own.value - built_in.value) <= own.error + built_in.error
    chain = small_chain()
    built_in, own = (
        sm.mot_bounds(chain, CONTRACTS[name](DATES)) for name in ("barrier", "knock-out")
    )
    assert own.lower.value == pytest.approx(built_in.lower.value, abs=1e-6)
    assert own.upper.value == pytest.approx(built_in.upper.value, abs=1e-6)


def test_each_caplet_is_discounted_from_its_own_date():
    years = np.array(DATES)
    forwards = 100 * np.exp((RATE - DIVIDEND) * years)
    exact = np.exp(-RATE * years) @ black(forwards, 100, VOL * years**0.5, 1)
    estimate = price(DIFFUSION, "caplets")
    assert abs(estimate.value - exact) <= estimate.error
    bounds = sm.quote_bounds(quotes(), Caplets(range(len(DATES))), DATES)
    assert bounds.lower.value <= exact <= bounds.upper.value
    # The quotes nearly fix each caplet, so the models behind the bounds must agree with it.
    assert bounds.lower.value + bounds.lower.gap == pytest.approx(exact, abs=0.1)
    assert bounds.upper.value - bounds.upper.gap == pytest.approx(exact, abs=0.1)
