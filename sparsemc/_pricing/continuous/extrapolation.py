"""Richardson's extrapolation of results whose errors fall by known ratios, with an error figure."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._pricing.differences import Estimate


class Convergence(NamedTuple):
    """How a method's error falls when it is refined, and how far to trust that.

    Attributes
    ----------
    ratios
        The factors by which the leading terms of the error fall from one level to the next.
    on_change, on_previous
        Weights on the last two changes of the extrapolated result. The earlier one guards against
        two levels that agree by luck.
    on_correction
        The share of the extrapolation's own correction that may be wrong, if the error wobbles.
    """

    ratios: tuple[float, ...]
    on_change: float
    on_previous: float
    on_correction: float = 0.0


def extrapolated(levels: Sequence[Estimate], convergence: Convergence) -> Estimate:
    """The limit of these levels. Its error is infinite until there are enough of them."""
    numbers = np.array([level.numbers for level in levels])
    errors = np.array([level.errors for level in levels])
    finest = numbers[-1]
    if len(levels) < len(convergence.ratios) + 3:
        return Estimate(finest, np.full_like(finest, np.inf))
    for ratio in convergence.ratios:
        numbers = (ratio * numbers[1:] - numbers[:-1]) / (ratio - 1)
        errors = (ratio * errors[1:] + errors[:-1]) / (ratio - 1)
    previous, change = np.abs(np.diff(numbers[-3:], axis=0))
    error: Floats = np.maximum(convergence.on_change * change, convergence.on_previous * previous)
    error = np.maximum(error, convergence.on_correction * np.abs(numbers[-1] - finest))
    return Estimate(numbers[-1], error + errors[-1])
