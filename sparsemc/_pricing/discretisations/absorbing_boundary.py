"""Boundaries at which a chain absorbs paths at the wrong time.

Where the volatility is nearly proportional to the distance from a boundary, as for CEV with beta
near 1, a path falls through hundreds of powers of ten before it stops. No grid follows that. It
only matters to a payoff that jumps there, but then successive chains can agree on a wrong value.
"""

from dataclasses import dataclass

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._pricing.discretisations.asset_grid import AssetGrid, from_end
from sparsemc._pricing.discretisations.volatility_profile import VolatilityProfile

_NEGLIGIBLE_LAG = 1e-13  # it is lost in rounding
# A node holds a path far too long if it does so for this share of the horizon, and for this many
# times as long as a regular node. Both are empirical.
_LONG_HOLD = 0.1
_LONG_HOLD_RATIO = 4


@dataclass(frozen=True)
class AbsorbingBoundary:
    """One end of an asset's grid. Times are shares of the horizon.

    Attributes
    ----------
    side : 0 below the spot, and 1 above.
    distance : from the spot, in the Lamperti coordinate.
    lag : how much too early a path is absorbed, since that coordinate ends short of the boundary.
    depth : counts the boundary's node, and those beside it that hold a path far too long.
    """

    asset: int
    side: int
    distance: float
    lag: float
    depth: int

    def nodes(self, tensor: Floats, count: int) -> Floats:
        """A view of the first nodes from the boundary, along a new first axis.

        The tensor has an axis of columns, and then one for each asset.
        """
        return from_end(np.moveaxis(tensor, self.asset + 1, 0), self.side)[:count]

    def misplaced_share(self, time: float) -> float:
        """A bound on the share of the paths absorbed by then that may be misplaced.

        It is the lag, times twice the rate at which the chance of a Brownian first passage grows.
        """
        if self.depth > 1:
            return 1.0
        return min(self.lag / time * (2 + self.distance**2 / time), 1.0)


def mistimed_boundaries(
    profile: VolatilityProfile, grids: list[AssetGrid]
) -> list[AbsorbingBoundary]:
    """The boundaries that the chain on these grids does not reach on time."""
    boundaries = []
    for asset, grid in enumerate(grids):
        for side in grid.boundary_sides:
            # With one asset, the holding times are exact integrals.
            depth = 1 if len(grids) == 1 else _depth(grid, side, profile.deviations[asset])
            lag = grid.transform.lags[side]
            if depth > 1 or lag >= _NEGLIGIBLE_LAG:
                distance = abs(grid.transform.ends[side])
                boundaries.append(AbsorbingBoundary(asset, side, distance, lag, depth))
    return boundaries


def _depth(grid: AssetGrid, side: int, deviation_at_spot: float) -> int:
    z = from_end(grid.z, side)
    gaps = np.abs(np.diff(from_end(grid.levels, side)))
    deviations = deviation_at_spot * np.exp(grid.transform.log_volatility(z[1:-1]))
    holding_times = (gaps[:-1] / deviations) * (gaps[1:] / deviations)
    too_long = holding_times > max(_LONG_HOLD, _LONG_HOLD_RATIO * (z[1] - z[0]) ** 2)
    on_this_side = z[1:-1] * z[0] > 0
    return int(np.flatnonzero(too_long & on_this_side).max(initial=-1)) + 2
