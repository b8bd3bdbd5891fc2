"""Laws on a line that summarise a chain's paths, and the calls that tell two of them apart.

Such a law can have too many atoms to keep. Splitting each atom over the two ends of its cell raises
the law in convex order, and merging a cell's atoms at their mean lowers it. So both bound it.
"""

from typing import TypeAlias

import numpy as np

from sparsemc._base.arrays import Floats, Ints, Sparse
from sparsemc._chain.access import masses_of
from sparsemc._chain.chain import Chain
from sparsemc._numerics.stretch import SinhStretch
from sparsemc._order.measures.quantiles import sum_by_label

ScalarLaw: TypeAlias = tuple[Floats, Floats]  # flat arrays of values, and of their masses

# These constants are empirical. After changing one, run benchmarks/order.py.
_MAX_SORTED_ATOMS = 20_000  # with more, binning them is quicker than sorting them
_STRIKES = 1000  # the number of strikes that are tried then
_MASS_ROUNDING = 1e-11  # how far the total mass of a law may be from 1
_MIN_RELATIVE_SCALE = 1e-12  # of a grid's even part, beside its whole range
_DENSE_FILL = 0.05  # the share of non-zero entries above which a dense product is quicker
_MAX_DENSE_ENTRIES = 2e7  # which take 160 MB


def call_excess(first: ScalarLaw, second: ScalarLaw) -> tuple[Floats, Floats]:
    """Decreasing strikes, and by how much a call at each is dearer under the first law.

    The strikes are the atoms or, if those are many, a grid that reaches far into the tails.
    """
    first_values, first_masses = first
    second_values, second_masses = second
    values = np.append(first_values, second_values)
    signed_masses = np.append(first_masses, -second_masses)
    if len(values) > _MAX_SORTED_ATOMS:
        values, signed_masses = _split_over_grid(values, signed_masses)
    descending = np.argsort(-values)
    strikes = values[descending]
    # As the strike falls to the next atom, the excess grows by the signed mass above it.
    mass_above = np.cumsum(signed_masses[descending])[:-1]
    excess = np.append(0, np.cumsum(mass_above * -np.diff(strikes)))
    # Deep in the money, the rounding of the total masses is multiplied by the distance.
    rounding = _MASS_ROUNDING * np.maximum(first_values @ first_masses - strikes, 0)
    return strikes, np.sign(excess) * np.maximum(np.abs(excess) - rounding, 0)


def _split_over_grid(values: Floats, signed_masses: Floats) -> ScalarLaw:
    """Split each atom over the ends of its cell, which changes no call struck at a node."""
    grid = BinningGrid(values, np.abs(signed_masses), _STRIKES)
    cells, fractions = grid.locate(values)
    to_upper = sum_by_label(cells + 1, signed_masses * fractions, _STRIKES)
    to_lower = sum_by_label(cells, signed_masses * (1 - fractions), _STRIKES)
    return grid.nodes, to_upper + to_lower


class BinningGrid:
    """A sinh grid from end to end of some values: even where their mass is, and geometric far off.

    Its nodes are ``centre + scale * sinh(t)`` for evenly spaced t, so no search is needed to locate
    a value.
    """

    def __init__(self, values: Floats, masses: Floats, count: int) -> None:
        low = values.min()
        high = values.max()
        total = masses.sum()
        centre = (masses * values).sum() / total
        deviation = (masses * np.abs(values - centre)).sum() / total
        scale = max(deviation, _MIN_RELATIVE_SCALE * (high - low)) or 1.0
        self._stretch = SinhStretch(centre, scale)
        self._first, last = self._stretch.coordinates(np.array([low, high]))
        self._length = (last - self._first) or 1.0
        self.nodes = self._stretch.grid(low, high, count)

    def locate(self, values: Floats) -> tuple[Ints, Floats]:
        """Each value's cell, and the fraction of the way along that cell at which it lies."""
        last_cell = len(self.nodes) - 2
        positions = (self._stretch.coordinates(values) - self._first) / self._length
        cells = (positions * (last_cell + 1)).astype(np.intp).clip(0, last_cell)
        widths = np.diff(self.nodes)
        fractions = (values - self.nodes[cells]) / np.where(widths > 0, widths, 1)[cells]
        return cells, fractions.clip(0, 1)


def push_forward(matrix: Sparse, table: Floats) -> Floats:
    """Carry a table of masses, with a row for each state, through one transition matrix."""
    size = matrix.shape[0] * matrix.shape[1]
    if _DENSE_FILL * size < matrix.nnz and size < _MAX_DENSE_ENTRIES:
        matrix = matrix.toarray()
    return np.asarray(matrix.T @ table)


def running_statistic(
    chain: Chain, watched: list[Floats], dates: range, combine: np.ufunc, above: bool, count: int
) -> tuple[Floats, Floats]:
    """The running sum or maximum of `watched` over the dates: its values, and their masses.

    Both have a row for each last state, and at most `count` columns. If `above`, values are split
    over nodes, which can only raise a convex, non-decreasing function of them. Otherwise they are
    merged at the means of cells, which can only lower one. So a call that is dearer from below on
    one chain than from above on another is truly dearer.
    """
    masses = masses_of(chain)[dates[0]][:, None]
    values = watched[dates[0]][:, None]
    for k in dates[1:]:
        matrix = chain.transitions[k - 1]
        nodes, to_lower, to_upper = _bin_by_state(values, masses, count)
        if above:
            masses = push_forward(matrix, to_lower + np.roll(to_upper, 1, axis=1))
            values = nodes
        else:
            # The share of a cell's mass that would go to its upper end tells where its mean is.
            both = push_forward(matrix, np.hstack([to_lower + to_upper, to_upper]))
            masses, to_upper = np.hsplit(both, 2)
            fractions = to_upper / np.where(masses > 0, masses, 1)
            values = nodes + fractions * np.append(np.diff(nodes), 0)
        values = combine(values, watched[k][:, None])
    return values, masses


def _bin_by_state(values: Floats, masses: Floats, count: int) -> tuple[Floats, Floats, Floats]:
    """Nodes for the values, and the masses that each state's cells send to their two ends."""
    shape = len(masses), count
    reached = masses != 0
    states, _ = np.nonzero(reached)
    values = values[reached]
    masses = masses[reached]
    grid = BinningGrid(values, masses, count)
    cells, fractions = grid.locate(values)
    labels = states * count + cells
    to_lower = sum_by_label(labels, masses * (1 - fractions), shape[0] * count)
    to_upper = sum_by_label(labels, masses * fractions, shape[0] * count)
    return grid.nodes, to_lower.reshape(shape), to_upper.reshape(shape)
