"""A smooth grid for each step of ``X[k+1] = X[k] + theta(k, X[k]) Z`` on a line.

A coarse pilot chain is run forward, and each step's grid is laid where its mass arrives. A cell is
no wider than the theta that leads to it, so that the law is smooth on the grid, nor than the theta
that leaves it, so that the value is. The value has a kink or a jump wherever theta has one, and
keeps the payoff's wherever theta vanishes. Cells shrink geometrically towards those places, until
they hold too little mass to matter.
"""

from dataclasses import dataclass

import numpy as np

from sparsemc._base.arrays import Floats, Sparse
from sparsemc._models.access import theta_at
from sparsemc._models.discrete import ARCH
from sparsemc._numerics.integrate.line import line_rows
from sparsemc._pricing.budget import Budget, TooLarge
from sparsemc._pricing.discretisations.grading import GRADING, MOST_CELLS, GradedGrid

RADIUS = 9.0  # the noise beyond it has the mass 2e-19, which is lost in the rounding of a row
ENTRY_WORK = 0.25  # the cost of one entry of a matrix, in the units of `Budget`
STEP_WORK = 4000  # the same for the calls that any step makes
_PILOT_STEP_WORK = 10 * STEP_WORK  # a step of the pilot also lays out two grids
_FARTHEST = 1e120  # squares of prices must not overflow
# Cells are no narrower than these shares of their own price, and of the model's unit. Both leave
# some digits to the nodes inside a cell.
_FINEST = 1e-9
_FINEST_AT_ZERO = 1e-13
_PARTS = 4  # a cell in which theta is rough is cut into this many
_SAMPLES = np.arange(-6, 7) / 8  # they overlap the next cells, so that a kink on an edge is seen
_SIXTH_DIFFERENCES = np.diff(np.eye(len(_SAMPLES)), 6)


@dataclass(frozen=True)
class GridAccuracy:
    tail: float  # the share of the mass that one step may leave beyond each end of its grid
    power: int  # that holds too when the mass is weighted by this power of the distance
    cell: float  # the mass that may lie in a cell which does not resolve theta


@dataclass(frozen=True)
class PilotStep:
    """The grid after one step, and the pilot chain's `masses` at its undivided `nodes`."""

    grid: GradedGrid
    nodes: Floats
    masses: Floats


def deviations(model: ARCH, k: int, x: Floats) -> Floats:
    """The standard deviation of step k from each of the states x."""
    theta = theta_at(model, k, x.reshape(-1, 1))[:, 0]
    return np.asarray(np.hypot.reduce(np.abs(theta), axis=1)).reshape(x.shape)


def step_rows(sources: Floats, theta: Floats, nodes: Floats) -> Sparse:
    """The exact rows of the dual scheme. A move past an end of the grid stops at that end."""
    return line_rows(sources, theta, nodes, RADIUS)


def pilot_chain(model: ARCH, spot: float, steps: int, accuracy: GridAccuracy) -> list[PilotStep]:
    """The grids at the times 1 to `steps`."""
    sources = np.array([spot])
    masses = np.ones(1)
    unit = max(abs(spot), float(deviations(model, 0, sources)[0])) or 1.0
    spacings = _finest(sources, unit)
    pilot: list[PilotStep] = []
    budget = Budget()
    for k in range(steps):
        theta = deviations(model, k, sources)
        if pilot and not theta.any():
            pilot.append(pilot[-1])
            continue
        points, widths = _arriving_widths(sources, theta, spacings)
        nodes = GradedGrid(points, widths, points[0], points[-1]).nodes(1)
        arrived = masses @ step_rows(sources, theta, nodes)
        kept = _likely(arrived, np.abs(nodes - spot) / unit, accuracy)
        nodes = nodes[kept]
        if k + 1 < steps:
            leaving = _leaving_widths(model, k + 1, nodes, arrived[kept], unit, accuracy.cell)
            points, widths = _narrowest((points, widths), *leaving)
        grid = GradedGrid(points, np.maximum(widths, _finest(points, unit)), nodes[0], nodes[-1])
        nodes = grid.nodes(1)
        matrix = step_rows(sources, theta, nodes)
        budget.spend(_PILOT_STEP_WORK + 2 * ENTRY_WORK * matrix.nnz)
        masses = masses @ matrix
        pilot.append(PilotStep(grid, nodes, masses))
        sources = nodes
        spacings = np.gradient(nodes)
    return pilot


def _finest(x: Floats, unit: float) -> Floats:
    return np.maximum(_FINEST * np.abs(x), _FINEST_AT_ZERO * unit)


def _arriving_widths(sources: Floats, theta: Floats, spacings: Floats) -> tuple[Floats, Floats]:
    """Points that span the reach of a step, and the widths that its law needs there.

    Mass that hardly moves keeps the spacing that it had.
    """
    widths = np.maximum(theta, spacings)
    low = (sources - RADIUS * widths).min()
    high = (sources + RADIUS * widths).max()
    if not high - low < _FARTHEST:
        raise TooLarge
    # Beyond the outermost sources the cells keep their width for half the noise's reach.
    below = sources[0] - RADIUS / 2 * widths[0]
    above = sources[-1] + RADIUS / 2 * widths[-1]
    lowest = widths[0] + GRADING * (below - low)
    highest = widths[-1] + GRADING * (high - above)
    points = np.concatenate([[low, below], sources, [above, high]])
    return points, np.concatenate([[lowest, widths[0]], widths, [widths[-1], highest]])


def _likely(masses: Floats, distances: Floats, accuracy: GridAccuracy) -> slice:
    """The nodes that are left once both tails are dropped."""
    weighted = masses * distances**accuracy.power
    shares = masses + weighted / max(weighted.sum(), np.finfo(float).tiny)
    below = int(np.cumsum(shares).searchsorted(accuracy.tail))
    above = int(np.cumsum(shares[::-1]).searchsorted(accuracy.tail))
    return slice(max(below - 1, 0), len(masses) - max(above - 1, 0))


def _leaving_widths(
    model: ARCH, k: int, nodes: Floats, masses: Floats, unit: float, negligible: float
) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats]]:
    """The widths that step k needs: along the grid, and at the places where theta is rough."""
    centres = (nodes[1:] + nodes[:-1]) / 2
    widths = np.diff(nodes)
    masses = (masses[1:] + masses[:-1]) / 2
    along = None
    places = []
    limits = []
    while len(centres):
        if len(centres) > MOST_CELLS:
            raise TooLarge
        theta = deviations(model, k, centres[:, None] + widths[:, None] * _SAMPLES)
        largest = theta.max(axis=1)
        unresolved = theta.min(axis=1) < widths / 2
        if along is None:
            middle = theta[:, len(_SAMPLES) // 2]
            # A cell at most halves here, and it may double where nothing moves.
            least = np.where(middle > 0, 1 / 2, 2) * widths
            along = (centres, np.maximum(middle, least))
        # The value's relative error in a cell is about that of theta's interpolant.
        roughness = np.where(unresolved, largest, np.abs(theta @ _SIXTH_DIFFERENCES).max(axis=1))
        cut = (masses * roughness > negligible * largest) & (widths > _finest(centres, unit))
        places.append(centres[cut])
        limits.append(widths[cut] / (_PARTS - 1))
        offsets = (np.arange(_PARTS) + 0.5) / _PARTS - 0.5
        centres = np.ravel(centres[cut, None] + widths[cut, None] * offsets)
        widths = np.repeat(widths[cut] / _PARTS, _PARTS)
        masses = np.repeat(masses[cut] / _PARTS, _PARTS)
    assert along is not None
    return along, (np.concatenate(places), np.concatenate(limits))


def _narrowest(
    arriving: tuple[Floats, Floats], leaving: tuple[Floats, Floats], rough: tuple[Floats, Floats]
) -> tuple[Floats, Floats]:
    """The least of two piecewise linear widths, and of the limits at some single places."""
    points = np.unique(np.concatenate([arriving[0], leaving[0], rough[0]]))
    widths = np.interp(points, *leaving, left=np.inf, right=np.inf)
    widths = np.minimum(widths, np.interp(points, *arriving))
    np.minimum.at(widths, points.searchsorted(rough[0]), rough[1])
    return points, widths
