"""A payoff of one or two expiries: a linear program on a grid, then a sweep of all prices.

The first grid has every strike and every break of the payoff, and the second has the strikes and
the images of the first under the payoff's kinks. Prices at which the sweep finds the hedge short
join the grid, and the program is solved again.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from sparsemc._base.arrays import Floats, Function, Ints
from sparsemc._market.hedging.butterfly_basis import Ladder, option_cost
from sparsemc._market.hedging.claim import Claim
from sparsemc._market.hedging.program import Solved, quoted_step, solve
from sparsemc._market.hedging.strategy import Model, Plan, Row, slope_today
from sparsemc._market.hedging.surface import Surface
from sparsemc._market.hedging.sweep import Schedule, needs, sweep

_ROUNDS = 5
_NODES = 1500  # of the first grid, past which the breaks of a payoff with many kinks are left out
_CLOSE = 2e-4  # of the payoff's size: what covering all prices may add to the bound
_SAMPLED = 2e-7  # and what a search adds, for what it may have missed


class PairTrading(NamedTuple):
    """Between the expiries `dates`, a schedule for each date of exercise in `stops`."""

    dates: list[int]
    stops: list[int]
    schedules: list[Schedule]
    today: float
    ends: tuple[float, float]

    def holdings(self, path: Sequence[Floats], stop: Ints) -> list[Floats]:
        held = [np.array(self.today * (k < self.dates[0])) for k in range(len(path))]
        if self.schedules and len(path) > self.dates[0]:
            amounts = [schedule(path[self.dates[0]]) for schedule in self.schedules]
            amount = np.where(stop == self.stops[-1], amounts[-1], amounts[0])
            for k in range(self.dates[0], min(self.dates[-1], len(path))):
                held[k] = amount
        return held

    def rows(self) -> Iterator[Row]:
        for k in range(self.dates[0]):
            yield Row(k, k, *self.ends, self.today, self.today, "")
        for k in range(self.dates[0], self.dates[-1]):
            for branch, (edges, ends) in enumerate(self.schedules):
                # Neighbours with one constant position are shown as one.
                same = (ends[1:] == ends[:-1]).all(axis=1) & (ends[1:, 0] == ends[1:, 1])
                starts = np.flatnonzero(np.append(True, ~same))
                for i, after in zip(starts, np.append(starts[1:], len(ends)), strict=True):
                    span = edges[i], edges[after], ends[i, 0], ends[i, 1]
                    yield Row(k, self.dates[0], *span, "exercised" * branch)


class Pair:
    """The hedge from above of ``sign * claim``, with the options of the expiries `dates`."""

    def __init__(self, claim: Claim, sign: int, dates: list[int], ladder: Ladder) -> None:
        self._claim, self._sign, self._dates, self._ladder = claim, sign, dates, ladder
        knots, self._surfaces = ladder.rungs[-1].knots, []
        for branch in range(len(claim.stops)):
            kinks = None
            if claim.traced:
                kinks = claim.traced[branch].kinks[:, [0, dates[0] + 1, dates[-1] + 1]]
                kinks[:, 1] *= len(dates) > 1
            self._surfaces.append(Surface(partial(self._f, branch), kinks, knots, claim.size))
        first = self._surfaces[0]
        strikes = np.concatenate([ladder.rungs[0].knots, knots])
        levels = [surface.levels for surface in self._surfaces]
        breaks = [surface.breaks() for surface in self._surfaces]
        wide = np.append(np.geomspace(1, knots[-1], 24), np.linspace(knots[0], 1, 16))
        self._edges = first.inside(np.concatenate([strikes, wide, *levels, *breaks]))
        self._x = (
            self._edges if len(self._edges) <= _NODES else first.inside(np.append(strikes, wide))
        )
        self.solved: Solved | None = None
        self.first_cost = 0.0  # on the first grids, which a wider range is compared on

    def model(self, start: Solved | None = None) -> Model:
        """The best model on the present grids."""
        ladder, surfaces, x = self._ladder, self._surfaces, self._x
        parts = [part.ravel() for s in surfaces for part in (s.levels, s.images(x))]
        y = surfaces[0].inside(np.concatenate(parts))
        if len(self._dates) == 1:
            last = quoted_step(ladder, 0, None, y, surfaces[0].tables(np.ones(1), y))
            self.solved = solve(ladder, [last], None)
            masses = np.bincount(self.solved.flow.arcs[0], self.solved.flow.masses[0], len(y))
            return Model([y], [masses.astype(float)], [], self.solved.earned)
        starts, tables = x.repeat(len(surfaces)), [s.tables(x, y) for s in surfaces]
        least, most = (np.stack(part, 1).reshape(-1, len(y)) for part in zip(*tables, strict=True))
        nothing, states = np.zeros((1, len(starts))), np.arange(len(starts))[None]
        first = quoted_step(ladder, 0, None, starts, (nothing, nothing), states)
        self.solved = solve(
            ladder, [first, quoted_step(ladder, 1, starts, y, (least, most))], start
        )
        states, moves = np.divmod(self.solved.flow.arcs[1], len(y))
        joint = coo_array(
            (self.solved.flow.masses[1], (states // len(surfaces), moves)), (len(x), len(y))
        )
        return Model(
            [x, y], [joint.sum(axis=1), joint.sum(axis=0)], [joint.tocsr()], self.solved.earned
        )

    def hedge(self) -> tuple[Plan, Model]:
        """The units in the plan are those of the expiries `dates` alone."""
        found: list[tuple[float, Plan]] = []
        size = self._claim.size
        for _ in range(_ROUNDS):
            model = self.model(self.solved)
            assert self.solved is not None
            self.first_cost = self.first_cost if found else self.solved.cost
            units = self._ladder.trades(self.solved.positions)
            plan, short = self._cover(units)
            rungs = zip(self._ladder.rungs, units, strict=True)
            cost = plan.cash + sum(option_cost(one.quotes, held) for one, held in rungs)
            found.append((cost, plan))
            room = _CLOSE * max(min(size, abs(cost)), size / 20)
            if cost - self.solved.cost < room or not len(short):
                break
            self._x = self._surfaces[0].inside(np.append(self._x, short))
            self._edges = self._surfaces[0].inside(np.append(self._edges, short))
        return min(found, key=lambda pair: pair[0])[1], model

    def _cover(self, units: list[Floats]) -> tuple[Plan, Floats]:
        """The cash and forwards that these options need, and prices that the grid should have."""
        ladder, surfaces, size = self._ladder, self._surfaces, self._claim.size
        paid: list[Function] = [
            partial(np.interp, xp=one.knots, fp=ladder.paid(k, held))
            for k, (one, held) in enumerate(zip(ladder.rungs, units, strict=True))
        ]
        exact, x = all(surface.exact for surface in surfaces), self._x
        ends = x[0], x[-1]
        margin = (1e-12 if exact else _SAMPLED) * size
        if len(self._dates) == 1:
            y, w = (part[0] for part in surfaces[0].ceiling(np.ones(1)))
            today = slope_today(y, w - paid[0](y))
            cash = float((w - paid[0](y) - today * (y - 1)).max()) + margin
            return Plan(
                units, cash, today, PairTrading(self._dates, [], [], today, ends), exact
            ), x[:0]
        cap = 1e4 * size / ladder.unit[0]
        lacking = np.max([needs(s, paid[1], x, cap) for s in surfaces], axis=0) - paid[0](x)
        today = slope_today(x, lacking)
        level, tolerance = (lacking - today * (x - 1)).max(), _CLOSE * size / 100

        def held(x: Floats) -> Floats:
            return np.asarray(paid[0](x) + today * (x - 1))

        swept = [sweep(s, held, paid[1], self._edges, cap, tolerance) for s in surfaces]
        seen, short = (
            np.concatenate([getattr(one, name) for one in swept]) for name in ("x", "needs")
        )
        order = np.argsort(-short)[: np.count_nonzero(short > level + tolerance)]
        worst = order[np.sort(np.unique(np.searchsorted(x, seen[order]), return_index=True)[1])]
        trading = PairTrading(
            self._dates, self._claim.stops, [one.schedule for one in swept], today, ends
        )
        cash = max(one.capital for one in swept) + margin
        return Plan(units, cash, today, trading, exact), seen[worst[:300]]

    def _f(self, branch: int, x: Floats, y: Floats) -> Floats:
        path = [y if k >= self._dates[-1] else x for k in range(self._claim.count)]
        return self._sign * np.broadcast_to(self._claim(branch, path), np.broadcast(x, y).shape)
