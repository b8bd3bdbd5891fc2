"""A function of two prices x and y, cut along its kinks.

For a given x it is linear in y between the *levels* and the slanted kinks. Between two *breaks* in
x none of those lines cross, so along each of them it is linear in x too. A black box is not known
to be so: it is raised by twice the bulge that is seen in the middle of each cell.
"""

import numpy as np

from sparsemc._base.arrays import Floats, Function
from sparsemc._market.hedging.kinks import distinct_lines, kink_lines

SLIVER = 1e-8  # a cell that is narrower only brackets a jump
_BESIDE = 1e-10
_SLANTED = 16
_EXTRA_LEVELS = 500
_BULGE = 1e-6  # of the function's size


class Surface:
    """`knots` are those of the options on y, with the ends of the range. `kinks` may be unknown."""

    def __init__(self, f: Function, kinks: Floats | None, knots: Floats, size: float) -> None:
        self.f, self._ends = f, (float(knots[0]), float(knots[-1]))
        lines = None if kinks is None else distinct_lines(kinks)
        self.exact = lines is not None and lines[:, 1:].all(axis=1).sum() <= _SLANTED
        if lines is None or not self.exact:
            lines = self._with_jumps(distinct_lines(kink_lines(f, *self._ends, size)), size)
        flat, upright = lines[:, 1] == 0, lines[:, 2] == 0
        slanted = lines[~flat & ~upright][:_SLANTED]
        self._slanted = slanted[:, :2] / -slanted[:, 2:]  # y = constant + slope * x
        self._upright, self.levels = (
            lines[upright, 0],
            self.inside(np.append(knots, lines[flat, 0])),
        )
        if not self.exact:
            self._refine(_BULGE * size)

    def inside(self, points: Floats) -> Floats:
        """Those in the range, in order, with its ends, and none that differ only by rounding."""
        low, high = self._ends
        points = np.sort(points[(points > low + 1e-13) & (points < high - 1e-13)])
        return np.concatenate([[low], points[np.diff(points, prepend=low) > 1e-13], [high]])

    def breaks(self) -> Floats:
        constants, slopes = self._slanted.T
        with np.errstate(all="ignore"):
            meets = (constants[:, None] - constants) / (slopes - slopes[:, None])
        crossings = (self.levels[:, None] - constants) / slopes
        return self.inside(np.concatenate([self._upright, meets.ravel(), crossings.ravel()]))

    def images(self, x: Floats) -> Floats:
        """Where the slanted kinks are, at these x."""
        return np.asarray(self._slanted[:, 0] + x[:, None] * self._slanted[:, 1]).clip(*self._ends)

    def ceiling(self, x: Floats) -> tuple[Floats, Floats]:
        """For each x, increasing y and values whose interpolation is at least the function."""
        y = np.sort(np.hstack([np.tile(self.levels, (len(x), 1)), self.images(x)]), kind="stable")
        values = self.f(x[:, None], y)
        if self.exact:
            return y, values
        bulge = np.pad(self._bulges(x, y, values).clip(min=0), [(0, 0), (1, 1)])
        return y, values + 2 * np.maximum(bulge[:, 1:], bulge[:, :-1])

    def tables(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """The function on a grid, and its ceiling there."""
        values = self.f(x[:, None], y[None])
        if self.exact:
            return values, values
        rows = [np.interp(y, *row) for row in zip(*self.ceiling(x), strict=True)]
        return values, np.maximum(rows, values)

    def _bulges(self, x: Floats, y: Floats, values: Floats) -> Floats:
        middles = self.f(x[:, None], (y[:, 1:] + y[:, :-1]) / 2)
        return np.where(np.diff(y) > SLIVER, middles - (values[:, 1:] + values[:, :-1]) / 2, 0)

    def _refine(self, tolerance: float) -> None:
        """Halve the cells that bulge most, in either direction."""
        x, room = np.quantile(self.levels, np.linspace(0, 1, 25) ** 1.01), _EXTRA_LEVELS
        self.levels = self.inside(np.append(self.levels, np.linspace(*self._ends, 65)))
        while room > 0:
            y = np.sort(np.hstack([np.tile(self.levels, (len(x), 1)), self.images(x)]))
            cells = np.searchsorted(self.levels[1:-1], (y[:, 1:] + y[:, :-1]) / 2)
            worst = np.zeros(len(self.levels) - 1)
            np.maximum.at(worst, cells, self._bulges(x, y, self.f(x[:, None], y)))
            middles = (self.levels[1:] + self.levels[:-1]) / 2
            worst /= 1 + 100 * (middles - 1) ** 2  # the tails hold little mass
            split = np.flatnonzero(worst > max(tolerance, worst.max() / 4))[:room]
            if not len(split):
                return
            self.levels, room = (
                self.inside(np.append(self.levels, middles[split])),
                room - len(split),
            )

    def _with_jumps(self, lines: Floats, size: float) -> Floats:
        """A line along which the function jumps gets a twin on either side."""
        found, along = [lines], np.linspace(*self._ends, 301)
        for constant, a, b in lines:
            sides = []
            for shifted in (constant - _BESIDE, constant + _BESIDE):
                x, y = (along, shifted + a * along) if b == -1 else (shifted + b * along, along)
                sides.append(self.f(x.clip(*self._ends), y.clip(*self._ends)))
            if np.abs(sides[0] - sides[1]).max() > 1e-6 * size:
                found.append(np.array([[constant - _BESIDE, a, b], [constant + _BESIDE, a, b]]))
        return np.vstack(found)
