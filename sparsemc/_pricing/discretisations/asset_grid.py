"""One asset's grid under a local volatility: even in its Lamperti coordinate z.

The spot is on a node, and the two end nodes absorb. An end is of one of three kinds. It may be a
plain cut, too far away to matter. It may be a boundary, at which the diffusion stops too. Or it may
stand for an infinity that is only a finite distance away in z, as for CEV with beta above 1. X is
then a strict local martingale, and the mean that is carried off there is lost.

Where sigma changes character just after today, as Dupire's does, the value has fine structure near
the spot. The grid is then even in another coordinate, whose cells shrink there (`Focus`).
"""

import math
from dataclasses import dataclass

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._pricing.budget import TooLarge, check_size
from sparsemc._pricing.discretisations.lamperti import LampertiTransform

_TINY = 1e-9  # stands for a slope of 0 in a division
_ENTRIES_PER_NODE = 10  # about how many numbers a node needs while the rates are computed

# These are empirical. After editing, run benchmarks/error_coverage.py.
_UNLIKELY = 5  # an end beyond this z is hardly ever reached
_SNAP = 1.6  # an end node within this many cells of the end of z moves onto it
_MOST_END_GAP = 1e3  # the cell beside an infinite end is at most this many times the next
_WIDE_LOG_RANGE = 24  # of the cells' widths; rounding is magnified by up to the root of their ratio
_STEEP_LOG_GROWTH = 0.7  # a cell is steep if it is about twice as wide as the last,
_STEEP_LOG_WIDTH = 3  # and about 20 times as wide as the cell at the spot
_FOCUS_WIDTH = 0.5  # in deviations of the shortest step
_LINEAR_BEYOND = 30  # in those widths, where sinh is an exponential to rounding error


@dataclass(frozen=True)
class Focus:
    """The map ``z = width * asinh(shrink * sinh(u / width))``.

    Its slope is `shrink` at 0, and grows geometrically to 1.
    """

    shrink: float
    width: float

    def z(self, u: Floats) -> Floats:
        return self._map(u, self.shrink)

    def u(self, z: tuple[float, float]) -> list[float]:
        return list(self._map(np.array(z), 1 / self.shrink).tolist())

    def _map(self, points: Floats, slope: float) -> Floats:
        if slope == 1:
            return points
        near = points.clip(-_LINEAR_BEYOND * self.width, _LINEAR_BEYOND * self.width)
        mapped = self.width * np.arcsinh(slope * np.sinh(near / self.width))
        return np.asarray(mapped + points - near)


class AssetGrid:
    """A grid with `density` nodes to the deviation `shortest`, and `spare` nodes beyond `radius`.

    The cells at the spot are narrower by the factor `shrink`.

    Attributes
    ----------
    z, levels : the nodes, in the Lamperti coordinate and in X.
    spacing : the width in z of a cell that is not near the spot.
    spot : the index of the spot.
    boundary_sides, infinite_sides : the ends of those kinds; 0 is the lower and 1 the upper.
    steep : the nodes where prices explode from one to the next, which stencils cannot follow.
    skew : how much likelier a jump is one way than the other, where that can magnify rounding.
    """

    def __init__(
        self,
        transform: LampertiTransform,
        shortest: float,
        density: int,
        radius: float,
        spare: int,
        shrink: float,
    ) -> None:
        self.transform = transform
        self._focus = Focus(shrink, _FOCUS_WIDTH * shortest)
        self._extent = transform.extent(radius)
        self._reaches = [self._extent[side] == transform.ends[side] for side in (0, 1)]
        self.spacing = self._coarsest_cell(shortest) / density
        below, above = self._cell_counts(self.spacing, spare)
        self.z = self._focus.z(self.spacing * np.arange(-below, above + 1, dtype=np.float64))
        self.spot = below

        self.boundary_sides: list[int] = []
        self.infinite_sides: list[int] = []
        for side in (0, 1):
            if self._reaches[side]:
                self._classify_end(side)
        self.levels = self._node_levels()
        if not np.diff(self.levels).min() > 0:
            raise TooLarge

        log_widths = np.log(np.diff(self.levels))
        growth = np.abs(np.diff(log_widths))
        wide = log_widths[1:] > log_widths[self.spot] + _STEEP_LOG_WIDTH
        self.steep = np.pad((growth > _STEEP_LOG_GROWTH) & wide, 1, mode="edge")
        self.skew = 0.0
        if np.ptp(log_widths[1:-1]) > _WIDE_LOG_RANGE:
            self.skew = float(np.tanh(growth[1:-1].max() / 2))

    def levels_at(self, places: Floats) -> Floats:
        """X at some places, where node j is at the place j."""
        last = len(self.z) - 1
        lowest = self.levels[0]
        highest = self.levels[-1]
        levels = self.transform.levels(self._focus.z(self.spacing * (places - self.spot)))
        levels = np.where(places >= last, highest, levels.clip(lowest, highest))
        return np.where(places <= 0, lowest, levels)

    def _coarsest_cell(self, shortest: float) -> float:
        """A cell in z that resolves the shortest step, and the change of the volatility."""
        near_spot = np.array([0, min(self._extent[1] / 2, 1)])
        slope = float(np.ptp(self.transform.log_volatility(near_spot)))
        cell = min(shortest, 1 / max(slope, _TINY))
        extent = self._focus.u(self._extent)
        distances = [abs(extent[side]) for side in (0, 1) if self._reaches[side]]
        if not distances:
            return cell
        nearer = min(distances)  # that end is a whole number of cells from the spot
        return nearer / math.ceil(nearer / cell)

    def _cell_counts(self, spacing: float, spare: int) -> tuple[int, int]:
        """The numbers of cells below and above the spot. Their sum is even."""
        transform = self.transform
        low, high = self._focus.u(self._extent)
        lowest, highest = self._focus.u(transform.ends)
        below = min(math.ceil(-low / spacing) + spare, math.ceil(-lowest / spacing - 0.5))
        above = min(math.ceil(high / spacing) + spare, math.ceil(highest / spacing - 0.5))
        check_size((below + above) * _ENTRIES_PER_NODE)
        # An end that is unlikely is reached in one jump from where the grid loses track.
        if self._reaches[1] and transform.ends[1] > _UNLIKELY and transform.boundaries[1] is None:
            above = self._regular_cells(spacing, above)
        if (
            self._reaches[0]
            and transform.ends[0] < -_UNLIKELY
            and transform.boundaries[0] is not None
        ):
            below = self._regular_cells(-spacing, below)

        if (below + above) % 2 == 0:
            return below, above
        if (above + 1) * spacing < highest:
            return below, above + 1
        if -(below + 1) * spacing > lowest:
            return below + 1, above
        return below, above - 1

    def _regular_cells(self, step: float, count: int) -> int:
        """How many of `count` cells from the spot come before one is twice or half the last."""
        z = self._focus.z(step * np.arange(count, dtype=np.float64))
        widths = np.abs(np.diff(self.transform.levels(z))) / np.abs(np.diff(z))
        irregular = (widths[1:] > 2 * widths[:-1]) | (2 * widths[1:] < widths[:-1])
        return int(np.append(irregular, True).argmax()) + 2

    def _classify_end(self, side: int) -> None:
        """Decide what happens at an end of z that the asset can reach."""
        boundary = self.transform.boundaries[side]
        if self.transform.undefined[side]:
            raise InputError(
                f"sigma is not finite beyond about {boundary:.6g}, which the price can reach; "
                "extend it there"
            )
        if boundary is not None:
            self.boundary_sides.append(side)
        elif self.transform.converges[side]:
            self.infinite_sides.append(side)
        else:
            raise TooLarge

    def _node_levels(self) -> Floats:
        lowest, highest = self.transform.ends
        z = self.z.copy()
        if 0 in self.boundary_sides or z[0] - _SNAP * self.spacing < lowest:
            z[0] = lowest
        if z[-1] + _SNAP * self.spacing > highest:
            z[-1] = highest
        levels = self.transform.levels(z)
        for side in self.infinite_sides:  # nothing moves to such an end, so it need not be so far
            inward = from_end(levels, side)
            gaps = inward[:2] - inward[1:3]
            inward[0] = inward[1] + min(gaps[0], _MOST_END_GAP * gaps[1], key=abs)
        return levels


def from_end(values: Floats, side: int) -> Floats:
    """A view that starts at the lower (0) or the upper (1) end of the first axis."""
    return values[::-1] if side else values
