"""Refining until the values of successive chains agree, and judging the error from them."""

import logging
import math
from dataclasses import dataclass, field

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import NumericalError
from sparsemc._contracts.payoff import Memory
from sparsemc._pricing.discretisations.diffusion_hierarchy import LEVELS
from sparsemc._pricing.discretisations.discretisation import Budget, TooLarge
from sparsemc._pricing.discretisations.hierarchy import GridHierarchy
from sparsemc._pricing.induction import Effort, Solution, solve
from sparsemc._pricing.payoff_batch import Terms
from sparsemc._pricing.reach import Surprises

log = logging.getLogger(__name__)


@dataclass
class Run:
    """The values of going on from today with the memories `initial`, on successive levels."""

    terms: Terms
    initial: Memory
    ladder: GridHierarchy
    solutions: list[Solution] = field(default_factory=list)
    estimates: list[Floats] = field(default_factory=list)  # extrapolated, as `Space.today`
    states: int = 0
    budget: Budget = field(default_factory=Budget)
    seen: Surprises = field(default_factory=Surprises)

    def _alone(self, level: int) -> bool:
        return level < 2 and self.ladder.one_step(self.terms)

    def _solve(self, level: int) -> Solution:
        ladder, space = self.ladder, self.ladder.space(level, self.terms)
        # The adaptive parts tighten too, so that the levels differ by their errors as well.
        share = 0.8 * 0.5**level if ladder.exact else 0.2 * 0.6**level
        share *= 3 if self._alone(level) else 1  # no change between levels takes up the rest
        effort = Effort(ladder.tol * share, 1.1 / 1.25**level, ladder.gentle, self._alone(level))
        found = solve(
            self.terms, self.initial, space, ladder.discounts, effort, self.seen, self.budget
        )
        if not np.isfinite(found.numbers).all():
            raise NumericalError("the price overflows; the payoff grows too fast for this model")
        self.states = max(math.prod(space.shape(i)) for i in range(len(ladder.times)))
        log.debug("level %d, %d states: %.12g", level, self.states, found.numbers[0, 0])
        return found

    def at(self, level: int) -> Floats:
        """The estimate of one level, from only the chains that it needs."""
        weights = self._weights(level)[::-1]
        return np.asarray(sum(w * self._solve(level - k).numbers for k, w in enumerate(weights)))

    def advance(self) -> None:
        level = len(self.solutions)
        self.solutions.append(self._solve(level))
        pairs = zip(self._weights(level)[::-1], self.solutions[::-1], strict=False)
        self.estimates.append(np.asarray(sum(w * each.numbers for w, each in pairs)))

    def _weights(self, level: int) -> list[float]:
        """Richardson's, for the last levels up to this one."""
        if self.ladder.exact:
            return [1.0]
        levels = range(max(level - (2 if self.ladder.rank == 1 else 1), 0), level + 1)
        squares = [self.ladder.density(k, self.terms) ** 2 for k in levels]
        return [math.prod(a / (a - b) for b in squares if b != a) for a in squares]

    def _change(self, level: int) -> Floats:
        """From the level before. Values can agree by luck, but hardly at nearby spots as well."""
        change, moves = self.estimates[level] - self.estimates[level - 1], self.ladder.moves
        if self.ladder.blind:
            return np.abs(change[:, 0])
        d = len(moves)
        slopes = np.abs(change[:, 1 : 1 + d] @ moves).max(axis=1)
        if not self.ladder.exact:  # gamma converges slowly where sigma has a kink at the spot
            return np.asarray(np.abs(change[:, 0]) + 0.15 * slopes)
        bends = np.abs(moves.T @ change[:, 1 + d :].reshape(-1, d, d) @ moves).max(axis=(1, 2))
        noise = 1e-8 * (np.abs(self.estimates[level][:, 0]) + np.abs(self.terms.rebates))
        bends = np.maximum(bends - noise, 0)  # second differences magnify rounding
        return np.asarray(np.abs(change[:, 0]) + 0.3 * slopes + 0.05 * bends)

    def errors(self) -> Floats:
        """Infinite until there are enough levels to judge by."""
        ladder, last, level = self.ladder, self.solutions[-1], len(self.solutions) - 1
        # With exact steps on a line, every kink is integrated, and convergence is of high order.
        swift = ladder.exact and ladder.rank == 1
        swift &= last.interpolated == 0 or (self.terms.known and self.terms.sums and ladder.gentle)
        if level < (1 if swift else 2) and not self._alone(level):
            return np.full(self.terms.size, math.inf)
        errors = change = self._change(level) if level else np.zeros(self.terms.size)
        if level > 1:
            before = self._change(level - 1)
            simple = ladder.rank == 1 and last.interpolated < 2
            errors = np.maximum(
                change * (1 if swift else 2 if simple else 3),
                before * (0.02 if swift else 0.25 if simple else 0.7),
            )
            # Where the changes shrink slowly, those to come add up to more than the last.
            ratio = np.minimum(change / np.maximum(before, 1e-300), 0.8)
            errors = np.maximum(errors, 1.5 * change * ratio / (1 - ratio))
        if level > 4 and not swift:  # so many levels suggest erratic ones, which may stall
            errors = np.maximum(errors, 0.15 * self._change(level - 2))
        weights = self._weights(level)
        used = self.solutions[-len(weights) :]
        left = sum(abs(w) * each.error for w, each in zip(weights, used, strict=True))
        found = np.abs(self.estimates[-1])  # rounding the prices moves the value by spot * delta
        size = found[:, 0] + found[:, 1 : 1 + len(ladder.spot)] @ np.abs(ladder.spot)
        rounding = 2e-14 * ladder.steps**0.5 * size * (1 if ladder.exact else 10)
        return np.asarray(errors + left + rounding + ladder.tol / 100)


def refine(run: Run) -> tuple[int, Floats]:
    """Advance until the tolerance or a limit is met. Returns the best level, or -1 if there is
    none, and its errors."""
    found: list[Floats] = []
    cost = 0.0
    for level in range(LEVELS):
        before = run.budget.spent
        try:
            Budget(before).spend(1.5 * cost)  # do not start a level that cannot finish
            run.advance()
        except TooLarge:
            break
        cost = run.budget.spent - before
        found.append(run.errors())
        if found[-1].max() <= run.ladder.tol:
            return level, found[-1]
        if level > 4 + np.argmin([errors.max() for errors in found]):
            break
    # Convergence is not as assumed, so be more cautious, and hold each level to the later ones.
    best = -1, np.full(run.terms.size, math.inf)
    for level, errors in enumerate(found):
        later = np.array([each[:, 0] for each in run.estimates[level:]])
        errors = 2 * (errors + np.ptp(later, axis=0))
        if errors.max() <= best[1].max():
            best = level, errors
    return best
