"""Guesses of the covariance that the split over a mesh adds to a row, without integrating the row.

A point that is uniform in a simplex of dimension d, split over its vertices, gains the covariance
``sum of e e' / ((d + 1) (d + 2))``, where e runs over the edges. If the noise spans several cells,
a row gains about the mean of that over the cells, each weighted by its probability.
"""

import math
from functools import cached_property
from itertools import combinations

import numpy as np

from sparsemc._base.arrays import Floats, sums_by
from sparsemc._base.jit import reduction
from sparsemc._base.threads import map_blocks
from sparsemc._chain.rows.transitions import Target
from sparsemc._numerics.integrate.normal import density

BLOCK = 64  # consecutive cells lie close together, and are taken or skipped this many at a time
RADIUS = 4.8  # in standard deviations: cells further out change the mean by less than 1e-6
ROWS_A_THREAD = 500
# The midpoint rule is trusted for a row if it finds the row's mass, which is 1, to within this.
MASS_TOLERANCE = 0.05
LEAST_CONDITION = 1e-9  # a covariance that is flatter than this has no usable density


class SplitCovariances:
    """The guesses ``(N, D, D)``, in the coordinates of the grid, for sources within its hull."""

    def __init__(self, target: Target, sources: Floats) -> None:
        assert target.mesh is not None
        self._mesh = target.mesh
        self._sources = np.ascontiguousarray(target.span.coordinates(sources) / self._mesh.unit)
        self._projection = target.span.basis / self._mesh.unit[:, None]
        self._lift = target.span.basis * self._mesh.unit[:, None]

    def at_sources(self) -> Floats:
        """From the cells that touch the source's own. It is good to about a tenth."""
        return np.asarray(self._lift.T @ self._local @ self._lift)

    def under_noise(self, covariances: Floats) -> Floats:
        """By the midpoint rule, for Gaussian moves with these covariances.

        It is good to about 1e-4 where the cells are small, and is `at_sources` elsewhere.
        """
        d = self._mesh.dimension
        if d == 1:  # exact rows on a line cost less than the rule would
            return self.at_sources()
        # A cell's own extent smooths the mean, as a wider noise would: half of what a split adds.
        covariances = self._projection @ covariances @ self._projection.T + self._local / 2
        variances, directions = np.linalg.eigh(covariances)
        usable = np.flatnonzero(variances[:, 0] > LEAST_CONDITION * variances[:, -1])
        whitening = (directions[usable] / np.sqrt(variances[usable, None])).mT.copy()
        reaches = RADIUS * np.sqrt(np.einsum("nii->ni", covariances[usable]))
        rows = (self._sources[usable], whitening, reaches)
        centres, terms = self._blocks
        cells = (centres, centres.min(axis=2), centres.max(axis=2), terms)
        sums = np.zeros((len(usable), terms.shape[1]))

        def work(start: int, stop: int) -> None:
            own = tuple(array[start:stop] for array in rows)
            _gaussian_sums(own, cells, np.empty((2, BLOCK)), sums[start:stop])

        list(map_blocks(work, len(usable), len(usable) // ROWS_A_THREAD))
        normaliser = np.sqrt((2 * math.pi) ** (d - 1) * variances[usable].prod(axis=1))
        sound = np.abs(sums[:, -1] / normaliser - 1) < MASS_TOLERANCE
        means = self._local.copy()
        means[usable[sound]] = _symmetric(sums[sound, :-1] / sums[sound, -1:], d)
        return np.asarray(self._lift.T @ means @ self._lift)

    @cached_property
    def _cell_terms(self) -> Floats:
        """For each cell: the upper triangle of its covariance, and 1, all times its volume."""
        d = self._mesh.dimension
        vertices = self._mesh.nodes[self._mesh.cells.T]
        edges = np.stack([vertices[i] - vertices[j] for i, j in combinations(range(d + 1), 2)])
        first, second = np.triu_indices(d)
        products = (edges[:, :, first] * edges[:, :, second]).sum(axis=0) / ((d + 1) * (d + 2))
        volumes = np.abs(np.linalg.det(edges[:d].transpose(1, 0, 2))) / math.factorial(d)
        return np.column_stack([volumes[:, None] * products, volumes])

    @cached_property
    def _blocks(self) -> tuple[Floats, Floats]:
        """The cells' centres and terms, with shape ``(blocks, entries, BLOCK)``."""
        centres = self._mesh.nodes[self._mesh.cells.T].mean(axis=0)
        padding = ((0, -len(centres) % BLOCK), (0, 0))
        padded = np.pad(centres, padding, mode="edge"), np.pad(self._cell_terms, padding)
        centres, terms = (array.reshape(-1, BLOCK, array.shape[1]).mT.copy() for array in padded)
        return centres, terms

    @cached_property
    def _local(self) -> Floats:
        mesh = self._mesh
        if mesh.dimension == 1:
            widths = np.diff(mesh.nodes[:, 0])
            middles = mesh.nodes[:-1, 0] + widths / 2
            added = widths**2 / 6  # the module's formula, for d = 1
            return np.asarray(np.interp(self._sources, middles, added))[:, :, None]
        terms = np.repeat(self._cell_terms, mesh.dimension + 1, axis=0)
        sums = sums_by(mesh.cells.ravel(), terms, len(mesh.nodes))
        of_nodes = sums[:, :-1] / np.maximum(sums[:, -1:], np.finfo(float).tiny)
        cells, shares = mesh.locate(self._sources)
        of_sources = np.einsum("nv,nvk->nk", shares, of_nodes[mesh.cells[cells]])
        return _symmetric(of_sources, mesh.dimension)


def _symmetric(triangles: Floats, d: int) -> Floats:
    first, second = np.triu_indices(d)
    matrices = np.empty((len(triangles), d, d))
    matrices[:, first, second] = triangles
    matrices[:, second, first] = triangles
    return matrices


@reduction
def _gaussian_sums(
    rows: tuple[Floats, ...], cells: tuple[Floats, ...], work: Floats, sums: Floats
) -> None:
    """For each row, add up the cells' terms, times phi of their whitened distance from it."""
    sources, whitening, reaches = rows
    centres, lows, highs, terms = cells
    d = sources.shape[1]
    z = work[0]
    weights = work[1]
    for n in range(len(sources)):
        for block in range(len(centres)):
            apart = False
            for i in range(d):
                gap = max(lows[block, i] - sources[n, i], sources[n, i] - highs[block, i])
                apart |= gap > reaches[n, i]
            if apart:
                continue
            weights[:] = 0.0
            for i in range(d):
                z[:] = 0.0
                for j in range(d):
                    slope = whitening[n, i, j]
                    origin = sources[n, j]
                    coordinates = centres[block, j]
                    for c in range(len(z)):
                        z[c] += slope * (coordinates[c] - origin)
                for c in range(len(z)):
                    weights[c] += z[c] * z[c]
            for c in range(len(z)):
                weights[c] = density(math.sqrt(weights[c]))
            for k in range(terms.shape[1]):
                entries = terms[block, k]
                total = 0.0
                for c in range(len(z)):
                    total += weights[c] * entries[c]
                sums[n, k] += total
