"""The hypotheses of a bracket: convex theta, and a convex, Lipschitz payoff.

They are known for the models and contracts that come with the package. Anything else is sampled,
on paths of the model with its noise exaggerated, and refused with the points that break them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sparsemc._base.arrays import Floats, as_columns, show
from sparsemc._base.errors import InputError
from sparsemc._contracts import builtin as contracts
from sparsemc._contracts.automaton import Automaton
from sparsemc._contracts.payoff import Memory
from sparsemc._contracts.vanilla import Vanilla
from sparsemc._laws.measure import Measure
from sparsemc._models.access import forward_map, has_exact_lipschitz, model_shape, theta_at
from sparsemc._models.diffusion import BlackScholes, EulerScheme
from sparsemc._models.discrete import ARCH
from sparsemc._models.lipschitz import sampled_lipschitz

_PAIRS = 4000
_MOST_DATES = 12  # from which the rest of the payoff is tested
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Contract:
    """A payoff on a model, as a function of X: with its growth factors and its discounts."""

    model: ARCH
    automaton: Automaton

    def prices(self, i: int, states: Floats) -> Floats:
        """What the payoff sees at date i, for states ``(n, d)``."""
        growth = forward_map(self.model, self.automaton.times[i : i + 1]).growth[0]
        return np.asarray(states.reshape(-1, *model_shape(self.model)) * growth)

    @property
    def discounts(self) -> Floats:
        return forward_map(self.model, self.automaton.times).discounts

    def payments(self, paths: Floats, start: int, memory: Memory) -> tuple[Floats, list[Memory]]:
        """For paths ``(n, dates, d)`` from date `start` on: all that could be paid, ``(n, ways)``,
        in today's money, and the memory on arrival at each date."""
        automaton, ways, memories = self.automaton, [], []
        for i in range(start, automaton.n):
            memories.append(tuple(np.broadcast_to(part, len(paths)) for part in memory))
            s = self.prices(i, paths[:, i])
            memory = automaton.update(i, memory, s)
            final = automaton.value(memory, s) if i == automaton.n - 1 else None
            for paid in (automaton.exercise(i, memory, s), final):
                if paid is not None:
                    ways.append(np.broadcast_to(self.discounts[i] * paid, len(paths)))
        return np.stack(ways, axis=1), memories


def wide_paths(model: ARCH, start: Measure, steps: int) -> Floats:
    """Fixed paths ``(n, steps + 1, d)``, with the noise scaled by up to four."""
    rng = np.random.default_rng(0)
    states = [as_columns(start.points)[rng.integers(len(start), size=2 * _PAIRS)]]
    scales = rng.choice([0.5, 1, 2, 4], (2 * _PAIRS, 1))
    for k in range(steps):
        theta = theta_at(model, k, states[k])
        z = scales * rng.normal(size=(len(theta), theta.shape[2]))
        states.append(states[k] + np.einsum("ndq,nq->nd", theta, z))
    return np.stack(states, axis=1)


def _triples(values: Floats) -> Iterator[Floats]:
    """Two ends and their midpoint, for pairs of rows drawn ever closer together."""
    first, second = values[:_PAIRS], values[_PAIRS:]
    share = 10 ** np.linspace(0.5, -2, _PAIRS).clip(max=0).reshape(-1, *[1] * (values.ndim - 1))
    yield from (first, first + share * (second - first), first + share * (second - first) / 2)


def theta_is_known_convex(model: ARCH) -> bool:
    """Black-Scholes's theta is linear, and one CEV asset's is convex where it is Lipschitz."""
    return isinstance(model, EulerScheme) and (
        isinstance(model.diffusion, BlackScholes)
        or (has_exact_lipschitz(model) and not model_shape(model))
    )


def check_theta(model: ARCH, paths: Floats) -> None:
    """The paper's matrix convexity, with the identity or the best aligning rotation for O."""
    for k in range(paths.shape[1] - 1):
        points = list(_triples(paths[:, k + 1]))
        first, second, middle = (theta_at(model, k, x) for x in points)
        left, _, right = np.linalg.svd(second.mT @ first)
        slack = np.full(_PAIRS, -np.inf)
        for other in (second, second @ left @ right):
            mixed = (first + other) / 2
            gaps = np.linalg.eigvalsh(mixed @ mixed.mT - middle @ middle.mT)
            slack = np.maximum(slack, gaps[:, 0])
        excess = -slack - _ROUNDING * (first**2 + second**2).sum(axis=(1, 2))
        if excess[worst := int(excess.argmax())] > 0:
            verdict = "is not convex" if middle[0].size == 1 else "cannot be shown to be convex"
            raise InputError(
                f"theta of step {k} {verdict}: at {show(points[2][worst])} it is larger than the "
                f"average of its values at {show(points[0][worst])} and {show(points[1][worst])}. "
                "A bracket needs convex theta; use chain.price for an estimate"
            )


def known_lipschitz(contract: Contract) -> float | None:
    """For a contract that is known to be convex: its constant, over the path of X."""
    payoff = contract.automaton.payoff
    f, kind = getattr(payoff, "f", None), type(payoff)
    if not isinstance(f, Vanilla) or getattr(payoff, "on", None) is not None:
        return None
    outwards = isinstance(payoff, contracts.Lookback) and (payoff.of == "max") == (f.sign > 0)
    plain = kind in (contracts.European, contracts.Bermudan, contracts.Asian)
    if not (plain or (outwards and kind is contracts.Lookback)):
        return None
    growth = forward_map(contract.model, contract.automaton.times).growth
    return float(growth.max() * contract.discounts.max())


def sampled_payoff(contract: Contract, paths: Floats) -> float:
    """Check that from each date on the payoff is convex in the memory and the later prices.

    Returns its sampled Lipschitz constant, for the Euclidean norm of the path of X.
    """
    automaton = contract.automaton
    paths = paths[:, automaton.steps]
    memories = contract.payments(paths, 0, automaton.initial)[1]
    for start in np.unique(np.linspace(0, automaton.n - 1, _MOST_DATES).astype(int)):
        kept = np.column_stack([np.empty((len(paths), 0)), *memories[start]])
        cases = list(zip(_triples(paths), _triples(kept), strict=True))
        first, second, middle = (contract.payments(x, start, tuple(m.T))[0] for x, m in cases)
        size = np.abs(first) + np.abs(second) + np.abs(paths).max(axis=(1, 2))[:_PAIRS, None]
        excess = middle - (first + second) / 2 - _ROUNDING * size
        if excess.max() > 0:
            worst, way = np.unravel_index(excess.argmax(), excess.shape)
            shown = [
                f"{paid[worst, way]:.6g} on {show(x[worst, start:]):.200}"
                + (f" with the memory {show(m[worst])}" if start and m.size else "")
                for paid, (x, m) in zip((first, second, middle), cases, strict=True)
            ]
            raise InputError(
                f"the payoff is not convex: as a function of X from time {automaton.times[start]:g}"
                f" on, it is worth {shown[0]} and {shown[1]}, but {shown[2]}, halfway between. "
                "A bracket needs a convex payoff; use chain.price for an estimate"
            )

    def flat(x: Floats) -> Floats:
        return contract.payments(x.reshape(-1, *paths.shape[1:]), 0, automaton.initial)[0][
            ..., None
        ]

    points = paths.reshape(len(paths), -1)
    constant = float(sampled_lipschitz(flat, points, float(points.std(axis=0).max()))[1])
    if constant == math.inf:
        raise InputError(
            "the payoff is not globally Lipschitz, so the effect of the noise's tails has no "
            "bound; make it grow linearly far out"
        )
    return constant
