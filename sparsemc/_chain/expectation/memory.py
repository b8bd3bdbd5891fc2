"""The values that a payoff's memory can take after a date, and reading a table over them."""

from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats, Ints
from sparsemc._base.jit import fused
from sparsemc._contracts.payoff import Memory
from sparsemc._numerics.stretch import SinhStretch

_DECILES = [0.1, 0.5, 0.9]  # nodes are even between the outer two of these, in the typical values
_FALLBACK_PARTS = 100  # of the whole range, if the typical values do not spread


class _Level(NamedTuple):
    """One exact entry of the memory, and its distinct `values`.

    `combinations` codes each pair that occurs of a combination of the earlier entries and a value.
    """

    entry: int
    values: Floats
    combinations: Ints


class MemorySet:
    """The distinct values of the exact entries, times `nodes` for the interpolated one if any.

    `updated` is the memory for each state and each earlier memory, as arrays ``(N or 1, R or 1)``.
    """

    def __init__(self, updated: Memory, smooth: int | None, nodes: Floats | None) -> None:
        self._smooth = None if nodes is None else smooth
        self._nodes = nodes
        self._levels: list[_Level] = []
        columns = self._exact_combinations(updated)
        self.size = len(self._levels[-1].combinations) if columns else 1
        if self._smooth is not None and nodes is not None:
            columns = {entry: np.repeat(column, len(nodes)) for entry, column in columns.items()}
            columns[self._smooth] = np.tile(nodes, self.size)
            self.size *= len(nodes)
        self.memory: Memory = tuple(columns[entry][None] for entry in range(len(updated)))

    def _exact_combinations(self, updated: Memory) -> dict[int, Floats]:
        """The combinations of the exact entries that occur, as a column for each entry."""
        columns: dict[int, Floats] = {}
        keys = np.zeros((1, 1), np.int64)
        for entry, values in enumerate(updated):
            if entry == self._smooth:
                continue
            axis = distinct(values)
            used: Ints = np.arange(len(axis))
            if columns:
                combined = keys * len(axis) + np.searchsorted(axis, values)
                used = np.unique(combined)
                keys = np.searchsorted(used, combined)
            elif len(updated) > 1:
                keys = np.searchsorted(axis, values)
            columns = {earlier: column[used // len(axis)] for earlier, column in columns.items()}
            columns[entry] = axis[used % len(axis)]
            self._levels.append(_Level(entry, axis, used))
        return columns

    @property
    def exact(self) -> bool:
        return self._nodes is None

    def as_rows(self) -> Floats:
        """The memories, with shape ``(size, entries)``."""
        return np.vstack([np.empty((0, self.size)), *self.memory]).T

    def read(self, table: Floats, updated: Memory, cubic: bool) -> Floats:
        """A table ``(N, size)`` at the memories `updated`, which must be those of this set."""
        keys: Ints = np.zeros((1, 1), np.int64)
        for level, (entry, axis, used) in enumerate(self._levels):
            codes = np.asarray(np.searchsorted(axis, updated[entry]))
            keys = np.searchsorted(used, keys * len(axis) + codes) if level else codes
        if self._smooth is None or self._nodes is None:
            return np.take_along_axis(table, keys, axis=1)
        places = updated[self._smooth]
        out = np.empty(np.broadcast_shapes((len(table), 1), keys.shape, places.shape))
        keys = np.broadcast_to(keys, out.shape).copy()
        places = np.broadcast_to(places, out.shape).copy()
        _interpolate(np.ascontiguousarray(table), keys, self._nodes, places, cubic, out)
        return out


def distinct(values: Floats) -> Floats:
    """`numpy.unique`, made quick for tables that mostly repeat a neighbour, as extremes do."""
    fresh = np.ones(values.shape, np.bool_)
    fresh[1:] &= values[1:] != values[:-1]
    fresh[:, 1:] &= values[:, 1:] != values[:, :-1]
    return np.unique(values[fresh])


def spread_nodes(low: float, high: float, typical: Floats, count: int) -> Floats:
    """Nodes from end to end: even among the `typical` values, and geometric far from them."""
    first, centre, last = np.quantile(typical, _DECILES)
    scale = last - first or float(np.std(typical)) or (high - low) / _FALLBACK_PARTS
    return np.unique(SinhStretch(centre, scale).grid(low, high, count))


@fused
def _interpolate(
    table: Floats, keys: Ints, nodes: Floats, places: Floats, cubic: bool, out: Floats
) -> None:
    """Newton's form: the chord, plus for a cubic the terms of the two nodes beside it."""
    count = len(nodes)
    for i in range(len(out)):
        j = 0
        for r in range(out.shape[1]):
            x = places[i, r]
            at = keys[i, r] * count
            while j > 0 and x < nodes[j]:
                j -= 1
            while j < count - 2 and x > nodes[j + 1]:
                j += 1
            a = nodes[j]
            b = nodes[j + 1]
            left = table[i, at + j]
            right = table[i, at + j + 1]
            slope = (right - left) / (b - a)
            if cubic and 0 < j < count - 2:
                before = nodes[j - 1]
                after = nodes[j + 2]
                bend = (slope - (left - table[i, at + j - 1]) / (a - before)) / (b - before)
                later = ((table[i, at + j + 2] - right) / (after - b) - slope) / (after - a)
                slope += (x - b) * (bend + (x - before) * (later - bend) / (after - before))
            out[i, r] = left + (x - a) * slope
