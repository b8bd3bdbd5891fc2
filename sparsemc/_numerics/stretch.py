"""Grids that are even near a centre and geometric far from it.

They are even in ``u = asinh((x - centre) / scale)``. This is the usual sinh stretching of finite
difference grids (Tavella and Randall, "Pricing Financial Instruments", 2000).
"""

from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats


class SinhStretch(NamedTuple):
    """The map ``x = centre + scale * sinh(u)``, which is nearly linear within one `scale`."""

    centre: float
    scale: float

    def coordinates(self, values: Floats) -> Floats:
        """The coordinate u of each value x."""
        return np.asarray(np.arcsinh((values - self.centre) / self.scale))

    def values(self, coordinates: Floats) -> Floats:
        """The value x at each coordinate u."""
        return np.asarray(self.centre + self.scale * np.sinh(coordinates))

    def grid(self, low: float, high: float, count: int) -> Floats:
        """`count` values that are evenly spaced in u, from exactly `low` to exactly `high`."""
        first, last = self.coordinates(np.array([low, high]))
        nodes = self.values(np.linspace(first, last, count)).clip(low, high)
        nodes[0] = low
        nodes[-1] = high
        return nodes
