"""Transport bounds: published values, a dense twin, and both certificates every time."""

import numpy as np
import pytest
import twins

import sparsemc as sm


def midpoints(low, high, count):
    return sm.Measure(low + (high - low) * (np.arange(count) + 0.5) / count)


def trapezoid(half, steps):
    weights = np.ones(2 * half * steps + 1)
    weights[[0, -1]] = 0.5
    return sm.Measure(np.linspace(-half, half, len(weights)), weights / weights.sum())


def straddle(x, y):
    return np.abs(y - x)


def certified(mu, nu, payoff, scale=1.0):
    """Both bounds, after checking their evidence from the public attributes alone."""
    found = sm.mot_bounds([mu, nu], payoff)
    x, y = np.meshgrid(mu.points, nu.points, indexing="ij")
    for sign, bound in (-1, found.lower), (1, found.upper):
        plan, worth = bound.coupling.toarray(), bound.hedge(x, y)
        assert plan.min() >= 0
        assert plan.sum(axis=1) == pytest.approx(mu.weights, abs=1e-13)
        assert plan.sum(axis=0) == pytest.approx(nu.weights, abs=1e-13)
        assert np.abs((plan * (y - x)).sum(axis=1)).max() <= 1e-12 * nu.expect(np.abs)
        assert (sign * (worth - payoff(x, y)) >= 0).all()
        assert float(bound) == bound.value == bound.hedge.cost
        assert 0 <= bound.gap < 1e-8 * scale
        assert abs((plan * payoff(x, y)).sum() - bound.value) <= bound.gap
        other = sm.convex_order(mu, nu).coupling.toarray()  # any martingale prices the hedge alike
        assert (other * worth).sum() == pytest.approx(bound.value, abs=1e-8 * scale)
    return found.lower.value, found.upper.value


def test_published_values():
    mu, nu = sm.Measure(np.arange(93, 108, 2)), sm.Measure(np.arange(92, 109, 2))
    found = certified(mu, nu, lambda x, y: np.maximum(y - x, 0))
    assert found == pytest.approx([0.6645502646, 1.0833333333], abs=1e-9)  # Eckstein
    found = certified(midpoints(1, 3, 20), midpoints(0, 4, 20), straddle)
    assert found == pytest.approx([0.6087, 0.9975], abs=1e-4)  # the mot-pricing package
    mu, nu = trapezoid(1, 20), trapezoid(2, 20)
    # Hobson and Klimmek; Hobson and Neuberger; Eckstein and Kupper; the left-curtain coupling.
    assert certified(mu, nu, straddle) == pytest.approx([0.592891014, 1], abs=1e-9)
    assert certified(mu, nu, lambda x, y: np.abs(y - x) ** 2.3)[0] == pytest.approx(1, abs=1e-9)
    assert certified(mu, nu, lambda x, y: x * y**2)[1] == pytest.approx(0.5, abs=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_random_problems_match_the_dense_program(seed):
    rng = np.random.default_rng(seed)
    y, plan = rng.integers(-9, 10, 11) / 3, rng.dirichlet(np.full(66, 0.5)).reshape(6, 11)
    plan[:, 0], plan[:, 1] = 0, plan[:, 0] + plan[:, 1]
    mu = sm.Measure([*(plan @ y / plan.sum(axis=1)), 50], [*plan.sum(axis=1), 0])
    nu = sm.Measure(y, plan.sum(axis=0))

    def payoff(x, y):
        return np.sin(3 * x * y + seed) + (y > x)

    costs = payoff(mu.points[:, None], nu.points)
    expected = [twins.transport_lp(mu, nu, costs), -twins.transport_lp(mu, nu, -costs)]
    assert certified(mu, nu, payoff) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("dates", [(0, 3), (2, 8), (7, 8), (8, 8)])
def test_marginals_of_a_chain(unit, dates):
    model = sm.BlackScholes(unit, 0.4).euler(1, 8)
    chain = sm.build_chain(model, 60, noise=sm.TruncatedGaussian(7))
    mu, nu = (chain.marginal(k) for k in dates)
    assert nu.weights.min() < 1e-20
    lower, upper = certified(mu, nu, straddle, unit)
    kernel = np.eye(len(mu))
    for matrix in chain.transitions[slice(*dates)]:
        kernel = kernel @ matrix
    own = mu.weights @ (kernel * straddle(mu.points[:, None], nu.points)).sum(axis=1)
    assert lower <= own <= upper
    if dates[0] in (0, 8):  # there is only one coupling
        assert upper - lower < 1e-8 * unit


def test_marginals_out_of_order():
    wide, narrow = trapezoid(2, 3), trapezoid(1, 3)
    with pytest.raises(sm.NotInConvexOrder, match="no martingale") as caught:
        sm.mot_bound([wide, narrow], straddle)
    assert wide.expect(caught.value.witness) > narrow.expect(caught.value.witness)


def test_bad_input():
    pair = [trapezoid(1, 1), trapezoid(2, 1)]
    with pytest.raises(sm.InputError, match="the payoff is nan at -1, -2"):
        sm.mot_bound(pair, lambda x, y: np.sqrt(y))
    with pytest.raises(sm.InputError, match="one a date"):
        sm.mot_bound(pair, lambda x: x)
    with pytest.raises(sm.InputError, match="side"):
        sm.mot_bound(pair, straddle, side="max")
    with pytest.raises(sm.InputError, match=r"0\.4 is not one at date 0; the nearest is 0"):
        sm.mot_bound(pair, straddle).hedge(0.4, 1)
