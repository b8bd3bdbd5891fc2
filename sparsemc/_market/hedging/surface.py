"""A payoff f(x, y) of the moneyness at two expiries, cut along its kinks.

The *levels* are the values of y at which the payoff or an option bends, whatever x is. The other
kinks are *slanted* lines in the plane, or upright ones of constant x. For a given x, a piecewise
linear payoff is linear in y between the levels and the slanted kinks. The *breaks* are the values
of x at which any two lines cross. Between two breaks, the payoff is linear in x along each line.

A black box is not known to be linear between its kinks. The *bulge* of a cell is how far the payoff
at its middle lies above the chord. A concave function rises above its chord by at most twice that,
so a black box is raised by twice the bulge.
"""

import numpy as np

from sparsemc._base.arrays import Floats, Function
from sparsemc._market.hedging.kinks import distinct_lines, kink_lines

# Distances in moneyness. Points closer than SAME_POINT differ only by rounding. A jump is bracketed
# by lines at JUMP_OFFSET, which is beyond the error with which `kinks` locates it. A cell narrower
# than SLIVER is taken to be such a bracket, and its bulge is ignored.
SAME_POINT = 1e-13
JUMP_OFFSET = 1e-10
SLIVER = 1e-8
# Each slanted kink adds a break for every level, so their number is limited. Empirical.
MAX_SLANTED = 16

# The sampling of a black box, all empirical. Heights are shares of the payoff's size.
JUMP_PROBES = 301  # along each line
MIN_JUMP = 1e-6
EVEN_LEVELS = 65  # added before any refinement
MAX_REFINED_LEVELS = 500
NEGLIGIBLE_BULGE = 1e-6
# The quantiles of the levels at which x is tried. The power moves them off the levels themselves.
TRIAL_QUANTILES = np.linspace(0, 1, 25) ** 1.01
# The tails hold little mass, so a bulge counts half as much 10% away from the forward.
TAIL_DISCOUNT = 100


class PayoffSurface:
    """The payoff f, with the lines along which it bends.

    Parameters
    ----------
    f : callable
    kinks : ndarray or None
        Lines as in the module `kinks`, or None if they must be searched for.
    knots : ndarray
        Those of the options on y, with the ends of the range.
    size : float
        That of f's values.

    Attributes
    ----------
    exact : bool
        Whether f is known to be linear between the lines.
    levels : ndarray
    """

    def __init__(self, f: Function, kinks: Floats | None, knots: Floats, size: float) -> None:
        self._f = f
        self._bottom = float(knots[0])
        self._top = float(knots[-1])

        lines = None if kinks is None else distinct_lines(kinks)
        self.exact = lines is not None and lines[:, 1:].all(axis=1).sum() <= MAX_SLANTED
        if lines is None or not self.exact:
            lines = distinct_lines(kink_lines(f, self._bottom, self._top, size))
            lines = self._with_jumps_bracketed(lines, size)

        is_level = lines[:, 1] == 0
        is_upright = lines[:, 2] == 0
        slanted = lines[~is_level & ~is_upright][:MAX_SLANTED]
        # A slanted kink is y = constant + slope * x.
        self._constants = slanted[:, 0] / -slanted[:, 2]
        self._slopes = slanted[:, 1] / -slanted[:, 2]
        self._upright = lines[is_upright, 0]
        self.levels = self.grid(knots, lines[is_level, 0])
        if not self.exact:
            self._refine_levels(NEGLIGIBLE_BULGE * size)

    def grid(self, *parts: Floats) -> Floats:
        """The distinct points of these arrays that are in the range, in order, with its ends."""
        points = np.concatenate([part.ravel() for part in parts])
        inside = (points > self._bottom + SAME_POINT) & (points < self._top - SAME_POINT)
        points = np.sort(points[inside])
        distinct = np.diff(points, prepend=self._bottom) > SAME_POINT
        return np.concatenate([[self._bottom], points[distinct], [self._top]])

    def breaks(self) -> Floats:
        """The values of x at which two lines cross, and those of the upright kinks."""
        constants = self._constants
        slopes = self._slopes
        with np.errstate(all="ignore"):  # parallel lines meet at infinity, which `grid` drops
            with_each_other = (constants[:, None] - constants) / (slopes - slopes[:, None])
        with_levels = (self.levels[:, None] - constants) / slopes
        return self.grid(self._upright, with_each_other, with_levels)

    def slanted_at(self, x: Floats) -> Floats:
        """The y of each slanted kink, with a row for each x."""
        y = self._constants + x[:, None] * self._slopes
        return np.asarray(y.clip(self._bottom, self._top))

    def majorant(self, x: Floats) -> tuple[Floats, Floats]:
        """For each x, a row of increasing y, and values whose interpolation is at least f."""
        y = self._knots_at(x)
        values = self._f(x[:, None], y)
        if self.exact:
            return y, values
        bulges = np.pad(self._bulges(x, y, values).clip(min=0), [(0, 0), (1, 1)])
        return y, values + 2 * np.maximum(bulges[:, 1:], bulges[:, :-1])

    def tables(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """The payoff and its majorant on a grid, with a row for each x."""
        values = self._f(x[:, None], y[None])
        if self.exact:
            return values, values
        rows = zip(*self.majorant(x), strict=True)
        raised = [np.interp(y, knots, heights) for knots, heights in rows]
        return values, np.maximum(raised, values)

    def _knots_at(self, x: Floats) -> Floats:
        """For each x, the levels and the slanted kinks in order."""
        levels = np.tile(self.levels, (len(x), 1))
        return np.sort(np.hstack([levels, self.slanted_at(x)]), kind="stable")

    def _bulges(self, x: Floats, y: Floats, values: Floats) -> Floats:
        """The bulge of each cell between the knots y, at which f has these values."""
        at_middles = self._f(x[:, None], _middles(y))
        return np.where(np.diff(y) > SLIVER, at_middles - _middles(values), 0)

    def _refine_levels(self, tolerance: float) -> None:
        """Halve the cells between levels that bulge most, until none bulges by `tolerance`."""
        x = np.quantile(self.levels, TRIAL_QUANTILES)
        self.levels = self.grid(self.levels, np.linspace(self._bottom, self._top, EVEN_LEVELS))
        budget = MAX_REFINED_LEVELS
        while budget > 0:
            y = self._knots_at(x)
            cell_of = np.searchsorted(self.levels[1:-1], _middles(y))
            worst = np.zeros(len(self.levels) - 1)
            np.maximum.at(worst, cell_of, self._bulges(x, y, self._f(x[:, None], y)))
            middles = _middles(self.levels)
            worst /= 1 + TAIL_DISCOUNT * (middles - 1) ** 2
            # Halving a cell divides a smooth bulge by 4.
            halved = np.flatnonzero(worst > max(tolerance, worst.max() / 4))[:budget]
            if not len(halved):
                return
            self.levels = self.grid(self.levels, middles[halved])
            budget -= len(halved)

    def _with_jumps_bracketed(self, lines: Floats, size: float) -> Floats:
        """The lines, and one on either side of each along which f jumps."""
        parts = [lines]
        for constant, a, b in lines:
            sides = np.array([[constant - JUMP_OFFSET, a, b], [constant + JUMP_OFFSET, a, b]])
            jumps = np.abs(self._along(sides[0]) - self._along(sides[1]))
            if jumps.max() > MIN_JUMP * size:
                parts.append(sides)
        return np.vstack(parts)

    def _along(self, line: Floats) -> Floats:
        """Values of f along a line, one of whose slopes is -1."""
        constant, a, b = line
        x = y = np.linspace(self._bottom, self._top, JUMP_PROBES)
        if b == -1:
            y = constant + a * x
        else:
            x = constant + b * y
        return np.asarray(self._f(x.clip(self._bottom, self._top), y.clip(self._bottom, self._top)))


def _middles(points: Floats) -> Floats:
    """The means of neighbours along the last axis."""
    return (points[..., 1:] + points[..., :-1]) / 2
