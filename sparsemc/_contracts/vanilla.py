"""Calls and puts: functions of one argument that are known to be convex and Lipschitz."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, Function


@dataclass(frozen=True, repr=False)
class Vanilla:
    strike: float
    sign: int

    def __call__(self, x: ArrayLike) -> Floats:
        gains: Floats = self.sign * (np.asarray(x, dtype=float) - self.strike)
        return np.maximum(gains, 0.0)

    def __repr__(self) -> str:
        return f"{'call' if self.sign > 0 else 'put'}({self.strike:g})"


def call(strike: float) -> Function:
    """The function ``max(x - strike, 0)``."""
    return Vanilla(checks.number(strike, "strike"), 1)


def put(strike: float) -> Function:
    """The function ``max(strike - x, 0)``."""
    return Vanilla(checks.number(strike, "strike"), -1)
