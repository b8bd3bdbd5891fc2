"""A continuous scipy.stats law on the line, with accurate moments on any cells."""

import math
import warnings
from typing import Any

import numpy as np
from scipy.special import roots_legendre

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError

_NODES, _WEIGHTS = roots_legendre(12)
_MOST_PANELS = 50_000


class Density:
    """The law of ``loc + scale * Y``. All methods are about Y, which keeps its digits.

    The line is cut once into panels on which a Gauss-Legendre rule integrates the density to
    rounding error. Moments of a cell are sums of positive terms over the panels within it.
    """

    def __init__(self, frozen: Any) -> None:
        family = frozen.dist
        names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = dict(zip(names, frozen.args, strict=False)) | frozen.kwds
        if any(np.ndim(value) for value in given.values()):
            raise InputError(
                "a scipy.stats law must have scalar parameters; in several dimensions, use "
                "multivariate_normal, a Measure or samples"
            )
        self.loc, self.scale = float(given.pop("loc", 0)), float(given.pop("scale", 1))
        self._law, self.name = family(**given), family.name
        with warnings.catch_warnings(action="ignore"):
            self.low, self.high = map(float, self._law.support())
            if not (self.low < self.high and 0 < self.scale < math.inf and math.isfinite(self.loc)):
                raise InputError(f"the parameters of this {self.name} law are not valid")
            self.mean, self.variance = map(float, self._law.stats("mv"))
            if not math.isfinite(self.mean):
                raise InputError(f"this {self.name} law has no finite mean; use lighter tails")
            self.variance = self.variance if math.isfinite(self.variance) else math.inf
            self.breaks = self._refined(self._first_breaks())
            # What lies within rounding of a finite end, where the density may be infinite.
            self._ends = np.array([self._law.cdf(self.breaks[0]), self._law.sf(self.breaks[-1])])
            self._ends *= np.isfinite([self.low, self.high])
        mass, drift, _ = self.moments(np.empty(0), np.array([self.mean]))[:, 0]
        spread = np.ptp(self.quantiles(np.array([0.1, 0.8, 0.1])))
        if not (abs(mass - 1) < 1e-8 and abs(drift) < 1e-7 * spread):
            raise InputError(
                f"the density of this {self.name} law cannot be integrated accurately (its mass "
                f"comes to {mass:.10g}, and its mean is off by {drift:.2g}); pass samples instead"
            )

    def pdf(self, x: Floats) -> Floats:
        with warnings.catch_warnings(action="ignore"):
            values = self._law.pdf(x)
        return np.where(np.isfinite(values), values, 0.0)

    def quantiles(self, masses: Floats) -> Floats:
        """The edges between consecutive cells of these masses, each found from the nearer tail."""
        below, above = np.cumsum(masses)[:-1], np.cumsum(masses[::-1])[::-1][1:]
        left = below <= above
        return np.concatenate([self._law.ppf(below[left]), self._law.isf(above[~left])])

    def moments(self, edges: Floats, anchors: Floats) -> Floats:
        """Rows 0, 1, 2: the integrals of ``(y - anchor)^n`` over the cells between `edges`.

        There is one more cell, and anchor, than there are edges: the outer two are unbounded.
        """
        cuts = np.union1d(self.breaks, edges.clip(self.breaks[0], self.breaks[-1]))
        owners = np.searchsorted(edges, cuts[:-1], side="right")
        half = np.diff(cuts)[:, None] / 2
        masses = self.pdf(cuts[:-1, None] + half * (1 + _NODES)) * half * _WEIGHTS
        offsets = (cuts[:-1] - anchors[owners])[:, None] + half * (1 + _NODES)
        ends = self.breaks[[0, -1]]
        holders = np.searchsorted(edges, ends)
        result = np.empty((3, len(anchors)))
        for n in range(3):
            result[n] = np.bincount(owners, masses.sum(axis=1), len(anchors))
            np.add.at(result[n], holders, self._ends * (ends - anchors[holders]) ** n)
            masses = masses * offsets
        return result

    def _first_breaks(self) -> Floats:
        """Quantiles in the middle, then panels that double outwards or halve towards an end."""
        middle = self.quantiles(np.full(16, 1 / 16))
        parts = [middle]
        for end, inner, sign in ((self.low, middle[0], -1), (self.high, middle[-1], 1)):
            if math.isfinite(end):
                gaps = abs(end - inner) * 0.5 ** np.arange(1, 120)
                parts.append(end - sign * gaps[gaps > 1e-13 * abs(end)])
            else:
                steps = 2.0 ** np.arange(-3, 330)
                outer = inner + sign * np.ptp(middle) * steps
                matters = self.pdf(outer) * np.ptp(middle) * steps**3 > 1e-25
                parts.append(outer[: np.flatnonzero(matters).max(initial=0) + 2])
        return np.unique(np.concatenate(parts))

    def _refined(self, breaks: Floats) -> Floats:
        found, low, high = [breaks], breaks[:-1], breaks[1:]
        while len(low) and sum(map(len, found)) < _MOST_PANELS:
            middle = low + 0.45 * (high - low)  # off centre, so that symmetry hides no kink
            whole, parts = self._mass(low, high), self._mass(low, middle) + self._mass(middle, high)
            rough = np.abs(whole - parts) > 1e-13 * parts + 1e-22
            rough |= np.abs(self._law.cdf(high) - self._law.cdf(low) - parts) > 1e-9
            rough &= high - low > 1e-9 * np.abs(middle) + 1e-30
            found.append(middle[rough])
            low, high = np.append(low[rough], middle[rough]), np.append(middle[rough], high[rough])
        return np.unique(np.concatenate(found))

    def _mass(self, low: Floats, high: Floats) -> Floats:
        half = (high - low) / 2
        values = self.pdf(low[:, None] + half[:, None] * (1 + _NODES))
        return np.asarray((values * _WEIGHTS).sum(axis=1) * half)
