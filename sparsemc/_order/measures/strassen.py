"""Convex order of measures in several dimensions: a martingale coupling, or a witness.

Only the signed measure ``a - b`` matters, so mass that the two share stays where it is. The points
where a has more mass are the sources, and those where b has more are the targets. Cheap witnesses
are tried first. If there is none, the linear program of `elastic` decides.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from sparsemc._base.arrays import Bools, Floats, Ints, Sparse
from sparsemc._base.memory import require_memory
from sparsemc._laws.measure import Measure
from sparsemc._order.measures.elastic import ElasticProgram
from sparsemc._order.measures.interior import solve_elastic
from sparsemc._order.measures.line import TOLERANCE, SortedPair, spreads
from sparsemc._order.measures.normal_equations import SolverCost, solver_cost
from sparsemc._order.measures.quantiles import sum_by_label
from sparsemc._order.measures.screens import worst_projection
from sparsemc._order.witnesses import LineWitness, MaxAffine, MeasureWitness

# The lightest atoms are left out while their mass and first moment sum to less than this. It is
# empirical, and must be well below TOLERANCE.
_NEGLIGIBLE = 2e-14
_BYTES_PER_ENTRY = 40  # of a coupling, with the copies that sparse products make; an estimate


class SpatialPair:
    """Two measures with points ``(N, d)``, centred, with each axis in units of its spread."""

    def __init__(self, a: Measure, b: Measure) -> None:
        self._a = a
        self._b = b
        self.scales = spreads(a, b)
        self._centre = a.mean

        # Both measures are put on one list of distinct points. A label is a place in that list.
        points, labels = np.unique(np.vstack([a.points, b.points]), axis=0, return_inverse=True)
        self._points = (points - self._centre) / self.scales
        self._labels_a, self._labels_b = np.split(labels.ravel(), [len(a)])
        self._masses_a = sum_by_label(self._labels_a, a.weights, len(points))
        self._masses_b = sum_by_label(self._labels_b, b.weights, len(points))

        net = self._masses_a - self._masses_b
        significant = _is_significant(self._points, net)
        self._sources = np.flatnonzero(significant & (net > 0))
        self._targets = np.flatnonzero(significant & (net < 0))
        self._excess = net[self._sources]
        self._shortfall = -net[self._targets]
        self._has_mass_to_move = len(self._sources) > 0 and len(self._targets) > 0
        self._plan = np.empty((0, 0))

    @property
    def cost(self) -> SolverCost:
        """What `witness` costs if it has to solve the linear program."""
        return solver_cost(len(self._sources), len(self._targets), len(self.scales))

    def simple_witness(self) -> MeasureWitness | None:
        """A function of one coordinate or projection that separates, if one is quickly found."""
        witness = self._coordinate_witness()
        if witness is not None or not self._has_mass_to_move:
            return witness
        x = self._points[self._sources]
        y = self._points[self._targets]
        excess, direction, strike = worst_projection(x, self._excess, y, self._shortfall)
        if excess <= 2 * TOLERANCE * np.abs(direction).sum():
            return None
        slopes = np.array([direction, 0 * direction])
        return self._in_original_units(slopes, np.array([-strike, 0.0]))

    def witness(self) -> MeasureWitness | None:
        """A convex function that separates, if there is one beyond rounding."""
        witness = self.simple_witness()
        if witness is not None or not self._has_mass_to_move:
            return witness
        x = self._points[self._sources]
        y = self._points[self._targets]
        task = f"comparing {len(x):,} with {len(y):,} atoms"
        require_memory(self.cost.bytes, task, "quantize them first")
        moved_mass = self._excess.sum()
        p = self._excess / moved_mass
        q = self._shortfall / self._shortfall.sum()
        program = ElasticProgram(x, p, y, q, TOLERANCE * len(self.scales) / moved_mass)
        solve_elastic(program)
        if not program.refuted:
            self._plan = moved_mass * program.plan
            return None
        intercepts = program.intercepts(program.levels, program.slopes)
        # A piece that is highest at no source only adds to b's side, so it is dropped.
        _, highest = MaxAffine(program.slopes, intercepts, 0 * x[0]).highest(x)
        needed = np.unique(highest)
        return self._in_original_units(program.slopes[needed], intercepts[needed])

    def coupling(self) -> Sparse:
        """The best coupling, indexed like the measures' atoms. `witness` must have found none."""
        size = len(self._points)
        i, j = np.nonzero(self._plan)
        shared = np.minimum(self._masses_a, self._masses_b)
        staying = np.flatnonzero(shared)
        rows = np.append(self._sources[i], staying)
        columns = np.append(self._targets[j], staying)
        masses = np.append(self._plan[i, j], shared[staying])
        between_points = csr_array((masses, (rows, columns)), (size, size))

        # An entry between two points becomes one for each pair of atoms that lie at them.
        repeats_a = np.bincount(self._labels_a, minlength=size)
        repeats_b = np.bincount(self._labels_b, minlength=size)
        entries = float(repeats_a[rows].astype(float) @ repeats_b[columns])
        require_memory(_BYTES_PER_ENTRY * entries, "the coupling", "merge the atoms that repeat")
        shares_a = _atom_shares(self._labels_a, self._a.weights, self._masses_a)
        shares_b = _atom_shares(self._labels_b, self._b.weights, self._masses_b)
        return csr_array(shares_a @ between_points @ shares_b.T)

    def _coordinate_witness(self) -> LineWitness | None:
        for axis in range(len(self.scales)):
            marginal_a = Measure(self._a.points[:, axis], self._a.weights)
            marginal_b = Measure(self._b.points[:, axis], self._b.weights)
            witness = SortedPair(marginal_a, marginal_b).witness()
            if witness is not None:
                return replace(witness, axis=axis)
        return None

    def _in_original_units(self, slopes: Floats, intercepts: Floats) -> MaxAffine:
        """The witness with a steepest slope of 1, and a value of 0 at the mean to keep digits."""
        is_constant: Bools = np.ptp(self._points, axis=0) == 0
        slopes = np.where(is_constant, 0.0, slopes) / self.scales
        steepest = np.abs(slopes).max()
        levels = (intercepts - intercepts.max()) / steepest
        return MaxAffine(slopes / steepest, levels, self._centre)


def _is_significant(points: Floats, net_masses: Floats) -> Bools:
    """False for the lightest points, which together could change no verdict."""
    influence = np.abs(net_masses) * (1 + np.abs(points).sum(axis=1))
    ascending = influence.argsort()
    significant = np.empty(len(points), np.bool_)
    significant[ascending] = np.cumsum(influence[ascending]) > _NEGLIGIBLE
    return significant


def _atom_shares(labels: Ints, weights: Floats, totals: Floats) -> Sparse:
    """Each atom's share of the mass at its point, as a matrix of atoms by points."""
    shares = weights / np.where(totals > 0, totals, 1)[labels]
    indptr = np.arange(len(labels) + 1)
    return csr_array((shares, labels, indptr), (len(labels), len(totals)))
