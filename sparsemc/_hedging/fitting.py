"""A model that fits every quote of three or more expiries, to measure a bound's gap against."""

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._hedging.claim import Claim
from sparsemc._hedging.plan import Model
from sparsemc._laws.measure import Measure
from sparsemc._lp.deadline import Deadline
from sparsemc._transport.assemble import Terms, assemble
from sparsemc._transport.dates import checked_dates, first_couplings
from sparsemc._transport.flow import audit, markov_arcs
from sparsemc._transport.solve import maximise
from sparsemc._transport.tracks import Advance, Track

_STATES = 20_000  # past which a path's best coupling is not sought


class _PriceTrack(Track):
    """The claim's automaton, on nodes x."""

    def __init__(self, claim: Claim) -> None:
        super().__init__(claim.payoff, np.arange(float(claim.count)), (), True)
        self._forwards = claim.forwards

    def advance(self, k: int, memory: list[Floats], grid: Floats) -> Advance:
        return super().advance(k, memory, self._forwards[k] * grid)


def fitting_model(claim: Claim, sign: int, laws: list[Measure]) -> Model:
    """The dearest martingale for ``sign * claim`` with these marginals, which fit the quotes."""
    dates = checked_dates(laws)
    terms = Terms(
        [None] * claim.count,
        np.empty((0, 2)),
        0,
        _STATES // 4 // claim.count if claim.count > 3 else None,
    )
    network = assemble(dates, [_PriceTrack(claim)], terms).network
    network, couplings = network if sign > 0 else network.negated(), first_couplings(dates)
    assert couplings is not None
    flow = markov_arcs(network, couplings)[0]
    if sum(len(step.x) for step in network.steps) <= _STATES:
        flow = maximise(network, couplings, Deadline(), 1e-6).flow or flow
    value = claim.discount * audit(network, flow).least
    return Model([law.points for law in laws], [law.weights for law in laws], [], value)
