"""A smooth value function of the price and the memory, as a table that can be read anywhere.

An interpolated entry of the memory has panels, each with a Chebyshev polynomial. A panel is cut
until its last coefficients, weighted by its probability, are small.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from sparsemc._base.arrays import Bools, Floats, Ints
from sparsemc._contracts.payoff import Memory
from sparsemc._pricing.discretisations.discretisation import Budget
from sparsemc._pricing.discretisations.stencils import NO_EDGES, NO_MEMORY, ORDER, read
from sparsemc._pricing.reach import ROUNDING, Few, Range, Reach, combinations

_NODES = (1 - np.cos(np.pi * np.arange(ORDER) / (ORDER - 1))) / 2
_FIT = np.linalg.inv(chebvander(2 * _NODES - 1, ORDER - 1))


class Escaped(Exception):
    """An entry of the memory took values that its axis does not have."""

    def __init__(self, entry: int, values: Floats, exact: bool) -> None:
        self.entry, self.values, self.exact = entry, values, exact


class Panels:
    """They start `width` apart in ``asinh((memory - centre) / scale)``."""

    def __init__(self, reach: Range, width: float, atoms: bool) -> None:
        low, high, self._typical = reach.low, reach.high, reach.typical
        first, centre, last = (float(reach.typical[len(reach.typical) * k // 6]) for k in (1, 3, 5))
        scale = (last - first) / 2
        if scale <= 1e-9 * abs(centre) or scale == 0:
            scale = float(reach.typical.std()) if np.ptp(reach.typical) > 1e-9 * abs(centre) else 0
        self._centre, self._scale = centre, scale or (high - low) / 8
        a, b = (math.asinh((end - centre) / self._scale) for end in (low, high))
        count = math.ceil((b - a) / width)
        self.edges = centre + self._scale * np.sinh(a + (b - a) / count * np.arange(count + 1))
        self.edges[0], self.edges[-1] = low, high
        if atoms:  # a value with a probability of its own is likely to be a kink too
            heavy = reach.typical[4:][reach.typical[4:] == reach.typical[:-4]]
            self.edges = np.unique(np.append(self.edges, heavy))

    def nodes(self) -> Floats:
        return np.ravel(self.edges[:-1, None] * (1 - _NODES) + self.edges[1:, None] * _NODES)

    def chances(self) -> Floats:
        """Roughly, with heavy tails: the probability of each panel."""
        z = (self.edges - self._centre) / self._scale
        below = z / np.hypot(1.3, z) / 2
        inside = self._typical.searchsorted(self.edges[1:])
        inside -= self._typical.searchsorted(self.edges[:-1], "right")
        return np.asarray(np.maximum(below[1:] - below[:-1], (inside - 2) / len(self._typical)))

    def cut(self, excess: Floats) -> Bools:
        """Cut the panels whose error is over the threshold. Returns which nodes are new."""
        widths = np.diff(self.edges)
        wide = widths > 1e-10 * np.maximum(np.abs(self.edges[1:]), 1e-3 * self._scale)
        pieces = np.where(wide, 1 + (excess > 1) + (excess > 100), 1)
        parts = np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces)
        lefts = np.repeat(self.edges[:-1], pieces) + parts * np.repeat(widths / pieces, pieces)
        self.edges, self.kept = np.append(lefts, self.edges[-1]), np.repeat(pieces == 1, ORDER)
        return np.repeat(pieces > 1, pieces * ORDER)


class Table:
    """`columns` maps memories, one flat array an entry that has an axis, to the values
    ``(columns, lines, nodes)``. `chances` are the probabilities of the states."""

    def __init__(
        self,
        reach: list[Reach],
        columns: Callable[[list[Floats]], Floats],
        chances: Callable[[], Floats],
        width: float,
        atoms: bool,
        threshold: float,
    ) -> None:
        self._axes = {
            e: entry.values if isinstance(entry, Few) else Panels(entry, width, atoms)
            for e, entry in enumerate(reach)
            if isinstance(entry, Few | Range)
        }
        self._panels = {e: axis for e, axis in self._axes.items() if isinstance(axis, Panels)}
        self._steady = [
            e for e, entry in enumerate(reach) if isinstance(entry, Few) and entry.steady
        ]
        self.error = 0.0  # that of the worst panel
        nodes = self._nodes()
        values = columns(combinations(nodes))
        self._lines, size = values.shape[1], values[0].size
        states = chances().ravel() if self._panels else values
        while True:
            self._sizes = [len(axis) for axis in nodes]
            fitted, errors = self._fit(values, states)
            self.error = max((float(error.max()) for error in errors.values()), default=0.0)
            if self.error <= threshold:
                break
            new: Bools = np.zeros(1, np.bool_)
            kept = ~new
            for e, axis in self._axes.items():
                if isinstance(axis, Panels):
                    fresh, old = axis.cut(errors[e] / threshold), axis.kept
                else:
                    fresh, old = np.zeros(len(axis), np.bool_), np.ones(len(axis), np.bool_)
                new, kept = new[..., None] | fresh, kept[..., None] & old
            if not new.any():
                break
            Budget().spend(0, new.size * size)
            nodes, new = self._nodes(), new.ravel()
            before, values = values[kept.ravel()], np.empty((len(new), *values.shape[1:]))
            values[~new] = before
            values[new] = columns([entry[new] for entry in combinations(nodes)])
        self._table = np.ascontiguousarray(fitted).reshape(-1, values.shape[2])
        strides = [self._lines * math.prod(self._sizes[k + 1 :]) for k in range(len(nodes))]
        self._strides = dict(zip(self._axes, strides, strict=True))
        self._apart = np.array([self._strides[e] for e in self._panels], np.int64)
        self.terms = ORDER ** len(self._panels)

    def _nodes(self) -> list[Floats]:
        return [axis.nodes() if isinstance(axis, Panels) else axis for axis in self._axes.values()]

    def _fit(self, values: Floats, states: Floats) -> tuple[Floats, dict[int, Floats]]:
        """The Chebyshev coefficients, and for each axis the weighted errors of its panels."""
        fitted, errors = values, {}
        chances = {e: axis.chances() for e, axis in self._panels.items()}
        for k, e in enumerate(self._axes):
            if e not in chances:
                continue
            shape = (math.prod(self._sizes[:k]) * len(chances[e]), ORDER, -1)
            own = _FIT @ values.reshape(shape)
            fitted = own if fitted is values else _FIT @ fitted.reshape(shape)
            tails = np.abs(own[:, -1]) + np.abs(own[:, -2]) - 1e-13 * np.abs(own[:, 0])
            tails = tails.reshape(-1, len(states)) @ states
            tails = tails.reshape(*self._sizes[:k], -1, *self._sizes[k + 1 :])
            for j, other in reversed(list(enumerate(self._axes))):
                if other not in chances:
                    tails = tails.max(axis=j)
                elif other != e:
                    tails = np.tensordot(tails, np.repeat(chances[other] / ORDER, ORDER), (j, 0))
            errors[e] = tails * chances[e]
        return fitted, errors

    @cached_property
    def _edges(self) -> Floats:
        most = max(len(axis.edges) for axis in self._panels.values())
        edges = np.full((len(self._panels), most + 1), np.inf)
        for row, axis in zip(edges, self._panels.values(), strict=True):
            row[: len(axis.edges)] = axis.edges
        return edges

    def read(self, memory: Memory, lines: Ints, starts: Floats, step: float, count: int) -> Floats:
        bases, out = lines[:, None], np.empty((len(lines), count))
        places = np.empty((len(self._panels), *out.shape)) if self._panels else NO_MEMORY
        row = 0
        for e, axis in self._axes.items():
            values = memory[e]
            if isinstance(axis, Panels):
                edges = axis.edges
                low, high = values.min(), values.max()
                below, above = (edges[1] - edges[0]) / 50, (edges[-1] - edges[-2]) / 50
                if low < edges[0] - below or high > edges[-1] + above:
                    raise Escaped(e, np.array([low, high]), False)
                places[row], row = values, row + 1
                continue
            if len(axis) == 1 and (e in self._steady or (values == axis[0]).all()):
                continue
            codes = ((axis[1:] + axis[:-1]) / 2).searchsorted(values)
            missed = np.abs(axis[codes] - values) > 4 * ROUNDING * max(-axis[0], axis[-1])
            if missed.any():
                raise Escaped(e, np.unique(values[missed]), True)
            bases = bases + codes * self._strides[e]
        edges = self._edges if self._panels else NO_EDGES
        read(
            self._table, np.ascontiguousarray(bases), starts, step, places, edges, self._apart, out
        )
        return out
