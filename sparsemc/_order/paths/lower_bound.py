"""From a convex payoff that separates two chains to a proved lower bound on their violation.

The payoff is scaled until it is 1-Lipschitz, and its excess is worked out with no interpolation.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._chain.access import masses_of
from sparsemc._chain.chain import Chain
from sparsemc._contracts.builtin import Asian, European, ForwardStart, Lookback, Path
from sparsemc._contracts.payoff import Payoff, schedule
from sparsemc._order.paths.joint import joint_law
from sparsemc._order.paths.path_measure import at_dates, path_law
from sparsemc._order.paths.search import running_law
from sparsemc._order.paths.witnesses import CombinationCall, LinearForm, PathFunction
from sparsemc._order.violation import LowerBound, no_excess

# As a share of the payoff's mean size. It is how far the rows of a chain may be from summing to 1.
_ROUNDING = 1e-11
_MEMORY_NODES = 256  # for an average or an extreme; as many as the search ever takes


def zero_bound(chain: Chain) -> LowerBound:
    """The bound 0, whose witness pays nothing."""
    nothing = LinearForm(np.zeros(chain.grids[0].shape[1:]))
    witness = European(CombinationCall(nothing, ((1, None),), 0.0), chain.times[-1])
    return LowerBound(0.0, witness, no_excess)


def bound_from(a: Chain, b: Chain, payoff: Payoff) -> LowerBound:
    """The bound that one of the search's payoffs gives. A call may do better as a straddle."""
    bounds = [
        LowerBound(proved_excess(a, b, witness), witness, partial(proved_excess, payoff=witness))
        for witness in _unit_payoffs(payoff)
    ]
    return max(bounds, key=lambda bound: bound.value)


def proved_excess(a: Chain, b: Chain, payoff: Payoff) -> float:
    """A lower bound on ``a.expect(payoff) - b.expect(payoff)``."""
    values_a, masses_a = _payments(a, payoff, above=False)
    values_b, masses_b = _payments(b, payoff, above=True)
    size = masses_a @ np.abs(values_a) + masses_b @ np.abs(values_b)
    return float(masses_a @ values_a - masses_b @ values_b - _ROUNDING * size)


def _unit_payoffs(payoff: Payoff) -> list[Payoff]:
    assert isinstance(payoff, European | Path | Asian | Lookback)
    assert payoff.dates is not None
    f = payoff.f
    if isinstance(f, PathFunction):
        unit = replace(f, f=f.f.with_unit_slope(len(f.dates)))
        if isinstance(payoff, European):
            return [European(unit, *payoff.dates)]
        return [Path(unit, payoff.dates)]

    assert isinstance(f, CombinationCall)
    form = LinearForm(f.on.direction / f.lipschitz)
    call = replace(f, on=form, strike=f.strike / f.lipschitz)
    if isinstance(payoff, Asian | Lookback):
        return [type(payoff)(call, payoff.dates, on=form)]
    contract = European if isinstance(payoff, European) else ForwardStart
    return [contract(replace(call, is_straddle=both), *payoff.dates) for both in (True, False)]


def _payments(chain: Chain, payoff: Payoff, above: bool) -> tuple[Floats, Floats]:
    """What the payoff pays, and the masses. An average or an extreme is bounded from one side."""
    assert isinstance(payoff, European | Path | Asian | Lookback)
    f = payoff.f
    dates = schedule(payoff, chain.times)
    first = dates[0]
    last = dates[-1]
    if isinstance(payoff, Asian | Lookback):
        assert isinstance(f, CombinationCall)
        (weight, _), (_, statistic) = f.terms
        window = range(first, last + 1)
        direction = f.on.direction.ravel()
        law = running_law(chain, direction, window, str(statistic), _MEMORY_NODES, above)
        values, masses = law.plus(weight)
        return np.maximum(values - f.strike, 0), masses
    if len(dates) == 1:
        return np.asarray(f(chain.grids[last])), masses_of(chain)[last]
    if len(dates) == 2:
        earlier, later, masses = joint_law(chain, first, last)
        return np.asarray(f(chain.grids[first][earlier], chain.grids[last][later])), masses
    assert isinstance(f, PathFunction)
    paths = at_dates(path_law(chain), dates, chain.grids[0][0].size)
    return f.f(paths.points), paths.weights
