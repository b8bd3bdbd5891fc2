"""Calling a diffusion's sigma at many times.

sigma takes one time a call, and the usual checks of a call cost more than a simple sigma does. So
here they are made only on a result that is not a plain array of the expected shape.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np

from sparsemc._base import checks
from sparsemc._base.arrays import Floats
from sparsemc._models.access import model_shape
from sparsemc._models.diffusion import Diffusion


def sigma_at_times(model: Diffusion, times: Floats, prices: Iterable[Floats]) -> Floats:
    """sigma at each time, on that time's prices ``(n, d)``. It is NaN where it is undefined.

    The results are joined, as ``(sum of the n, d, q)``. The n may differ.
    """
    shape = model_shape(model)
    results = []
    with np.errstate(all="ignore"):
        for time, points in zip(times.tolist(), prices, strict=True):
            values = _sigma_at(model, time, points.reshape(-1, *shape))
            results.append(values)
    if not shape:
        return np.concatenate(results)[:, None, None]
    noises = max(values.shape[2] for values in results)
    return np.concatenate([_with_noises(values, noises) for values in results])


def _sigma_at(model: Diffusion, time: float, prices: Floats) -> Floats:
    """``(n,)`` for a scalar model, and otherwise ``(n, d, q)``."""
    try:
        values = model.sigma(time, prices.copy())
    except (TypeError, ValueError):  # the checked call explains a slip, or raises this again
        values = None
    if type(values) is np.ndarray and values.dtype == np.float64 and values.size:
        points_shape = values.shape if prices.ndim == 1 else values.shape[:-1]
        if points_shape == prices.shape:
            return values.copy()  # sigma may fill the same array each time

    values = checks.call(partial(model.sigma, time), [prices], "sigma")
    name = f"sigma of time {time:g}"
    finite = np.isfinite(values)
    sigma = checks.coefficients(np.where(finite, values, 0.0), prices, name)
    if not finite.all():
        sigma[checks.coefficients(finite, prices, name) == 0] = np.nan
    return sigma[:, 0, 0] if prices.ndim == 1 else sigma


def _with_noises(sigma: Floats, noises: int) -> Floats:
    """The same matrices, with columns of zeros if they have fewer noises."""
    missing = noises - sigma.shape[2]
    return np.pad(sigma, [(0, 0), (0, 0), (0, missing)]) if missing else sigma
