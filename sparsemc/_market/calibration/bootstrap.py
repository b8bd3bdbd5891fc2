"""A smooth local volatility that fits the quotes, found one expiry after another.

Between two expiries the volatility is a `Smile`. Its logarithm u minimises

    sum over strikes of (distance to the mid / half the spread)^2
    + a steep penalty on prices outside the inner part of their spreads
    + integrals over z of u''^2, of u'^2 and of (u - the last expiry's u)^2,

where prices come from Dupire's forward equation. The penalty is raised on quotes that are still
outside, so the smile is rough only where they demand it. The asks of later expiries are limits too,
so that no expiry takes variance that the next would have to give back. Fitting a volatility, and
not prices, keeps it positive: the idea is Andreasen and Huge's, "Volatility interpolation" (2011).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._market.calibration.generator import Generator, point_mass, time_values
from sparsemc._market.calibration.penalised import Loss, minimise
from sparsemc._market.calibration.smile import Smile
from sparsemc._market.calibration.targets import Target

# All are empirical. After editing, run benchmarks/calibration.py.
_NODE_SPACING = 0.025  # of the grid, in asinh(log x / the least deviation)
_REACH = 8.0  # of the grid, in standard deviations at the last expiry
_LOG_MARGIN = 0.7  # of the grid beyond the strikes
_MAX_LOG_X = 14.0
_KNOT_SPACING = 0.08  # in z
_WING = 0.8  # how far in z the spline goes on beyond the strikes, while it levels off

_CURVATURE_WEIGHT = 3.0
_SLOPE_WEIGHT = 0.3
_WING_SLOPE_WEIGHT = 3.0  # where the quotes end
_WING_SLOPE_GROWTH = 300.0  # the factor by which that has grown where the spline ends
_PERSISTENCE_WEIGHT = 0.5
_PERSISTENCE_REACH = 2.0  # in z; further out, one expiry says little about the next

_INNER_SHARE = 0.8  # of a spread, within which there is no penalty
_SAFE_SHARE = 0.93  # a price outside this share has its penalty raised
_FIRST_PENALTY = 30.0
_PENALTY_FACTOR = 10.0
_PENALTY_ROUNDS = 4
_LEAST_HALF_SPREAD = 3e-4  # in deviations: narrower spreads weigh as if they were this wide
_LEAST_GROWTH = 0.25  # room is left for time values to grow as this power of time; 0.5 is usual
_LEAST_SPREAD_KEPT = 0.3  # the share of a spread that is never given up for that

_VOLATILITY_RANGE = (0.05, 100.0)  # as multiples of the implied volatility at the money
_RANGE_PENALTY = 1e4
_LEAST_VARIANCE_SHARE = 0.2  # for the first guess, if implied variance hardly grows


class SmoothFit(NamedTuple):
    grid: Floats
    smiles: list[Smile]
    time_values: list[Floats]  # at each expiry and node


def fit_smiles(targets: Sequence[Target], times: Floats) -> SmoothFit:
    grid = _grid(targets)
    masses = point_mass(grid)
    smiles: list[Smile] = []
    values = []
    for t, duration in enumerate(np.diff(times, prepend=0)):
        previous = smiles[-1] if smiles else None
        target = _leaving_room(targets[t:], times[t:])
        smile = _ExpiryFit(grid, masses, target, times[t], duration).solve(previous)
        generator = Generator.of_volatility(grid, smile.volatility(grid[1:-1]), duration)
        masses = generator.flow(masses).masses
        smiles.append(smile)
        values.append(time_values(grid, masses))
    return SmoothFit(grid, smiles, values)


def _leaving_room(targets: Sequence[Target], times: Floats) -> Target:
    """Return the first target, with its asks lowered so that time values can go on growing.

    Beyond its own strikes, the corners of its ceiling count as asks too.
    """
    target = targets[0]
    ceiling = target.ceiling
    beyond = (ceiling.strike < target.strike[0]) | (ceiling.strike > target.strike[-1])
    beyond &= ceiling.strike != 1
    beyond[[0, -1]] = False
    strike = np.append(target.strike, ceiling.strike[beyond])
    low = np.append(target.low, np.zeros(beyond.sum()))
    high = np.append(target.high, ceiling.value[beyond])
    least = low + _LEAST_SPREAD_KEPT * (high - low)
    for later, time in zip(targets[1:], times[1:], strict=True):
        high = np.minimum(high, later.ceiling.at(strike) * (times[0] / time) ** _LEAST_GROWTH)
    return target._replace(strike=strike, low=low, high=np.maximum(high, least))


def _grid(targets: Sequence[Target]) -> Floats:
    """Return nodes from 0 to far above the strikes, which are densest around the node 1."""
    scale = min(target.deviation for target in targets)
    reach = _REACH * max(target.deviation for target in targets)
    strikes = np.concatenate([target.strike for target in targets])
    logs = np.log(strikes[strikes > 0])
    below = min(max(reach, _LOG_MARGIN - logs.min(initial=0)), _MAX_LOG_X)
    above = min(max(reach, _LOG_MARGIN + logs.max(initial=0)), _MAX_LOG_X)
    first, last = (math.ceil(math.asinh(end / scale) / _NODE_SPACING) for end in (below, above))
    return np.append(0, np.exp(scale * np.sinh(_NODE_SPACING * np.arange(-first, last + 1))))


class _ExpiryFit:
    """The problem of one expiry, given the law `masses` at the one before.

    Its outputs are ``log(time value + shift)`` at each strike, and then the coefficients
    themselves. The logarithm makes far options nearly linear in the coefficients.
    """

    def __init__(
        self, grid: Floats, masses: Floats, target: Target, time: float, duration: float
    ) -> None:
        self._grid = grid
        self._masses = masses
        self._duration = duration
        self._time = time
        self._deviation = target.deviation
        self._earlier_values = time_values(grid, masses)

        self._strike = target.strike
        self._low = target.low
        self._high = target.high
        self._half_spread = np.maximum(
            (self._high - self._low) / 2, _LEAST_HALF_SPREAD * target.deviation
        )
        self._shift = self._high + self._half_spread

        self._cell = (np.searchsorted(grid, self._strike, side="right") - 1).clip(max=len(grid) - 2)
        self._share = ((self._strike - grid[self._cell]) / np.diff(grid)[self._cell])[:, None]
        self._form, self._quoted_range = self._spline_form()
        self._basis = self._form.basis(grid[1:-1])

    def solve(self, previous: Smile | None) -> Smile:
        coefficients = self._first_guess()
        hessian, centre = self._prior(previous)
        penalties = np.full(len(self._strike), _FIRST_PENALTY)
        safe_low, safe_high = self._inner_spreads(_SAFE_SHARE)
        for _ in range(_PENALTY_ROUNDS):
            loss = self._loss(penalties, hessian, centre)
            coefficients = minimise(loss, self._outputs, self._jacobian, coefficients)
            outputs = self._outputs(coefficients)[: len(self._strike)]
            outside = (outputs < safe_low) | (outputs > safe_high)
            if not outside.any():
                break
            penalties[outside] *= _PENALTY_FACTOR
        return replace(self._form, coefficients=coefficients)

    def _spline_form(self) -> tuple[Smile, Floats]:
        """Return the knots, and the range of z in which there are quotes."""
        scale = self._deviation
        ends = np.array([self._strike.min(), self._strike.max()]).clip(*self._grid[[1, -1]])
        quoted = np.arcsinh(np.log(ends) / scale)
        covered = np.array([min(quoted[0], 0) - _WING, max(quoted[1], 0) + _WING])
        lowest, highest = np.exp(scale * np.sinh(covered))
        return Smile.flat(scale, lowest, highest, _KNOT_SPACING), quoted

    def _first_guess(self) -> Floats:
        """The forward volatility at the money, with wings so fat that every option has a price."""
        earlier = math.sqrt(2 * math.pi) * np.interp(1, self._grid, self._earlier_values)
        average = self._deviation**2 / self._time
        forward = (self._deviation**2 - earlier**2) / self._duration
        variance = max(forward, _LEAST_VARIANCE_SHARE * average)
        z = self._form.centres.clip(*self._quoted_range)
        return np.asarray(np.log(variance * (1 + np.sinh(z / 2) ** 2)) / 2)

    def _prior(self, previous: Smile | None) -> tuple[Floats, Floats]:
        """Return the integrals over z as a quadratic form: its matrix, and its least point."""
        z = self._form.centres
        spacing = self._form.spacing
        identity = np.eye(len(z))
        slope = np.diff(identity, axis=0) / spacing
        curvature = np.diff(slope, axis=0) / spacing
        into_wing = np.maximum(self._quoted_range[0] - z[1:], z[:-1] - self._quoted_range[1])
        wing_weights = _WING_SLOPE_WEIGHT * _WING_SLOPE_GROWTH ** (into_wing / _WING).clip(0, 1)
        slope_weights = np.where(into_wing > 0, wing_weights, _SLOPE_WEIGHT)
        roughness = _CURVATURE_WEIGHT * curvature.T @ curvature + (slope.T * slope_weights) @ slope
        if previous is None:
            return spacing * roughness, np.zeros(len(z))
        earlier = np.log(previous.volatility(np.exp(self._form.scale * np.sinh(z))))
        persistence = _PERSISTENCE_WEIGHT * np.exp(-((z / _PERSISTENCE_REACH) ** 2))
        hessian = roughness + np.diag(persistence)
        return spacing * hessian, np.asarray(np.linalg.solve(hessian, persistence * earlier), float)

    def _inner_spreads(self, share: float) -> tuple[Floats, Floats]:
        """Return the outputs at the ends of the middle `share` of each spread."""
        margin = (1 - share) * (self._high - self._low) / 2
        low = np.where(self._low > 0, np.log(self._low + margin + self._shift), -np.inf)
        return low, np.log(self._high - margin + self._shift)

    def _loss(self, penalties: Floats, hessian: Floats, centre: Floats) -> Loss:
        """Gather three kinds of term: mids, spreads, and the range of the volatility."""
        quotes = np.arange(len(self._strike))
        shifted_mid = (self._low + self._high) / 2 + self._shift
        weight = (shifted_mid / self._half_spread) ** 2
        mid = np.log(shifted_mid)
        has_mid = self._low > 0  # with no bid, the price may be anything down to 0
        inner_low, inner_high = self._inner_spreads(_INNER_SHARE)
        count = len(centre)
        least, most = np.log(np.multiply(_VOLATILITY_RANGE, self._deviation / self._time**0.5))
        return Loss(
            output=np.concatenate([quotes[has_mid], quotes, len(quotes) + np.arange(count)]),
            low=np.concatenate([mid[has_mid], inner_low, np.full(count, least)]),
            high=np.concatenate([mid[has_mid], inner_high, np.full(count, most)]),
            weight=np.concatenate(
                [weight[has_mid], weight * penalties, np.full(count, _RANGE_PENALTY)]
            ),
            hessian=hessian,
            centre=centre,
        )

    def _generator(self, coefficients: Floats) -> Generator:
        volatility = np.exp(self._basis @ coefficients)
        return Generator.of_volatility(self._grid, volatility, self._duration)

    def _at_strikes(self, columns: Floats) -> Floats:
        left = columns[self._cell]
        return np.asarray(left + self._share * (columns[self._cell + 1] - left))

    def _shifted_values(self, coefficients: Floats) -> Floats:
        values = self._earlier_values + self._generator(coefficients).flow(self._masses).gain
        return np.asarray(self._at_strikes(values[:, None])[:, 0] + self._shift)

    def _outputs(self, coefficients: Floats) -> Floats:
        return np.append(np.log(self._shifted_values(coefficients)), coefficients)

    def _jacobian(self, coefficients: Floats) -> Floats:
        # The speed is the square of the volatility, hence the 2.
        at_nodes = self._generator(coefficients).sensitivities(self._masses, 2 * self._basis)
        at_strikes = self._at_strikes(at_nodes) / self._shifted_values(coefficients)[:, None]
        return np.vstack([at_strikes, np.eye(len(coefficients))])
