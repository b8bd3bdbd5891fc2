"""The map from the martingale to the price, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sparsemc as sm
from sparsemc._models.access import forward_map
from sparsemc._models.forward import ForwardMap

TIMES = np.array([0.0, 0.5, 1.0, 2.0])
DIVIDENDS = np.array([0.01, 0.08])


@pytest.fixture
def two_assets():
    return forward_map(sm.BlackScholes([100, 90], 0.2, rate=0.05, dividend=DIVIDENDS), TIMES)


def test_a_scalar_price_grows_at_the_carry_and_is_discounted_at_the_rate():
    forward = forward_map(sm.BlackScholes(100, 0.2, rate=0.05, dividend=0.02), TIMES)
    states = np.array([-5.0, 0.0, 100.0])
    for k, time in enumerate(TIMES):
        assert_allclose(forward.prices(k, states), states * np.exp(0.03 * time), rtol=1e-15)
    assert_allclose(forward.discounts, np.exp(-0.05 * TIMES), rtol=1e-15)


@pytest.mark.parametrize("shape", [(2,), (2, 2), (5, 3, 2)])
def test_assets_lie_along_the_last_axis(two_assets, shape):
    states = np.random.default_rng(0).uniform(50, 150, shape)
    prices = two_assets.prices(3, states)
    for asset, dividend in enumerate(DIVIDENDS):
        assert_allclose(prices[..., asset], states[..., asset] * np.exp(2 * (0.05 - dividend)))
    assert_allclose(two_assets.states(3, prices), states, rtol=1e-15)


def test_one_asset_has_the_map_of_its_own_model(two_assets):
    alone = forward_map(sm.BlackScholes(90, 0.2, rate=0.05, dividend=0.08), TIMES)
    for forward in (two_assets.asset(1), alone.asset(0)):
        assert_array_equal(forward.growth, alone.growth, strict=True)
        assert_array_equal(forward.discounts, alone.discounts)


@pytest.mark.parametrize("indices", [[1, 3], (1, 3), np.array([1, 3]), slice(1, None, 2)])
def test_the_map_at_some_of_its_times(two_assets, indices):
    part = two_assets.at(indices)
    assert_allclose(part.prices(1, np.ones(2)), np.exp(2 * (0.05 - DIVIDENDS)))
    assert_allclose(part.discounts, np.exp([-0.025, -0.1]))


@pytest.mark.parametrize("shape", [(), (3,)])
def test_a_model_without_rates_has_the_identity(shape):
    forward = forward_map(sm.ARCH(lambda k, x: 1, np.ones(shape), steps=3), TIMES)
    identity = ForwardMap.identity(len(TIMES), shape)
    assert_array_equal(forward.growth, identity.growth, strict=True)
    assert_array_equal(forward.discounts, identity.discounts)
    states = np.full((4, *shape), 7.0)
    assert_array_equal(identity.prices(2, states), states)


def test_curves_are_integrated_across_a_jump():
    model = sm.BlackScholes(100, 0.2, lambda t: 0.02 if t < 0.7 else 0.06, lambda t: 0.01 * t)
    forward = forward_map(model, TIMES)
    interest = 0.02 * TIMES + 0.04 * np.maximum(TIMES - 0.7, 0)
    assert_allclose(forward.discounts, np.exp(-interest), rtol=1e-12)
    assert_allclose(forward.growth, np.exp(interest - 0.005 * TIMES**2), rtol=1e-12)


def test_an_euler_scheme_keeps_the_map_of_its_diffusion():
    scheme = sm.BlackScholes(100, 0.2, rate=0.05).euler(2, 4)
    assert_allclose(forward_map(scheme, scheme.times).growth, np.exp(0.025 * np.arange(5)))


def test_a_rate_that_would_overflow_is_refused():
    with pytest.raises(sm.InputError, match="5% is written"):
        forward_map(sm.BlackScholes(100, 0.2, rate=200), TIMES)
