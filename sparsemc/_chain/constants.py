"""The constants of a model that its error bounds need, and how well they are known."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats, as_columns
from sparsemc._base.errors import InputError
from sparsemc._chain.rows.kernels import kernel_noise
from sparsemc._chain.step import Origin
from sparsemc._models.access import has_exact_lipschitz, kernel_at, theta_at
from sparsemc._models.discrete import ARCH, MartingaleKernel
from sparsemc._models.lipschitz import sampled_lipschitz

_SLOPE_ROUNDING = 1e-6  # a sampled slope is a difference quotient, and good to about this


class Lipschitz(NamedTuple):
    """For each step, in the operator and the Frobenius norm; and "exact", "given" or "sampled"."""

    operator: Floats
    frobenius: Floats
    source: str


def lipschitz_constants(origin: Origin) -> Lipschitz:
    """A given constant is refused if sampling finds a steeper slope."""
    model = origin.model
    given = origin.model.lipschitz
    if has_exact_lipschitz(model) and given is not None:
        return Lipschitz(given, given, "exact")
    grids = [as_columns(origin.start.law.points), *(step.grid for step in origin.steps)]
    slopes = np.empty((2, model.steps))
    ranks = np.empty(model.steps)
    for k in range(model.steps):
        f = _coefficient(origin, k)
        scale = float(np.median(np.abs(grids[k + 1] - np.median(grids[k + 1], axis=0))))
        slopes[:, k] = sampled_lipschitz(f, np.vstack(grids[k : k + 2]), scale)
        ranks[k] = min(f(grids[k][:1]).shape[1:])
    if given is None:
        return Lipschitz(slopes[0], slopes[1], "sampled")
    if (steeper := slopes[0] > given * (1 + _SLOPE_ROUNDING)).any():
        k = int(steeper.argmax())
        slope = "no bound" if slopes[0, k] == math.inf else f"the value {slopes[0, k]:.6g}"
        raise InputError(
            f"lipschitz is too small: it allows a slope of {given[k]:.6g} at step {k}, and "
            f"sampling finds {slope}; raise it, or leave it out"
        )
    return Lipschitz(given, given * np.sqrt(ranks), "given")


def _coefficient(origin: Origin, k: int) -> Callable[[Floats], Floats]:
    """theta; or a kernel as a vector whose length is its root mean square over the noise."""
    model = origin.model
    if isinstance(model, ARCH):
        return lambda x: theta_at(model, k, x)
    assert isinstance(model, MartingaleKernel)
    z, weights = kernel_noise(model, origin.noises[k])

    def images(x: Floats) -> Floats:
        moved = kernel_at(model, k, np.repeat(x, len(z), axis=0), np.tile(z, (len(x), 1)))
        scaled = moved.reshape(len(x), len(z), -1) * np.sqrt(weights)[:, None]
        return np.asarray(scaled.reshape(len(x), -1, 1))

    return images
