"""Measures and models: what they describe, and what they refuse."""

import numpy as np
import pytest

import sparsemc as sm


def test_a_measure_keeps_its_points_and_copies_them():
    points = np.array([[3, 0], [1, 2], [3, 0]])
    measure = sm.Measure(points, [0.5, 0.5, 0])
    points[0] = 9
    assert measure.points.tolist() == [[3, 0], [1, 2], [3, 0]]
    assert measure.mean.tolist() == [2, 1]
    assert measure.expect(lambda x: x[..., 0] * x[..., 1]) == 1
    assert measure.expect(lambda x: 7) == 7
    assert not measure.weights.flags.writeable


def test_weights_may_miss_one_by_their_own_rounding_only():
    weights = np.full(1000, 0.001, dtype=np.float32)
    assert sm.Measure(np.arange(1000), weights).weights.sum() == pytest.approx(1, abs=1e-15)
    for bad in weights.astype(float), weights * np.float32(0.99999):
        with pytest.raises(sm.InputError, match="sum to"):
            sm.Measure(np.arange(1000), bad)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sm.Measure([1, 2], [1.5, -0.5]), r"weights\[1\] is -0.5"),
        (lambda: sm.Measure([1, np.nan]), r"points\[1\] is nan"),
        (lambda: sm.Measure([1, 2], [1]), "one a point"),
        (lambda: sm.Measure([[1], [1, 2]]), "rectangular"),
        (lambda: sm.Measure([1j]), "real"),
        (lambda: sm.Measure([-1, 1]).expect(np.log), "is nan at -1"),
        (lambda: sm.Measure([[0, 1], [2, 3]]).expect(np.abs), r"returned shape \(2, 2\)"),
        (lambda: sm.ARCH(0.2, 0, 3), "theta must be a vectorised function"),
        (lambda: sm.ARCH(min, 0, 2.5), "whole number"),
        (lambda: sm.ARCH(min, [[0, 1]], 2), "number or a vector"),
        (lambda: sm.BlackScholes(-1, 0.2), "spot must be positive"),
        (lambda: sm.BlackScholes(1, -0.2), "vol must not be negative"),
        (lambda: sm.BlackScholes([1, 1], [0.1] * 3), "one an asset"),
        (lambda: sm.BlackScholes([1, 1, 1], 0.2, corr=-0.9), "eigenvalue"),
        (lambda: sm.BlackScholes([1, 1], 0.2, corr=[[1, 0.5], [0.4, 1]]), "symmetric"),
        (lambda: sm.BlackScholes(1, 0.2).euler(0, 3), "horizon must be positive"),
        (lambda: sm.CEV(1, 0.2, -1), "beta"),
        (lambda: sm.TruncatedGaussian(0), "radius must be positive"),
        (lambda: sm.TruncatedGaussian(3, region="cube"), "'ball', 'box'"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(sm.InputError, match=message) as caught:
        make()
    assert isinstance(caught.value, ValueError)


def test_euler_scheme_is_of_the_martingale_with_sigma_at_the_start():
    arch = sm.Diffusion(lambda t, s: (1 + t) * np.sqrt(s), 4, rate=0.3, dividend=0.1).euler(2, 4)
    assert arch.times.tolist() == [0, 0.5, 1, 1.5, 2]
    x, growth = np.array([1.0, 9.0]), np.exp(0.2 * 1.5)
    assert arch.theta(3, x) == pytest.approx(2.5 * np.sqrt(x * growth) / growth * np.sqrt(0.5))


@pytest.mark.parametrize("corr", [0.4, 1, -0.5, [[1, 1, 0.3], [1, 1, 0.3], [0.3, 0.3, 1]]])
def test_black_scholes_has_its_covariance(corr):
    spot, vol = np.array([100.0, 50, 2]), np.array([0.2, 0.3, 0.1])
    theta = sm.BlackScholes(spot, vol, 0.05, [0, 0.1, 0.2], corr=corr).euler(1, 4).theta(2, [spot])
    expected = np.where(np.eye(3), 1, corr) * np.outer(spot * vol, spot * vol) / 4
    assert theta[0] @ theta[0].T == pytest.approx(expected)


@pytest.mark.parametrize("beta", [0, 0.5])
def test_cev_is_absorbed(beta):
    theta = sm.CEV(1, 2, beta).euler(1, 1).theta(0, [-1, 0, 4])
    assert theta.tolist() == [0, 0, 2 * 4**beta]


def test_rates_that_vary_in_time_reach_chains_and_brackets():
    def rate(t):
        return 0.1 if t < 0.3 else -0.02 * t

    accrued = 0.03 - 0.01 * (1 - 0.3**2)
    varying = sm.BlackScholes(100, 0.2, rate, lambda t: 0.03 * np.cos(t)).euler(1, 3)
    flat = sm.BlackScholes(100, 0.2, accrued, 0.03 * np.sin(1)).euler(1, 3)
    call = sm.payoffs.call(100)
    value = sm.build_chain(flat, 60).price(call)
    assert sm.build_chain(varying, 60).price(call) == pytest.approx(value, rel=1e-8)
    bracket, other = sm.bracket(varying, call, 0.01), sm.bracket(flat, call, 0.01)
    assert max(bracket.lower, other.lower) <= min(bracket.upper, other.upper)


def test_each_asset_may_have_its_own_dividend_curve():
    for dividend in ([lambda t: 0.1 * t, 0.02], lambda t: [0.1 * t, 0.02]):
        model = sm.BlackScholes([100, 50], 0.2, 0.05, dividend).euler(2, 1)
        chain = sm.build_chain(model, noise=sm.Rademacher(), scheme="tree")
        assert chain.price(lambda s: s.sum(axis=-1)) == pytest.approx(
            100 * np.exp(-0.2) + 50 * np.exp(-0.04), rel=1e-12
        )
    with pytest.raises(sm.InputError, match="dividend at time 0 must be one number"):
        sm.BlackScholes(100, 0.2, dividend=lambda t: [t, t])
    with pytest.raises(sm.InputError, match="must take 1 argument"):
        sm.BlackScholes(100, 0.2, rate=lambda t, s: 0.05)
