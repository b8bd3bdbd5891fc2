"""Martingale models in discrete time."""

from typing import Any

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, Function, frozen
from sparsemc._base.memory import require_memory
from sparsemc._models.rates import Rates
from sparsemc._models.start import checked_start


class ARCH:
    """The martingale ``X[k+1] = X[k] + theta(k, X[k]) Z[k+1]``.

    Parameters
    ----------
    theta : callable
        ``theta(k, x)`` maps states ``(N,)`` to ``(N,)`` for a scalar model, and ``(N, d)`` to
        ``(N, d, q)`` for a vector one. It may return a constant: a number, or a ``(d, q)`` matrix.
    x0 : number, vector or law
        A vector is always one point.
    steps : int

    Attributes
    ----------
    times : ndarray
        0, 1, ..., `steps`, unless the model is the Euler scheme of a diffusion.

    Examples
    --------
    >>> sm.ARCH(lambda k, x: np.sqrt(0.1 + 0.15 * x**2), 0.3, steps=6)
    ARCH(6 steps to time 6, scalar)
    """

    def __init__(self, theta: Function, x0: Any, steps: int) -> None:
        self.theta = checks.function(theta, "theta")
        self.x0, self._shape = checked_start(x0)
        self.steps = checks.integer(steps, "steps")
        require_memory(1e3 * self.steps, f"a model of {self.steps:,} steps", "use fewer steps")
        self.times = frozen(np.arange(self.steps + 1.0))
        self._rates = Rates(0, 0, self._shape)

    def _coefficients(self, k: int, states: Floats) -> Floats:
        """theta at step k, checked, with shape ``(N, d, q)``."""
        with np.errstate(all="ignore"):
            values = self.theta(k, states.copy())
        return checks.coefficients(values, states, f"theta of step {k}")

    def __repr__(self) -> str:
        return f"ARCH({self.steps} steps to time {self.times[-1]:g}, {describe(self._shape)})"


def describe(shape: tuple[int, ...]) -> str:
    return f"dimension {shape[0]}" if shape else "scalar"
