"""The forward position between two expiries, and the capital that covers every pair of prices.

On each interval of x the position is linear, from the slope of the concave envelope at one end to
that at the other. What the hedge then lacks is linear in y between the lines of the `Surface`, and
quadratic in x along each of them, so three values of x bound it. Intervals are halved until that
bound is close to what no position could avoid.
"""

from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import EPS, Floats, Function
from sparsemc._base.jit import kernel
from sparsemc._market.hedging.surface import SLIVER, Surface
from sparsemc._transport.envelope import line_holdings

_INTERVALS = 40_000
_BLOCK = 200_000


class Schedule(NamedTuple):
    """A position that is linear on each interval: ``ends[i]`` at its left and right."""

    edges: Floats
    ends: Floats

    def __call__(self, x: Floats) -> Floats:
        i = np.searchsorted(self.edges[1:-1], x, side="right")
        share = ((x - self.edges[i]) / (self.edges[i + 1] - self.edges[i])).clip(0, 1)
        return np.asarray(self.ends[i, 0] + share * (self.ends[i, 1] - self.ends[i, 0]))


class Swept(NamedTuple):
    schedule: Schedule
    capital: float
    x: Floats  # some prices, and the least capital that any position would need there
    needs: Floats


def needs(surface: Surface, later: Function, x: Floats, cap: float) -> Floats:
    """What the payoff less the options `later` is worth at x, to the dearest martingale."""
    found = []
    for part in _blocks(surface, x):
        y, w = surface.ceiling(part)
        w = w - later(y)
        found.append((w - _slopes(y, w, part, cap)[:, None] * (y - part[:, None])).max(axis=1))
    return np.concatenate(found)


def sweep(
    surface: Surface, held: Function, later: Function, edges: Floats, cap: float, tolerance: float
) -> Swept:
    """`held` is what the hedge has at x, and is linear between the `edges`."""
    todo, count, floor = np.column_stack([edges[:-1], edges[1:]]), len(edges), -np.inf
    done, seen = [], []
    while len(todo):
        parts = [_examine(surface, held, later, part, cap) for part in _blocks(surface, todo)]
        ends, bounds, least = (np.concatenate(column) for column in zip(*parts, strict=True))
        middles, floor = todo.mean(axis=1), max(floor, least.max())
        seen.append(np.column_stack([middles, least[:, 1]]))
        split = (bounds > floor + tolerance) & (todo[:, 0] < middles) & (middles < todo[:, 1])
        count += split.sum()
        split &= count < _INTERVALS
        done.append(np.column_stack([todo[:, 0], ends, bounds])[~split])
        todo = np.column_stack([todo[:, 0], middles, middles, todo[:, 1]])[split].reshape(-1, 2)
    table = np.vstack(done)
    table = table[table[:, 0].argsort()]
    schedule = Schedule(np.append(table[:, 0], edges[-1]), table[:, 1:3])
    return Swept(schedule, float(table[:, 3].max()), *np.vstack(seen).T)


def _blocks(surface: Surface, items: Floats) -> list[Floats]:
    return np.array_split(items, min(len(items), 1 + len(items) * len(surface.levels) // _BLOCK))


def _examine(
    surface: Surface, held: Function, later: Function, intervals: Floats, cap: float
) -> tuple[Floats, Floats, Floats]:
    """The positions at the ends, the most that is lacking, and the least at the ends and middle."""
    left, right = intervals.T
    # At a jump, halving ends with neighbouring floats. The right one belongs to the next interval.
    right = np.where(
        (np.nextafter(left, np.inf) == right) & (right < surface.levels[-1]), left, right
    )
    middle, nudge = (left + right) / 2, np.maximum(1e-6 * (right - left), 4 * EPS * right)
    tables, slopes, least = [], [], []
    for x, aim in (
        (left, left + nudge),
        (middle, middle),
        (right, np.where(right > left, right - nudge, left + nudge)),
    ):
        y, w = surface.ceiling(x)
        static = later(y)
        slopes.append(_slopes(y, w - static, aim, cap))
        w, moves = w - static + 64 * EPS * (np.abs(w) + np.abs(static)), y - x[:, None]
        tables.append((w - held(x)[:, None], moves))
        least.append((tables[-1][0] - slopes[-1][:, None] * moves).max(axis=1))
    used = slopes[0], (slopes[0] + slopes[2]) / 2, slopes[2]
    a, b, c = (w - slope[:, None] * moves for (w, moves), slope in zip(tables, used, strict=True))
    # A parabola rises above its chord by at most its bulge, and a concave function by twice that.
    bulge = (b - (a + c) / 2).clip(min=0)
    if not surface.exact:
        bulge *= 2 * (right - left > SLIVER)[:, None]
    bounds = np.maximum(np.maximum(a, c) + bulge, b).max(axis=1)
    bounds += 64 * EPS * (np.abs(used[0]) + np.abs(used[2])) * surface.levels[-1]
    return np.column_stack(used[::2]), bounds, np.column_stack(least)


@kernel
def _slopes(y: Floats, w: Floats, x: Floats, cap: float) -> Floats:
    """The slope of each row's concave envelope at its x."""
    slopes, support = np.zeros((len(x), 1)), np.zeros((len(x), 2), np.int64)
    rows, zeros = np.arange(len(x)), np.zeros(len(x), np.int64)
    free, prices, caps = (
        np.ones((1, y.shape[1]), np.bool_),
        x.copy().reshape(-1, 1),
        np.full(1, cap),
    )
    for s in range(len(x)):
        line_holdings(w, rows, free, zeros, prices, y[s : s + 1], s, s + 1, caps, slopes, support)
    return slopes[:, 0]
