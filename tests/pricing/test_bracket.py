"""Brackets hold values that are known by other means, and refuse what they cannot prove."""

import numpy as np
import pytest
import twins
from scipy import stats
from shrunk_chains import boxed_chain

import sparsemc as sm
from sparsemc import payoffs as P

EULER = sm.BlackScholes(100, 0.2).euler(1, 12)
WALK = sm.ARCH(lambda k, x: 3, 100, 6)
PLANE = sm.ARCH(lambda k, x: [[1, 0], [0.5, 1]], [0, 0], 4)
TWO_STEPS = sm.BlackScholes(100, 0.3, rate=0.1).euler(1, 2)
ASIAN_SPREAD = 3 * np.sqrt(sum((k / 6) ** 2 for k in range(1, 7)))


def gap_between_assets(x):
    return abs(x[..., 0] - x[..., 1])


def check(model, payoff, width, value, sampled):
    found = sm.bracket(model, payoff, width)
    assert found.lower <= value <= found.upper <= found.lower + width
    assert found.sampled is sampled


def test_european_values_by_nystrom_quadrature():
    check(EULER, P.call(100), 1e-3, 7.9778675302, False)
    arch = sm.ARCH(lambda k, x: np.sqrt(0.1 + 0.15 * x**2), 0.3, 6)
    check(arch, P.call(0.3), 2e-5, 0.3537007289, True)


def test_a_random_walk_has_closed_forms():
    check(WALK, P.Asian(P.call(100), range(1, 7)), 5e-3, ASIAN_SPREAD * twins.phi(0), True)
    spitzer = sum(3 * twins.phi(0) / np.sqrt(k) for k in range(1, 7))
    check(WALK, P.Lookback(P.call(100)), 2e-2, spitzer, True)
    check(WALK, P.Lookback(lambda s, low: s - low, of="min"), 2e-2, spitzer, True)
    check(WALK, P.ForwardStart(lambda a, b: abs(b - a), 1, 5), 5e-2, 12 * twins.phi(0), True)
    check(sm.ARCH(lambda k, x: 1, stats.norm(), 3), P.call(0), 2e-2, 2 * twins.phi(0), True)


def put_with_two_dates(strike, rate):
    """A Bermudan put on two Euler steps of half a year, at volatility 0.3."""
    s = 0.3 * 0.5**0.5
    g = np.exp(rate / 2)

    def at_half(z):
        price = 100 * (1 + s * z) * g
        gap, spread = strike - price * g, abs(price) * g * s
        held = gap * stats.norm.cdf(gap / spread) + spread * twins.phi(gap / spread)
        return max(strike - price, held / g) / g * twins.phi(z)

    return twins.quad(at_half, -9, 9, np.linspace(-5, 1, 13))


def test_a_bermudan_put_with_two_dates():
    check(TWO_STEPS, P.Bermudan(P.put(105), [0.5, 1]), 2e-4, put_with_two_dates(105, 0.1), False)


def test_five_years_of_monthly_steps_at_a_high_volatility():
    model = sm.BlackScholes(100, 0.5).euler(5, 60)
    found = sm.bracket(model, P.put(100), 2e-2)
    assert found.width <= 2e-2
    assert found.lower <= 42.797 <= found.upper  # by randomised Sobol points, give or take 0.004
    assert found.lower <= sm.price(model, P.put(100)).value <= found.upper


@pytest.mark.parametrize(
    ("model", "payoff", "box", "value"),
    [
        (EULER, P.call(100), (200, 78, 122), 7.9778675302),
        (WALK, P.Asian(P.call(100), range(1, 7)), (60, 93, 107), ASIAN_SPREAD * twins.phi(0)),
        (TWO_STEPS, P.Bermudan(P.put(105), [0.5, 1]), (99, 30, 190), put_with_two_dates(105, 0.1)),
        (PLANE, gap_between_assets, (15, -4, 4), 4 * 1.25**0.5 * twins.phi(0)),
    ],
    ids=["european", "asian", "bermudan", "plane"],
)
def test_brackets_hold_when_much_of_the_noise_is_shrunk(model, payoff, box, value, monkeypatch):
    count, low, high = box
    chains = []

    def build(model, size, noise=None):
        chains.append(boxed_chain(model, count, noise or sm.TruncatedGaussian(4), low, high))
        return chains[-1]

    monkeypatch.setattr("sparsemc._pricing.bracket.bracket.build_quietly", build)
    found = sm.bracket(model, payoff, 100)
    assert chains[-1].shrunk.max() > 0.3
    assert chains[-1].price(payoff) + found.truncation < value  # so shrinking must be paid for
    assert 0.9 * value < found.lower <= value <= found.upper


def test_one_shrunk_step_costs_the_root_mean_square_of_its_change(monkeypatch):
    def build(model, size, noise=None):
        return boxed_chain(model, 3, noise or sm.TruncatedGaussian(4), -1e-6, 1e-6)

    monkeypatch.setattr("sparsemc._pricing.bracket.bracket.build_quietly", build)
    found = sm.bracket(sm.ARCH(lambda k, x: 3, 0, 1), np.abs, 100)
    assert found.upper - found.truncation == pytest.approx(3, rel=1e-3)


def test_subdivided_grids_keep_the_bracket(monkeypatch):
    monkeypatch.setattr("sparsemc._pricing.bracket.bracket._MOST_COARSE", 60)
    check(EULER, P.call(100), 1e-3, 7.9778675302, False)
    check(WALK, P.Asian(P.call(100), range(1, 7)), 5e-3, ASIAN_SPREAD * twins.phi(0), True)
    check(TWO_STEPS, P.Bermudan(P.put(105), [0.5, 1]), 2e-4, put_with_two_dates(105, 0.1), False)


def test_the_stated_widths_on_twelve_steps():
    model = sm.BlackScholes(100, 0.2, rate=0.05).euler(1, 12)
    chain = sm.build_chain(model, 800, scheme="matched")
    for payoff, width in (P.Bermudan(P.put(100)), 2e-3), (P.Asian(P.call(100), model.times), 2e-2):
        check(model, payoff, width, chain.price(payoff), False)


@pytest.mark.filterwarnings("error")
def test_the_coarse_chains_inside_a_bracket_do_not_warn():
    with pytest.warns(sm.AccuracyWarning):
        sm.build_chain(PLANE, 144)  # the size from which a bracket in the plane starts
    check(PLANE, gap_between_assets, 1, 4 * 1.25**0.5 * twins.phi(0), True)


def test_two_assets():
    check(PLANE, gap_between_assets, 5e-2, 4 * 1.25**0.5 * twins.phi(0), True)


def test_a_width_out_of_reach_still_gives_a_bracket(monkeypatch):
    monkeypatch.setattr("sparsemc._pricing.bracket.bracket._MOST_ENTRIES", 1e5)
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
