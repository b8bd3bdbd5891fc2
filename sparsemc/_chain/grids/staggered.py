"""A grid for correlated coordinates: a staggered lattice on the principal axes of the law.

A product grid resolves a thin, slanted law badly. So each coordinate is first taken to the
model's own, by its Lamperti transform, where the law is nearly normal. The lattice is laid along
the principal axes there, and mapped back. It is staggered (hexagonal in the plane, body-centred in
space), since such cells add less variance than boxes do. A few nodes on the sides of the hull
complete it, so that what spills past the lattice is not split over the hull's distant corners.

The mesh is Delaunay in the prices, where the lattice is bent. Delaunay's rule picks the lattice's
own cells only if its lines cross at right angles, so the nodes slide along them until they do. For
two like assets under Black-Scholes, the result is a polar grid.
"""

import bisect
from functools import cached_property

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._chain.grids.lamperti import ConditionalLamperti
from sparsemc._chain.grids.next_law import NextLaw, covariance_after
from sparsemc._chain.grids.placement import Axis

# After changing these, run benchmarks/chain_sweep.py. Radii are in standard deviations of the law.
EVEN_SHARE = {2: 0.15, 3: 0.15}  # of the levels along each axis, by dimension
HALF_LENGTH = {2: 5.2, 3: 4.6}  # of each axis
OUTER_RADIUS = 1.15  # no node is further out than this many half-lengths
SMOOTHING = 0.1  # the least width of the kernel that estimates the density along an axis
SLIDING_ROUNDS = 4  # of Newton's method
BORDER_SHARE = 0.4  # an edge of the hull has this share of the nodes of a product grid's
BORDER_EVEN_SHARE = 0.6
# Along a price that spreads this many times further than another, the sides get no nodes. They
# would be so near the lattice's lines that Delaunay's rule would join them to its middle.
LOPSIDED = 4


class OwnCoordinates:
    """Coordinates u in which a law on the box from `low` to `high` is centred and uncorrelated.

    Near the centre they are the prices, turned. Their axes come longest first.
    """

    def __init__(self, law: NextLaw, low: Floats, high: Floats) -> None:
        self._law = law
        self._transforms = []
        for i, direction in enumerate(np.eye(law.dimension)):
            positions, scales = law.along(direction)
            self._transforms.append(
                ConditionalLamperti(positions, law.weights, scales, low[i], high[i])
            )
        sources = law.move.sources
        levels = np.column_stack([t.forward(x) for t, x in self._paired(sources)])
        scales = self._scales(sources)
        # The same tilt towards large theta as on a line; see `placement`.
        tilt = (scales / [t.typical for t in self._transforms]).sum(axis=1)
        self._weights = law.weights * tilt / (law.weights * tilt).sum()
        self._centre = np.einsum("n,ni->i", self._weights, levels)
        self._unit = self._scales(self._prices_at(self._centre[None]))[0]
        self._offsets = (levels - self._centre) * self._unit
        self._factor = law.factor * (self._unit / scales)[:, :, None]
        self._covariance = covariance_after(self._offsets, self._weights, self._factor)

    @property
    def correlation(self) -> float:
        """The strongest correlation between two of the model's own coordinates."""
        deviations = np.sqrt(self._covariance.diagonal())
        if not deviations.all():
            return 0.0
        return float(np.abs(np.triu(self._covariance / np.outer(deviations, deviations), 1)).max())

    @cached_property
    def _frame(self) -> Floats:
        return np.linalg.eigh(self._covariance)[1].T[::-1]

    @cached_property
    def deviations(self) -> Floats:
        turned = self._offsets @ self._frame.T
        covariance = covariance_after(turned, self._weights, self._frame @ self._factor)
        return np.asarray(np.sqrt(covariance.diagonal()))

    def axis(self, i: int, half_length: float) -> Axis:
        direction = self._frame[i]
        scales = np.linalg.norm(direction @ self._factor, axis=1)
        # Across a thin law the noise may vanish, so the density is smoothed by a constant.
        least = SMOOTHING * self.deviations[i]
        scale = max(float(np.sqrt((self._weights * scales**2).sum())), least)
        end = half_length * self.deviations[i]
        positions = (self._offsets * direction).sum(axis=1).clip(-end, end)
        return Axis(positions, self._weights, np.full(len(scales), scale), -end, end)

    def prices(self, u: Floats) -> Floats:
        return self._prices_at(self._centre + np.einsum("ni,ij->nj", u, self._frame) / self._unit)

    def tangents(self, prices: Floats, i: int) -> Floats:
        """The derivative of the prices by ``u[i]``."""
        return np.asarray(self._scales(prices) * (self._frame[i] / self._unit))

    def _prices_at(self, levels: Floats) -> Floats:
        return np.column_stack([t.inverse(y) for t, y in self._paired(levels)])

    def _scales(self, prices: Floats) -> Floats:
        return np.column_stack([t.scale(x) for t, x in self._paired(prices)])

    def _paired(self, points: Floats) -> list[tuple[ConditionalLamperti, Floats]]:
        return list(zip(self._transforms, points.T, strict=True))


def border_nodes(law: NextLaw, low: Floats, high: Floats, size: int) -> Floats:
    """For a grid of this size, the nodes on the sides of the box from `low` to `high`."""
    d = law.dimension
    count = max(round(BORDER_SHARE * size ** (1 / d)), 2)
    spreads = [law.spread(direction) for direction in np.eye(d)]
    lines = []
    for i, direction in enumerate(np.eye(d)):
        if spreads[i] > LOPSIDED * min(spreads):
            lines.append(np.array([low[i], high[i]]))
        else:
            lines.append(law.axis(direction, low[i], high[i]).nodes(count, BORDER_EVEN_SHARE))
    nodes = product_grid(lines)
    return np.asarray(nodes[((nodes == low) | (nodes == high)).any(axis=1)])


def staggered_grid(own: OwnCoordinates, border: Floats, size: int) -> Floats:
    """At most `size` nodes: those of the hull's `border`, and the lattice within it."""
    d = border.shape[1]
    axes = [own.axis(i, HALF_LENGTH[d]) for i in range(d)]

    def lattice(levels: int) -> Floats:
        """With this many levels in all, shared among the axes."""
        lines = [axis.nodes((levels + i) // d, EVEN_SHARE[d]) for i, axis in enumerate(axes)]
        u = np.vstack([product_grid([line[parity::2] for line in lines]) for parity in (0, 1)])
        radii = np.linalg.norm(u / own.deviations, axis=1)
        return np.asarray(u[radii <= OUTER_RADIUS * HALF_LENGTH[d]])

    # A whole lattice of n levels an axis has 2 (n / 2)^d nodes, and we keep most of them.
    room = size - len(border)
    fewest = d * max(int(2 * (room / 2) ** (1 / d)) - 1, 2)
    options = range(fewest, 2 * fewest)
    too_many = bisect.bisect(options, room, key=lambda levels: len(lattice(levels)))
    nodes = own.prices(_slid(own, lattice(options[max(too_many - 1, 0)])))
    inside = ((border.min(axis=0) < nodes) & (nodes < border.max(axis=0))).all(axis=1)
    return np.unique(np.vstack([border, nodes[inside][:room]]), axis=0)


def _slid(own: OwnCoordinates, lattice: Floats) -> Floats:
    """Slide each node along the longer axes, until the shorter ones cross them at right angles.

    A node's base has the same coordinates up to axis i, and 0 for the shorter axes. The chord from
    the base to the node must be normal to the mean of the directions of axis i at its two ends.
    """
    u = lattice.copy()
    d = u.shape[1]
    for _ in range(SLIDING_ROUNDS):
        for i in range(d - 1):
            base = np.where(np.arange(d) < i, u, lattice * (np.arange(d) == i))
            foot = own.prices(base)
            node = own.prices(u)
            tangent = own.tangents(node, i)
            normal = _unit(tangent) + _unit(own.tangents(foot, i))
            step = ((foot - node) * normal).sum(axis=1) / (tangent * normal).sum(axis=1)
            u[:, i] += step.clip(-own.deviations[i], own.deviations[i])
    return u


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def product_grid(axes: list[Floats]) -> Floats:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
