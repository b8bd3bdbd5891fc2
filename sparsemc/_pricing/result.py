"""What `price` returns."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sparsemc._base.arrays import Floats, frozen
from sparsemc._pricing.continuous.boundary import ExerciseBoundary


@dataclass(frozen=True, eq=False, repr=False)
class Price:
    """A price under a model. ``float(price)`` is its value.

    Attributes
    ----------
    value : float
    error : float
        A cautious estimate of the distance from the true price. It is not a proof.
    delta : float, or ndarray ``(d,)``
    gamma : float, or ndarray ``(d, d)``
        The derivatives in the spot, with sigma fixed as a function of time and price. A fixing at
        date 0 moves with the spot.
    vega : float, or ndarray ``(d,)``, or None
        The derivative in h, when ``h S`` is added to an asset's sigma.
    rho : float or None
        The derivative in a parallel shift of the rate of interest.
    theta : float or None
        The change for a year as time passes, with the spot, the dates and today's fixing held.
        These three are None unless they were asked for.
    errors : dict
        An error figure for "value" and for each Greek, in its shape. A Greek and its figure are NaN
        where it does not exist, or cannot be told.
    levels : tuple of float
        The value on each chain, from the coarsest to the finest, before any extrapolation.
    states : int
        The most prices that the finest chain has at one date.
    boundary : ExerciseBoundary or None
        For an `American` contract on one asset: where it is best to exercise, at each time.
    """

    value: float
    error: float
    delta: float | Floats
    gamma: float | Floats
    levels: tuple[float, ...]
    states: int
    vega: float | Floats | None = None
    rho: float | None = None
    theta: float | None = None
    errors: dict[str, float | Floats] = field(default_factory=dict)
    boundary: ExerciseBoundary | None = None

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        return f"Price({self.value:.10g}, error {self.error:.1e})"


def price_from_jet(
    jet: Floats, errors: Floats, levels: list[float], states: int, shape: tuple[int, ...]
) -> Price:
    """From the row ``[value, gradient, Hessian]`` and its errors, for a model of this shape."""
    value, delta, gamma = _unpacked(jet, shape)
    error, delta_error, gamma_error = _unpacked(errors, shape)
    figures = {"value": error, "delta": delta_error, "gamma": gamma_error}
    return Price(value, error, delta, gamma, tuple(levels), states, errors=figures)


def _unpacked(jet: Floats, shape: tuple[int, ...]) -> tuple[float, float | Floats, float | Floats]:
    if not shape:
        value, delta, gamma = jet.tolist()
        return value, delta, gamma
    d = shape[0]
    return float(jet[0]), _public(jet[1 : 1 + d]), _public(jet[1 + d :].reshape(d, d))


def with_greek(price: Price, name: str, number: float | Floats, error: float | Floats) -> Price:
    """The same price with one more Greek."""
    changes: dict[str, Any] = {name: _public(number)}
    return replace(price, errors={**price.errors, name: _public(error)}, **changes)


def mixture(prices: list[Price], weights: Floats) -> Price:
    """The price for a random start. The Greeks are for a move of all its points together."""
    if len(prices) == 1:
        return prices[0]

    def mean(parts: list[Any]) -> Any:
        return _public(np.tensordot(weights, parts, 1))

    names = prices[0].errors
    numbers = {name: mean([getattr(each, name) for each in prices]) for name in names}
    errors = {name: mean([each.errors[name] for each in prices]) for name in names}
    states = max(each.states for each in prices)
    return Price(error=errors["value"], levels=(), states=states, errors=errors, **numbers)


def _public(number: float | Floats) -> float | Floats:
    return frozen(np.array(number)) if np.ndim(number) else float(number)
