"""The exercise boundary of an American contract on one asset."""

from dataclasses import dataclass

import numpy as np

from sparsemc._base.arrays import Bools, Floats, frozen
from sparsemc._base.tables import Columns, Tabular


@dataclass(frozen=True, eq=False, repr=False)
class ExerciseBoundary(Tabular):
    """The intervals of prices in which it is best to exercise, from today to the expiry.

    They are known to a cell of the finest grid, and only among the prices that paths can reach.

    Attributes
    ----------
    times : ndarray, shape (n,)
        One for each interval, in order. A time with no exercise is listed once, with NaN at both
        ends. The instant before a cash dividend has an entry of its own.
    lower, upper : ndarray, shape (n,)
        The ends of each interval. An end that lies beyond the grid is infinite. So a put's boundary
        is `upper`, and a call's is `lower`; under negative rates both can be finite.
    """

    times: Floats
    lower: Floats
    upper: Floats

    def _columns(self) -> Columns:
        return {"time": self.times, "lower": self.lower, "upper": self.upper}

    def __repr__(self) -> str:
        if np.isnan(self.lower).all():
            return "ExerciseBoundary(no early exercise)"
        if np.isnan(self.lower[0]):
            return "ExerciseBoundary(no exercise today)"
        return f"ExerciseBoundary(today from {self.lower[0]:.6g} to {self.upper[0]:.6g})"


class BoundaryRecorder:
    """Turns the decisions at the nodes into intervals, which end halfway across a cell."""

    def __init__(self, nodes: Floats, obstacle: Floats) -> None:
        self._edges = np.concatenate([[-np.inf], (nodes[1:] + nodes[:-1]) / 2, [np.inf]])
        # Giving up a worthless option is no exercise.
        self._pays = obstacle != 0
        self._rows: list[Floats] = []

    def add(self, times: Floats, stopped: Bools) -> None:
        """`stopped` has a row of decisions for each of the times."""
        padded = np.zeros((len(times), len(self._edges) + 1), np.bool_)
        np.logical_and(stopped, self._pays, out=padded[:, 1:-1])
        # The first and last nodes only stand for what lies beyond, so they follow their neighbours.
        padded[:, [1, -2]] = padded[:, [2, -3]]
        rows, edges = np.divmod(np.flatnonzero(padded[:, 1:] != padded[:, :-1]), len(self._edges))
        ends = self._edges[edges].reshape(-1, 2)
        idle = np.delete(times, rows)
        self._rows.append(np.column_stack([times[rows[::2]], ends]))
        self._rows.append(np.column_stack([idle, np.full((len(idle), 2), np.nan)]))

    def boundary(self) -> ExerciseBoundary:
        table = np.concatenate(self._rows)
        times, lower, upper = table[np.argsort(table[:, 0], kind="stable")].T.copy()
        return ExerciseBoundary(frozen(times), frozen(lower), frozen(upper))
