"""The search for a convex functional that is dearer on one chain than on another.

A trial takes one quantity that is linear or convex in the path, such as an increment or a running
maximum along some direction, and prices the calls on it at all strikes at once. The quantity's law
comes from the transition matrices, and never from sampling. Trials are grouped into families.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np

from sparsemc._base.arrays import Floats, as_columns
from sparsemc._base.errors import InputError
from sparsemc._chain.access import masses_of
from sparsemc._chain.chain import Chain
from sparsemc._chain.rows.moments import row_covariances
from sparsemc._contracts.builtin import Asian, European, ForwardStart, Lookback
from sparsemc._contracts.payoff import Payoff
from sparsemc._order.measures.line import MIN_SPREAD, spreads
from sparsemc._order.paths.joint import JointLaw, joint_law, law_of_table
from sparsemc._order.paths.summaries import ScalarLaw, call_excess, push_forward, running_statistic
from sparsemc._order.paths.witnesses import CombinationCall, LinearForm

# The families of trials, as `tried` names them.
ONE_DATE = "one date"
ONE_STEP = "increments over one step"
SEVERAL_STEPS = "increments over several steps"
AVERAGES = "averages"
EXTREMES = "extremes"

# An excess below this share of the spread is rounding. It is above the tolerance for measures,
# because each step adds rounding of its own.
_TOLERANCE = 1e-10
_CONSTANT_SPREAD = 1e10 * MIN_SPREAD  # an axis with no more spread than this does not move
_DIRECTION_DIGITS = 15  # directions that agree to this many decimals are tried once

# Empirical limits on the work. They affect how much is tried, but cannot make a verdict wrong.
# After changing one, run benchmarks/order.py.
_MAX_STATE_PAIRS = 1e7  # over all the increments of more than one step
_MAX_JOINT_OPERATIONS = 1e11  # to find the laws of those increments
_MAX_MEMORY_WORK = 2e10  # matrix entries times memory nodes, over the averages and the extremes
_PASSES_PER_DIRECTION = 12  # two statistics, on three windows, from two sides
_MIN_MEMORY_NODES = 32
_MAX_MEMORY_NODES = 256
_MAX_CONFIRMATIONS = 3  # candidates of one family that are priced by `Chain.expect`


class Trial(NamedTuple):
    """A quantity along `direction`: its law on each chain, and its call at a given strike."""

    direction: Floats
    law_a: ScalarLaw
    law_b: ScalarLaw
    call_at: Callable[[float], Payoff]


Trials: TypeAlias = Iterator[Trial]


class _Candidate(NamedTuple):
    """A call that seems to separate, by `relative_excess` times `scale`."""

    relative_excess: float
    scale: float
    payoff: Payoff


def _excess_per_slope(candidate: _Candidate) -> float:
    assert isinstance(candidate.payoff, European | ForwardStart | Asian | Lookback)
    call = candidate.payoff.f
    assert isinstance(call, CombinationCall)
    return candidate.relative_excess * candidate.scale / call.lipschitz


class WitnessSearch:
    """The families of trials for two chains, and `best`, which runs one family.

    `nearest_miss` is the negative excess nearest to 0 so far, taking from each trial the call on
    which b exceeds a most. `outcome` says in words why the last family gave no witness.
    """

    def __init__(self, a: Chain, b: Chain) -> None:
        self._a = a
        self._b = b
        self._steps = a.steps
        self._times = a.times.tolist()
        self._shape = a.grids[0].shape[1:]
        by_date = [spreads(a.marginal(k), b.marginal(k)) for k in range(a.steps + 1)]
        self._scales = np.max(by_date, axis=0)
        self.nearest_miss: float | None = None
        self.outcome = ""
        self.least_excess = _TOLERANCE * float(self._scales.max())  # less than this is rounding

    def best(self, trials: Trials) -> tuple[Payoff, float] | None:
        """The payoff of a family that separates the most, with its margin by `Chain.expect`."""
        candidates = self._candidates(trials)
        candidates.sort(key=lambda candidate: -candidate.relative_excess)
        for _, scale, payoff in candidates[:_MAX_CONFIRMATIONS]:
            try:
                price_a = self._a.expect(payoff)
                price_b = self._b.expect(payoff)
            except InputError:
                self.outcome = f"{payoff!r} seems to separate, but is too large to evaluate"
                continue
            if price_a - price_b > _TOLERANCE * (scale + price_a) / 2:
                return payoff, price_a - price_b
        return None

    def strongest(self, trials: Trials) -> Payoff | None:
        """The call of a family whose excess is greatest beside its Lipschitz constant."""
        candidates = self._candidates(trials)
        return max(candidates, key=_excess_per_slope).payoff if candidates else None

    def family(self, name: str) -> Trials:
        families = {
            ONE_DATE: self.dates,
            ONE_STEP: self.steps,
            SEVERAL_STEPS: self.increments,
            AVERAGES: self.averages,
            EXTREMES: self.extremes,
        }
        return families[name]()

    def _candidates(self, trials: Trials) -> list[_Candidate]:
        candidates = []
        self.outcome = "none was tried, for the number of dates or states"
        for count, trial in enumerate(trials, start=1):
            noun = "quantity" if count == 1 else "quantities"
            self.outcome = f"no call separates, on {count:,} {noun}"
            strikes, excess = call_excess(trial.law_a, trial.law_b)
            scale = float(np.abs(trial.direction) @ self._scales)
            worst = int(excess.argmax())
            if excess[worst] > _TOLERANCE * scale:
                payoff = trial.call_at(float(strikes[worst]))
                candidates.append(_Candidate(excess[worst] / scale, scale, payoff))
            elif excess.min() < -_TOLERANCE * scale:
                self.nearest_miss = max(float(excess.min()), self.nearest_miss or -np.inf)
        return candidates

    def dates(self) -> Trials:
        """Calls on the state at one date."""
        for k, time in enumerate(self._times):
            for direction in self._directions(partial(_covariance, k=k), thorough=True):
                law_a = _along(self._a, k, direction), masses_of(self._a)[k]
                law_b = _along(self._b, k, direction), masses_of(self._b)[k]
                call_at = self._call_maker(European, direction, ((1, None),), time)
                yield Trial(direction, law_a, law_b, call_at)

    def steps(self) -> Trials:
        """Calls on one step. For martingales, they separate if any quadratic functional does."""
        for k in range(self._steps):
            joint_a = joint_law(self._a, k, k + 1)
            joint_b = joint_law(self._b, k, k + 1)
            yield from self._increment_trials(k, k + 1, joint_a, joint_b)

    def increments(self) -> Trials:
        """Calls on increments over several steps, between as many dates as the budget allows."""
        stride = self._increment_stride()
        if stride is None:
            return
        # Increments from a start that is one point would repeat the marginals.
        random_start = max(len(self._a.grids[0]), len(self._b.grids[0])) > 1
        for first in range(0 if random_start else stride, self._steps - 1, stride):
            # A table has a row for each state at `last`, and a column for each state at `first`.
            table_a = np.diag(masses_of(self._a)[first])
            table_b = np.diag(masses_of(self._b)[first])
            for last in range(first + 1, self._steps + 1):
                table_a = push_forward(self._a.transitions[last - 1], table_a)
                table_b = push_forward(self._b.transitions[last - 1], table_b)
                is_chosen = last == self._steps or (last - first) % stride == 0
                if last > first + 1 and is_chosen:
                    joint_a = law_of_table(table_a)
                    joint_b = law_of_table(table_b)
                    yield from self._increment_trials(first, last, joint_a, joint_b)

    def averages(self) -> Trials:
        """Calls on the average over a window of dates, alone or less the last state."""
        return self._running_trials(Asian, "mean")

    def extremes(self) -> Trials:
        """Calls on the maximum over a window of dates, alone or less the last state."""
        return self._running_trials(Lookback, "max")

    def _increment_stride(self) -> int | None:
        """The spacing of the dates of longer increments, or None if none can be tried."""
        if self._steps < 2:
            return None
        size = max(len(grid) for grid in (*self._a.grids, *self._b.grids))
        date_pairs = int(_MAX_STATE_PAIRS / (size * size * len(self._scales) ** 2))
        operations_per_start = 2 * self._steps * size**3
        starts = min(math.sqrt(2 * date_pairs), _MAX_JOINT_OPERATIONS / operations_per_start)
        if starts < 1:
            return None
        return min(math.ceil((self._steps - 1) / starts), self._steps // 2)

    def _increment_trials(
        self, first: int, last: int, joint_a: JointLaw, joint_b: JointLaw
    ) -> Trials:
        times = self._times[first], self._times[last]
        for direction in self._directions(partial(_increment_covariance, first=first, last=last)):
            law_a = _increment_law(self._a, first, last, joint_a, direction)
            law_b = _increment_law(self._b, first, last, joint_b, direction)
            call_at = self._call_maker(ForwardStart, direction, ((-1, None), (1, None)), *times)
            yield Trial(direction, law_a, law_b, call_at)

    def _running_trials(self, contract: Callable[..., Payoff], statistic: str) -> Trials:
        """The statistic is bounded from below on a and from above on b, so an excess is real."""
        directions = self._directions(partial(_covariance, k=self._steps))
        nodes = self._memory_nodes(len(directions))
        for window in self._windows(whole_only=nodes == _MIN_MEMORY_NODES):
            times = [self._times[k] for k in window]
            for direction in directions:
                law_a = running_law(self._a, direction, window, statistic, nodes, above=False)
                law_b = running_law(self._b, direction, window, statistic, nodes, above=True)
                projected = partial(contract, on=self._linear_form(direction))
                for weight in (0, -1):
                    terms = ((weight, None), (1, statistic))
                    call_at = self._call_maker(projected, direction, terms, times)
                    yield Trial(direction, law_a.plus(weight), law_b.plus(weight), call_at)

    def _memory_nodes(self, directions: int) -> int:
        """How many values of a running statistic the budget allows at each state."""
        entries = sum(matrix.nnz for matrix in (*self._a.transitions, *self._b.transitions))
        affordable = _MAX_MEMORY_WORK / (_PASSES_PER_DIRECTION * directions * max(entries, 1))
        return int(np.clip(affordable, _MIN_MEMORY_NODES, _MAX_MEMORY_NODES))

    def _windows(self, whole_only: bool) -> list[range]:
        """All the dates, and then each half of them."""
        n = self._steps
        windows = [range(n + 1)]
        if not whole_only:
            windows += [range(n // 2, n + 1), range(n // 2 + 1)]
        return [window for window in dict.fromkeys(windows) if len(window) > 1]

    def _directions(self, covariance: Callable[[Chain], Floats], thorough: bool = False) -> Floats:
        """The axes, and the direction in which a's variance most exceeds b's, each both ways.

        If `thorough`, the other principal directions are added, and the diagonals of pairs of axes.
        """
        axes = list(np.eye(len(self._scales)))
        directions = axes.copy()
        if len(axes) > 1:
            inverse_scales = np.where(self._scales > _CONSTANT_SPREAD, 1 / self._scales, 0)
            difference = covariance(self._a) - covariance(self._b)
            _, eigenvectors = np.linalg.eigh(difference * inverse_scales * inverse_scales[:, None])
            principal = list(eigenvectors.T[::-1])
            extras = principal + _diagonals(axes) if thorough else principal[:1]
            for scaled in extras:
                direction = scaled * inverse_scales
                if direction.any():
                    directions.append(direction / direction[np.abs(direction).argmax()])
        distinct = np.unique(np.round(directions, _DIRECTION_DIGITS), axis=0)[::-1]
        return np.vstack([distinct, -distinct])

    def _linear_form(self, direction: Floats) -> LinearForm:
        return LinearForm(direction.reshape(self._shape))

    def _call_maker(
        self,
        contract: Callable[..., Payoff],
        direction: Floats,
        terms: tuple[tuple[int, str | None], ...],
        *dates: float | list[float],
    ) -> Callable[[float], Payoff]:
        """The function from a strike to the contract that pays a `CombinationCall` at it."""
        form = self._linear_form(direction)
        return lambda strike: contract(CombinationCall(form, terms, strike), *dates)


class RunningLaw(NamedTuple):
    """The joint law of a running statistic and of the last state, as flat arrays of atoms."""

    statistic: Floats
    last_state: Floats
    masses: Floats

    def plus(self, weight: int) -> ScalarLaw:
        """The law of the statistic plus `weight` times the last state."""
        return self.statistic + weight * self.last_state, self.masses


def running_law(
    chain: Chain, direction: Floats, window: range, statistic: str, nodes: int, above: bool
) -> RunningLaw:
    watched = [_along(chain, k, direction) for k in range(chain.steps + 1)]
    combine = np.add if statistic == "mean" else np.maximum
    values, masses = running_statistic(chain, watched, window, combine, above, nodes)
    if statistic == "mean":
        values = values / len(window)
    last_state = np.broadcast_to(watched[window[-1]][:, None], masses.shape)
    reached = masses > 0
    return RunningLaw(values[reached], last_state[reached], masses[reached])


def _increment_law(
    chain: Chain, first: int, last: int, joint: JointLaw, direction: Floats
) -> ScalarLaw:
    before = _along(chain, first, direction)[joint.earlier]
    after = _along(chain, last, direction)[joint.later]
    return after - before, joint.masses


def _along(chain: Chain, k: int, direction: Floats) -> Floats:
    """The states at date k, projected on a direction."""
    return np.asarray(as_columns(chain.grids[k]) @ direction)


def _diagonals(axes: list[Floats]) -> list[Floats]:
    diagonals = []
    for first, second in combinations(axes, 2):
        diagonals += [first + second, first - second]
    return diagonals


def _covariance(chain: Chain, k: int) -> Floats:
    law = chain.marginal(k)
    offsets = law.points - law.mean
    return np.asarray((offsets.T * law.weights) @ offsets)


def _increment_covariance(chain: Chain, first: int, last: int) -> Floats:
    """Over several steps, this takes the chain for a martingale. It only suggests directions."""
    if last > first + 1:
        return _covariance(chain, last) - _covariance(chain, first)
    by_state = row_covariances(chain.transitions[first], chain.grids[first], chain.grids[last])
    return np.tensordot(masses_of(chain)[first], by_state, 1)
