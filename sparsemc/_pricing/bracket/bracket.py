"""Brackets: the dual chain from above, means or minorants from below. See docs/brackets.md."""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Function
from sparsemc._base.errors import InputError, NumericalError, ToleranceNotMet
from sparsemc._chain.access import lattice_of, origin_of
from sparsemc._chain.bounds import error_bounds
from sparsemc._chain.build import build_quietly
from sparsemc._chain.constants import Lipschitz, lipschitz_constants
from sparsemc._chain.expectation.backward import solve
from sparsemc._chain.expectation.lattice import Lattice
from sparsemc._chain.step import Origin
from sparsemc._contracts.automaton import Automaton
from sparsemc._contracts.builtin import Lookback, on_a_model
from sparsemc._contracts.payoff import Payoff
from sparsemc._laws.noise.gaussian import TruncatedGaussian
from sparsemc._models.access import model_shape
from sparsemc._models.discrete import ARCH
from sparsemc._pricing.bracket import hypotheses
from sparsemc._pricing.bracket.hypotheses import Contract
from sparsemc._pricing.bracket.lower import by_means, by_minorants
from sparsemc._pricing.bracket.upper import RefinedLattice, shrinking_cost, value_slopes

_MOST_ENTRIES = 2e8  # size squared, times the matrices that are held at once: about 1 GB
_MOST_BUILT = 1.5e9  # size squared, times the steps, on a line: about a minute's work
_MOST_WORK = 3e10  # the same, times the memories
# On a line, a stored chain of at most this size places the nodes. Its cells are then subdivided.
_MOST_COARSE = 500
_ROUNDING = 1e-11  # of the size of the payments, for each step


@dataclass(frozen=True)
class Bracket:
    """Bounds on a price in the Gaussian model.

    Attributes
    ----------
    lower, upper : float
    sampled : bool
        False if the bounds are proved. True if a hypothesis or a constant could only be sampled.
    truncation : float
        The part of `upper` that pays for cutting the noise's tails, and for a quantized start.
    """

    lower: float
    upper: float
    sampled: bool
    truncation: float

    @property
    def width(self) -> float:
        return self.upper - self.lower

    def __repr__(self) -> str:
        status = "sampled hypotheses" if self.sampled else "proved"
        return f"Bracket({self.lower:.10g} to {self.upper:.10g}, width {self.width:.1e}, {status})"


def bracket(model: ARCH, payoff: Payoff | Function, width: float = 1e-3) -> Bracket:
    """Lower and upper bounds on a price in an ARCH model with untruncated Gaussian noise.

    The payoff sees S, and is discounted. theta must be Lipschitz and convex, and so must the
    payoff. That is known for Black-Scholes and for calls and puts; your own functions are sampled.

    Raises
    ------
    InputError
        If a hypothesis fails, with the points that show it.
    ToleranceNotMet
        If the bracket cannot be made this narrow. Its ``best`` is the narrowest one reached.

    Examples
    --------
    >>> found = sm.bracket(sm.BlackScholes(100, 0.2).euler(1, 12), sm.payoffs.call(100))
    >>> found.lower < 7.9778675302 < found.upper < found.lower + 1e-3, found.sampled
    (True, False)
    """
    if not isinstance(model, ARCH):
        raise InputError(
            f"model must be an ARCH, such as diffusion.euler(1, 12), not {model!r:.80}"
        )
    width = checks.positive(width, "width")
    problem = _Problem(model, on_a_model(payoff), width)
    size, best = problem.least, Bracket(-math.inf, math.inf, problem.sampled, 0.0)
    while True:
        found = problem.bracket(size)
        best = replace(
            found, lower=max(found.lower, best.lower), upper=min(found.upper, best.upper)
        )
        if not best.lower <= best.upper:
            raise NumericalError(
                f"the bounds cross ({best.lower:.10g} > {best.upper:.10g}): theta or the payoff is "
                "not convex somewhere that the samples missed"
            )
        if best.width <= width:
            return best
        if size >= problem.most:
            raise ToleranceNotMet(
                f"the narrowest bracket within reach is {best}; allow more width", best
            )
        # The width falls as size^(-2/d). Aim a little below it.
        growth = (1.25 * best.width / width) ** (problem.d / 2)
        size = min(math.ceil(size * min(max(growth, 1.3), 8)), problem.most)


class _Problem:
    def __init__(self, model: ARCH, payoff: Payoff, width: float) -> None:
        automaton = Automaton(payoff, model.times, model_shape(model))
        self.d, self._payoff, steps = (
            math.prod(model_shape(model)),
            payoff,
            max(automaton.steps[-1], 1),
        )
        model = _shortened(model, steps)
        self._contract = Contract(model, automaton)
        pilot = build_quietly(model, 8**self.d if self.d < 4 else None)._origin
        assert pilot is not None
        self._constants = _finite(lipschitz_constants(pilot))
        paths = hypotheses.wide_paths(model, pilot.start.law, steps)
        known = hypotheses.theta_is_known_convex(model)
        if not known:
            hypotheses.check_theta(model, paths)
        slope = hypotheses.known_lipschitz(self._contract)
        self.sampled = not known or slope is None or pilot.start.sampled
        self._slope = hypotheses.sampled_payoff(self._contract, paths) if slope is None else slope
        self._value_slopes = value_slopes(self._slope, self._constants.frobenius, automaton.steps)
        paid, memories = self._contract.payments(paths[:, automaton.steps], 0, automaton.initial)
        self._memory = max(map(len, memories))
        self._rounding = _ROUNDING * steps * float(np.median(np.abs(paid).max(axis=1)) + width)
        if automaton.stops and (self.d > 1 or self._memory):
            raise InputError("a right to stop has a bracket only for one asset and no memory")
        if isinstance(payoff, Lookback):  # its value is convex, so the extreme may be split too
            self._payoff = copy.copy(payoff)
            self._payoff.smooth = 0
        exact_start = replace(pilot, start=replace(pilot.start, distortion=0.0))
        for radius in np.arange(4, 12.1, 0.5):
            self._noise = TruncatedGaussian(radius)
            if self._truncation(exact_start) < width / 20:
                break
        self.least = 60 if self.d == 1 else 12**self.d // (self.d - 1)
        most = math.sqrt(_MOST_ENTRIES / steps)
        self._most_stored = max(int(most), self.least)
        if self.d == 1:
            self._most_stored = min(self._most_stored, _MOST_COARSE)
            # One matrix is held at a time, but building it takes as much again.
            most = math.sqrt(min(_MOST_ENTRIES / 2, _MOST_BUILT / steps))
        if self._memory:
            most = min(most, (_MOST_WORK / steps) ** (1 / (2 + self._memory)))
        self.most = max(int(most), self.least)

    def _truncation(self, origin: Origin) -> float:
        """The payoff's constant times the distance, over its dates, from the truncated model."""
        origin = replace(origin, noises=[self._noise] * len(origin.noises))
        bound = error_bounds(origin, self._constants).best
        squares = (bound.start + bound.noise)[self._contract.automaton.steps]
        return self._slope * math.sqrt(squares.sum())

    def bracket(self, size: int) -> Bracket:
        contract = self._contract
        parts = math.ceil(size / self._most_stored)
        chain = build_quietly(contract.model, math.ceil(size / parts), noise=self._noise)
        origin = origin_of(chain)
        assert origin is not None
        if self.d == 1:
            lattice: Lattice = RefinedLattice.of(
                lattice_of(chain, False), parts, contract.model, self._noise, self._value_slopes
            )
            shrinking = 0.0  # this lattice pays for it row by row
        else:
            lattice = lattice_of(chain, True)
            shrinking = shrinking_cost(origin.steps, self._value_slopes)
        upper = solve(lattice, self._payoff, 2 * size, cubic=False).value + shrinking
        if contract.automaton.stops:
            assert isinstance(lattice, RefinedLattice)
            lower = by_minorants(contract, lattice)
        else:
            joint = self.d + self._memory
            cells = int(min(size ** (joint / self.d) / joint, 2**16))
            lower = by_means(contract, origin.start.law, cells)
        truncation = self._truncation(origin)
        bounds = (lower - self._rounding, upper + truncation + self._rounding)
        return Bracket(*bounds, self.sampled, truncation)


def _shortened(model: ARCH, steps: int) -> ARCH:
    short = copy.copy(model)
    short.steps, short.times = steps, model.times[: steps + 1]
    short.lipschitz = None if model.lipschitz is None else model.lipschitz[:steps]
    return short


def _finite(constants: Lipschitz) -> Lipschitz:
    if np.isinf(constants.operator).any():
        raise InputError(
            "theta is not globally Lipschitz, so the effect of the noise's tails has no bound, and "
            "there is no bracket; use chain.price for an estimate"
        )
    return constants
