"""Two known marginals on a line: every arc at once, or for many points a coarser problem first."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from sparsemc._base.arrays import Floats, Ints
from sparsemc._numerics.lp.deadline import Deadline
from sparsemc._transport.network import Network
from sparsemc._transport.solvers.dense import central_flow
from sparsemc._transport.solvers.master import Arcs

_COARSE = 512  # points
_MOST = 10_000  # targets, for a dense factorisation
_MOST_ARCS = 2e7  # that are solved at once
_SPREAD = 48  # arcs that a source keeps, if its coarse flow is spread over more


class TwoMarginalProblem(NamedTuple):
    """The atoms that have mass, as places i and j in the network, and on a scale of order one."""

    network: Network
    i: Ints
    x: Floats
    p: Floats
    j: Ints
    y: Floats
    q: Floats

    @staticmethod
    def of(network: Network) -> "TwoMarginalProblem | None":
        step = network.steps[-1]
        plain = step.budget is None and not step.exotics and step.statics.nnz == len(step.y)
        if not (plain and len(network.steps) == 2 and network.pinned and len(network.unit) == 1):
            return None
        i, j = np.flatnonzero(network.masses[1]), np.flatnonzero(step.spare < 0)
        if not 1 < len(j) <= min(_MOST, 20 * len(i)):
            return None
        middle = step.y[step.weights.argmax(), 0]
        x, y = ((prices - middle) / network.unit[0] for prices in (step.x[i, 0], step.y[j, 0]))
        return TwoMarginalProblem(network, i, x, network.masses[1][i], j, y, step.weights[j])

    @property
    def fits(self) -> bool:
        return len(self.x) * len(self.y) <= _MOST_ARCS

    @property
    def starts_coarse(self) -> bool:
        """A coarse problem says little about light tails, so with those it is a last resort."""
        n, m = len(self.x), len(self.y)
        light = np.mean(self.q < 1e-3 / m) > 0.05
        return n * m * m > (1.5 * _COARSE) ** 3 and not (light and self.fits)

    def solve(
        self, tolerance: float, deadline: Deadline
    ) -> tuple[Floats, float, Arcs, list[Floats]]:
        """Positions, the flow's cost, the arcs on which it is more than dust, and its masses."""
        cost, p, q = self._cost(self.j), self.p, self.q
        flow, v = central_flow(cost, self.x, p, self.y, q, tolerance, deadline)
        rows, columns = np.nonzero(flow > np.minimum.outer(1e-5 * p / len(q), 1e-5 * q / len(p)))
        arcs, masses = self._arcs(rows, columns), [np.empty(0), flow[rows, columns]]
        return self._positions(v), float(np.einsum("ij,ij", cost, flow)), arcs, masses

    def coarse_start(self, deadline: Deadline) -> tuple[Floats, Arcs]:
        """Positions and arcs, from sources merged at their means and targets split in two."""
        _, _, x, p, j, y, q = self
        groups = _groups(x)
        kept = np.unique([*np.flatnonzero(np.diff(_groups(y), prepend=-1)), len(y) - 1])
        cells = np.searchsorted(y[kept][1:-1], y, side="right")
        shares, masses = (y - y[kept][cells]) / np.diff(y[kept])[cells], np.bincount(groups, p)
        targets = np.bincount(np.append(cells, cells + 1), np.append(q * (1 - shares), q * shares))
        starts = np.flatnonzero(np.diff(groups, prepend=-1))
        cost = np.add.reduceat(self._cost(j[kept]) * p[:, None], starts) / masses[:, None]
        means = np.bincount(groups, p * x) / masses
        flow, v = central_flow(
            cost, means, masses.astype(float), y[kept], targets.astype(float), 1e-6, deadline
        )
        used = maximum_filter(flow > 1e-3 * np.minimum.outer(masses, targets), 3)
        rows, columns = np.nonzero(used[groups][:, cells + (shares > 0.5)])
        # Where many flows are optimal, a sample will do. It spares the arcs that few can replace.
        crowd = np.minimum(np.bincount(rows)[rows], np.bincount(columns)[columns])
        draws = np.random.default_rng(0).random(len(rows))
        heavy = flow > 0.03 * np.minimum.outer(masses, targets)
        heavy = maximum_filter(heavy, 3)[groups[rows], cells[columns]]
        drawn = heavy | (crowd < 2 * _SPREAD) | (draws * crowd < _SPREAD)
        return self._positions(np.interp(y, y[kept], v)), self._arcs(rows[drawn], columns[drawn])

    def _cost(self, moves: Ints) -> Floats:
        step, (centres, size) = self.network.steps[1], self.network.levels
        reward = step.reward[np.ix_(step.memory[self.i] % len(step.reward), moves)]
        return np.ascontiguousarray((centres[1] - reward) / size)

    def _positions(self, v: Floats) -> Floats:
        positions = np.zeros(len(self.network.market.rhs))
        positions[self.network.steps[1].statics.indices[self.j]] = -self.network.levels[1] * v
        return positions

    def _arcs(self, rows: Ints, columns: Ints) -> Arcs:
        return [
            np.empty(0, np.int64),
            self.i[rows] * len(self.network.steps[1].y) + self.j[columns],
        ]


def _groups(points: Floats) -> Ints:
    """About `_COARSE` runs of neighbours. They are short where the points are far apart."""
    gaps = np.gradient(points)
    room, low, high = 1 + gaps / gaps.mean(), 0.0, 1.0
    for _ in range(30):
        rate = (low + high) / 2
        low, high = (rate, high) if np.minimum(rate * room, 1).sum() < _COARSE else (low, rate)
    ends = np.floor(np.minimum(high * room, 1).cumsum() + 1e-9)
    return np.unique(ends, return_inverse=True)[1]
