"""From what a user passes as a law to one of the few kinds that the quantizers know."""

from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from sparsemc._base import checks
from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._base.memory import require_memory
from sparsemc._laws.density import Density
from sparsemc._laws.measure import Measure

SAMPLES = 1 << 17
_MOST_ATOMS = 1 << 23


class ScipyLaw(Protocol):
    """A frozen scipy.stats law, such as ``norm(0, 1)``."""

    def rvs(self, *args: Any, **kwargs: Any) -> Any: ...


# What a user may pass as a law. An array holds samples of equal weight.
LawLike: TypeAlias = Measure | ScipyLaw | ArrayLike


@dataclass(frozen=True)
class Normal:
    """``mean + (deviations * Z) @ axes``: orthonormal axes, in decreasing order of deviation."""

    mean: Floats
    deviations: Floats
    axes: Floats

    def sample(self, count: int) -> Floats:
        return self.mean + (self.deviations * normal_points(count, len(self.axes))) @ self.axes


@dataclass(frozen=True)
class Sampled:
    """A law in several dimensions that we know only by drawing from it."""

    points: Floats


Law: TypeAlias = Measure | Density | Normal | Sampled


def normal_points(count: int, d: int) -> Floats:
    """Fixed quasi-random standard normal points, in opposite pairs: at least `count` of them."""
    require_memory(
        48.0 * count * d, f"{count:,} samples in dimension {d:,}", "use fewer dimensions"
    )
    from scipy.stats import qmc  # scipy.stats takes 0.4 s to import, and few runs need it

    half = qmc.Sobol(d, rng=0).random_base2(max(count - 1, 2).bit_length() - 1)
    points = ndtri(half + 2.0**-31)
    return np.stack([points, -points], axis=1).reshape(-1, d)


def is_scipy_law(value: Any) -> bool:
    return hasattr(value, "rvs")


def as_law(value: Any, name: str = "law") -> Law:
    """Samples and discrete scipy.stats laws become Measures."""
    if isinstance(value, Measure):
        checks.moderate(value.points, name)
        return value
    if not is_scipy_law(value):
        if hasattr(value, "icdf"):
            raise InputError(f"{name} must be a frozen scipy.stats law, such as norm(0, 1)")
        return Measure(checks.moderate(checks.points(value, name), name))
    from scipy import stats

    if isinstance(value, stats.rv_continuous | stats.rv_discrete):
        if value.numargs:
            raise InputError(f"{name} must be frozen: call {value.name}({value.shapes})")
        value = value()
    family = getattr(value, "dist", None)
    if isinstance(family, stats.rv_continuous):
        return Density(value)
    if isinstance(family, stats.rv_discrete):
        return _atoms(value, name)
    if isinstance(value, type(stats.multivariate_normal())):
        if value.dim == 1 and value.cov.item() > 0:
            return Density(stats.norm(value.mean.item(), np.sqrt(value.cov.item())))
        return _normal(checks.finite_array(value.mean, f"the mean of {name}"), value.cov)
    if callable(value):
        raise InputError(f"{name} must be frozen: call it with its parameters")
    return Sampled(checks.points(value.rvs(SAMPLES, random_state=0), f"the samples of {name}"))


def state_shape(law: Law) -> tuple[int, ...]:
    """``()`` on the line, or ``(d,)``."""
    if isinstance(law, Density):
        return ()
    return law.mean.shape if isinstance(law, Normal) else law.points.shape[1:]


def _normal(mean: Floats, covariance: Floats) -> Normal | Measure:
    values, vectors = np.linalg.eigh(covariance)
    order = np.argsort(-values, kind="stable")
    order = order[values[order] > 1e-15 * values.max()]
    if not len(order):
        return Measure(mean[None])
    return Normal(mean, np.sqrt(values[order]), vectors.T[order])


def _atoms(frozen: Any, name: str) -> Measure:
    """A discrete law, out to where its tails carry less than rounding error."""
    low, high = frozen.support()
    if hasattr(frozen.dist, "xk"):
        return Measure(frozen.dist.xk + (low - frozen.dist.xk.min()), frozen.dist.pk)
    if np.ndim(low) or not low <= high:
        raise InputError(f"the parameters of {name} must be valid scalars")
    middle, width = frozen.median(), 64
    while width < _MOST_ATOMS and abs(middle) < 2**52:  # beyond it, whole numbers run together
        points = np.arange(max(low, middle - width), min(high, middle + width) + 1)
        weights = frozen.pmf(points)
        cut = (points[[0, -1]] != [low, high]) * weights[[0, -1]]
        if cut.max() * width**3 < 1e-17 and abs(weights.sum() - 1) < 1e-9:
            return Measure(points[weights > 0], weights[weights > 0] / weights.sum())
        width *= 4
    raise InputError(f"{name} has too many atoms that matter; pass samples of it instead")
