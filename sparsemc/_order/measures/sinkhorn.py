"""Couplings that are nearly martingales, for many small pairs of measures at once.

This is Sinkhorn's iteration with one more constraint. It alternately scales the columns of a plan
to their masses, and tilts each row by an affine factor that gives it its mass and its mean. Nothing
relies on its convergence: the marginals are made exact at the end, and the caller pays for whatever
drift is left. Points should be scaled so that their variances are near 1.
"""

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._order.measures.plans import round_to_marginals

# These constants are empirical. After changing one, run benchmarks/order_bounds.py.
_MAX_SWEEPS = 24
_PLAIN_SWEEPS = 4  # without tilts, at the end: they move misplaced mass less far than rounding does
_LEAST_VARIANCE = 0.1  # of the first guess, in any direction
_LEAST_EXPONENT = -40.0  # of the first guess, so that no entry starts at 0
_RIDGE = 1e-3  # on a row's covariance, which damps the tilt of a row that has collapsed
_TILT_RANGE = (0.2, 5.0)  # of the factor on an entry in one sweep
_TINY = 1e-200  # stands for a mass of 0 in a denominator


def near_martingale_plans(x: Floats, p: Floats, y: Floats, q: Floats, tolerances: Floats) -> Floats:
    """Plans ``(pairs, n, m)`` between points ``(pairs, n, d)`` and ``(pairs, m, d)``.

    The sweeps end once each plan misplaces less mass than its tolerance.
    """
    pairs, m, d = y.shape
    affine = np.concatenate([np.ones((pairs, m, 1)), y], axis=2)
    squares = (y[..., None] * y[..., None, :]).reshape(pairs, m, d * d)
    monomials = np.concatenate([affine, squares], axis=2)
    kernels = _normal_kernels(x, p, y, q)
    for sweep in range(_MAX_SWEEPS):
        row_scales = p / (kernels.sum(axis=2) + _TINY)
        columns = (row_scales[:, None] @ kernels)[:, 0]
        if sweep and (np.abs(columns - q).sum(axis=1) < tolerances).all():
            break
        kernels *= (q / (columns + _TINY))[:, None]
        factors = _tilts(kernels @ monomials, x) @ affine.transpose(0, 2, 1)
        kernels *= factors.clip(*_TILT_RANGE, out=factors)

    column_scales = np.ones((pairs, m))
    for _ in range(_PLAIN_SWEEPS):
        row_scales = p / ((kernels @ column_scales[..., None])[..., 0] + _TINY)
        column_scales = q / ((row_scales[:, None] @ kernels)[:, 0] + _TINY)
    kernels *= row_scales[..., None]
    kernels *= column_scales[:, None]
    return round_to_marginals(kernels, p, q)


def _normal_kernels(x: Floats, p: Floats, y: Floats, q: Floats) -> Floats:
    """The first guess: normal steps whose covariance is the difference of the two laws'."""
    difference = (y.transpose(0, 2, 1) * q[:, None]) @ y - (x.transpose(0, 2, 1) * p[:, None]) @ x
    variances, axes = np.linalg.eigh(difference)
    whitening = axes / np.sqrt(np.maximum(variances, _LEAST_VARIANCE))[:, None]
    sources = x @ whitening
    targets = y @ whitening
    exponents = sources @ targets.transpose(0, 2, 1)
    exponents -= (sources**2).sum(axis=2)[..., None] / 2
    exponents -= (targets**2).sum(axis=2)[:, None] / 2
    return np.asarray(np.exp(exponents.clip(_LEAST_EXPONENT, 0)) * (q > 0)[:, None])


def _tilts(sums: Floats, x: Floats) -> Floats:
    """The coefficients of ``1 + slope . (y - mean)``, which moves each row's mean to its x.

    `sums` has each row's mass, first moments and second moments.
    """
    d = x.shape[2]
    moments = sums[..., 1:] / (sums[..., :1] + _TINY)
    means = moments[..., :d]
    covariances = moments[..., d:].reshape(*x.shape, d) - means[..., None] * means[..., None, :]
    ridges = _RIDGE * (1 + (means**2).sum(axis=2) * _RIDGE)
    covariances += ridges[..., None, None] * np.eye(d)
    slopes = np.linalg.solve(covariances, (x - means)[..., None])[..., 0]
    constants = 1 - (slopes * means).sum(axis=2, keepdims=True)
    return np.concatenate([constants, slopes], axis=2)
