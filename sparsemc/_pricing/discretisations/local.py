"""Chains for any local volatility.

Each asset has one grid for all dates (`asset_grid`), and the chain jumps between neighbours on
their tensor product (`generator`). Cells and slices of time (`time_slices`) shrink together, so the
error is a series in the spacing squared.

Tables are laid out on lines that cross the tensor grid obliquely, and wrap around at its ends. They
then cross the usual kinks of payoffs. A tensor is the same table with an axis for each asset.
"""

import math
from functools import cached_property

import numpy as np

from sparsemc._base.arrays import Bools, Floats, Ints
from sparsemc._pricing.budget import Budget, check_size
from sparsemc._pricing.discretisations.absorbing_boundary import (
    AbsorbingBoundary,
    mistimed_boundaries,
)
from sparsemc._pricing.discretisations.asset_grid import AssetGrid, from_end
from sparsemc._pricing.discretisations.discretisation import (
    GAUSSIAN_PEAK,
    OUTLINE_POINTS,
    Discretisation,
)
from sparsemc._pricing.discretisations.finite_differences import derivatives, roughness
from sparsemc._pricing.discretisations.stencils import ORDER
from sparsemc._pricing.discretisations.time_slices import TimeSlices
from sparsemc._pricing.discretisations.volatility_profile import VolatilityProfile

_SHEAR = (1, 2, -1)  # the cells that a line moves along each asset, from one node to the next
_SPARE_STEPS = ORDER // 2 - 1  # along a line, beyond the radius, for the stencils there
_NEGLIGIBLE_STEP = 1e-9  # a step with a smaller share of the variance does not set the spacing
_TINY_SHARE = 1e-18  # stands for no variance in a division
_HAT_PLACES = (np.arange(64) + 0.5) / 64  # the midpoint rule on a cell, fine enough for a kink
_ROUNDING = 1e-9  # a smaller relative difference at a boundary is no jump

# The rough density is a Gaussian in z, widened by these empirical amounts: a factor on twice its
# variance, and a number of squared cells. It is also kept under Markov's inequality, with a margin.
_DENSITY_WIDTH = 2.4
_DENSITY_CELLS = 4
_MARKOV_MARGIN = 10

# Kinks are measured by differences of this order, scaled to have a norm of 1. The factor on the
# error from them is empirical. After editing, run benchmarks/error_coverage.py on the tables.
_KINK_ORDER = 8
_KINK_DIFFERENCE = np.diff(np.eye(_KINK_ORDER + 1), _KINK_ORDER)[:, 0] / 2**_KINK_ORDER
_KINK_SAFETY = 0.25

# The cells at the spot are no wider than if the shortest step had this many deviations of the first
# piece of time. They shrink by at most the second factor, since it multiplies the chain's work.
# Both are empirical. After editing, run benchmarks/local_volatility.py.
_FIRST_PIECE_DEVIATIONS = 8
_MOST_SHRINK = 32


def _shrink_at_spot(profile: VolatilityProfile, shortest: float) -> float:
    share = max(profile.cut_shares[0], profile.cuts[1] / profile.cuts[-1])
    shrink = _FIRST_PIECE_DEVIATIONS * math.sqrt(share) / shortest
    return min(max(shrink, 1 / _MOST_SHRINK), 1.0)


class LocalVolatilityChain(Discretisation):
    """`density` is the number of nodes to the deviation of the shortest step.

    `slices` is the number of slices in each piece of time.
    """

    def __init__(
        self, profile: VolatilityProfile, density: int, slices: int, radius: float
    ) -> None:
        d = len(profile.spot)
        self._profile = profile
        self._forwards = [profile.forward.asset(a) for a in range(d)]
        shares = profile.step_shares
        shortest = math.sqrt(shares[shares > _NEGLIGIBLE_STEP].min())
        shrink = _shrink_at_spot(profile, shortest) if d == 1 else 1.0
        self._grids = [
            AssetGrid(transform, shortest, density, radius, _SPARE_STEPS * abs(shear), shrink)
            for transform, shear in zip(profile.transforms, _SHEAR, strict=False)
        ]
        self._sizes = [len(grid.z) for grid in self._grids]
        most_neighbours = 2 * d * d
        check_size(math.prod(self._sizes) * (1 + most_neighbours))
        self._slices = TimeSlices(profile, self._grids, density, slices)
        self._boundaries = mistimed_boundaries(profile, self._grids)
        self._kinks: dict[int, Floats] = {}  # the roughness of sigma along the line, by date
        self._absorbed_masses: dict[tuple[AbsorbingBoundary, int, int, float], float] = {}

        # Where each state of a table lies: on each asset's grid, and in the flattened tensor.
        lines, nodes = self.shape(0)
        places = self._asset_places(np.arange(lines), np.arange(nodes)[None])
        self._asset_nodes = [each.astype(int, copy=False) for each in places]
        indices = np.broadcast_arrays(*self._asset_nodes)
        self._states = np.ravel_multi_index(indices, self._sizes).ravel()

    def shape(self, i: int) -> tuple[int, int]:
        return math.prod(self._sizes[1:]), self._sizes[0]

    def _asset_places(self, lines: Ints, places: Floats | Ints) -> list[Floats]:
        """From places on these lines to each asset's places on its own grid."""
        by_asset: list[Floats] = [np.asarray(places)]
        if len(self._sizes) > 1:
            origins = np.unravel_index(lines, self._sizes[1:])
            for origin, shear, size in zip(origins, _SHEAR[1:], self._sizes[1:], strict=False):
                by_asset.append(np.asarray((origin[:, None] + shear * places) % size))
        return by_asset

    def prices(self, i: int, lines: Ints, starts: Floats, step: float, count: int) -> Floats:
        out = np.empty((len(lines), count, len(self._sizes)))
        whole_lines = not starts.any() and step * (count - 1) == self._sizes[0] - 1
        places: Floats = np.asarray(step * np.arange(count)[None])
        if not whole_lines:
            places = starts[:, None] + places
        for a, own_places in enumerate(self._asset_places(lines, places)):
            grid = self._grids[a]
            if whole_lines and a:  # all the lines visit the same places, in different orders
                shared = grid.levels_at(np.arange(0, self._sizes[a], step, dtype=np.float64))
                levels = shared[np.rint(own_places / step).astype(int)]
            else:
                levels = grid.levels_at(own_places)
            out[..., a] = self._forwards[a].prices(i, levels)
        return out

    def outline(self, i: int) -> Floats:
        count = OUTLINE_POINTS[len(self._grids)]
        axes = [
            grid.levels[np.linspace(0, len(grid.z) - 1, count).astype(int)] for grid in self._grids
        ]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        return self._profile.forward.prices(i, points.reshape(-1, len(axes)))

    def sample_paths(self, normals: Floats) -> Floats:
        values, vectors = np.linalg.eigh(self._profile.corr)
        correlated = normals @ (vectors * np.sqrt(values.clip(min=0))).T
        z = np.cumsum(correlated * np.sqrt(self._profile.step_shares)[:, None], axis=0)
        levels = [np.interp(z[..., a], grid.z, grid.levels) for a, grid in enumerate(self._grids)]
        by_date = np.stack(levels, axis=-1)
        return np.array([self._profile.forward.prices(i, x) for i, x in enumerate(by_date)])

    def _elapsed(self, i: int, a: int) -> float:
        """The share of an asset's variance that has accrued by date i."""
        return float(self._profile.step_shares[: i + 1, a].sum())

    def _asset_density(self, i: int, a: int) -> Floats:
        """The relative density of one asset, on its own grid."""
        grid = self._grids[a]
        spread = _DENSITY_WIDTH * self._elapsed(i, a) + _DENSITY_CELLS * grid.spacing**2
        exponent = -(grid.z**2) / spread - grid.transform.log_volatility(grid.z) / 2
        gaussian = np.exp(np.minimum(exponent, 0))
        size = _MARKOV_MARGIN * (abs(self._profile.spot[a]) + self._profile.deviations[a])
        markov = size / (size + np.abs(grid.levels))
        return np.where(grid.steep, 0.0, np.minimum(gaussian, markov))

    def relative_density(self, i: int) -> tuple[Floats, float]:
        density = np.ones(self.shape(i))
        for a, nodes in enumerate(self._asset_nodes):
            density = np.minimum(density, self._asset_density(i, a)[nodes])
        deviation = math.sqrt(max(self._profile.step_shares[i, 0], _TINY_SHARE))
        cell = self._grids[0].spacing / deviation
        return density, min(GAUSSIAN_PEAK * cell * len(self._grids), 1.0)

    def roughness_error(self, i: int, values: Floats) -> float:
        # The density is only a rough one, with kinks of its own that must not count.
        density = self.relative_density(i)[0][0]
        return float(density @ roughness(values[0]) / density.sum())

    def aliasing(self, i: int, table: Floats) -> float:
        """The error from a kink of sigma beside a kink or a jump of the table, on one asset.

        The density has a kink wherever sigma has, which projection does not allow for. The error
        depends on where the two fall between the nodes, so two chains can agree on it by luck.
        """
        if len(self._grids) > 1:
            return 0.0
        density = self.relative_density(i)[0][0]
        inner = slice(_KINK_ORDER // 2, -_KINK_ORDER // 2)
        if i not in self._kinks:
            log_variances = self._profile.log_variances_before(i, self._grids[0].levels)
            kinks = np.abs(np.convolve(log_variances, _KINK_DIFFERENCE, "valid"))
            usable = np.isfinite(kinks) & ~self._boundary_mask[0, inner]
            self._kinks[i] = np.where(usable, kinks, 0.0)
        bends = np.abs(np.diff(table[:, 0], _KINK_ORDER)) / 2**_KINK_ORDER
        errors = bends @ (self._kinks[i] * density[inner]) / density.sum()
        return _KINK_SAFETY * float(errors.max())

    @cached_property
    def _boundary_mask(self) -> Bools:
        """The states within half a stencil, along their line, of an end or of a steep node."""
        mask = np.zeros(self.shape(0), np.bool_)
        for nodes, grid, shear in zip(self._asset_nodes, self._grids, _SHEAR, strict=False):
            irregular = np.concatenate([[1], grid.steep[1:-1], [1]])
            reach = ORDER // 2 * abs(shear)
            near = np.convolve(irregular, np.ones(2 * reach + 1))[reach:] > 0
            mask |= near[nodes]
        return mask

    def boundary_mask(self, i: int) -> Bools:
        return self._boundary_mask

    def absorption_error(self, i: int, table: Floats, negligible: float, budget: Budget) -> float:
        """The table's jump at a boundary, times the chance that a path is on its wrong side.

        Each bound on that chance costs more than the last, and is used only if it is needed.
        """
        last = len(self._profile.times) - 1
        total = 0.0
        for boundary in self._boundaries:
            elapsed = max(self._elapsed(i, boundary.asset), _TINY_SHARE)
            jump = self._jump_at(boundary, i, table)
            error = jump * boundary.misplaced_share(elapsed)
            if error > negligible:
                error *= self._absorbed_mass(boundary, boundary.depth, last, 1.0, budget)
            if error > negligible:
                slowed = max(1 - boundary.lag / elapsed, 0.0)
                most = self._absorbed_mass(boundary, boundary.depth, i, 1.0, budget)
                least = self._absorbed_mass(boundary, 1, i, slowed, budget)
                error = jump * abs(most - least)
            total += error
        return total

    def _jump_at(self, boundary: AbsorbingBoundary, i: int, table: Floats) -> float:
        """The table's largest jump at a boundary, weighted by the other assets' densities."""
        at, beside = boundary.nodes(self._tensor(table), 2)
        jumps = np.abs(at - beside) - _ROUNDING * np.abs(at)
        for other in reversed(range(len(self._grids))):
            if other != boundary.asset:
                jumps = (jumps * self._asset_density(i, other)).max(axis=-1)
        return max(float(jumps.max()), 0.0)

    def _absorbed_mass(
        self, boundary: AbsorbingBoundary, depth: int, i: int, speed: float, budget: Budget
    ) -> float:
        """The mass on the first `depth` nodes from a boundary at date i, at this speed of time."""
        key = (boundary, depth, i, speed)
        if key not in self._absorbed_masses:
            values = np.zeros((1, *self._sizes))
            boundary.nodes(values, depth)[:] = 1
            for date in range(i, -1, -1):
                values = self._slices.evolve(date, values, budget, speed)
            spot = [grid.spot for grid in self._grids]
            self._absorbed_masses[key] = abs(float(values[0, *spot]))
        return self._absorbed_masses[key]

    def _tensor(self, table: Floats) -> Floats:
        values = np.empty((len(table), len(self._states)))
        values[:, self._states] = table.reshape(len(table), -1)
        return values.reshape(len(table), *self._sizes)

    def _expected_tensor(self, i: int, table: Floats, budget: Budget) -> Floats:
        values = self._slices.evolve(i, self._tensor(table), budget)
        for a, grid in enumerate(self._grids):
            for side in grid.infinite_sides:  # a path comes back from infinity at once
                inward = from_end(np.moveaxis(values, a + 1, 0), side)
                inward[0] = inward[1]
        return values

    def is_still(self, i: int) -> bool:
        return self._profile.still_steps[i]

    def step_back(self, i: int, table: Floats, budget: Budget) -> Floats:
        values = self._expected_tensor(i, table, budget).reshape(len(table), -1)
        return values[:, self._states].reshape(table.shape)

    @cached_property
    def _gamma_factor(self) -> float:
        """Gamma at the spot over the second difference there, which is its mean under a hat.

        By the pricing equation ``sigma^2 gamma`` is smooth, so gamma has the kinks of
        ``1 / sigma^2``. One at the spot would otherwise leave an error of first order.
        """
        grid = self._grids[0]
        spot = grid.levels[grid.spot]
        gaps = grid.levels[[grid.spot - 1, grid.spot + 1], None] - spot
        variances = self._profile.variances_today(np.append(spot, spot + gaps * _HAT_PLACES))
        if not variances.min() > 0:
            return 1.0
        weights = (np.abs(gaps) * (1 - _HAT_PLACES)).ravel()
        return float(weights.sum() / (weights @ (variances[0] / variances[1:])))

    def today(self, table: Floats, budget: Budget) -> Floats:
        near = [slice(grid.spot - 1, grid.spot + 2) for grid in self._grids]
        gaps = [np.diff(grid.levels[part]) for grid, part in zip(self._grids, near, strict=True)]
        block = self._expected_tensor(0, table, budget)[:, *near]
        value, gradient, hessian = derivatives(block, gaps)
        if len(gaps) == 1 and not self._profile.singular_today:
            hessian = hessian * self._gamma_factor
        return np.hstack([value[:, None], gradient, hessian.reshape(len(value), -1)])
