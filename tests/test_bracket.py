"""Brackets hold values that are known by other means, and refuse what they cannot prove."""

import numpy as np
import pytest
import twins
from scipy import stats

import sparsemc as sm
from sparsemc import payoffs as P

EULER = sm.BlackScholes(100, 0.2).euler(1, 12)
WALK = sm.ARCH(lambda k, x: 3, 100, 6)


def check(model, payoff, width, value, sampled):
    found = sm.bracket(model, payoff, width)
    assert found.lower <= value <= found.upper <= found.lower + width
    assert found.sampled is sampled


def test_european_values_by_nystrom_quadrature():
    check(EULER, P.call(100), 1e-3, 7.9778675302, False)
    arch = sm.ARCH(lambda k, x: np.sqrt(0.1 + 0.15 * x**2), 0.3, 6)
    check(arch, P.call(0.3), 2e-5, 0.3537007289, True)


def test_a_random_walk_has_closed_forms():
    spread = 3 * np.sqrt(sum((k / 6) ** 2 for k in range(1, 7)))
    check(WALK, P.Asian(P.call(100), range(1, 7)), 5e-3, spread * twins.phi(0), True)
    spitzer = sum(3 * twins.phi(0) / np.sqrt(k) for k in range(1, 7))
    check(WALK, P.Lookback(P.call(100)), 2e-2, spitzer, True)
    check(WALK, P.Lookback(lambda s, low: s - low, of="min"), 2e-2, spitzer, True)
    check(WALK, P.ForwardStart(lambda a, b: abs(b - a), 1, 5), 5e-2, 12 * twins.phi(0), True)
    check(sm.ARCH(lambda k, x: 1, stats.norm(), 3), P.call(0), 2e-2, 2 * twins.phi(0), True)


def test_a_bermudan_put_with_two_dates():
    model, s, g = sm.BlackScholes(100, 0.3, rate=0.1).euler(1, 2), 0.3 * 0.5**0.5, np.exp(0.05)

    def at_half(z):
        price = 100 * (1 + s * z) * g
        gap, spread = 105 - price * g, abs(price) * g * s
        held = gap * stats.norm.cdf(gap / spread) + spread * twins.phi(gap / spread)
        return max(105 - price, held / g) / g * twins.phi(z)

    value = twins.quad(at_half, -9, 9, np.linspace(-5, 1, 13))
    check(model, P.Bermudan(P.put(105), [0.5, 1]), 2e-4, value, False)


def test_the_stated_widths_on_twelve_steps():
    model = sm.BlackScholes(100, 0.2, rate=0.05).euler(1, 12)
    chain = sm.build_chain(model, 800, scheme="matched")
    for payoff, width in (P.Bermudan(P.put(100)), 2e-3), (P.Asian(P.call(100), model.times), 2e-2):
        check(model, payoff, width, chain.price(payoff), False)


def test_two_assets():
    model = sm.ARCH(lambda k, x: [[1, 0], [0.5, 1]], [0, 0], 4)
    check(model, lambda x: abs(x[..., 0] - x[..., 1]), 5e-2, 4 * 1.25**0.5 * twins.phi(0), True)


def test_a_width_out_of_reach_still_gives_a_bracket(monkeypatch):
    monkeypatch.setattr("sparsemc._bracket.bracket._MOST_ENTRIES", 1e5)
    with pytest.raises(sm.ToleranceNotMet) as caught:
        sm.bracket(EULER, P.call(100), 1e-6)
    assert caught.value.best.lower < 7.9778675302 < caught.value.best.upper


@pytest.mark.parametrize(
    ("model", "payoff", "message"),
    [
        (EULER, lambda s: s > 100, "not convex.*halfway"),
        (EULER, P.Lookback(P.put(110)), "not convex"),
        (EULER, P.Barrier(P.call(100), lower=90), "not convex"),
        (EULER, np.square, "payoff is not globally Lipschitz"),
        (
            sm.ARCH(lambda k, x: 2 + np.tanh(x), 0, 3),
            P.call(0),
            "theta of step 0 is not convex: at",
        ),
        (sm.CEV(100, 2, 0.5).euler(1, 3), P.call(100), "theta is not globally Lipschitz"),
        (sm.BlackScholes(100, 0.2), P.call(100), "euler"),
    ],
)
def test_refusals(model, payoff, message):
    with pytest.raises(sm.InputError, match=message):
        sm.bracket(model, payoff)
