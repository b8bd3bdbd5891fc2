"""The paper's hypotheses on the coefficients of two ARCH models.

They are known for Black-Scholes. Anything else is sampled, on paths of both models with the noise
exaggerated. A failure comes with its place, and is certain.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from sparsemc._base.arrays import Bools, Floats, as_columns, show
from sparsemc._base.errors import InputError
from sparsemc._laws.measure import Measure
from sparsemc._laws.quantize.voronoi import stationary
from sparsemc._models.access import has_exact_lipschitz, theta_at
from sparsemc._models.diffusion import BlackScholes, EulerScheme
from sparsemc._models.discrete import ARCH
from sparsemc._order.models.findings import Finding, at_every_step
from sparsemc._order.models.starts import start_law
from sparsemc._pricing.bracket.hypotheses import check_theta, theta_is_known_convex, wide_paths

_ROUNDING = 1e-11
_PROBES = 200
_SAMPLED = "at every state that was tried"


class Thetas:
    """The coefficients of two models, on shared samples. A side is 0 for a, and 1 for b."""

    def __init__(self, a: ARCH, b: ARCH) -> None:
        self._models = a, b
        laws = [start_law(model.x0) for model in self._models]
        self._starts = [law if isinstance(law, Measure) else stationary(law, 32) for law in laws]
        first = as_columns(self._starts[0].points)[:1], as_columns(self._starts[1].points)[:1]
        self.d = first[0].shape[1]
        self.columns = [
            [theta_at(model, k, x).shape[2] for k in range(model.steps)]
            for model, x in zip(self._models, first, strict=True)
        ]
        self.same = a.theta == b.theta or (
            isinstance(a, EulerScheme) and isinstance(b, EulerScheme) and a.diffusion is b.diffusion
        )

    @cached_property
    def _paths(self) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):  # the next theta says where it overflows
            first, second = (
                wide_paths(model, start, model.steps)
                for model, start in zip(self._models, self._starts, strict=True)
            )
        rng, shape = np.random.default_rng(1), (len(first), 1, 1)
        paths = np.where(rng.random(shape) < 0.5, first, second)
        # The hypotheses are about every state, so a fifth of the paths are stretched far out.
        stretch = 10 ** rng.uniform(-12, 3, shape).clip(min=0) - 1
        return np.asarray(paths + stretch * (paths - paths[:, :1]))

    def _sampled(self, k: int) -> tuple[Floats, Floats, Floats]:
        """States that step k starts from or reaches, and both coefficients there."""
        states = np.vstack([self._paths[:, k + 1], self._paths[:, k]])
        a, b = self._models
        return states, theta_at(a, k, states), theta_at(b, k, states)

    def growth(self) -> Finding:
        """Whether both are finite everywhere, with linear growth. The other tests need that."""
        try:
            return at_every_step(self._growth())
        except InputError as error:
            return Finding(False, str(error))

    def _growth(self) -> Iterator[Finding]:
        known = [_is_lipschitz(model) for model in self._models]
        rng = np.random.default_rng(0)
        directions = np.vstack(
            [np.eye(self.d), -np.eye(self.d), rng.normal(size=(_PROBES, self.d))]
        )
        for k in range(self._models[0].steps):
            for name, model, start, lipschitz in zip(
                "ab", self._models, self._starts, known, strict=True
            ):
                if lipschitz:
                    continue
                x = as_columns(start.points)
                unit = max(np.abs(x).max(), np.abs(theta_at(model, k, x)).max()) or 1.0
                probes = [directions * unit * far for far in (1, 1e3, 1e6, 1e9)]
                sizes = [np.abs(theta_at(model, k, x)).max(axis=(1, 2)) for x in probes]
                ratios = [size.max() / 1e3**n for n, size in enumerate(sizes)]
                if ratios[3] > 1.2 * ratios[2] > 0:
                    place = show(probes[3][sizes[3].argmax()])
                    detail = (
                        f"theta of {name} grows faster than the state: it is {sizes[3].max():.3g}"
                    )
                    yield Finding(False, f"{detail} at {place}")
                    return
            yield Finding(True, "both are Lipschitz" if all(known) else _SAMPLED, not all(known))

    def order(self) -> Finding:
        """Whether ``theta theta'`` of a is at most that of b."""
        if self.same:
            return Finding(True, "they are the same")
        if all(map(_is_black_scholes, self._models)):
            # Both are diag(x) C diag(x), so the order at one point is the order at all.
            x = np.abs(as_columns(self._starts[0].points)[:1])
            found = _order(x, *(theta_at(model, 0, x) for model in self._models))
            return (
                Finding(True, "the covariances of the returns are in order")
                if found.holds
                else found
            )
        return at_every_step(_order(*self._sampled(k)) for k in range(self._models[0].steps))

    def convexity(self, side: int) -> Finding:
        """Definition 3.1. For a diagonal theta, it says that each ``|entry|`` is convex."""
        model = self._models[side]
        if theta_is_known_convex(model) and _is_lipschitz(model):
            return Finding(
                True,
                "it is linear" if _is_black_scholes(model) else "it is linear above 0, and 0 below",
            )
        try:
            check_theta(model, self._paths)
        except InputError as error:
            # Its last sentence is about brackets. For a full matrix, another O might have served.
            certain = all(self._is_diagonal(model, k).all() for k in range(model.steps))
            return Finding(False if certain else None, str(error).split(". ")[0])
        return Finding(True, "on every segment that was tried", sampled=True)

    def _is_diagonal(self, model: ARCH, k: int) -> Bools:
        return _diagonal(theta_at(model, k, self._paths[:, k + 1]))

    def shapes(self, k: int) -> tuple[Finding, Finding]:
        """Whether both are diagonal at step k, and whether their entries are non-negative."""
        states, *thetas = self._sampled(k)
        scalar = self.d == self.columns[0][k] == self.columns[1][k] == 1
        exact = scalar or all(map(_is_black_scholes, self._models))
        diagonal = Finding(True, "they are" if exact else _SAMPLED, not exact)
        positive = Finding(True, _SAMPLED, sampled=True)
        for name, theta in zip("ba", thetas[::-1], strict=True):
            if not (fits := _diagonal(theta)).all():
                place = show(states[fits.argmin()])
                diagonal = Finding(False, f"theta of {name} is not a diagonal matrix at {place}")
            if theta.min() < 0:
                place = show(states[theta.min(axis=(1, 2)).argmin()])
                positive = Finding(
                    False, f"theta of {name} has the entry {theta.min():.6g} at {place}"
                )
        return diagonal, positive


def _order(states: Floats, first: Floats, second: Floats) -> Finding:
    # Each axis in its own units, so that a small one is not lost beside a large one.
    units = np.maximum(np.abs(first).max(axis=2), np.abs(second).max(axis=2))[:, :, None]
    a, b = (theta / np.where(units > 0, units, 1) for theta in (first, second))
    values, vectors = np.linalg.eigh(a @ a.mT - b @ b.mT)
    broken = np.flatnonzero(values[:, -1] > _ROUNDING)
    if not len(broken):
        return Finding(True, _SAMPLED, sampled=True)
    i = broken[np.abs(states[broken] - np.median(states, axis=0)).sum(axis=1).argmin()]
    u = vectors[i, :, -1] / np.where(units[i, :, 0] > 0, units[i, :, 0], 1)
    u /= u[np.abs(u).argmax()]
    sizes = [np.linalg.norm(u @ theta[i]) for theta in (first, second)]
    along = f" along {show(u)}" * (len(u) > 1)
    detail = f"theta{along} has size {sizes[0]:.6g} for a and {sizes[1]:.6g} for b"
    return Finding(False, f"{detail} at {show(states[i])}")


def _diagonal(theta: Floats) -> Bools:
    _, d, q = theta.shape
    return np.asarray((d == q) & ~(theta * (1 - np.eye(d, q))).any(axis=(1, 2)))


def _is_black_scholes(model: ARCH) -> bool:
    return isinstance(model, EulerScheme) and isinstance(model.diffusion, BlackScholes)


def _is_lipschitz(model: ARCH) -> bool:
    """As we know it ourselves; a user's constant is not taken on trust."""
    return (
        has_exact_lipschitz(model)
        and model.lipschitz is not None
        and bool(np.isfinite(model.lipschitz).all())
    )
