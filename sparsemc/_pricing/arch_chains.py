"""Prices under an ARCH model of several assets, or with a continuous start.

They are taken on the matched chains of `build_chain`, each with twice the points of the last. The
payoff is sampled at the nodes, so convergence is irregular and nothing is extrapolated. The error
adds up the changes between chains, the effect of where the nodes happen to lie beside the payoff's
kinks and jumps, the chain's excess variance, and what it lacks of the model's noise.
"""

import copy
import logging
import math
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

import numpy as np

from sparsemc._base.arrays import Floats, as_columns
from sparsemc._base.errors import InputError
from sparsemc._chain.access import lattice_of, masses_of
from sparsemc._chain.build import build_quietly
from sparsemc._chain.chain import Chain
from sparsemc._chain.expectation.backward import solve
from sparsemc._chain.expectation.lattice import Lattice
from sparsemc._chain.rows.moves import LinearMove, square_root
from sparsemc._chain.rows.transitions import Target
from sparsemc._contracts.payoff import Payoff, for_shape, schedule, traits_of
from sparsemc._laws.noise.base import lost_variance
from sparsemc._laws.noise.gaussian import TruncatedGaussian
from sparsemc._models.access import model_shape, theta_at
from sparsemc._models.discrete import ARCH
from sparsemc._pricing.budget import Budget, TooLarge
from sparsemc._pricing.differences import Estimate
from sparsemc._pricing.discretisations.finite_differences import central_differences
from sparsemc._pricing.error_estimate import jet_errors
from sparsemc._pricing.result import Price, price_from_jet

log = logging.getLogger(__name__)

# By the number of assets: the points of the coarsest chain, and the cost of building one entry of a
# matrix, in the units of `Budget`.
_FIRST_SIZE = {1: 100, 2: 200, 3: 250}
_ENTRY_WORK = {1: 2.0, 2: 10.0, 3: 120.0}
_FIRST_ROW = 30  # about how many entries a row of the coarsest chain has, on a long path
_PRODUCT_WORK = 0.006  # the same for one entry times one column of a table
_LEVELS = 10
_FIRST_RESOLUTION = 40  # the nodes of an interpolated memory, which grow with each level too
# Empirical weights on the distances from the last value to the three before it, and on the scatter
# of the shifted values. After editing, run benchmarks/arch_coverage.py.
_CHANGE_SAFETY = np.array([0.5, 1.5, 3.0])
_SCATTER_SAFETY = 2.0
_FEWEST_CHAINS = 3  # two can agree by luck
_VARIANCE_CUT = 0.2  # the share of the variance that is taken off, to see what it is worth
# Shifts of the prices, in cells, and their direction in deviations. Both are uneven, so that they
# match no grid's period and no payoff's kink.
_SHIFTS = np.array([-1.0, -0.71, -0.28, 0.0, 0.19, 0.57, 0.93])
_DIRECTION = np.array([0.83, -0.47, 0.29])
_SPAN = 8.0  # about how many deviations a grid's points are spread over, along each axis
_BUMP = 0.1  # of the first step's deviation, for the Greeks
_BUMP_ERROR = 0.01  # the relative error that such a bump leaves in a smooth price's Greeks
_HALVING_SAFETY = 4  # on their change as it is halved, which shows a kink or a jump at date 0
_RADIUS_MARGIN = 0.99  # keeps the rows from the bumped spots strictly inside the first grid
_LEAST_RADIUS = 3.5  # a noise that must be cut shorter than this gives no Greeks


def chain_prices(
    model: ARCH, payoffs: list[Payoff], tol: float, executor: Executor | None, with_greeks: bool
) -> list[Price]:
    """The best price of each payoff. Those that end at the same step share their chains."""
    sequences = [_ChainSequence(model, _interpolating(payoff), tol) for payoff in payoffs]
    for steps in sorted({sequence.steps for sequence in sequences}):
        _refine(
            _shortened(model, steps),
            [sequence for sequence in sequences if sequence.steps == steps],
            executor,
        )
    return [sequence.price(with_greeks) for sequence in sequences]


def _interpolating(payoff: Payoff) -> Payoff:
    """An extreme over several assets' grids takes too many values to be tracked exactly."""
    if traits_of(payoff).is_extreme:
        payoff = copy.copy(payoff)
        payoff.smooth = 0
    return payoff


def _shortened(model: ARCH, steps: int) -> ARCH:
    short = copy.copy(model)
    short.steps = steps
    short.times = model.times[: steps + 1]
    short.lipschitz = None
    return short


def _refine(model: ARCH, sequences: list["_ChainSequence"], executor: Executor | None) -> None:
    d = math.prod(model_shape(model))
    spent = 0.0
    expected = _ENTRY_WORK[d] * model.steps * _FIRST_SIZE[d] * _FIRST_ROW
    for level in range(_LEVELS):
        sequences = [sequence for sequence in sequences if not sequence.finished]
        if not sequences or not Budget(spent).affords(expected):
            return
        size = _FIRST_SIZE[d] * 2**level
        chain = build_quietly(model, size, scheme="matched", executor=executor)
        cost = _ENTRY_WORK[d] * sum(matrix.nnz for matrix in chain.transitions)
        spent += cost
        expected = 4 * cost  # twice the rows, each twice as long
        for sequence in sequences:
            sequence.advance(chain)


@dataclass
class _ChainSequence:
    """One payoff's values on the chains so far."""

    model: ARCH
    payoff: Payoff
    tol: float
    values: list[float] = field(default_factory=list)
    finished: bool = False
    _chain: Chain | None = None
    _error: float | None = None
    _budget: Budget = field(default_factory=Budget)

    def __post_init__(self) -> None:
        dates = schedule(for_shape(self.payoff, model_shape(self.model)), self.model.times)
        self.steps = max(dates[-1], 1)
        self._watches_today = dates[0] == 0

    def advance(self, chain: Chain) -> None:
        try:
            value = self._value(lattice_of(chain, priced=True), len(self.values), self._budget)
        except TooLarge:
            self.finished = True
            return
        self.values.append(value)
        self._chain = chain
        self._error = None
        log.debug("%d states: %.12g", len(chain.grids[-1]), value)
        self.finished = self._change() <= self.tol and self.error() <= self.tol

    def _value(self, lattice: Lattice, level: int, budget: Budget | None = None) -> float:
        """With a `budget`, the work is counted as often as the error and the Greeks repeat it."""
        entries = sum(matrix.nnz for matrix in lattice.transitions) / len(lattice.transitions)
        steps_a_date = self.steps / len(schedule(self.payoff, lattice.times))

        def admit(states: int, memories: int) -> None:
            if budget is not None:
                work = memories * (states + _PRODUCT_WORK * entries * steps_a_date)
                budget.spend(len(_SHIFTS) * work, states * memories)

        resolution = round(_FIRST_RESOLUTION * math.sqrt(2) ** level)
        return solve(lattice, self.payoff, resolution, admit=admit).value

    def _change(self) -> float:
        if len(self.values) < _FEWEST_CHAINS:
            return math.inf
        earlier = np.array(self.values[-1 - len(_CHANGE_SAFETY) : -1])
        return float((_CHANGE_SAFETY[-len(earlier) :] * np.abs(earlier - self.values[-1])).max())

    def error(self) -> float:
        assert self._chain is not None
        if self._error is None:
            self._error = self._change()
            if self._error < math.inf:
                self._error += self._scatter(self._chain)
                self._error += self._excess_variance(self._chain)
                self._error += self._missing_noise(self._chain)
        return self._error

    def _scatter(self, chain: Chain) -> float:
        """How far the value departs from a smooth curve as the nodes slide under the payoff."""
        lattice = lattice_of(chain, priced=True)
        cells = [_cell(*pair) for pair in zip(lattice.prices, masses_of(chain), strict=True)]
        values = []
        for shift in _SHIFTS:
            prices = [
                (grid + shift * cell).clip(grid.min(axis=0), grid.max(axis=0))
                for grid, cell in zip(lattice.prices, cells, strict=True)
            ]
            values.append(self._value(replace(lattice, prices=prices), len(self.values) - 1))
        smooth = np.polynomial.Polynomial.fit(_SHIFTS, values, 2)
        return _SCATTER_SAFETY * float(np.abs(values - smooth(_SHIFTS)).max())

    def _excess_variance(self, chain: Chain) -> float:
        """The chain's excess variance, times the change of the value as the prices are drawn in.

        Cells that are too wide for a step add variance, which may hardly fall from chain to chain.
        """
        assert chain.excess_variance is not None
        lattice = lattice_of(chain, priced=True)
        pull = 1 - math.sqrt(1 - _VARIANCE_CUT)
        prices = [
            grid + pull * (masses @ grid - grid)
            for grid, masses in zip(lattice.prices, masses_of(chain), strict=True)
        ]
        narrower = self._value(replace(lattice, prices=prices), len(self.values) - 1)
        return chain.excess_variance * abs(self.values[-1] - narrower) / _VARIANCE_CUT

    def _missing_noise(self, chain: Chain) -> float:
        """The share of the noise that was truncated or shrunk, times the size of the payoff.

        That size is taken as its value, and one deviation of the last prices.
        """
        assert chain.shrunk is not None
        noises = theta_at(self.model, 0, as_columns(chain.grids[0])).shape[2]
        truncated = max(float(lost_variance(noise, noises).max()) for noise in chain.noises)
        shrunk = sum(chain.shrunk.tolist()) / math.sqrt(chain.steps)
        deviation = np.linalg.norm(
            _deviations(lattice_of(chain, priced=True).prices[-1], masses_of(chain)[-1])
        )
        return (truncated + shrunk) * (abs(self.values[-1]) + float(deviation))

    def price(self, with_greeks: bool) -> Price:
        if self._chain is None:
            raise InputError(
                "even the coarsest chain for this payoff is too large: it has too many steps, or "
                "remembers too many numbers. Use fewer steps, dates or assets, or name the "
                "payoff's `smooth` entry"
            )
        shape = model_shape(self.model)
        d = math.prod(shape)
        jet = np.append(self.values[-1], np.full(d + d * d, math.nan))
        errors = np.append(self.error(), jet[1:])
        if with_greeks and (greeks := self._greeks(self._chain)):
            jet[1:], errors[1:] = greeks
        states = max(map(len, self._chain.grids))
        return price_from_jet(jet, errors, self.values, states, shape)

    def _greeks(self, chain: Chain) -> Estimate | None:
        """The gradient and the Hessian, from first rows at nearby spots; None if there are none."""
        spot = self.model.x0
        d = math.prod(model_shape(self.model))
        if not isinstance(spot, np.ndarray):
            return None
        target = Target(chain.grids[1])
        if not target.span.is_everything:
            return None
        first_theta = theta_at(self.model, 0, spot[None])[0]
        bumps = _BUMP * np.linalg.norm(first_theta, axis=1)
        around = spot + bumps * (np.indices((3,) * d).reshape(d, -1).T - 1)
        unit_move = LinearMove(around, theta_at(self.model, 0, around), TruncatedGaussian(1))
        radius = _RADIUS_MARGIN * float(target.headroom(unit_move).min())
        if not (bumps.all() and radius >= _LEAST_RADIUS):
            return None
        lattice = lattice_of(chain, priced=True)

        def worth(start: Floats) -> Floats:
            theta = theta_at(self.model, 0, start[None])
            row = target.rows(LinearMove(start[None], theta, TruncatedGaussian(radius)))
            moved = replace(
                lattice,
                prices=[start[None], *lattice.prices[1:]],
                transitions=[row, *lattice.transitions[1:]],
            )
            return np.array([self._value(moved, len(self.values) - 1)])

        greeks = central_differences(worth, spot, bumps)[0]
        moves = square_root(first_theta @ first_theta.T)
        errors = jet_errors(np.array([self.error()]), moves)[0, 1:] + _BUMP_ERROR * np.abs(greeks)
        if self._watches_today:
            change = np.abs(central_differences(worth, spot, bumps / 2)[0] - greeks)
            change[:d] += change[d:].reshape(d, d) @ bumps
            errors += _HALVING_SAFETY * change
        return Estimate(greeks, errors)


def _deviations(prices: Floats, masses: Floats) -> Floats:
    """``(d, d)``: a square root of the covariance of a law."""
    centred = as_columns(prices) - masses @ as_columns(prices)
    return square_root(centred.T @ (masses[:, None] * centred))


def _cell(prices: Floats, masses: Floats) -> Floats:
    """A move of about one cell of a grid, in a direction in which its law extends."""
    d = prices[0].size
    move = _deviations(prices, masses) @ _DIRECTION[:d] * _SPAN / len(prices) ** (1 / d)
    return np.asarray(move.reshape(prices.shape[1:]))
