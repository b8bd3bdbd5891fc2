"""The search for a convex functional that is dearer on one chain than on another.

Each family is the calls, at all strikes at once, on one number that is linear or convex in the
path. Its law comes from the transition matrices, and never from sampling.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np

from sparsemc._base.arrays import Floats, as_columns
from sparsemc._base.errors import InputError
from sparsemc._chain.chain import Chain
from sparsemc._chain.rows.moments import row_covariances
from sparsemc._contracts.builtin import Asian, European, ForwardStart, Lookback
from sparsemc._contracts.payoff import Payoff
from sparsemc._order.measures.line import spreads
from sparsemc._order.paths.summaries import Atoms, calls, forward, running
from sparsemc._order.witnesses import Projection, linear

# Of the spread. It is above the tolerance for measures, since each step adds its rounding.
_TOLERANCE = 1e-10
_MOST_PAIRS = 1e7  # of states, over all the increments of more than one step
_JOINT_WORK = 1e11  # operations to find their laws
_MEMORY_WORK = 2e10  # entries times memories, over the averages and the extremes
_MOST_TRIES = 3

Maker: TypeAlias = Callable[[float], Payoff]  # from a strike to the payoff
Trial: TypeAlias = tuple[Floats, Atoms, Atoms, Maker]  # a direction, and the two laws along it


@dataclass(frozen=True, eq=False, repr=False)
class Call:
    """``max(sum of weight * term - strike, 0)``: a call on a combination of a payoff's arguments.

    Arguments that have a name here are numbers already; the others are states, and are projected.
    """

    on: Projection
    terms: tuple[tuple[int, str | None], ...]
    strike: float

    def __call__(self, *arguments: Floats) -> Floats:
        total = sum(
            weight * (argument if name else self.on(argument))
            for (weight, name), argument in zip(self.terms, arguments, strict=True)
        )
        return np.asarray(np.maximum(total - self.strike, 0.0))

    def __repr__(self) -> str:
        return self.formula(".6g")

    def formula(self, spec: str = "") -> str:
        several = sum(name is None for _, name in self.terms) > 1
        coefficients: list[float] = []
        names: list[str] = []
        for n, (weight, name) in reversed(list(enumerate(self.terms, start=1))):
            direction = self.on.direction.ravel()
            coefficients += [weight] if name else list(weight * direction)
            names += (
                [f"{name}({self.on.formula(spec)})"]
                if name
                else self.on.names(f"X{n}" if several else "X")
            )
        return f"max({linear([*coefficients, -self.strike], [*names, ''], spec)}, 0)"


class Search:
    """The families for two chains.

    `closest` is the nearest miss so far, as an excess below 0, and `outcome` words the last miss.
    """

    def __init__(self, a: Chain, b: Chain) -> None:
        self._chains, self._times = (a, b), a.times.tolist()
        self._shape = a.grids[0].shape[1:]
        laws = [(a.marginal(k), b.marginal(k)) for k in range(a.steps + 1)]
        self._scales = np.max([spreads(*pair) for pair in laws], axis=0)
        self._moving = self._scales > 1e-280
        self.closest: float | None = None
        self.outcome = ""

    def best(self, trials: Iterator[Trial]) -> tuple[Payoff, float] | None:
        """The payoff of a family that separates the most, with its margin by `Chain.expect`."""
        found: list[tuple[float, float, Payoff]] = []
        self.outcome = "none was tried, for the number of dates or states"
        for count, (direction, first, second, make) in enumerate(trials, start=1):
            self.outcome = f"no call separates, on {count:,} quantit{'y' if count == 1 else 'ies'}"
            strikes, excess = calls(first, second)
            scale, worst = np.abs(direction) @ self._scales, int(excess.argmax())
            if excess[worst] > _TOLERANCE * scale:
                found.append((excess[worst] / scale, scale, make(float(strikes[worst]))))
            elif excess.min() < -_TOLERANCE * scale:
                self.closest = max(float(excess.min()), self.closest or -np.inf)
        for _, scale, payoff in sorted(found, key=lambda entry: -entry[0])[:_MOST_TRIES]:
            try:
                dearer, cheaper = (chain.expect(payoff) for chain in self._chains)
            except InputError:
                self.outcome = f"{payoff!r} seems to separate, but is too large to evaluate"
                continue
            if dearer - cheaper > _TOLERANCE * (scale + dearer) / 2:
                return payoff, dearer - cheaper
        return None

    def dates(self) -> Iterator[Trial]:
        for k, time in enumerate(self._times):
            for u in self._directions(partial(self._covariance, k=k), every=True):
                first, second = ((self._along(c, k, u), c._masses[k]) for c in self._chains)
                call = partial(Call, self._on(u), ((1, None),))
                yield u, first, second, _maker(European, call, time)

    def steps(self) -> Iterator[Trial]:
        """For martingales, these separate whenever a quadratic functional does."""
        for k in range(len(self._times) - 1):
            joints = [chain.transitions[k].tocoo() for chain in self._chains]
            entries = [
                (joint.row, joint.col, chain._masses[k][joint.row] * joint.data)
                for chain, joint in zip(self._chains, joints, strict=True)
            ]
            yield from self._increments(k, k + 1, entries)

    def increments(self) -> Iterator[Trial]:
        """Over several steps: all of them if there is room, and else those from fewer dates."""
        n = len(self._times) - 1
        size = max(len(grid) for chain in self._chains for grid in chain.grids)
        room = int(_MOST_PAIRS / (size * size * len(self._scales) ** 2))
        starts = min(math.sqrt(2 * room), _JOINT_WORK / (2 * max(n, 1) * size**3))
        if n < 2 or starts < 1:
            return
        stride = min(math.ceil((n - 1) / starts), max(n // 2, 1))
        # From the first date, which is mostly one point, they would repeat the marginals.
        first = 0 if max(len(chain.grids[0]) for chain in self._chains) > 1 else stride
        for k in range(first, n - 1, stride):
            joints = [np.diag(chain._masses[k]) for chain in self._chains]
            for last in range(k + 1, n + 1):
                joints = [
                    forward(chain.transitions[last - 1], joint)
                    for chain, joint in zip(self._chains, joints, strict=True)
                ]
                if last > k + 1 and (last == n or (last - k) % stride == 0):
                    entries = [(*np.nonzero(j)[::-1], j[j != 0]) for j in joints]
                    yield from self._increments(k, last, entries)

    def _increments(self, k: int, last: int, entries: Sequence[Any]) -> Iterator[Trial]:
        for u in self._directions(partial(self._gained, first=k, last=last)):
            first, second = (
                (self._along(chain, last, u)[j] - self._along(chain, k, u)[i], masses)
                for chain, (i, j, masses) in zip(self._chains, entries, strict=True)
            )
            call = partial(Call, self._on(u), ((-1, None), (1, None)))
            yield u, first, second, _maker(ForwardStart, call, self._times[k], self._times[last])

    def averages(self) -> Iterator[Trial]:
        return self._running(Asian, np.add, "mean")

    def extremes(self) -> Iterator[Trial]:
        return self._running(Lookback, np.maximum, "max")

    def _running(
        self, kind: Callable[..., Payoff], combine: np.ufunc, name: str
    ) -> Iterator[Trial]:
        """Calls on the summary, and on its excess over the last state, over a few windows."""
        n = len(self._times) - 1
        directions = self._directions(partial(self._covariance, k=n))
        entries = sum(matrix.nnz for chain in self._chains for matrix in chain.transitions)
        count = int(np.clip(_MEMORY_WORK / (12 * len(directions) * max(entries, 1)), 32, 256))
        windows = [range(n + 1), range(n // 2, n + 1), range(n // 2 + 1)][: 3 if count > 32 else 1]
        for window in dict.fromkeys(window for window in windows if len(window) > 1):
            times = [self._times[k] for k in window]
            for u in directions:
                laws = []
                for chain, above in zip(self._chains, (False, True), strict=True):
                    watched = [self._along(chain, k, u) for k in range(n + 1)]
                    memory, masses = running(chain, watched, window, combine, above, count)
                    memory = memory / (len(window) if kind is Asian else 1)
                    last = np.broadcast_to(watched[window[-1]][:, None], masses.shape)
                    laws.append([table[masses > 0] for table in (memory, last, masses)])
                for weight in (0, -1):
                    first, second = ((m + weight * last, masses) for m, last, masses in laws)
                    call = partial(Call, self._on(u), ((weight, None), (1, name)))
                    yield u, first, second, _maker(partial(kind, on=self._on(u)), call, times)

    def _directions(self, covariance: Callable[[Chain], Floats], every: bool = False) -> Floats:
        """The axes, and the direction in which the first chain's variance is largest beside the
        second's; with `every`, the other principal directions and the pairs of axes too."""
        d = len(self._scales)
        found = list(np.eye(d))
        if d > 1:
            units = np.where(self._moving, 1 / self._scales, 0)
            gap = covariance(self._chains[0]) - covariance(self._chains[1])
            axes = list(np.linalg.eigh(gap * units * units[:, None])[1].T[::-1])
            if every:
                axes += [u + sign * v for u, v in combinations(found, 2) for sign in (1, -1)]
            axes = [u * units for u in axes[: None if every else 1]]
            found += [u / u[np.abs(u).argmax()] for u in axes if u.any()]
        distinct = np.unique(np.round(found, 15), axis=0)[::-1]
        return np.vstack([distinct, -distinct])

    def _covariance(self, chain: Chain, k: int) -> Floats:
        law = chain.marginal(k)
        offsets = law.points - law.mean
        return np.asarray((offsets.T * law.weights) @ offsets)

    def _gained(self, chain: Chain, first: int, last: int) -> Floats:
        """The second moment of an increment; over several steps, as if of a martingale."""
        if last > first + 1:
            return self._covariance(chain, last) - self._covariance(chain, first)
        rows = row_covariances(chain.transitions[first], chain.grids[first], chain.grids[last])
        return np.tensordot(chain._masses[first], rows, 1)

    def _along(self, chain: Chain, k: int, direction: Floats) -> Floats:
        return np.asarray(as_columns(chain.grids[k]) @ direction)

    def _on(self, direction: Floats) -> Projection:
        return Projection(direction.reshape(self._shape))


def _maker(kind: Callable[..., Payoff], call: Callable[[float], Call], *dates: object) -> Maker:
    return lambda strike: kind(call(strike), *dates)
