"""A coarse, interpolated memory: a few of each date's cells, which are called its *knots*.

A move that ends between two knots goes to one or the other at random, with the right mean. So a
policy on the knots is a Markov chain on the states (knot, node), and values are interpolated
linearly. Only knots of one *family* are mixed: those that agree on the rest of the memory.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sparsemc._base.arrays import Floats, Ints, Sparse
from sparsemc._transport.many_dates.cells import Cells, CellStep

# This share of the knots is spread evenly over the cells, whatever the errors. Empirical.
_EVEN_SHARE = 0.4
_FILLING_ROUNDS = 8  # of passing on the knots that would be closer than the cells
_FEW_NODES = 60  # a date with no more is never thinned; empirical
_SLIGHT_DISORDER = 1e-4  # of the largest time value; far below the tolerance of an early stage
_KNOTS_PER_FAMILY = 12  # at least, on average; empirical


class Axis(NamedTuple):
    """Each cell's family, and its place along the entry that is interpolated."""

    family: Ints
    place: Floats

    @staticmethod
    def of(cells: Cells) -> "Axis":
        if len(cells.columns) == 1:  # one exact number, such as a forward start's strike
            return Axis(cells.finished.astype(np.int64), cells.columns[0])
        return Axis(cells.group, (cells.low + cells.high) / 2)


@dataclass(frozen=True, eq=False)
class LatticeStep:
    """The moves into one date, from the R knots before it. A table has the shape ``(R, N)``.

    Attributes
    ----------
    y, masses : ndarray, shape (N,)
        The date's marginal.
    reward, place : table
        What a move pays, and the interpolated entry of the memory after it.
    spread : sparse, shape (R * N, S)
        The chance that each move leads to each of this date's S states.
    knots : ndarray
        This date's, as cells.
    knot, node : ndarray, shape (S,)
        Each state's place in `knots` and in `y`. The states are sorted by both.
    """

    y: Floats
    masses: Floats
    reward: Floats
    place: Floats
    spread: Sparse
    knots: Ints
    knot: Ints
    node: Ints

    @property
    def starts(self) -> Ints:
        """The first state of each knot, and then the number of states."""
        return np.searchsorted(self.knot, np.arange(len(self.knots) + 1))


def build_lattice(
    steps: list[CellStep], knots: list[Ints], sign: int, stride: int = 1, max_exact: int = 0
) -> list[LatticeStep]:
    """The lattice on these knots and on one node in `stride`, for `sign` times the payoff.

    While the memory takes at most `max_exact` values on those nodes, they are the knots instead.
    """
    lattice = []
    sources = np.zeros(1, np.int64)
    for step, own in zip(steps, knots, strict=True):
        axis = Axis.of(step.cells)
        nodes, masses = _thinned(step, stride)
        moves = np.ix_(sources, nodes)
        first = step.first[moves]
        last = step.last[moves]
        place = (axis.place[first] + axis.place[last]) / 2
        middle = (first + last) // 2
        if not step.merged and len(distinct := np.unique(middle)) <= max_exact:
            own = distinct.astype(np.int64)
        below = np.searchsorted(own, middle, "right") - 1
        above = np.minimum(below + 1, len(own) - 1)
        width = axis.place[own[above]] - axis.place[own[below]]
        mixes = (axis.family[own[above]] == axis.family[own[below]]) & (width > 0)
        share = np.divide(place - axis.place[own[below]], width, np.zeros(width.shape), where=mixes)
        share = share.clip(0, 1)

        count = len(nodes)
        keys = np.stack([below, above], axis=-1) * count + np.arange(count)[:, None]
        chances = np.stack([1 - share, share], axis=-1)
        taken = chances > 0
        states, reached = np.unique(keys[taken], return_inverse=True)
        starts = np.append(0, taken.sum(axis=-1).cumsum())
        spread = csr_array((chances[taken], reached, starts), (place.size, len(states)))

        reward = sign * (step.least[moves] + step.most[moves]) / 2
        knot, node = np.divmod(states, count)
        lattice.append(LatticeStep(step.y[nodes], masses, reward, place, spread, own, knot, node))
        sources = own
    return lattice


def _thinned(step: CellStep, stride: int) -> tuple[Ints, Floats]:
    """One node in `stride`, and the last. The others' masses go to neighbours, with their mean."""
    count = len(step.y)
    if stride == 1 or count <= _FEW_NODES:
        return np.arange(count), step.masses
    nodes = np.append(np.arange(0, count - 1, stride), count - 1)
    places = np.interp(step.y, step.y[nodes], np.arange(len(nodes)))
    below = np.minimum(places.astype(np.int64), len(nodes) - 2)
    raised = step.masses * (places - below)
    masses = np.bincount(below, step.masses - raised, len(nodes))
    return nodes, (masses + np.bincount(below + 1, raised)).astype(float)


def choose_stride(steps: list[CellStep], count: int) -> int:
    """A stride that leaves about `count` nodes, or more if fewer would upset the convex order."""
    stride = max(len(step.y) for step in steps) // count
    while stride > 1 and not all(_stay_ordered(*pair, stride) for pair in pairwise(steps)):
        stride -= 1
    return max(stride, 1)


def _stay_ordered(earlier: CellStep, later: CellStep, stride: int) -> bool:
    """Thinning raises the earlier law's calls. It must leave them well below the later law's."""
    strikes = later.y[_thinned(later, stride)[0], None]
    nodes, masses = _thinned(earlier, stride)
    calls = np.maximum(earlier.y - strikes, 0) @ earlier.masses
    rises = np.maximum(earlier.y[nodes] - strikes, 0) @ masses - calls
    time_values = np.maximum(later.y - strikes, 0) @ later.masses - calls
    return bool((rises <= time_values / 2 + _SLIGHT_DISORDER * time_values.max()).all())


def choose_knots(cells: Cells, count: int, demand: Floats | None = None) -> Ints:
    """About `count` knots, and the ends of each family. They are dense where `demand` is high."""
    family = Axis.of(cells).family
    count = max(count, _KNOTS_PER_FAMILY * int(family[-1])) if family[-1] > 1 else count
    if len(cells) <= count:
        return np.arange(len(cells))

    density = np.full(len(cells), _EVEN_SHARE / len(cells))
    if demand is not None and demand.any():
        density += (1 - _EVEN_SHARE) * demand / demand.sum()
    for _ in range(_FILLING_ROUNDS):
        density = np.minimum(density * count / density.sum(), 1)
    chosen = np.diff(np.floor(density.cumsum()), prepend=0) > 0
    chosen |= np.diff(family, prepend=-1) > 0
    chosen |= np.diff(family, append=family[-1] + 1) > 0
    return np.flatnonzero(chosen)


def knot_demand(cells: Cells, step: LatticeStep, values: Floats, masses: Floats) -> Floats:
    """How densely each cell should have knots, from the `values` and `masses` of the states.

    The error of interpolation near a knot is its mass times the distance of its value from the
    chord of its neighbours. Cutting an interval in m parts divides that by m squared, so the total
    is least if m is in proportion to the cube root of the error.
    """
    if len(step.knots) < 3:
        return np.zeros(len(cells))
    table = np.full((len(step.knots), len(step.y)), np.nan)
    table[step.knot, step.node] = values
    weights = np.zeros(table.shape)
    weights[step.knot, step.node] = masses

    family, place = (column[step.knots] for column in Axis.of(cells))
    width = np.where(family[2:] == family[:-2], place[2:] - place[:-2], np.nan)
    share = ((place[1:-1] - place[:-2]) / width)[:, None]
    chord = (1 - share) * table[:-2] + share * table[2:]
    errors = np.nansum(weights[1:-1] * np.abs(table[1:-1] - chord), axis=1)
    cells_per_knot = (step.knots[2:] - step.knots[:-2]) / 2
    densities = np.cbrt(errors) / cells_per_knot
    return np.asarray(np.interp(np.arange(len(cells)), step.knots[1:-1], densities))
