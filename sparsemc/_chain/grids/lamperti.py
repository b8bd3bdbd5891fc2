"""A model's own coordinate along one axis: the Lamperti transform ``y = integral of dx / theta``.

In y the noise has size 1 everywhere, so the law is close to a normal one. For Black-Scholes y is
the logarithm of the price. Where theta also depends on the other coordinates, as it does under
stochastic volatility, its conditional mean given this coordinate stands in for it.
"""

import numpy as np

from sparsemc._base.arrays import Floats

# The conditional mean of theta is taken in at most this many bins of states.
BINS = 32
# dx / theta diverges where theta vanishes, so theta counts as at least this share of its mean.
LEAST_SCALE = 1e-3


class ConditionalLamperti:
    """The transform for a theta that is linear between knots, and constant beyond `low`, `high`.

    theta is known as `scales` at `positions`, which have the probabilities `weights`.
    """

    def __init__(
        self, positions: Floats, weights: Floats, scales: Floats, low: float, high: float
    ) -> None:
        self.typical = float((weights * scales).sum()) or high - low
        # Where the state is absorbed, nothing suggests a scale but the typical one.
        scales = np.where(scales > 0, scales, self.typical)
        knots, means = _conditional_means(positions, weights, scales)
        inside = (low < knots) & (knots < high)
        self._knots = np.concatenate([[low], knots[inside], [high]])
        ends = _extrapolated(knots, means, low), _extrapolated(knots, means, high)
        means = np.concatenate([ends[:1], means[inside], ends[1:]])
        self._scales = np.maximum(means, LEAST_SCALE * self.typical)

        widths = np.diff(self._knots)
        self._slopes = np.diff(self._scales) / widths
        lengths = _integral(widths, self._scales[:-1], self._slopes)
        self._levels = np.append(0, np.cumsum(lengths))

    @property
    def length(self) -> float:
        """y at `high`. It is 0 at `low`."""
        return float(self._levels[-1])

    def scale(self, x: Floats) -> Floats:
        """``dx / dy``."""
        return np.asarray(np.interp(x, self._knots, self._scales))

    def forward(self, x: Floats) -> Floats:
        """y, for x from `low` to `high`."""
        piece = np.searchsorted(self._knots[1:-1], x)
        rise = _integral(x - self._knots[piece], self._scales[piece], self._slopes[piece])
        return np.asarray(self._levels[piece] + rise)

    def inverse(self, y: Floats) -> Floats:
        """x, for any y."""
        within = y.clip(0, self.length)
        piece = np.searchsorted(self._levels[1:-1], within)
        rise = within - self._levels[piece]
        exponent = self._slopes[piece] * rise
        stretch = np.divide(np.expm1(exponent), exponent, out=np.ones(y.shape), where=exponent != 0)
        x = self._knots[piece] + self._scales[piece] * rise * stretch
        return np.asarray(x + (y - within) * self.scale(x))


def _integral(widths: Floats, first: Floats, slopes: Floats) -> Floats:
    """The integral of ``dx / (first + slopes x)`` from 0 to `widths`."""
    # Rounding may take a steeply falling theta to 0, so its fall is held just short of that.
    growth = np.maximum(slopes * widths / first, np.nextafter(-1, 0))
    damping = np.divide(np.log1p(growth), growth, out=np.ones(widths.shape), where=growth != 0)
    return np.asarray(widths / first * damping)


def _conditional_means(positions: Floats, weights: Floats, scales: Floats) -> tuple[Floats, Floats]:
    """The mean position and the mean scale in each bin. A linear theta stays exactly linear."""
    distinct, ranks = np.unique(positions, return_inverse=True)
    bins = ranks * min(BINS, len(distinct)) // len(distinct)
    weights = weights + np.finfo(float).tiny ** 0.5  # so that a bin without mass has a mean too
    weights = weights / np.bincount(bins, weights)[bins]
    knots, first = np.unique(np.bincount(bins, weights * positions), return_index=True)
    return np.asarray(knots), np.asarray(np.bincount(bins, weights * scales)[first])


def _extrapolated(knots: Floats, scales: Floats, x: float) -> float:
    """theta at an end of the range, on the line through the middle knot and the nearest one."""
    nearest = 0 if abs(x - knots[0]) < abs(x - knots[-1]) else len(knots) - 1
    middle = len(knots) // 2
    if nearest == middle:
        return float(scales[nearest])
    slope = (scales[nearest] - scales[middle]) / (knots[nearest] - knots[middle])
    return float(scales[nearest] + slope * (x - knots[nearest]))
