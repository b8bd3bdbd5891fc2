"""Optimal Voronoi quantizers of a normal law, from exact integrals over the cells."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from sparsemc._base.arrays import Floats, sums_by
from sparsemc._base.errors import NumericalError
from sparsemc._base.threads import map_blocks
from sparsemc._laws.convert import SAMPLES, Normal, as_law, normal_points
from sparsemc._laws.density import Density
from sparsemc._laws.quantize.cloud import lloyd, seeds
from sparsemc._laws.quantize.line import density_voronoi
from sparsemc._laws.quantize.result import Fit
from sparsemc._numerics.geometry.voronoi import voronoi_partition
from sparsemc._numerics.integrate.profile import radial_profile
from sparsemc._numerics.integrate.simplices import simplex_weights

_RADIUS = 9.0  # the mass beyond it is below rounding error


def normal_voronoi(law: Normal, size: int) -> Fit:
    ratios = law.deviations / law.deviations[0]
    # A direction far thinner than any cell is never split, and adds its whole variance.
    split = ratios[ratios * size > 0.3]
    fit = _centred(tuple(np.round(split, 14)), size) if size > 1 else _product(split, [1])
    unsplit = (ratios[fit.points.shape[1] :] ** 2).sum()
    return _placed(law, replace(fit, distortion=fit.distortion + unsplit))


def normal_product(law: Normal, counts: list[int]) -> Fit:
    """The product of optimal grids along the principal axes."""
    return _placed(law, _product(law.deviations / law.deviations[0], counts))


def _placed(law: Normal, fit: Fit) -> Fit:
    points = law.mean + law.deviations[0] * fit.points @ law.axes[: fit.points.shape[1]]
    return replace(fit, points=points, distortion=fit.distortion * law.deviations[0] ** 2)


@lru_cache(maxsize=256)
def _on_a_line(size: int) -> Fit:
    from scipy.stats import norm  # slow to import, and few runs need it

    law = as_law(norm())
    assert isinstance(law, Density)
    fit = density_voronoi(law, size)
    points, weights = (fit.points - fit.points[::-1]) / 2, (fit.weights + fit.weights[::-1]) / 2
    return Fit(points, weights, fit.distortion)


def _product(deviations: Floats, counts: list[int]) -> Fit:
    lines = [_on_a_line(count) for count in counts]
    points, weights = np.empty((1, 0)), np.ones(1)
    for line in lines:  # NumPy's own products stop at 32 axes
        later = np.tile(line.points, (len(points), 1))
        points = np.hstack([np.repeat(points, len(line.points), axis=0), later])
        weights = np.outer(weights, line.weights).ravel()
    points *= deviations[: len(lines)]
    errors = [line.distortion for line in lines]
    return Fit(points, weights, float(deviations[: len(lines)] ** 2 @ errors))


@lru_cache(maxsize=64)
def _centred(ratios: tuple[float, ...], size: int) -> Fit:
    deviations, d = np.array(ratios), len(ratios)
    if d == 1:
        return _on_a_line(size)
    sample = deviations * normal_points(SAMPLES if d > 3 else 2000 + 60 * size, d)
    equal = np.full(len(sample), 1 / len(sample))
    if d > 3:
        return replace(lloyd(sample, equal, seeds(sample, equal, size, 0), 60), sampled=True)
    # Small grids have local optima that differ by more than 1%, so several starts compete.
    starts = [seeds(sample, equal, size, seed) for seed in range(min(1 + 240 // (d * size), 12))]
    if len(starts) > 1:
        starts = [_descend(sites, deviations, 30)[0] for sites in starts]
    sites = min(starts, key=lambda sites: _distortion(sites, deviations)[0])
    for steps in (25, 150, 150, 150):
        sites, settled = _descend(sites, deviations, steps)
        if settled:
            break
    mass, moment = _cell_moments(sites, deviations)
    if abs(mass.sum() - 1) > 1e-10 or np.abs(moment.sum(axis=0)).max() > 1e-10:
        raise NumericalError("the Voronoi cells of the normal law failed their recheck")
    points = moment / mass[:, None]
    return Fit(points, mass, float(deviations @ deviations - (moment * points).sum()))


def _cell_moments(sites: Floats, deviations: Floats) -> tuple[Floats, Floats]:
    vertices, cells, labels = voronoi_partition(sites, _RADIUS)
    corners, profile = vertices[cells], radial_profile(_RADIUS, len(deviations), len(deviations))

    def work(start: int, stop: int) -> Floats:
        return simplex_weights(corners[start:stop] / deviations, profile)

    weights = np.concatenate(list(map_blocks(work, len(cells), min(len(cells) // 1500, 4))))
    parts = np.column_stack([weights.sum(axis=1), np.einsum("cv,cvd->cd", weights, corners)])
    totals = sums_by(labels, parts, len(sites))
    return totals[:, 0], totals[:, 1:]


def _distortion(sites: Floats, deviations: Floats) -> tuple[float, Floats, Floats]:
    """The distortion, its gradient, and the masses of the cells."""
    mass, moment = _cell_moments(sites, deviations)
    pull = mass[:, None] * sites - moment
    return float(deviations @ deviations + (sites * (pull - moment)).sum()), 2 * pull, mass


def _descend(sites: Floats, deviations: Floats, steps: int) -> tuple[Floats, bool]:
    """L-BFGS, in units in which a plain gradient step is one of Lloyd's."""
    unit = (
        1 / np.sqrt(2 * np.maximum(_distortion(sites, deviations)[2], 1e-3 / len(sites)))[:, None]
    )

    def objective(flat: Floats) -> tuple[float, Floats]:
        value, gradient, _ = _distortion(flat.reshape(sites.shape) * unit, deviations)
        return value, (gradient * unit).ravel()

    options = {"maxiter": steps, "ftol": 1e-15, "gtol": 1e-6 / math.sqrt(len(sites)), "maxcor": 20}
    found = minimize(
        objective, (sites / unit).ravel(), jac=True, method="L-BFGS-B", options=options
    )
    return found.x.reshape(sites.shape) * unit, found.nit < steps
