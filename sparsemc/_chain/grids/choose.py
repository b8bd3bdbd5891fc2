"""Choosing the next grid: fine where the mass is, with a hull that holds nearly all the noise.

The hull is a box in the prices, so a price that the noise cannot take below 0 stays above it. A
hull that holds all that the noise can reach grows geometrically if theta is proportional to the
state. By default it therefore leaves out the reach of the outermost rows, whose noise the scheme
then shrinks.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._chain.grids.absorption import pinned_to_barriers
from sparsemc._chain.grids.next_law import NextLaw
from sparsemc._chain.grids.staggered import (
    OwnCoordinates,
    border_nodes,
    product_grid,
    staggered_grid,
)
from sparsemc._chain.rows.moves import LinearMove, Move
from sparsemc._laws.noise.base import lost_variance
from sparsemc._laws.noise.gaussian import TruncatedGaussian, negligible_share

# After changing these, run benchmarks/chain_sweep.py.
EVEN_SHARE_ON_A_LINE = 1 / 3  # of the nodes; see `placement`
EVEN_SHARE = 1 / 6
WEAK_CORRELATION = 0.25  # below this, a product grid serves as well as a lattice in the plane
LEAST_LATTICE = 8  # nodes of a lattice for each corner of the hull
MOST_LATTICE_DIMENSIONS = 3  # in more, only product grids are meshed quickly
# A line can afford a wide hull, and proofs of convex order need rows that are not shrunk. So it is
# cut only beyond this many typical distances from the mean, and only for a tail this light.
WIDEST_LINE = 1e4
LINE_TAIL = 1e-14
LEAST_TAIL = 1e-12  # in more dimensions, a wider hull would outrun the precision of the mesh
ROOT_ROUNDING = 1e-9  # so that the cube root of 1,000 counts as 10


@dataclass(frozen=True)
class GridRule:
    """How to choose a grid.

    Attributes
    ----------
    size : int
        The most nodes.
    whole_reach : bool
        Whether the hull must hold every point that the noise can reach.
    theta : callable, optional
        The coefficients ``(N, d, q)`` of the step that will start from the grid, at states
        ``(N, d)``. They show where the state is absorbed.
    """

    size: int
    whole_reach: bool = False
    theta: Callable[[Floats], Floats] | None = None


def next_grid(move: Move, weights: Floats, rule: GridRule) -> Floats:
    """Nodes ``(M, d)`` for the law after a move from sources with these weights."""
    law = NextLaw(move, weights)
    d = law.dimension
    if d == 0:
        return move.sources[:1]
    if rule.size < 2**d:
        raise InputError(f"size must be at least {2**d} in dimension {d}, not {rule.size}")
    low, high = bounding_box(law, np.eye(d), rule)
    if 1 < d <= MOST_LATTICE_DIMENSIONS and rule.size >= LEAST_LATTICE * 2**d:
        own = OwnCoordinates(law, low, high)
        # In space, a product grid would spend too many of its nodes on the hull.
        if (d == 3 or own.correlation > WEAK_CORRELATION) and own.deviations.all():
            border = border_nodes(law, low, high, rule.size)
            return law.chart.points(staggered_grid(own, border, rule.size))
    even_share = EVEN_SHARE if d > 1 else EVEN_SHARE_ON_A_LINE
    axes = map(law.axis, np.eye(d), low, high)
    counts = axis_counts(rule.size, d)
    lines = [axis.nodes(count, even_share) for axis, count in zip(axes, counts, strict=True)]
    if rule.theta is not None:
        lines = pinned_to_barriers(lines, rule.theta, law.chart)
    return law.chart.points(product_grid(lines))


def axis_counts(size: int, d: int) -> list[int]:
    """Nearly equal counts for d axes, whose product is at most `size`."""
    counts = [math.floor(size ** (1 / d) + ROOT_ROUNDING)] * d
    for i in range(d):
        if math.prod(counts) // counts[i] * (counts[i] + 1) <= size:
            counts[i] += 1
    return counts


def bounding_box(law: NextLaw, frame: Floats, rule: GridRule) -> tuple[Floats, Floats]:
    """The least and the greatest level of the hull, along each row of `frame`."""
    low = np.array([-_hull_level(law, -direction, rule) for direction in frame])
    high = np.array([_hull_level(law, direction, rule) for direction in frame])
    return low, high


def _hull_level(law: NextLaw, direction: Floats, rule: GridRule) -> float:
    whole = law.support(direction)
    if rule.whole_reach:
        return whole
    if law.dimension > 1:
        return law.support(direction, _tail(law, rule.size))
    mean = float((law.weights * law.along(direction)[0]).sum())
    widest = mean + WIDEST_LINE * law.spread(direction)
    return whole if whole <= widest else max(widest, law.support(direction, LINE_TAIL))


def _tail(law: NextLaw, size: int) -> float:
    """The share of the rows that may be shrunk: too small for the grid, or the noise, to show."""
    tail = negligible_share(size, law.dimension)
    move = law.move
    if isinstance(move, LinearMove) and isinstance(move.noise, TruncatedGaussian):
        tail = min(tail, float(lost_variance(move.noise, move.theta.shape[2]).max()))
    return max(tail, LEAST_TAIL)
