"""Least squares in which a residual counts only outside an interval.

The problem is to minimise, over the parameters p,

    sum(weight * (distance from f(p) to [low, high])^2) + (p - centre)' H (p - centre).

It is solved by the method of Levenberg and Marquardt. Only f is made linear at each step, and the
intervals are kept, so a step sees the limits that it is about to cross. SciPy's `least_squares`
would make the distances linear too, and would then find those limits one step at a time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from sparsemc._base.arrays import Floats, Ints

# All are empirical. After editing, run benchmarks/calibration.py.
_MAX_STEPS = 30
_MAX_NEWTON_STEPS = 12  # on one linear model
_MAX_HALVINGS = 12  # of one of those
_ENOUGH_PROGRESS = 2e-3  # a step that gains less than this share of the loss is the last
_FIRST_DAMPING = 1.0
_DAMPING_FACTOR = 5.0
_MAX_MOVE = 1.0  # of any parameter in one step
_GOOD_AGREEMENT = 0.5  # the share of its promised gain at which a step lowers the damping


class Loss(NamedTuple):
    """The terms of the problem. Term i is about the output ``f(p)[output[i]]``."""

    output: Ints
    low: Floats
    high: Floats
    weight: Floats
    hessian: Floats
    centre: Floats

    def excess(self, values: Floats) -> Floats:
        chosen = values[self.output]
        return np.asarray(chosen - chosen.clip(self.low, self.high))

    def at(self, parameters: Floats, values: Floats) -> float:
        offset = parameters - self.centre
        return float(self.weight @ self.excess(values) ** 2 + offset @ self.hessian @ offset)


def minimise(
    loss: Loss, f: Callable[[Floats], Floats], jacobian: Callable[[Floats], Floats], start: Floats
) -> Floats:
    """Return the parameters at a local minimum, or the best that `_MAX_STEPS` steps reach."""
    parameters = start
    values = f(parameters)
    slopes = jacobian(parameters)
    damping = _FIRST_DAMPING
    for _ in range(_MAX_STEPS):
        current = loss.at(parameters, values)
        step = _best_step(loss, parameters, values, slopes, damping)
        step *= _MAX_MOVE / max(np.abs(step).max(), _MAX_MOVE)
        promised = current - loss.at(parameters + step, values + slopes @ step)
        new_values = f(parameters + step)
        gained = current - loss.at(parameters + step, new_values)
        if gained > 0:
            parameters = parameters + step
            values = new_values
        if promised <= _ENOUGH_PROGRESS * current:
            break
        if gained > 0:
            slopes = jacobian(parameters)
        agrees = gained > _GOOD_AGREEMENT * promised
        damping *= 1 / _DAMPING_FACTOR if agrees else _DAMPING_FACTOR
    return parameters


def _best_step(
    loss: Loss, parameters: Floats, values: Floats, slopes: Floats, damping: float
) -> Floats:
    """Minimise the damped loss of the linear model, which is convex, by Newton's method."""

    def damped_loss(step: Floats) -> float:
        return loss.at(parameters + step, values + slopes @ step) + damping * float(step @ step)

    step = np.zeros(len(parameters))
    current = damped_loss(step)
    for _ in range(_MAX_NEWTON_STEPS):
        excess = loss.excess(values + slopes @ step)
        pull = np.bincount(loss.output, loss.weight * excess, len(values))
        stiffness = np.bincount(loss.output, loss.weight * (excess != 0), len(values))
        gradient = pull @ slopes + loss.hessian @ (parameters + step - loss.centre) + damping * step
        active = slopes[stiffness > 0]
        hessian = (active.T * stiffness[stiffness > 0]) @ active + loss.hessian
        hessian[np.diag_indices_from(hessian)] += damping
        direction = -cho_solve(cho_factor(hessian), gradient)
        if -gradient @ direction <= _ENOUGH_PROGRESS**2 * current:
            break
        for _ in range(_MAX_HALVINGS):
            trial = damped_loss(step + direction)
            if trial < current:
                break
            direction /= 2
        else:
            break
        step = step + direction
        current = trial
    return step
