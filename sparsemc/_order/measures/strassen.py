"""Convex order of measures in several dimensions: a martingale coupling, or a witness."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from sparsemc._base.arrays import Bools, Floats, Ints, Sparse
from sparsemc._base.memory import require_memory
from sparsemc._laws.measure import Measure
from sparsemc._order.measures.elastic import Elastic
from sparsemc._order.measures.interior import interior_point
from sparsemc._order.measures.line import TOLERANCE, SortedPair, spreads
from sparsemc._order.measures.normal_equations import work
from sparsemc._order.measures.quantiles import sums
from sparsemc._order.measures.screens import worst_projection
from sparsemc._order.witnesses import LineWitness, MaxAffine

_NEGLIGIBLE = 2e-14  # the mass and first moment that the lightest atoms may carry unseen


class SpatialPair:
    """Two measures with points ``(N, d)``, each axis in units of its spread.

    The mass that they share stays where it is, since it changes no difference of expectations.
    """

    def __init__(self, a: Measure, b: Measure) -> None:
        self._a, self._b = a, b
        self.scales, self._centre = spreads(a, b), a.mean
        points, labels = np.unique(np.vstack([a.points, b.points]), axis=0, return_inverse=True)
        self._points = (points - self._centre) / self.scales
        self._rows, self._columns = np.split(labels.ravel(), [len(a)])
        self._p = sums(self._rows, a.weights, len(points))
        self._q = sums(self._columns, b.weights, len(points))
        net = self._p - self._q
        sizes = np.abs(net) * (1 + np.abs(self._points).sum(axis=1))
        order, seen = sizes.argsort(), np.empty(len(net), np.bool_)
        seen[order] = np.cumsum(sizes[order]) > _NEGLIGIBLE
        self._sources, self._targets = (np.flatnonzero(seen & (sign * net > 0)) for sign in (1, -1))
        self._excess, self._shortfall = net[self._sources], -net[self._targets]
        self._shape, self._plan = (len(self._sources), len(self._targets)), np.empty((0, 0))

    @property
    def work(self) -> tuple[float, float]:
        """The bytes that `witness` may need, and the operations of one of its steps."""
        return work(*self._shape, len(self.scales))

    def simple_witness(self) -> LineWitness | MaxAffine | None:
        """A function of one coordinate or projection that separates, if one is quickly found."""
        for axis in range(len(self.scales)):
            lines = [Measure(m.points[:, axis], m.weights) for m in (self._a, self._b)]
            if (found := SortedPair(*lines).witness()) is not None:
                return replace(found, axis=axis)
        if 0 in self._shape:
            return None
        x, y = self._points[self._sources], self._points[self._targets]
        excess, direction, strike = worst_projection(x, self._excess, y, self._shortfall)
        if excess <= 2 * TOLERANCE * np.abs(direction).sum():
            return None
        return self._unscaled(np.array([direction, 0 * direction]), np.array([-strike, 0.0]))

    def witness(self) -> LineWitness | MaxAffine | None:
        """A convex function that separates, if there is one beyond rounding."""
        if (found := self.simple_witness()) is not None or 0 in self._shape:
            return found
        n, m = self._shape
        require_memory(self.work[0], f"comparing {n:,} with {m:,} atoms", "quantize them first")
        x, y = self._points[self._sources], self._points[self._targets]
        mass = self._excess.sum()
        p, q = self._excess / mass, self._shortfall / self._shortfall.sum()
        problem = Elastic(x, p, y, q, TOLERANCE * len(self.scales) / mass)
        interior_point(problem)
        if problem.refuted:
            levels = problem.levels - (problem.slopes * x).sum(axis=1)
            # Pieces that are highest at no source only add to b's side.
            needed = np.unique(MaxAffine(problem.slopes, levels, 0 * x[0]).highest(x)[1])
            return self._unscaled(problem.slopes[needed], levels[needed])
        self._plan = mass * problem.plan
        return None

    def _unscaled(self, slopes: Floats, levels: Floats) -> MaxAffine:
        """In the user's units, with a steepest slope of 1, and 0 at the mean to keep its digits."""
        flat: Bools = np.ptp(self._points, axis=0) == 0
        slopes = np.where(flat, 0.0, slopes) / self.scales
        steepest = np.abs(slopes).max()
        return MaxAffine(slopes / steepest, (levels - levels.max()) / steepest, self._centre)

    def coupling(self) -> Sparse:
        """The best coupling that was found, once `witness` has found none."""
        size, (i, j) = len(self._points), np.nonzero(self._plan)
        shared = np.minimum(self._p, self._q)
        still = np.flatnonzero(shared)
        rows, columns = np.append(self._sources[i], still), np.append(self._targets[j], still)
        plan = csr_array(
            (np.append(self._plan[i, j], shared[still]), (rows, columns)), (size, size)
        )
        repeats = [np.bincount(labels, minlength=size) for labels in (self._rows, self._columns)]
        entries = float(repeats[0][rows].astype(float) @ repeats[1][columns])
        require_memory(40 * entries, "the coupling", "merge the atoms that repeat")
        first = _shares(self._rows, self._a.weights, self._p)
        return csr_array(first @ plan @ _shares(self._columns, self._b.weights, self._q).T)


def _shares(labels: Ints, weights: Floats, totals: Floats) -> Sparse:
    """Each atom's share of the mass at its point."""
    shares = weights / np.where(totals > 0, totals, 1)[labels]
    return csr_array((shares, labels, np.arange(len(labels) + 1)), (len(labels), len(totals)))
