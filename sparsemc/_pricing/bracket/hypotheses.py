"""The hypotheses of a bracket: convex theta, and a convex, Lipschitz payoff.

They are known for the models and contracts that come with the package. Anything else is sampled,
on paths of the model with its noise exaggerated, and refused with the points that break them.
"""

import math

import numpy as np

from sparsemc._base.arrays import Floats, as_columns, show
from sparsemc._base.errors import InputError
from sparsemc._contracts.payoff import Memory
from sparsemc._laws.measure import Measure
from sparsemc._models.access import cash_dividends_of, has_exact_lipschitz, model_shape, theta_at
from sparsemc._models.diffusion import BlackScholes, EulerScheme
from sparsemc._models.discrete import ARCH
from sparsemc._models.lipschitz import sampled_lipschitz
from sparsemc._pricing.bracket.contract import Contract

_PAIRS = 4000  # of points, at whose midpoints convexity is tested
_NOISE_SCALES = [0.5, 1, 2, 4]  # each sample path exaggerates its noise by one of these
# The second point of a pair is drawn towards the first, so that kinks of any width are seen. A
# fifth of the pairs stay as they are, and the closest keep a hundredth of their distance.
_PAIR_SHARES = 10 ** np.linspace(0.5, -2, _PAIRS).clip(max=0)
_MOST_DATES = 12  # from which the rest of the payoff is tested
_ROUNDING = 1e-11  # relative; a smaller failure of convexity is not one


def wide_paths(model: ARCH, start: Measure, steps: int) -> Floats:
    """Fixed paths ``(n, steps + 1, d)``, with the noise scaled by up to four."""
    rng = np.random.default_rng(0)
    states = [as_columns(start.points)[rng.integers(len(start), size=2 * _PAIRS)]]
    scales = rng.choice(_NOISE_SCALES, (2 * _PAIRS, 1))
    for k in range(steps):
        theta = theta_at(model, k, states[k])
        z = scales * rng.normal(size=(len(theta), theta.shape[2]))
        states.append(states[k] + np.einsum("ndq,nq->nd", theta, z))
    return np.stack(states, axis=1)


def _triples(values: Floats) -> tuple[Floats, Floats, Floats]:
    """Two ends and their midpoint, for pairs of rows drawn ever closer together."""
    first = values[:_PAIRS]
    gaps = _PAIR_SHARES.reshape(-1, *[1] * (values.ndim - 1)) * (values[_PAIRS:] - first)
    return first, first + gaps, first + gaps / 2


def theta_is_known_convex(model: ARCH) -> bool:
    """Black-Scholes's theta is linear, and one CEV asset's is convex where it is Lipschitz."""
    if cash_dividends_of(model) and model_shape(model):
        return False
    return isinstance(model, EulerScheme) and (
        isinstance(model.diffusion, BlackScholes)
        or (has_exact_lipschitz(model) and not model_shape(model))
    )


def check_theta(model: ARCH, paths: Floats) -> None:
    """Test the paper's convexity of a matrix, at the midpoints of pairs of states.

    For some rotation O, the mean M of ``theta(x)`` and ``theta(y) O`` must have ``M M'`` above
    ``theta theta'`` at the midpoint. We try the identity, and the best aligning rotation.
    """
    for k in range(paths.shape[1] - 1):
        points = _triples(paths[:, k + 1])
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
    """For a contract that declares itself convex: its constant, over the path of X."""
    traits = contract.automaton.traits
    if not traits.convex:
        return None
    # Cash dividends floor the price at 0, which keeps only an increasing payoff convex in X.
    if contract.forward.shifts is not None:
        if traits.vanilla is None:
            return None
        if traits.vanilla.sign < 0:
            raise InputError(
                "cash dividends floor the price at 0, so a put is not convex in the martingale, "
                "and has no bracket; use sm.price for a value with an error estimate"
            )
    return float(contract.forward.growth.max() * contract.forward.discounts.max())


def sampled_payoff(contract: Contract, paths: Floats) -> float:
    """Check that from each date on the payoff is convex in the memory and the later prices.

    Returns its sampled Lipschitz constant, for the Euclidean norm of the path of X.
    """
    automaton = contract.automaton
    paths = paths[:, automaton.steps]
    memories = contract.payments(paths, 0, automaton.initial)[1]
    for start in np.unique(np.linspace(0, automaton.n - 1, _MOST_DATES).astype(int)):
        _check_convex_from(contract, start, paths, memories[start])

    def payments(flat_paths: Floats) -> Floats:
        paid, _ = contract.payments(flat_paths.reshape(-1, *paths.shape[1:]), 0, automaton.initial)
        return paid[..., None]

    points = paths.reshape(len(paths), -1)
    constant = float(sampled_lipschitz(payments, points, float(points.std(axis=0).max()))[1])
    if constant == math.inf:
        raise InputError(
            "the payoff is not globally Lipschitz, so the effect of the noise's tails has no "
            "bound; make it grow linearly far out"
        )
    return constant


def _check_convex_from(contract: Contract, start: int, paths: Floats, memory: Memory) -> None:
    """Test convexity in the memory on arrival at date `start`, and in the prices from then on."""
    entries = np.column_stack([np.empty((len(paths), 0)), *memory])
    cases = list(zip(_triples(paths), _triples(entries), strict=True))
    first, second, middle = (contract.payments(x, start, tuple(m.T))[0] for x, m in cases)
    size = np.abs(first) + np.abs(second) + np.abs(paths).max(axis=(1, 2))[:_PAIRS, None]
    excess = middle - (first + second) / 2 - _ROUNDING * size
    if not excess.max() > 0:
        return

    worst, way = np.unravel_index(excess.argmax(), excess.shape)
    shown = []
    for paid, (x, m) in zip((first, second, middle), cases, strict=True):
        with_memory = f" with the memory {show(m[worst])}" if start and m.size else ""
        shown.append(f"{paid[worst, way]:.6g} on {show(x[worst, start:]):.200}{with_memory}")
    raise InputError(
        f"the payoff is not convex: as a function of X from time "
        f"{contract.automaton.times[start]:g} on, it is worth {shown[0]} and {shown[1]}, but "
        f"{shown[2]}, halfway between. A bracket needs a convex payoff; use chain.price for an "
        "estimate"
    )
