"""Solving on ever finer chains, until the estimate of the error is within the tolerance."""

import logging
import math
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import NumericalError
from sparsemc._contracts.payoff import Memory
from sparsemc._pricing.budget import MOST_WORK, Budget, TooLarge
from sparsemc._pricing.differences import Estimate
from sparsemc._pricing.discretisations.hierarchy import LEVELS, NARROW_STEP, GridHierarchy
from sparsemc._pricing.error_estimate import (
    Convergence,
    discretisation_error,
    jet_errors,
    richardson_weights,
)
from sparsemc._pricing.induction import Induction, InductionSettings, LevelResult
from sparsemc._pricing.payoff_batch import PayoffBatch
from sparsemc._pricing.reach import MissedValues

log = logging.getLogger(__name__)

# All of these are empirical. After editing, run benchmarks/error_coverage.py.
# The adaptive parts' share of the tolerance at level 0, and its factor for each level. They tighten
# with the grids so that the changes between levels show their errors as well.
_ADAPTIVE_SHARE_EXACT = (0.8, 0.5)
_ADAPTIVE_SHARE_EXTRAPOLATED = (0.2, 0.6)
_STANDALONE_SLACK = 3  # no change between levels takes up the rest of the tolerance
_FIRST_PANEL_WIDTH = 1.1
_PANEL_REFINEMENT = 1.25
# The weights of the changes of delta and gamma, over one deviation of the first step.
_DELTA_WEIGHT_EXACT = 0.3
_GAMMA_WEIGHT_EXACT = 0.05
_DELTA_WEIGHT_EXTRAPOLATED = 0.15
_TWO_LEVEL_SAFETY = 20  # on the only change, where three levels would be needed for less
_GREEK_SAFETY = 2  # on a Greek's own changes, which are less regular than the value's
_DIFFERENCING = 1e-6  # the relative error of Greeks that a chain takes from three nearby spots
_LEAST_SHRINKING = 1e-6  # of the tolerance, for a narrow first step
_REPRICING_WORK = MOST_WORK / 10  # more than this, for Greeks, is avoided by a coarser level
_GAMMA_NOISE = 1e-8  # the rounding of a second difference, as a share of the value
_ROUNDING = 2e-14  # the relative rounding of one step
_EXTRAPOLATED_ROUNDING = 10  # extrapolation, and the many slices of a step, magnify it by this
_TAIL_MARGIN = 100  # the tolerance over this is allowed for the tails beyond the grids
_COST_GROWTH = 1.5  # a level costs at least this many times the one before
_PATIENCE = 4  # refinement stops once more levels than this have failed to improve on the best


@dataclass
class Refinement:
    """The worth of going on from today with the memories `initial`, on successive levels.

    Attributes
    ----------
    results : what each level's chain gave.
    estimates : each level's numbers after extrapolation.
    states : the most states at one date of the last chain.
    """

    batch: PayoffBatch
    initial: Memory
    hierarchy: GridHierarchy
    budget: Budget = field(default_factory=Budget)
    results: list[LevelResult] = field(default_factory=list)
    estimates: list[Floats] = field(default_factory=list)
    states: int = 0
    _changes: list[Floats] = field(default_factory=list)
    _costs: list[float] = field(default_factory=list)
    _missed: MissedValues = field(default_factory=MissedValues)

    def run(self) -> tuple[int, Floats] | None:
        """Advance until the tolerance or a limit is met.

        Returns the best level and its errors, or None if even the first level is too large.
        """
        errors_by_level: list[Floats] = []
        cost = 0.0
        for level in range(LEVELS):
            if not self.budget.affords(_COST_GROWTH * cost):
                break
            spent_before = self.budget.spent
            try:
                self._advance()
            except TooLarge:
                break
            cost = self.budget.spent - spent_before
            self._costs.append(cost)
            errors_by_level.append(self._errors())
            if errors_by_level[-1].max() <= self.hierarchy.tol:
                return level, errors_by_level[-1]
            if level > _PATIENCE + np.argmin([errors.max() for errors in errors_by_level]):
                break
        return self._best_effort(errors_by_level)

    def _best_effort(self, errors_by_level: list[Floats]) -> tuple[int, Floats] | None:
        """Convergence is not as assumed, so hold each level to the later ones, and double."""
        best = None
        least = math.inf
        for level, errors in enumerate(errors_by_level):
            later_values = np.array([numbers[:, 0] for numbers in self.estimates[level:]])
            cautious = 2 * (errors + np.ptp(later_values, axis=0))
            if cautious.max() <= least:
                best = (level, cautious)
                least = cautious.max()
        return best

    def jets(self, level: int, errors: Floats) -> Estimate:
        """The estimate of a level whose values have these errors, with the errors of its Greeks."""
        hierarchy = self.hierarchy
        numbers = self.estimates[level]
        implied = errors
        if not hierarchy.exact:
            d = len(hierarchy.spot)
            deviations = np.linalg.norm(hierarchy.moves, axis=1)
            variation = np.abs(numbers[:, 1 : 1 + d]) @ deviations
            variation += np.abs(numbers[:, 1 + d :]) @ np.outer(deviations, deviations).ravel()
            implied = errors + _DIFFERENCING * variation
        figures = jet_errors(implied, hierarchy.moves)
        if level:
            changes = [np.abs(new - old) for old, new in pairwise(self.estimates[: level + 1])]
            figures += _GREEK_SAFETY * discretisation_error(changes, self._convergence())
        figures[:, 1 + len(hierarchy.spot) :] *= hierarchy.gamma_safety
        figures[:, 0] = errors
        return Estimate(numbers, figures)

    def affordable_level(self, level: int, passes: int) -> int:
        """The finest level up to this one, but not below 1, on which so many passes are cheap."""
        while level > 1 and passes * self._costs[level] > _REPRICING_WORK:
            level -= 1
        return level

    def estimate_at(self, level: int) -> Floats:
        """The estimate of one level, from only the chains that it needs."""
        weights = self._weights(level)[::-1]
        return np.asarray(sum(w * self._solve(level - k).numbers for k, w in enumerate(weights)))

    def _advance(self) -> None:
        level = len(self.results)
        self.results.append(self._solve(level))
        finest_first = zip(self._weights(level)[::-1], self.results[::-1], strict=False)
        self.estimates.append(np.asarray(sum(w * result.numbers for w, result in finest_first)))
        if level:
            self._changes.append(self._last_change())

    def _is_standalone(self, level: int) -> bool:
        return level < 2 and self.hierarchy.is_planar_integral(self.batch)

    def _shrinking(self) -> float:
        """A narrow first step magnifies errors in the Greeks, so one asset then aims lower."""
        hierarchy = self.hierarchy
        if len(hierarchy.spot) > 1 or hierarchy.degenerate or not self.batch.few_memories:
            return 1.0
        return min(max(hierarchy.narrowest_step / NARROW_STEP, _LEAST_SHRINKING), 1.0)

    def _settings(self, level: int) -> InductionSettings:
        hierarchy = self.hierarchy
        first, factor = _ADAPTIVE_SHARE_EXACT if hierarchy.exact else _ADAPTIVE_SHARE_EXTRAPOLATED
        share = first * factor**level
        if self._is_standalone(level):
            share *= _STANDALONE_SLACK
        return InductionSettings(
            tolerance=hierarchy.tol * share * self._shrinking(),
            panel_width=_FIRST_PANEL_WIDTH / _PANEL_REFINEMENT**level,
            small_steps=hierarchy.small_steps,
            standalone=self._is_standalone(level),
        )

    def _solve(self, level: int) -> LevelResult:
        hierarchy = self.hierarchy
        chain = hierarchy.discretisation(level, self.batch)
        settings = self._settings(level)
        induction = Induction(self.batch, chain, hierarchy.discounts, settings, self.budget)
        result = induction.solve(self.initial, self._missed)
        if not np.isfinite(result.numbers).all():
            raise NumericalError("the price overflows; the payoff grows too fast for this model")
        self.states = max(math.prod(chain.shape(i)) for i in range(len(hierarchy.times)))
        log.debug("level %d, %d states: %.12g", level, self.states, result.numbers[0, 0])
        return result

    def _weights(self, level: int) -> list[float]:
        """The weights of the last levels up to this one: three on a line, and otherwise two."""
        if self.hierarchy.exact:
            return [1.0]
        earlier = 2 if self.hierarchy.rank == 1 else 1
        levels = range(max(level - earlier, 0), level + 1)
        return richardson_weights([self.hierarchy.density(k, self.batch) for k in levels])

    def _last_change(self) -> Floats:
        """The size of the change to the last level.

        Two values can agree by luck, but hardly at nearby spots as well, so the Greeks count too.
        """
        change = self.estimates[-1] - self.estimates[-2]
        of_value = np.abs(change[:, 0])
        if self.hierarchy.degenerate:
            return np.asarray(of_value)
        moves = self.hierarchy.moves
        d = len(moves)
        of_delta = np.abs(change[:, 1 : 1 + d] @ moves).max(axis=1)
        if not self.hierarchy.exact:  # gamma converges slowly where sigma has a kink at the spot
            return np.asarray(of_value + _DELTA_WEIGHT_EXTRAPOLATED * of_delta)
        of_gamma = np.abs(moves.T @ change[:, 1 + d :].reshape(-1, d, d) @ moves).max(axis=(1, 2))
        noise = _GAMMA_NOISE * (np.abs(self.estimates[-1][:, 0]) + np.abs(self.batch.constant))
        of_gamma = np.maximum(of_gamma - noise, 0)
        return np.asarray(
            of_value + _DELTA_WEIGHT_EXACT * of_delta + _GAMMA_WEIGHT_EXACT * of_gamma
        )

    def _convergence(self) -> Convergence:
        hierarchy = self.hierarchy
        interpolated = self.results[-1].interpolated
        if hierarchy.rank != 1:
            return Convergence.GENERAL
        plain_asian = self.batch.piecewise_linear and self.batch.smooth_sum
        smooth_memory = interpolated == 0 or (plain_asian and hierarchy.small_steps)
        if hierarchy.exact and smooth_memory:
            return Convergence.HIGH_ORDER
        return Convergence.ONE_FACTOR if interpolated < 2 else Convergence.GENERAL

    def _errors(self) -> Floats:
        """The errors of the last level. They are infinite until enough levels can be compared."""
        level = len(self.results) - 1
        convergence = self._convergence()
        needed = 1 if convergence is Convergence.HIGH_ORDER else 2
        if level >= needed or (level and self._is_standalone(level)):
            of_grids = discretisation_error(self._changes, convergence)
        elif self._is_standalone(level):
            of_grids = np.zeros(self.batch.size)
        elif level and convergence is Convergence.ONE_FACTOR and self._resolves_memory():
            of_grids = _TWO_LEVEL_SAFETY * self._changes[-1]
        else:
            return np.full(self.batch.size, math.inf)
        weights = self._weights(level)
        used = zip(weights, self.results[-len(weights) :], strict=True)
        adaptive = sum(abs(weight) * result.error for weight, result in used)
        tails = self.hierarchy.tol / _TAIL_MARGIN
        if self.batch.piecewise_linear and len(self.hierarchy.times) == 1:
            tails *= self._shrinking()  # a call or a put varies little over a narrow grid
        return np.asarray(of_grids + adaptive + self._rounding() + tails)

    def _resolves_memory(self) -> bool:
        """Whether even the first levels are far from the irregular start of their convergence."""
        return self.hierarchy.exact and self.hierarchy.small_steps

    def _rounding(self) -> Floats:
        """The value is rounded, and so are the prices, which moves it by spot times delta."""
        hierarchy = self.hierarchy
        numbers = np.abs(self.estimates[-1])
        size = numbers[:, 0] + numbers[:, 1 : 1 + len(hierarchy.spot)] @ np.abs(hierarchy.spot)
        rounding = _ROUNDING * hierarchy.steps**0.5 * size
        return np.asarray(rounding if hierarchy.exact else rounding * _EXTRAPOLATED_ROUNDING)
