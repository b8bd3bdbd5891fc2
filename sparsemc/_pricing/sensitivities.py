"""The Greeks that come on request: vega, rho and theta.

Vega and rho are differences of the prices under bumped models. Theta needs no further price. Until
the first date the value V solves the pricing equation, so with the covariance rate a of the prices,

    theta = r V - sum_i (r - q_i) S_i delta_i - sum_ij a_ij gamma_ij / 2.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._models.access import forward_map, model_shape, volatility_at
from sparsemc._models.bumps import with_rate_shift, with_volatility_shift
from sparsemc._models.diffusion import Diffusion, EulerScheme
from sparsemc._models.discrete import ARCH
from sparsemc._pricing.differences import Estimate, differentiate
from sparsemc._pricing.result import Price, with_greek
from sparsemc._pricing.today import spot_scales

ALWAYS = ("delta", "gamma")
ON_REQUEST = ("vega", "rho", "theta")

_INSTANT = 1e-7  # in years, about three seconds: the rates and sigma are read this soon after today
_INSTANT_ROUNDING = 1e-15 / _INSTANT  # of a rate that is read from the growth over that time
# The first steps of the differences. They are empirical, and affect only the work and the size of
# the error figures.
_VOLATILITY_TIMES = 7  # at which the typical volatility is sampled
_STEPS_PER_VOLATILITY = 24
_LEAST_VOLATILITY_STEP = 1e-4
_RATE_STEP_RANGE = (1e-4, 0.01)  # of the rate times the horizon


def checked_greeks(greeks: object, model: Diffusion | ARCH) -> frozenset[str]:
    """The names of all the Greeks to give. Those that mean nothing for the model are refused."""
    names = [greeks] if isinstance(greeks, str) else greeks
    if not isinstance(names, list | tuple | set | frozenset):
        raise InputError(f'greeks must be a list of names, such as ["vega"], not {greeks!r:.80}')
    for name in names:
        if not (isinstance(name, str) and name in ALWAYS + ON_REQUEST):
            raise InputError(
                f'greeks may hold "vega", "rho" and "theta", not {name!r:.80}; delta and gamma '
                "always come"
            )
        if name == "theta" and isinstance(model, ARCH):
            raise InputError(
                "a model in discrete time has no theta, since no time passes between its steps; "
                "leave it out of greeks, or price under a diffusion"
            )
        if name in ON_REQUEST and not isinstance(model, Diffusion | EulerScheme):
            raise InputError(
                f"a plain ARCH model has no {name}, since it has no rate and no yearly volatility; "
                "leave it out of greeks, or use a diffusion or its Euler scheme"
            )
    return frozenset([*ALWAYS, *names])


def theta_from_jets(model: Diffusion, spot: Floats, jets: Estimate) -> Estimate:
    """Each contract's theta. Its error counts how fast the model's coefficients change."""
    weights = _pricing_equation(model, spot, _INSTANT)
    drift = np.abs(_pricing_equation(model, spot, 2 * _INSTANT) - weights)
    drift[: 1 + len(spot)] += _INSTANT_ROUNDING * np.append(1, np.abs(spot))
    errors = jets.errors @ np.abs(weights) + 2 * np.abs(jets.numbers) @ drift
    return Estimate(jets.numbers @ weights, errors)


def _pricing_equation(model: Diffusion, spot: Floats, time: float) -> Floats:
    """The weights of a jet in theta, from the coefficients at a time just after today."""
    forward = forward_map(model, np.array([time]))
    rate = -math.log(forward.discounts[0]) / time
    carry = np.log(forward.growth[0]).ravel() / time
    sigma = _sigma(model, time, spot)
    return np.concatenate([[rate], -carry * spot, -(sigma @ sigma.T).ravel() / 2])


def _sigma(model: Diffusion, time: float, spot: Floats) -> Floats:
    return np.asarray(volatility_at(model, time, spot.reshape(1, *model_shape(model)))[0])


def with_model_greeks(
    prices: list[Price],
    reprice: Callable[[Diffusion | ARCH], list[Price]],
    model: Diffusion | ARCH,
    spot: Floats,
    horizon: float,
    greeks: frozenset[str],
) -> list[Price]:
    """The prices with vega and rho, if asked for. `spot` and `horizon` only scale the bumps."""
    diffusion = model.diffusion if isinstance(model, EulerScheme) else model
    assert isinstance(diffusion, Diffusion)

    def slope(bumped: Callable[[float], Diffusion], step: float) -> Estimate:
        def worth(shifts: Floats) -> Estimate:
            rows = [reprice(_like(model, bumped(h))) if h else prices for h in shifts[:, 0]]
            values = np.array([[each.value for each in row] for row in rows])
            return Estimate(values, np.array([[each.error for each in row] for row in rows]))

        jets = differentiate(worth, np.zeros(1), np.array([step]))
        return Estimate(jets.numbers[:, 1], jets.errors[:, 1])

    volatilities = _typical_volatilities(diffusion, spot, horizon)
    if "vega" in greeks:
        steps = np.maximum(volatilities / _STEPS_PER_VOLATILITY, _LEAST_VOLATILITY_STEP)
        by_asset = [
            slope(partial(with_volatility_shift, diffusion, asset), step)
            for asset, step in enumerate(steps)
        ]
        vegas, errors = np.stack(by_asset, axis=-1).reshape(2, len(prices), *model_shape(model))
        prices = list(map(partial(_with, "vega"), prices, vegas, errors))
    if "rho" in greeks:
        deviation = volatilities.min() * math.sqrt(horizon)
        step = np.clip(deviation / _STEPS_PER_VOLATILITY, *_RATE_STEP_RANGE) / (horizon or 1.0)
        rhos, errors = slope(partial(with_rate_shift, diffusion), step)
        prices = list(map(partial(_with, "rho"), prices, rhos, errors))
    return prices


def _with(name: str, price: Price, number: Floats, error: Floats) -> Price:
    return with_greek(price, name, number, error)


def _like(model: Diffusion | ARCH, diffusion: Diffusion) -> Diffusion | ARCH:
    """The diffusion, or its Euler scheme if the model is one."""
    if isinstance(model, ARCH):
        return diffusion.euler(float(model.times[-1]), model.steps)
    return diffusion


def _typical_volatilities(model: Diffusion, spot: Floats, horizon: float) -> Floats:
    """Each asset's lognormal volatility at the spot, as a root mean square over time."""
    times = (np.arange(_VOLATILITY_TIMES) + 0.5) * (horizon or _INSTANT) / _VOLATILITY_TIMES
    variances = np.mean([(_sigma(model, time, spot) ** 2).sum(axis=1) for time in times], axis=0)
    deviations = np.sqrt(variances)
    # A price that starts near 0 is soon as large as its deviation.
    sizes = np.maximum(np.abs(spot), deviations * math.sqrt(horizon))
    return np.asarray(deviations / spot_scales(sizes))
