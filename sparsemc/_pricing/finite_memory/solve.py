"""The induction on ever finer lattices, until two of them agree to within the tolerance.

The first lattice is chosen from the tolerance, so that two usually suffice.
"""

import math
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._contracts.payoff import Memory
from sparsemc._pricing.budget import Budget, TooLarge
from sparsemc._pricing.differences import Estimate
from sparsemc._pricing.discretisations.diffusion_hierarchy import DiffusionHierarchy
from sparsemc._pricing.discretisations.hierarchy import NARROW_STEP, GridHierarchy
from sparsemc._pricing.discretisations.lognormal import MOST_VARIANCE
from sparsemc._pricing.error_estimate import jet_errors
from sparsemc._pricing.finite_memory.kernels import BLOCK, STENCIL, step_back
from sparsemc._pricing.finite_memory.pieces import ContractSampler, NotPiecewise, Run
from sparsemc._pricing.payoff_batch import PayoffBatch

# These are empirical. After editing, run benchmarks/error_coverage.py.
# With n nodes to a deviation, the stencils err by about this share of a step's move over n^STENCIL.
_STENCIL_ERROR = 0.05
_LEAST_DENSITY = 1.5
_REFINEMENT = 1.4  # which cuts that error by a factor of 57
_LEVELS = 4
_CHANGE_SAFETY = 2
# The weights of the changes of the value, delta and gamma, over one deviation of the first step.
_CHANGE_WEIGHTS = np.array([1, 0.3, 0.05])
_TAIL_ODDS = 2e3  # the radius r solves exp(r^2 / 2) = this * the largest forward / tol
_RADIUS_RANGE = (5.0, 9.0)
_UNKNOWN_RADIUS = 7.0  # for a function that we cannot see into, which may be large far out
_RADIUS_PER_LEVEL = 0.3
_MARGIN = 100  # the tolerance over this is allowed for the tails, and again for the polynomials
_ROUNDING = 1e-13  # the relative rounding of one date, with that of its polynomials
_WIDEST_DEVIATION = 0.5  # a wider step counts as this, so that the lattice resolves the exponential
# These affect only the speed, and the count of work.
_MOST_UNEVEN = 12  # the ratio of two steps' deviations beyond which one lattice is wasteful
_MOST_CONTRACTS = 64  # each strike's kink cuts the panels of all, so a longer strip gains nothing
_PRODUCTS_PER_WORK = 200


class LatticeSolution(NamedTuple):
    """The jets of going on from today, each lattice's values, and the nodes of the last."""

    jets: Estimate
    levels: Floats
    states: int


def lattice_jets(
    batch: PayoffBatch, memory: Memory, hierarchy: GridHierarchy
) -> LatticeSolution | None:
    """None for other contracts or models, or if these lattices do not reach the tolerance."""
    if not (isinstance(hierarchy, DiffusionHierarchy) and hierarchy.exact):
        return None
    if len(hierarchy.spot) > 1 or hierarchy.spot[0] <= 0 or hierarchy.narrowest_step < NARROW_STEP:
        return None
    if len(batch.times) < 2 or batch.traits.summarises or batch.traits.remembers_paths:
        return None
    if batch.size > _MOST_CONTRACTS:
        return None
    walk = _LogWalk(hierarchy, opaque=not batch.piecewise_linear)
    if not walk.suits_one_lattice:
        return None
    try:
        return _refine(batch, memory, hierarchy, walk)
    # The panels span the last date's prices at every date. A contract need not be defined on all
    # those, so whether it is at fault is for the general induction to say.
    except (NotPiecewise, TooLarge, InputError):
        return None


class _LogWalk:
    """The Gaussian steps of ``y = log(price / spot)``. Its arrays of dates start with today."""

    def __init__(self, hierarchy: DiffusionHierarchy, opaque: bool) -> None:
        self.spot = float(hierarchy.spot[0])
        forwards = hierarchy.forward.curve(hierarchy.spot)[:, 0]
        self._variances = np.append(0.0, float(hierarchy.factor[0, 0]) ** 2 * hierarchy.times)
        self._means = np.append(0.0, np.log(forwards / self.spot)) - self._variances / 2
        self._spreads = np.sqrt(self._variances)
        deviations = np.sqrt(self._variances[1:] - self._variances[:-1])
        drifts = self._means[1:] - self._means[:-1]
        self._steps = np.array([drifts, deviations, hierarchy.discounts]).T.copy()
        self._widest = float(deviations.max())
        self._farthest_drift = float(np.abs(drifts).max())
        self.deviation = min(float(deviations.min()), _WIDEST_DEVIATION)
        self.suits_one_lattice = (
            self._variances[-1] < MOST_VARIANCE and self._widest < _MOST_UNEVEN * self.deviation
        )

        size = max(float((forwards * hierarchy.discounts).max()), 1.0)
        least, most = _RADIUS_RANGE
        radius = math.sqrt(2 * max(math.log(_TAIL_ODDS * size / hierarchy.tol), 0))
        self._radius = min(max(radius, _UNKNOWN_RADIUS if opaque else least), most)
        first_error = _STENCIL_ERROR * size * self.deviation * math.sqrt(len(deviations))
        self._density = max((first_error / hierarchy.tol) ** (1 / STENCIL), _LEAST_DENSITY)

    def ranges(self, level: int) -> tuple[Floats, Floats]:
        """The least and the greatest y at each date, under the pricing measure and the asset's."""
        reach = (self._radius + _RADIUS_PER_LEVEL * level) * self._spreads
        return self._means - reach, self._means + self._variances + reach

    def solve(
        self, runs: list[Run], level: int, negligible: float, budget: Budget
    ) -> tuple[Floats, int]:
        """The jets on one level, and its number of nodes."""
        spacing = self.deviation / (self._density * _REFINEMENT**level)
        radius = self._radius + _RADIUS_PER_LEVEL * level + 1 + self._widest
        band = (radius * self._widest + self._farthest_drift) / spacing
        lows, highs = self.ranges(level)
        room = int(band) + 2 * STENCIL
        today = room - math.floor(lows.min() / spacing)  # the node of the spot
        nodes = today + int(highs.max() / spacing) + room + BLOCK
        spans = (np.array([lows, highs]).T / spacing + (today, today + 1)).astype(
            np.int64, order="C"
        )
        steps = self._steps / (spacing, spacing, 1)

        values = np.zeros((1, nodes))
        for first, stop, (edges, targets, polynomials, rough) in reversed(runs):
            entries = len(targets) * nodes
            budget.spend((stop - first) * entries * band / _PRODUCTS_PER_WORK, 4 * entries)
            values, jets = step_back(
                values,
                edges / spacing + today,
                targets,
                polynomials,
                rough,
                steps[first:stop],
                spans[first : stop + 1],
                radius,
                negligible,
            )
        # The chain rule takes these from the nodes to y, and then to the spot.
        move = spacing * self.spot
        to_spot = ((1, 0, 0), (0, 1 / move, -1 / (move * self.spot)), (0, 0, 1 / move**2))
        return jets @ to_spot, nodes - 2 * room - BLOCK


def _refine(
    batch: PayoffBatch, memory: Memory, hierarchy: GridHierarchy, walk: _LogWalk
) -> LatticeSolution | None:
    dates = len(batch.times)
    allowance = hierarchy.tol / (_MARGIN * dates * max(float(hierarchy.discounts.max()), 1))
    lows, highs = walk.ranges(_LEVELS - 1)
    sampler = ContractSampler(batch, walk.spot, lows.min(), highs.max(), walk.deviation, allowance)
    runs = sampler.runs(memory)

    weights = _CHANGE_WEIGHTS * abs(hierarchy.moves.item()) ** np.arange(3)
    budget = Budget()
    by_level = [walk.solve(runs, 0, allowance, budget)[0]]
    for level in range(1, _LEVELS):
        jets, nodes = walk.solve(runs, level, allowance, budget)
        changes = _CHANGE_SAFETY * np.abs(jets - by_level[-1])
        by_level.append(jets)
        rounding = _ROUNDING * math.sqrt(dates) * (np.abs(jets[:, :2]) @ (1, walk.spot))
        errors = changes @ weights + rounding + 2 * hierarchy.tol / _MARGIN
        if errors.max() <= hierarchy.tol:
            figures = jet_errors(errors, hierarchy.moves)
            figures[:, 1:] += changes[:, 1:]
            return LatticeSolution(Estimate(jets, figures), np.array(by_level)[:, :, 0].T, nodes)
    return None
