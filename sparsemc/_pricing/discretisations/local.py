"""Chains for any local volatility.

Each asset has one grid for all dates, uniform in its own scale, with the spot on a node and an
absorbing node at each end. Time is cut into slices, and in each the chain has the jump rates of the
slice's middle. Cells and slices shrink together, so the error is a series in the spacing squared.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from sparsemc._base.arrays import Bools, Floats, Ints
from sparsemc._base.errors import InputError
from sparsemc._pricing.budget import Budget, TooLarge
from sparsemc._pricing.discretisations.absorbing_boundary import AbsorbingBoundary, doubtful
from sparsemc._pricing.discretisations.discretisation import Discretisation, derivatives
from sparsemc._pricing.discretisations.generator import Generator, line_jumps, tensor_jumps
from sparsemc._pricing.discretisations.lamperti import LampertiTransform
from sparsemc._pricing.discretisations.volatility_profile import VolatilityProfile

# A line moves this many cells of each asset at a time, so that it crosses the usual kinks of
# payoffs. It wraps around at the ends of the grids.
_SHEAR = (1, 2, -1)


class LocalVolatilityChain(Discretisation):
    """`density` is the number of nodes to the deviation of the shortest step."""

    def __init__(self, survey: VolatilityProfile, density: int, radius: float) -> None:
        self._survey, self._density, d = survey, density, len(survey.spot)
        self._scales = [scale for scale in survey.scales if scale is not None]
        self._z: list[Floats] = []
        self._spots: list[int] = []
        self._open: list[tuple[int, int]] = []
        self._reached: list[tuple[int, int]] = []
        steps, floors = survey.steps[survey.steps > 1e-9], []
        for scale, shear in zip(self._scales, _SHEAR, strict=False):
            low, high = scale.extent(radius)
            tilt = float(np.ptp(scale.tilt(np.array([0, min(high / 2, 1)]))))
            cell = min(math.sqrt(steps.min()), 1 / max(tilt, 1e-9))
            walls = [end for end, own in zip((low, high), scale.ends, strict=True) if end == own]
            if walls:  # the nearer one is a whole number of cells from the spot
                cell = (gap := min(map(abs, walls))) / math.ceil(gap / cell)
            h, spare = cell / density, 3 * abs(shear)
            below = min(math.ceil(-low / h) + spare, math.ceil(-scale.ends[0] / h - 0.5))
            above = min(math.ceil(high / h) + spare, math.ceil(scale.ends[1] / h - 0.5))
            Budget().spend(0, (below + above) * 10)
            # An end that is unlikely is reached in one jump from where the grid loses track.
            if high == scale.ends[1] > 5 and scale.walls[1] is None:
                above = _tame(scale, h, above)
            if low == scale.ends[0] < -5 and scale.walls[0] is not None:
                below = _tame(scale, -h, below)
            floors.append(low == scale.ends[0] and scale.walls[0] is not None)
            if (below + above) % 2:
                longer_up = (above + 1) * h < scale.ends[1]
                longer_down = not longer_up and -(below + 1) * h > scale.ends[0]
                below, above = below + longer_down, above + (longer_up or -(not longer_down))
            self._z.append(h * np.arange(-below, above + 1, dtype=np.float64))
            self._spots.append(below)
            for side, end in enumerate((low, high)):
                if end == scale.ends[side]:
                    self._close(len(self._z) - 1, side)
        self._grids = []
        for scale, z, floor in zip(self._scales, self._z, floors, strict=True):
            marks, h = z.copy(), z[1] - z[0]
            marks[0] = scale.ends[0] if floor or z[0] - 1.6 * h < scale.ends[0] else z[0]
            marks[-1] = scale.ends[1] if z[-1] + 1.6 * h > scale.ends[1] else z[-1]
            self._grids.append(scale(marks))
        for a, side in self._open:  # nothing moves to such an end, so it need not be so far
            grid = self._grids[a][:: 1 - 2 * side]
            gaps = grid[:2] - grid[1:3]
            grid[0] = grid[1] + min(gaps[0], 1e3 * gaps[1], key=abs)
        self._sizes = [len(z) for z in self._z]
        Budget().spend(0, math.prod(self._sizes) * (1 + 2 * d * d))
        Budget().spend(0, 0 if all(np.diff(g).min() > 0 for g in self._grids) else math.inf)
        self._skew, self._steep = 0.0, []
        for grid, spot in zip(self._grids, self._spots, strict=True):
            logs = np.log(np.diff(grid))
            growth = np.abs(np.diff(logs))
            if np.ptp(logs[1:-1]) > 24:  # rounding is magnified by the root of this ratio, at most
                self._skew = max(self._skew, float(np.tanh(growth[1:-1].max() / 2)))
            # Stencils cannot follow prices that explode from one node to the next.
            self._steep.append(np.pad((growth > 0.7) & (logs[1:] > logs[spot] + 3), 1, mode="edge"))
        walls_seen = (
            doubtful(survey, a, side, self._z[a], self._grids[a]) for a, side in self._reached
        )
        self._walls = [wall for wall in walls_seen if wall is not None]
        self._chances: dict[tuple[AbsorbingBoundary, int, int, float], float] = {}
        lines, nodes = self.shape(0)
        self._places = self._indices(np.arange(lines), np.arange(nodes)[None])
        self._states = np.ravel_multi_index(np.broadcast_arrays(*self._places), self._sizes).ravel()
        self._slices: tuple[int, list[tuple[float, Generator]]] = -1, []

    def _close(self, asset: int, side: int) -> None:
        """Decide what happens at an end of the scale that the asset can reach."""
        scale = self._scales[asset]
        if scale.undefined[side]:
            raise InputError(
                f"sigma is not finite beyond about {scale.walls[side]:.6g}, which the price can "
                "reach; extend it there"
            )
        if scale.walls[side] is None and not scale.near[side]:
            raise TooLarge
        if scale.walls[side] is None:  # infinity is near, so X is a strict local martingale
            self._open.append((asset, side))
        else:
            self._reached.append((asset, side))

    def shape(self, i: int) -> tuple[int, int]:
        return math.prod(self._sizes[1:]), self._sizes[0]

    def _indices(self, lines: Ints, places: Floats | Ints) -> list[Floats]:
        """Each asset's place on its own grid."""
        feet = np.unravel_index(lines, self._sizes[1:]) if len(self._sizes) > 1 else ()
        across = zip(feet, _SHEAR[1:], self._sizes[1:], strict=False)
        return [np.asarray(places), *((f[:, None] + k * places) % n for f, k, n in across)]

    def _levels(self, a: int, places: Floats) -> Floats:
        z, grid = self._z[a], self._grids[a]
        levels = self._scales[a](z[0] + (z[-1] - z[0]) / (len(z) - 1) * places)
        levels = np.where(places >= len(z) - 1, grid[-1], levels.clip(grid[0], grid[-1]))
        return np.where(places <= 0, grid[0], levels)

    def prices(self, i: int, lines: Ints, starts: Floats, step: float, count: int) -> Floats:
        out, growth = np.empty((len(lines), count, len(self._sizes))), self._survey.growth[i]
        whole = not starts.any() and step * (count - 1) == self._sizes[0] - 1
        places = (0.0 if whole else starts[:, None]) + step * np.arange(count)[None]
        for a, own in enumerate(self._indices(lines, places)):
            if whole and a:  # the lines share their places
                marks = self._levels(a, np.arange(0, self._sizes[a], step, dtype=np.float64))
                out[..., a] = growth[a] * marks[np.rint(own / step).astype(int)]
            else:
                out[..., a] = growth[a] * self._levels(a, own)
        return out

    def _heights(self, i: int, a: int) -> Floats:
        """Those of one asset, on its own grid."""
        survey, z = self._survey, self._z[a]
        spread = 2.4 * survey.steps[: i + 1, a].sum() + 4 * (z[1] - z[0]) ** 2
        own = np.exp(np.minimum(-(z**2) / spread - self._scales[a].tilt(z) / 2, 0))
        size = 10 * (abs(survey.spot[a]) + survey.units[a])  # Markov's inequality, roughly
        return np.asarray(np.minimum(own, size / (size + np.abs(self._grids[a]))) * ~self._steep[a])

    def relative_density(self, i: int) -> tuple[Floats, float]:
        survey, heights = self._survey, np.ones(self.shape(i))
        for a, places in enumerate(self._places):
            heights = np.minimum(heights, self._heights(i, a)[places.astype(int)])
        cell = (self._z[0][1] - self._z[0][0]) / math.sqrt(max(survey.steps[i, 0], 1e-18))
        return heights, min(0.4 * cell * len(self._sizes), 1.0)

    @cached_property
    def _rim(self) -> Bools:
        rim = np.zeros(self.shape(0), np.bool_)
        for own, steep, shear in zip(self._places, self._steep, _SHEAR, strict=False):
            edges = np.concatenate([[1], steep[1:-1], [1]])
            near = np.convolve(edges, np.ones(8 * abs(shear) + 1))[4 * abs(shear) :] > 0
            rim |= near[own.astype(int)]
        return rim

    def boundary_mask(self, i: int) -> Bools:
        return self._rim

    def absorption_error(self, i: int, table: Floats, negligible: float, budget: Budget) -> float:
        """The table's jump at a wall, times the chance that a path is on the wrong side of it."""
        total, last = 0.0, len(self._survey.times) - 1
        for wall in self._walls:
            a, clock = wall.asset, max(self._survey.steps[: i + 1, wall.asset].sum(), 1e-18)
            at, beside = wall.nodes(self._tensor(table), 2)
            jumps = np.abs(at - beside) - 1e-9 * np.abs(at)
            for b in reversed(range(len(self._sizes))):
                jumps = jumps if b == a else (jumps * self._heights(i, b)).max(axis=-1)
            jump = max(float(jumps.max()), 0.0)
            error = jump * wall.doubt(clock)
            if error > negligible:
                error *= self._chance(wall, wall.depth, last, 1.0, budget)
            if error > negligible:
                most = self._chance(wall, wall.depth, i, 1.0, budget)
                least = self._chance(wall, 1, i, max(1 - wall.lag / clock, 0.0), budget)
                error = jump * abs(most - least)
            total += error
        return total

    def _chance(
        self, wall: AbsorbingBoundary, depth: int, i: int, pace: float, budget: Budget
    ) -> float:
        """That of the first `depth` nodes from a wall on date i, if time runs at this pace."""
        if (key := (wall, depth, i, pace)) not in self._chances:
            values = np.zeros((1, *self._sizes))
            wall.nodes(values, depth)[:] = 1
            for date in range(i, -1, -1):
                values = self._evolve(date, values, budget, pace)
            self._chances[key] = abs(float(values[0, *self._spots]))
        return self._chances[key]

    def _jumps(self, time: float, budget: Budget) -> Generator:
        covariance, states = self._survey.covariance, math.prod(self._sizes)
        budget.spend(8000 + states * 8 * len(self._sizes))
        if len(self._grids) == 1:
            walls = [wall is not None for wall in self._scales[0].walls]
            jumps = line_jumps(self._grids[0], lambda x: covariance(time, x)[:, 0, 0], walls)
        else:
            # A hair inside the ends, where sigma may be undefined.
            inner = [
                g.clip(g[0] + 1e-9 * (g[1] - g[0]), g[-1] - 1e-9 * (g[-1] - g[-2]))
                for g in self._grids
            ]
            points = np.stack(np.meshgrid(*inner, indexing="ij"), axis=-1).reshape(states, -1)
            jumps = tensor_jumps(self._grids, covariance(time, points))
        for a, side in self._open:  # the mean that is carried off to infinity is lost
            place = np.unravel_index(np.arange(states), self._sizes)[a]
            for offset, rates in zip(jumps.offsets, jumps.rates, strict=True):
                rates[np.roll(place, -offset) == side * (self._sizes[a] - 1)] = 0
        return jumps

    def _schedule(self, i: int) -> list[tuple[float, float]]:
        """The middle and the length of each slice before date i, the latest first."""
        survey, found = self._survey, []
        start, end = survey.times[i - 1] if i else 0.0, survey.times[i]
        for k in np.flatnonzero((survey.cuts[:-1] >= start) & (survey.cuts[1:] <= end)):
            length = survey.cuts[k + 1] - survey.cuts[k]
            part = max(length / survey.times[-1], survey.shares[k])
            count = self._density * math.ceil(part * (4 if len(self._sizes) == 1 else 1) - 1e-9)
            count = max(count, self._density)
            found += [
                (survey.cuts[k] + (j + 0.5) * length / count, length / count) for j in range(count)
            ]
        return found[::-1]

    def _steps(self, i: int, budget: Budget) -> Iterator[tuple[float, Generator]]:
        """The slices, with those merged that differ only in pace. The last date's are kept."""
        times, (date, known) = self._survey.times, self._slices
        if self._survey.steady:
            self._slices = i, known or [(0.0, self._jumps(times[-1] / 2, budget))]
            yield times[i] - (times[i - 1] if i else 0.0), self._slices[1][0][1]
            return
        if date == i:
            yield from known
            return
        known, whole = [], True
        for middle, length in self._schedule(i):
            jumps = self._jumps(middle, budget)
            if known and (ratio := jumps.multiple(known[-1][1])) is not None:
                known[-1] = known[-1][0] + ratio * length, known[-1][1]
                continue
            if len(known) * jumps.rates.size > 1e7:
                yield from known
                known, whole = [], False
            known.append((length, jumps))
        self._slices = (i, known) if whole else (-1, [])
        yield from known

    def _tensor(self, table: Floats) -> Floats:
        """A table with an axis for each asset."""
        values = np.empty((len(table), len(self._states)))
        values[:, self._states] = table.reshape(len(table), -1)
        return values.reshape(len(table), *self._sizes)

    def _evolve(self, i: int, tensor: Floats, budget: Budget, pace: float = 1.0) -> Floats:
        """Take a tensor back from date i to the one before, with time running at this pace."""
        values = tensor.reshape(len(tensor), -1)
        for length, jumps in self._steps(i, budget):
            values = jumps.expect(values, pace * length, self._skew, budget)
        return values.reshape(tensor.shape)

    def _expect(self, i: int, table: Floats, budget: Budget) -> Floats:
        """On the tensor grid."""
        values = self._evolve(i, self._tensor(table), budget)
        for a, side in self._open:
            view = np.moveaxis(values, a + 1, 0)
            view[-side] = view[-2 if side else 1]
        return values

    def step_back(self, i: int, table: Floats, budget: Budget) -> Floats:
        values = self._expect(i, table, budget).reshape(len(table), -1)
        return values[:, self._states].reshape(table.shape)

    def today(self, table: Floats, budget: Budget) -> Floats:
        near = [slice(spot - 1, spot + 2) for spot in self._spots]
        gaps = [np.diff(grid[part]) for grid, part in zip(self._grids, near, strict=True)]
        value, slopes, bends = derivatives(self._expect(0, table, budget)[:, *near], gaps)
        return np.hstack([value[:, None], slopes, bends.reshape(len(value), -1)])

    def outline(self, i: int) -> Floats:
        count = (129, 25, 9)[len(self._grids) - 1]
        axes = [grid[np.linspace(0, len(grid) - 1, count).astype(int)] for grid in self._grids]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        return np.asarray(points.reshape(-1, len(axes)) * self._survey.growth[i])

    def sample_paths(self, normals: Floats) -> Floats:
        values, vectors = np.linalg.eigh(self._survey.corr)
        moves = normals @ (vectors * np.sqrt(values.clip(min=0))).T
        z = np.cumsum(moves * np.sqrt(self._survey.steps)[:, None], axis=0)
        levels = [np.interp(z[..., a], self._z[a], grid) for a, grid in enumerate(self._grids)]
        return np.asarray(np.stack(levels, axis=-1) * self._survey.growth[:, None])


def _tame(scale: LampertiTransform, step: float, count: int) -> int:
    """How many of `count` cells from the spot come before one is twice or half the last."""
    gaps = np.abs(np.diff(scale(step * np.arange(count, dtype=np.float64))))
    wild = (gaps[1:] > 2 * gaps[:-1]) | (2 * gaps[1:] < gaps[:-1])
    return int(np.append(wild, True).argmax()) + 2
