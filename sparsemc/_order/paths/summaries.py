"""Laws on a line that summarise a chain's paths, and the calls that tell two of them apart."""

from typing import TypeAlias

import numpy as np

from sparsemc._base.arrays import Floats, Ints, Sparse
from sparsemc._chain.chain import Chain
from sparsemc._numerics.stretch import SinhStretch
from sparsemc._order.measures.quantiles import sums

Atoms: TypeAlias = tuple[Floats, Floats]  # values and masses, flat

_MOST_SORTED = 20_000
_STRIKES = 1000
_MASS_ROUNDING = 1e-11
_DENSE = 0.05
_MOST_DENSE_ENTRIES = 2e7


def calls(first: Atoms, second: Atoms) -> tuple[Floats, Floats]:
    """Strikes, and by how much a call is dearer under the first law.

    The strikes are the atoms, or if those are many a grid that reaches far into the tails.
    """
    values, signed = np.append(first[0], second[0]), np.append(first[1], -second[1])
    if len(values) > _MOST_SORTED:
        nodes = Nodes(values, np.abs(signed), _STRIKES)
        cells, share = nodes.locate(values)
        # Splitting each atom over its cell changes no call that is struck at a node.
        upper = sums(cells + 1, signed * share, _STRIKES)
        values, signed = nodes.values, upper + sums(cells, signed * (1 - share), _STRIKES)
    order = np.argsort(-values)
    values = values[order]
    excess = np.append(0, np.cumsum(np.cumsum(signed[order])[:-1] * -np.diff(values)))
    # Deep in the money, the rounding of the total masses is multiplied by the distance.
    rounding = _MASS_ROUNDING * np.maximum(first[0] @ first[1] - values, 0)
    return values, np.sign(excess) * np.maximum(np.abs(excess) - rounding, 0)


class Nodes:
    """Nodes from end to end of some values: even where their mass is, and geometric far from it."""

    def __init__(self, values: Floats, masses: Floats, count: int) -> None:
        low, high, total = values.min(), values.max(), masses.sum()
        centre = (masses * values).sum() / total
        deviation = (masses * np.abs(values - centre)).sum() / total
        self._stretch = SinhStretch(centre, max(deviation, 1e-12 * (high - low)) or 1.0)
        self._ends = self._stretch.coordinates(np.array([low, high]))
        self.values = self._stretch.grid(low, high, count)

    def locate(self, values: Floats) -> tuple[Ints, Floats]:
        """Each value's cell, and how far along it the value is."""
        count, (low, high) = len(self.values), self._ends
        steps = (self._stretch.coordinates(values) - low) / ((high - low) or 1.0)
        cells = (steps * (count - 1)).astype(np.intp).clip(0, count - 2)
        widths = np.diff(self.values)
        share = (values - self.values[cells]) / np.where(widths > 0, widths, 1)[cells]
        return cells, share.clip(0, 1)


def forward(matrix: Sparse, table: Floats) -> Floats:
    """A table of masses with a row for each state, one step later."""
    size = matrix.shape[0] * matrix.shape[1]
    dense = _DENSE * size < matrix.nnz and size < _MOST_DENSE_ENTRIES
    return np.asarray((matrix.toarray() if dense else matrix).T @ table)


def running(
    chain: Chain, watched: list[Floats], dates: range, combine: np.ufunc, above: bool, count: int
) -> tuple[Floats, Floats]:
    """The running sum or maximum of `watched` over the dates, and its masses, by last state.

    The memory is held to `count` values a state. If `above`, it is split over nodes, which can only
    raise a convex, non-decreasing function of it. Otherwise it goes to the means of cells, which
    can only lower one. So a call that is dearer from below on one chain than from above on another
    is truly dearer.
    """
    masses = chain._masses[dates[0]][:, None]
    memory = watched[dates[0]][:, None]
    for k in dates[1:]:
        states, matrix = len(masses), chain.transitions[k - 1]
        row = np.nonzero(masses)[0]
        values, masses = memory[masses != 0], masses[masses != 0]
        nodes = Nodes(values, masses, count)
        cells, share = nodes.locate(values)
        lower, upper = (
            sums(row * count + cells, part, states * count).reshape(states, count)
            for part in (masses * (1 - share), masses * share)
        )
        if above:
            masses, memory = forward(matrix, lower + np.roll(upper, 1, axis=1)), nodes.values
        else:
            masses, upper = np.hsplit(forward(matrix, np.hstack([lower + upper, upper])), 2)
            share = upper / np.where(masses > 0, masses, 1)
            memory = nodes.values + share * np.append(np.diff(nodes.values), 0)
        memory = combine(memory, watched[k][:, None])
    return memory, masses
