"""The paper's hypotheses on the coefficients theta of two ARCH models.

They are linear growth, the order of ``theta theta'``, the convexity of theta, and its shape. All
are known for Black-Scholes. Any other theta is sampled, on paths of both models with the noise
exaggerated. A failure comes with its place, and is certain.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Bools, Floats, as_columns, show
from sparsemc._base.errors import InputError
from sparsemc._laws.measure import Measure
from sparsemc._laws.quantize.voronoi import stationary
from sparsemc._models.access import cash_dividends_of, has_exact_lipschitz, theta_at
from sparsemc._models.diffusion import BlackScholes, EulerScheme
from sparsemc._models.discrete import ARCH
from sparsemc._order.models.findings import Finding, at_every_step
from sparsemc._order.models.starts import start_law
from sparsemc._pricing.bracket.hypotheses import check_theta, theta_is_known_convex, wide_paths

# These constants are empirical. After changing one, run tests/order/test_order_models.py.
_TOLERANCE = 1e-11  # on the eigenvalues of the difference of the scaled ``theta theta'``
_START_POINTS = 32  # that stand for a start with a density
# A path is stretched by 10 to a power that is uniform on this range, if the power is positive. So
# a fifth of the paths are stretched, by up to 1,000.
_STRETCH_POWERS = (-12, 3)
_RANDOM_PROBES = 200  # directions in which growth is tested, besides the axes
_PROBE_DISTANCES = (1, 1e3, 1e6, 1e9)  # in units of the start, or of theta there
_GROWTH_ALLOWANCE = 1.2  # by which theta over the distance may rise between the last two

_SAMPLED = "at every state that was tried"


class ThetaShapes(NamedTuple):
    """Whether both thetas are diagonal, and whether all their entries are non-negative."""

    diagonal: Finding
    non_negative: Finding


class ThetaPair:
    """The coefficients of two models, with the tests of their hypotheses on shared samples.

    `noise_dimensions_a` and `noise_dimensions_b` have the number of columns of theta at each step.
    """

    def __init__(self, a: ARCH, b: ARCH) -> None:
        self._a = a
        self._b = b
        self._start_a = _finite_start(a)
        self._start_b = _finite_start(b)
        self.noise_dimensions_a = _noise_dimensions(a, self._start_a)
        self.noise_dimensions_b = _noise_dimensions(b, self._start_b)
        self.are_same = a.theta == b.theta or _share_a_diffusion(a, b)
        self._dimension = self._start_a.dimension
        self._are_black_scholes = _is_black_scholes(a) and _is_black_scholes(b)

    def growth(self) -> Finding:
        """Whether both are finite everywhere, with linear growth. The other tests need that."""
        try:
            return at_every_step(self._growth_by_step())
        except InputError as error:
            return Finding(False, str(error))

    def order(self) -> Finding:
        """Whether ``theta theta'`` of a is at most that of b, as a symmetric matrix."""
        if self.are_same:
            return Finding(True, "they are the same")
        if not self._are_black_scholes:
            return at_every_step(_order_at(*self._sample(k)) for k in range(self._a.steps))
        # Both are diag(x) C diag(x), so the order at one point is the order at all.
        x = np.abs(as_columns(self._start_a.points)[:1])
        finding = _order_at(x, theta_at(self._a, 0, x), theta_at(self._b, 0, x))
        if finding.holds:
            return Finding(True, "the covariances of the returns are in order")
        return finding

    def convexity(self, model: ARCH) -> Finding:
        """Definition 3.1, for one of the two. A diagonal theta needs each ``|entry|`` convex."""
        if theta_is_known_convex(model) and _is_lipschitz(model):
            if _is_black_scholes(model):
                return Finding(True, "it is linear")
            return Finding(True, "it is linear above 0, and 0 below")
        try:
            check_theta(model, self._paths)
        except InputError as error:
            reason = str(error).split(". ")[0]  # the rest of the message is about brackets
            # For a full matrix, an orthogonal factor that was not tried might have served.
            return Finding(False if self._is_always_diagonal(model) else None, reason)
        return Finding(True, "on every segment that was tried", sampled=True)

    def shapes(self, k: int) -> ThetaShapes:
        """The shapes of both at step k. If both fail, the failure of a is reported."""
        states, theta_a, theta_b = self._sample(k)
        scalar = self._dimension == self.noise_dimensions_a[k] == self.noise_dimensions_b[k] == 1
        if scalar or self._are_black_scholes:
            diagonal = Finding(True, "they are")
        else:
            diagonal = Finding(True, _SAMPLED, sampled=True)
        non_negative = Finding(True, _SAMPLED, sampled=True)
        for name, theta in (("b", theta_b), ("a", theta_a)):
            is_diagonal = _is_diagonal(theta)
            if not is_diagonal.all():
                place = show(states[is_diagonal.argmin()])
                diagonal = Finding(False, f"theta of {name} is not a diagonal matrix at {place}")
            if theta.min() < 0:
                place = show(states[theta.min(axis=(1, 2)).argmin()])
                detail = f"theta of {name} has the entry {theta.min():.6g} at {place}"
                non_negative = Finding(False, detail)
        return ThetaShapes(diagonal, non_negative)

    @cached_property
    def _paths(self) -> Floats:
        """Paths drawn from both models. The hypotheses are about every state, so some go far."""
        with np.errstate(over="ignore", invalid="ignore"):  # the next theta says where it overflows
            paths_a = wide_paths(self._a, self._start_a, self._a.steps)
            paths_b = wide_paths(self._b, self._start_b, self._b.steps)
        rng = np.random.default_rng(1)
        one_per_path = (len(paths_a), 1, 1)
        paths = np.where(rng.random(one_per_path) < 0.5, paths_a, paths_b)
        powers = rng.uniform(*_STRETCH_POWERS, one_per_path).clip(min=0)
        stretch = 10**powers - 1  # paths with a power of 0 stay exactly as they are
        return np.asarray(paths + stretch * (paths - paths[:, :1]))

    def _sample(self, k: int) -> tuple[Floats, Floats, Floats]:
        """States that step k starts from or reaches, and both coefficients there."""
        states = np.vstack([self._paths[:, k + 1], self._paths[:, k]])
        return states, theta_at(self._a, k, states), theta_at(self._b, k, states)

    def _growth_by_step(self) -> Iterator[Finding]:
        both = [("a", self._a, self._start_a), ("b", self._b, self._start_b)]
        unknown = [(name, model, start) for name, model, start in both if not _is_lipschitz(model)]
        axes = np.eye(self._dimension)
        random = np.random.default_rng(0).normal(size=(_RANDOM_PROBES, self._dimension))
        directions = np.vstack([axes, -axes, random])
        for k in range(self._a.steps):
            for name, model, start in unknown:
                evidence = _superlinear_growth(model, k, start, directions)
                if evidence is not None:
                    yield Finding(False, f"theta of {name} grows faster than the state: {evidence}")
                    return
            if unknown:
                yield Finding(True, _SAMPLED, sampled=True)
            else:
                yield Finding(True, "both are Lipschitz")

    def _is_always_diagonal(self, model: ARCH) -> bool:
        thetas = (theta_at(model, k, self._paths[:, k + 1]) for k in range(model.steps))
        return all(_is_diagonal(theta).all() for theta in thetas)


def _finite_start(model: ARCH) -> Measure:
    law = start_law(model.x0)
    return law if isinstance(law, Measure) else stationary(law, _START_POINTS)


def _noise_dimensions(model: ARCH, start: Measure) -> list[int]:
    one_state = as_columns(start.points)[:1]
    return [theta_at(model, k, one_state).shape[2] for k in range(model.steps)]


def _superlinear_growth(model: ARCH, k: int, start: Measure, directions: Floats) -> str | None:
    """Where theta at step k is largest, in words, if it outgrows the state far from the start."""
    x = as_columns(start.points)
    unit = max(np.abs(x).max(), np.abs(theta_at(model, k, x)).max()) or 1.0
    growth_rates = []
    # The nearer probes only check that theta is finite: `theta_at` raises if it is not.
    for distance in _PROBE_DISTANCES:
        probes = directions * unit * distance
        sizes = np.abs(theta_at(model, k, probes)).max(axis=(1, 2))
        growth_rates.append(sizes.max() / distance)
    if growth_rates[-1] > _GROWTH_ALLOWANCE * growth_rates[-2] > 0:
        return f"it is {sizes.max():.3g} at {show(probes[sizes.argmax()])}"
    return None


def _order_at(states: Floats, theta_a: Floats, theta_b: Floats) -> Finding:
    """Whether ``theta theta'`` is in order at these states. The most central failure is named."""
    # Each axis is put in its own units, so that a small one is not lost beside a large one.
    units = np.maximum(np.abs(theta_a).max(axis=2), np.abs(theta_b).max(axis=2))
    units = np.where(units > 0, units, 1)
    scaled_a = theta_a / units[:, :, None]
    scaled_b = theta_b / units[:, :, None]
    eigenvalues, eigenvectors = np.linalg.eigh(scaled_a @ scaled_a.mT - scaled_b @ scaled_b.mT)
    failures = np.flatnonzero(eigenvalues[:, -1] > _TOLERANCE)
    if not len(failures):
        return Finding(True, _SAMPLED, sampled=True)

    distances = np.abs(states[failures] - np.median(states, axis=0)).sum(axis=1)
    i = failures[distances.argmin()]
    direction = eigenvectors[i, :, -1] / units[i]
    direction /= direction[np.abs(direction).argmax()]
    size_a = np.linalg.norm(direction @ theta_a[i])
    size_b = np.linalg.norm(direction @ theta_b[i])
    subject = f"theta along {show(direction)}" if len(direction) > 1 else "theta"
    sizes = f"{size_a:.6g} for a and {size_b:.6g} for b"
    return Finding(False, f"{subject} has size {sizes} at {show(states[i])}")


def _is_diagonal(theta: Floats) -> Bools:
    """For each state, whether its matrix is square and diagonal."""
    count, d, q = theta.shape
    if d != q:
        return np.zeros(count, np.bool_)
    off_diagonal = theta * (1 - np.eye(d))
    return np.asarray(~off_diagonal.any(axis=(1, 2)))


def _share_a_diffusion(a: ARCH, b: ARCH) -> bool:
    return isinstance(a, EulerScheme) and isinstance(b, EulerScheme) and a.diffusion is b.diffusion


def _is_black_scholes(model: ARCH) -> bool:
    if not isinstance(model, EulerScheme) or cash_dividends_of(model):
        return False
    return isinstance(model.diffusion, BlackScholes)


def _is_lipschitz(model: ARCH) -> bool:
    """Whether we know that ourselves. A user's Lipschitz constant is not taken on trust."""
    return (
        has_exact_lipschitz(model)
        and model.lipschitz is not None
        and bool(np.isfinite(model.lipschitz).all())
    )
