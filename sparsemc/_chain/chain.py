"""A finite Markov chain in time."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsemc._base import checks
from sparsemc._base.arrays import Floats, Function, Sparse, as_columns, frozen
from sparsemc._base.errors import InputError
from sparsemc._base.memory import require_memory
from sparsemc._chain.bounds import ErrorBounds, error_bounds
from sparsemc._chain.matrices import stochastic_matrix
from sparsemc._chain.moments import row_defects
from sparsemc._chain.step import Origin
from sparsemc._expectation.backward import ValueFunctions, solve
from sparsemc._expectation.lattice import Lattice
from sparsemc._laws.measure import Measure
from sparsemc._models.rates import Rates
from sparsemc._noise.base import Noise
from sparsemc._payoffs.automaton import Payoff
from sparsemc._payoffs.contracts import on_a_model

_SHOWN_STEPS = 14


class Chain:
    """A Markov chain X with a grid of states at each time, and a sparse matrix for each step.

    `build_chain` makes one from a model. This constructor takes your own, which need not be a
    martingale: see `martingale_defect`.

    Parameters
    ----------
    grids : sequence of array_like
        All of shape ``(N_k,)``, or all ``(N_k, d)``.
    transitions : sequence of dense or sparse matrices
        Matrix k has shape ``(N_k, N_(k+1))``, and rows that sum to 1.
    initial : array_like or Measure, optional
        The weights on the first grid. Equal by default.
    times : array_like, optional
        Increasing. 0, 1, ... by default.
    rate, dividend : float, optional
        Used by `price` alone.

    Examples
    --------
    >>> chain = sm.Chain([[100], [90, 120]], [[[2 / 3, 1 / 3]]])
    >>> round(chain.expect(sm.payoffs.call(105)), 12)
    5.0
    """

    def __init__(
        self,
        grids: Sequence[ArrayLike],
        transitions: Sequence[Any],
        initial: Any = None,
        *,
        times: ArrayLike | None = None,
        rate: Any = 0,
        dividend: Any = 0,
    ) -> None:
        states = checked_grids(grids)
        matrices = checks.sequence(transitions, "transitions")
        if len(matrices) != len(states) - 1:
            raise InputError(
                f"{len(states)} grids need {len(states) - 1} transitions, not {len(matrices)}"
            )
        matrices = [
            stochastic_matrix(matrices[k], (len(before), len(after)), f"transitions[{k}]")
            for k, (before, after) in enumerate(pairwise(states))
        ]
        if isinstance(initial, Measure):
            if not np.array_equal(initial.points, states[0]):
                raise InputError("initial must be a Measure on grids[0], in the same order")
            initial = initial.weights
        size = len(states[0])
        weights = np.full(size, 1 / size) if initial is None else initial
        clock = checks.finite_array(range(len(states)) if times is None else times, "times")
        if clock.shape != (len(states),) or (np.diff(clock) <= 0).any():
            raise InputError(f"times must be {len(states)} increasing numbers, one a grid")
        rates = Rates(rate, dividend, states[0].shape[1:])
        self._fill(states, matrices, checks.probabilities(weights, size, "initial"), clock, rates)

    def _fill(
        self,
        grids: list[Floats],
        transitions: list[Sparse],
        initial: Floats,
        times: Floats,
        rates: Rates,
    ) -> None:
        """Take arrays that are checked already, without copying them."""
        self._grids, self._transitions = [frozen(grid) for grid in grids], transitions
        self._initial, self._times = frozen(initial), frozen(times)
        self._discounts, self._growth = rates.discount(times), rates.growth(times)
        self._origin: Origin | None = None

    @property
    def grids(self) -> list[Floats]:
        """The states of X at each time."""
        return list(self._grids)

    @property
    def transitions(self) -> list[Sparse]:
        """``transitions[k][i, j]`` is the probability of ``grids[k][i] -> grids[k + 1][j]``."""
        return list(self._transitions)

    @property
    def times(self) -> Floats:
        return self._times

    @property
    def steps(self) -> int:
        return len(self._transitions)

    @property
    def noises(self) -> list[Noise]:
        """The noise of each step, given or chosen; empty for a chain of your own."""
        return list(self._origin.noises) if self._origin else []

    @property
    def scheme(self) -> str | None:
        """How it was built; None for a chain of your own."""
        return self._origin.scheme if self._origin else None

    @property
    def unmatched(self) -> Floats | None:
        """For the matched scheme: at each step, the mass of the rows that could not be matched.

        Such a row's cell is too wide for its theta, or the hull too tight. It keeps its mean.
        """
        if self._origin is None or self.scheme != "matched":
            return None
        return np.array([step.unmatched for step in self._origin.steps])

    def error_bounds(self) -> ErrorBounds:
        """The paper's bounds on the distance to the model, split by what to refine.

        The model has Gaussian noise at the steps where the chain's is `TruncatedGaussian` or
        `QuantizedGaussian`, and otherwise the chain's own. A `MartingaleKernel` always has the
        chain's own.

        Examples
        --------
        >>> chain = sm.build_chain(sm.BlackScholes(100, 0.2).euler(1, 12), 1000)
        >>> bounds = chain.error_bounds()
        >>> bounds.constants, round(float(bounds.best.rms[-1]), 1)
        ('exact', 0.1)
        """
        if self._origin is None:
            raise InputError("only a chain from build_chain has a model to be compared with")
        return error_bounds(self._origin)

    @cached_property
    def martingale_defect(self) -> float:
        """The largest ``|E[X_(k+1) | X_k] - X_k|``, relative to the largest state at k + 1.

        It is computed from the stored entries, axis by axis.
        """
        worst = 0.0
        for matrix, (before, after) in zip(self._transitions, pairwise(self._grids), strict=True):
            before, after = as_columns(before), as_columns(after)
            excess, drift = row_defects(matrix, before, after)
            size = np.abs(after).max(axis=0)
            relative = np.abs(drift + excess[:, None] * before) / np.where(size > 0, size, 1)
            worst = max(worst, float(relative.max()))
        return worst

    @cached_property
    def _masses(self) -> list[Floats]:
        masses = [self._initial]
        for matrix in self._transitions:
            masses.append(masses[-1] @ matrix)
        return masses

    def marginal(self, k: int) -> Measure:
        """The law of X at ``times[k]``; k may be negative.

        The rounding error in its total mass is divided out.
        """
        k = checks.integer(k, "k", least=None)
        if not -self.steps - 1 <= k <= self.steps:
            raise InputError(f"k must be from {-self.steps - 1} to {self.steps}, not {k}")
        return Measure(self._grids[k], self._masses[k] / self._masses[k].sum())

    def expect(self, payoff: Payoff | Function, *, resolution: int | None = None) -> float:
        """The expectation of a payoff of X, undiscounted. A plain function is one of ``X_T``.

        It is exact for the chain, unless the payoff's memory has a smooth entry, such as an
        Asian's sum, that takes more than `resolution` values (400 by default). That entry is then
        interpolated, by cubics on that many nodes.
        """
        return solve(self._lattice(False), on_a_model(payoff), resolution).value

    def price(self, payoff: Payoff | Function, *, resolution: int | None = None) -> float:
        """As `expect`, but the payoff sees ``S = X exp((rate - dividend) t)`` and is discounted."""
        return solve(self._lattice(True), on_a_model(payoff), resolution).value

    def value_functions(
        self, payoff: Payoff | Function, *, priced: bool = True, resolution: int | None = None
    ) -> ValueFunctions:
        """The tables behind `price`, or behind `expect` if not `priced`, and the exercise regions.

        Examples
        --------
        >>> chain = sm.build_chain(sm.BlackScholes(36, 0.2, rate=0.06).euler(1, 50))
        >>> found = chain.value_functions(sm.payoffs.Bermudan(sm.payoffs.put(40)))
        >>> round(found.value, 2), round(found.prices[25][found.exercise[25]].max())
        (4.48, 35)
        """
        return solve(self._lattice(priced), on_a_model(payoff), resolution, keep=True)

    def _lattice(self, priced: bool) -> Lattice:
        prices, discounts = self._grids, np.ones(len(self._times))
        if priced:
            prices = [grid * growth for grid, growth in zip(self._grids, self._growth, strict=True)]
            discounts = self._discounts
        return Lattice(self._times, prices, discounts, self._initial, self._transitions)

    def simulate(self, paths: int, rng: Any = None) -> Floats:
        """Draw paths of X, with shape ``(paths, steps + 1)`` or ``(paths, steps + 1, d)``.

        `rng` is a ``numpy.random.Generator`` or a seed.
        """
        paths = checks.integer(paths, "paths", least=0)
        try:
            generator = np.random.default_rng(rng)
        except (TypeError, ValueError):
            raise InputError(f"rng must be a numpy Generator or a seed, not {rng!r:.80}") from None
        size = 20 * paths * (self._grids[0][0].size * (self.steps + 1) + 2)
        require_memory(size, f"{paths:,} paths", "simulate them in batches")
        states = self._lattice(False).draw(paths, generator, self.steps)
        return np.stack([grid[at] for grid, at in zip(self._grids, states, strict=True)], axis=1)

    def __repr__(self) -> str:
        entries = [matrix.nnz for matrix in self._transitions]
        lines = [
            f"Chain: {self.steps} steps, dimension {self._grids[0][0].size}, "
            f"{sum(entries):,} non-zeros, worst martingale defect {self.martingale_defect:.1e}"
        ]
        if self._origin:
            lines.append(
                f"{self.scheme} scheme; " + ", ".join(dict.fromkeys(map(repr, self.noises)))
            )
        if self.unmatched is not None:
            lines.append(f"mass of unmatched rows: at most {self.unmatched.max():.1e} a step")
        counts = ["", *(f" {count:>12,}" for count in entries)]
        rows = [
            f"{k:>6} {time:>10.5g} {len(grid):>9,}{counts[k]}"
            for k, (time, grid) in enumerate(zip(self._times, self._grids, strict=True))
        ]
        if len(rows) > _SHOWN_STEPS:
            rows = [*rows[:4], f"{'...':>6}", *rows[-3:]]
        return "\n".join(
            [*lines, f"{'step':>6} {'time':>10} {'points':>9} {'non-zeros':>12}", *rows]
        )


def checked_grids(grids: Any) -> list[Floats]:
    states = [
        checks.points(grid, f"grids[{k}]") for k, grid in enumerate(checks.sequence(grids, "grids"))
    ]
    if len({grid.shape[1:] for grid in states}) != 1:
        raise InputError(
            "grids must be a non-empty list, all of shape (N,) or all of shape (N, d); "
            f"the shapes are {[grid.shape for grid in states]!r:.200}"
        )
    return states
