"""Walls at which a chain absorbs paths at the wrong time.

Where the volatility is nearly proportional to the distance from a wall, as for CEV with beta near
1, a path falls through hundreds of powers of ten before it stops. No grid follows that. It only
matters to a payoff that jumps at the wall, but then successive chains can agree on a wrong value.
"""

from dataclasses import dataclass

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._pricing.discretisations.volatility_profile import VolatilityProfile


@dataclass(frozen=True)
class AbsorbingBoundary:
    """Times are shares of the horizon."""

    asset: int
    side: int  # 0 below the spot, 1 above
    distance: float  # from the spot, in the asset's scale
    lag: float  # how much too early a path is absorbed, since the scale ends short of the wall
    depth: int  # the wall's node, and those beside it that hold a path far too long

    def nodes(self, tensor: Floats, count: int) -> Floats:
        """A view of the first nodes from the wall, which come first, in a table that has an axis
        of columns and then one for each asset."""
        return np.moveaxis(tensor, self.asset + 1, 0)[:: 1 - 2 * self.side][:count]

    def doubt(self, time: float) -> float:
        """A bound on the share of the paths absorbed by then that may be misplaced. It is the lag,
        times twice the rate at which the chance of a Brownian first passage grows."""
        share = self.lag / time * (2 + self.distance**2 / time)
        return 1.0 if self.depth > 1 else min(share, 1.0)


def doubtful(
    survey: VolatilityProfile, asset: int, side: int, z: Floats, grid: Floats
) -> AbsorbingBoundary | None:
    """The wall at one end of an asset's grid, unless the chain reaches it on time."""
    scale, depth = survey.scales[asset], 1
    assert scale is not None
    if len(survey.spot) > 1:  # with one asset, the holding times are exact integrals
        z, gaps = z[:: 1 - 2 * side], np.abs(np.diff(grid[:: 1 - 2 * side]))
        deviations = survey.units[asset] * np.exp(scale.tilt(z[1:-1]))
        holding = (gaps[:-1] / deviations) * (gaps[1:] / deviations)
        slow = (holding > max(0.1, 4 * (z[1] - z[0]) ** 2)) & (z[1:-1] * z[0] > 0)
        depth = int(np.flatnonzero(slow).max(initial=-1)) + 2
    if depth == 1 and scale.lags[side] < 1e-13:
        return None
    return AbsorbingBoundary(asset, side, abs(scale.ends[side]), scale.lags[side], depth)
