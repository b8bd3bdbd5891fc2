"""The holding between two expiries, and the capital that covers every pair of prices.

Let f(x, y) be the payoff, u(x) what the hedge has at the first expiry, and v(y) what the options of
the second pay. With the holding h(x), the hedge lacks

    shortfall(x, y) = f(x, y) - u(x) - v(y) - h(x) (y - x),

and the capital is the greatest shortfall. The best h(x) is the slope at x of the concave envelope
of ``f(x, .) - v``. On each interval of x we take h to be linear, between those slopes at its ends.
The shortfall is then linear in y between the lines of the `PayoffSurface`, and quadratic in x along
each of them, so three values of x bound it. The method is branch and bound: intervals are halved
until their bound is close to a shortfall that no holding could avoid.
"""

from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import EPS, Floats, Function
from sparsemc._base.jit import kernel
from sparsemc._market.hedging.surface import SLIVER, PayoffSurface
from sparsemc._transport.envelope import line_holdings

# Halving stops at this many intervals, which limits the time and the length of the list of trades.
# The capital is valid wherever it stops.
MAX_INTERVALS = 40_000
# The entries of a table that is built at once, which limits the memory.
BLOCK_ENTRIES = 200_000
# The envelope may have a corner at an interval's end, so its slope is taken this far inside, as a
# share of the interval. Empirical.
INWARD_SHARE = 1e-6
# A generous allowance for the rounding of the few operations in a shortfall, relative to its terms.
ROUNDING = 64 * EPS


class LinearHolding(NamedTuple):
    """A holding that is linear on each interval of x, and may jump between them."""

    edges: Floats
    ends: Floats  # (intervals, 2): the holding at the left and right of each

    def __call__(self, x: Floats) -> Floats:
        i = np.searchsorted(self.edges[1:-1], x, side="right")
        share = ((x - self.edges[i]) / (self.edges[i + 1] - self.edges[i])).clip(0, 1)
        return np.asarray(self.ends[i, 0] + share * (self.ends[i, 1] - self.ends[i, 0]))


class SweepResult(NamedTuple):
    holding: LinearHolding
    capital: float
    examined: Floats  # the middle of each interval that was examined
    unavoidable: Floats  # the shortfall there, under the best holding


class _Section(NamedTuple):
    """The hedge at one x of each interval. The tables have a row an interval and a column a y."""

    unhedged: Floats  # the shortfall with no holding
    moves: Floats  # y - x
    best_holding: Floats

    def shortfall(self, holding: Floats) -> Floats:
        return self.unhedged - holding[:, None] * self.moves


def envelope_values(surface: PayoffSurface, later: Function, x: Floats, cap: float) -> Floats:
    """The capital needed at each x to cover the payoff less the options `later`.

    It is the concave envelope of their difference, unless that needs a holding larger than `cap`.
    """
    values = []
    for block in _blocks(surface, x):
        y, payoff = surface.majorant(block)
        uncovered = payoff - later(y)
        holding = _envelope_slopes(y, uncovered, block, cap)
        values.append((uncovered - holding[:, None] * (y - block[:, None])).max(axis=1))
    return np.concatenate(values)


def sweep(
    surface: PayoffSurface,
    earlier: Function,
    later: Function,
    edges: Floats,
    cap: float,
    tolerance: float,
) -> SweepResult:
    """A holding of at most `cap`, and its capital, to within about `tolerance` of the least.

    `earlier` is u, which must be linear between the `edges`, and `later` is v.
    """
    pending = np.column_stack([edges[:-1], edges[1:]])
    count = len(edges)
    least_capital = -np.inf
    finished = []  # rows of: the left edge, the holding at both ends, the bound on the shortfall
    examined = []
    unavoidable = []
    while len(pending):
        blocks = [
            _examine(surface, earlier, later, part, cap) for part in _blocks(surface, pending)
        ]
        holdings, bounds, least = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
        least_capital = max(least_capital, least.max())
        left, right = pending.T
        middle = pending.mean(axis=1)
        examined.append(middle)
        unavoidable.append(least[:, 1])

        halved = (bounds > least_capital + tolerance) & (left < middle) & (middle < right)
        count += halved.sum()
        halved &= count < MAX_INTERVALS
        finished.append(np.column_stack([left, holdings, bounds])[~halved])
        pending = np.column_stack([left, middle, middle, right])[halved].reshape(-1, 2)

    table = np.vstack(finished)
    table = table[table[:, 0].argsort()]
    holding = LinearHolding(np.append(table[:, 0], edges[-1]), table[:, 1:3])
    capital = float(table[:, 3].max())
    return SweepResult(holding, capital, np.concatenate(examined), np.concatenate(unavoidable))


def _blocks(surface: PayoffSurface, rows: Floats) -> list[Floats]:
    count = 1 + len(rows) * len(surface.levels) // BLOCK_ENTRIES
    return np.array_split(rows, min(len(rows), count))


def _examine(
    surface: PayoffSurface, earlier: Function, later: Function, intervals: Floats, cap: float
) -> tuple[Floats, Floats, Floats]:
    """Three results, each with a row an interval.

    They are the holding at its two ends; a bound on the shortfall within it; and the unavoidable
    shortfall at its left, middle and right.
    """

    def section(x: Floats, slope_at: Floats) -> _Section:
        y, payoff = surface.majorant(x)
        options = later(y)
        uncovered = payoff - options
        best_holding = _envelope_slopes(y, uncovered, slope_at, cap)
        uncovered = uncovered + ROUNDING * (np.abs(payoff) + np.abs(options))
        return _Section(uncovered - earlier(x)[:, None], y - x[:, None], best_holding)

    top = surface.levels[-1]
    left, right = intervals.T
    # At a jump, halving ends with neighbouring floats. The right one belongs to the next interval.
    is_one_float = (np.nextafter(left, np.inf) == right) & (right < top)
    right = np.where(is_one_float, left, right)
    middle = (left + right) / 2
    inward = np.maximum(INWARD_SHARE * (right - left), 4 * EPS * right)
    first = section(left, left + inward)
    centre = section(middle, middle)
    last = section(right, np.where(right > left, right - inward, left + inward))

    at_left = first.shortfall(first.best_holding)
    at_right = last.shortfall(last.best_holding)
    at_middle = centre.shortfall((first.best_holding + last.best_holding) / 2)
    # A parabola rises above its chord by at most its bulge, and a concave function by twice that.
    bulge = (at_middle - (at_left + at_right) / 2).clip(min=0)
    if not surface.exact:
        bulge *= np.where(right - left > SLIVER, 2, 0)[:, None]
    bounds = np.maximum(np.maximum(at_left, at_right) + bulge, at_middle).max(axis=1)
    bounds += ROUNDING * (np.abs(first.best_holding) + np.abs(last.best_holding)) * top

    best_at_middle = centre.shortfall(centre.best_holding)
    least = np.column_stack([table.max(axis=1) for table in (at_left, best_at_middle, at_right)])
    return np.column_stack([first.best_holding, last.best_holding]), bounds, least


@kernel
def _envelope_slopes(y: Floats, values: Floats, x: Floats, cap: float) -> Floats:
    """The slope of each row's concave envelope at its x, limited in size to `cap`."""
    slopes = np.zeros((len(x), 1))
    support = np.zeros((len(x), 2), np.int64)
    rows = np.arange(len(x))
    nodes = np.zeros(len(x), np.int64)
    allowed = np.ones((1, y.shape[1]), np.bool_)
    points = x.copy().reshape(-1, 1)
    caps = np.full(1, cap)
    for i in range(len(x)):
        grid = y[i : i + 1]
        line_holdings(values, rows, allowed, nodes, points, grid, i, i + 1, caps, slopes, support)
    return slopes[:, 0]
